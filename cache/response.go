package cache

import (
	"net/http"
	"time"

	"github.com/corral/corral/collapse"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/status"
	"github.com/corral/corral/internal/store"
)

const noLength = -1

// response is what a request has obtained, and has not yet been sent.
type response struct {
	report status.Report
	err    error // for Serve to return

	object    *store.Object // nil for an error, or a bare status
	got       *fetched      // nil unless it is a flight's
	fromStore bool
	live      *collapse.Reader // the body, while that is arriving
	size      int64            // or noLength
	isPart    bool             // the live body is only a part, for its leader
	arrived   int64            // how much there is of a body of unknown length, if a range is cut from it
	age       time.Duration    // or Unset
	date      string           // replaces the object's
	ownFields http.Header      // for this client alone, such as the leader's Set-Cookie
	code      int              // without an object
}

// setHit makes a servable copy the response.
func (r *response) setHit(f *found) {
	r.setStored(f.object, f.at)
	r.report.Outcome, r.report.TTL, r.report.Unfollowed = status.Hit, f.ttl, f.unfollowed
	if !f.confirmed.IsZero() {
		r.report.Reason = status.Channel
	}
	switch f.freshness {
	case staleWhileRevalidate:
		r.report.Outcome, r.report.Reason = status.Stale, status.StaleWhileRevalidate
	case staleAllowedByClient:
		r.report.Outcome, r.report.Reason = status.Stale, status.MaxStale
	default:
	}
	// Caches downstream count their own lifetime from here.
	if f.confirmed.After(f.object.Terms.Born) {
		r.age, r.date = max(f.at.Sub(f.confirmed), 0), f.confirmed.UTC().Format(http.TimeFormat)
	}
}

// setStale puts the stale copy in place of the origin's response. The code is 0 if there was none, and
// forward is empty if the origin was not asked.
func (r *response) setStale(f *found, forward status.Forward, code int) {
	r.setStored(f.object, time.Now())
	r.report = status.Report{Outcome: status.Stale, Reason: status.StaleIfError, Forward: forward, OriginStatus: code, TTL: f.ttl}
}

func (r *response) setStored(o *store.Object, now time.Time) {
	*r = response{}
	r.object, r.fromStore, r.size, r.age = o, true, o.Size, max(now.Sub(o.Terms.Born), 0)
}

// setFetched makes a flight's answer the response. Its body may still be arriving.
func (r *response) setFetched(result collapse.Result[*fetched], forward status.Forward, now time.Time) {
	got := result.Reply
	*r = response{report: got.reportFor(result.Own, forward, now), err: got.err, got: got, object: got.object, live: result.Body, size: got.length, age: rules.Unset}
	if r.live == nil {
		r.size = got.object.Size
	}
	if got.ranges != inSlices && got.part.Size > 0 {
		r.size, r.isPart = got.part.Size, true
	}
	if result.Own {
		r.ownFields = got.leaderOnly
	}
	if age := now.Sub(got.Terms.Born); got.hasLifetime && age >= time.Second || got.from == fromSharedCopy {
		r.age = max(age, 0)
	}
	if r.err != nil {
		fields := got.object.CloneHeader()
		mergeHeader(fields, r.ownFields.Clone())
		r.object, r.ownFields = nil, fields
	}
}

func (r *response) setEmpty(code int, report status.Report) {
	*r = response{code: code, report: report}
}

// inSlices reports whether the object is a head.
func (r *response) inSlices() bool { return r.object.IsPart() && (r.got == nil || r.got.isHead()) }

// status is that of the whole response. A 206 that the cache did not ask for keeps its own.
func (r *response) status() int {
	if r.inSlices() {
		return http.StatusOK
	}
	return r.object.Status
}

// liveStart returns where the arriving body begins.
func (r *response) liveStart() int64 {
	if r.isPart {
		return r.got.part.Start
	}
	return 0
}

// hasTrailer reports whether a trailer follows, which a Content-Length would rule out.
func (r *response) hasTrailer() bool {
	if r.live != nil {
		return r.object.Header.Get("Trailer") != ""
	}
	return len(r.object.Trailer) > 0
}
