package cache

import (
	"cmp"
	"net/http"
	"time"

	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/slice"
	"github.com/corral/corral/internal/status"
	"github.com/corral/corral/internal/store"
)

// provenance is where a fetched response came from.
type provenance int

const (
	fromOrigin provenance = iota
	fromPeer              // another node's fetch in progress
	fromSharedCopy
)

// fetched is a judged response, as a flight's clients learn of it when its header arrives.
type fetched struct {
	rules.Verdict
	fill       *fill
	origin     Fetch
	from       provenance
	object     *store.Object // its body and trailer are set only when it is whole
	leaderOnly http.Header
	length     int64 // as announced, or -1
	variant    string
	err        error // the handlers' answer, where that is not a response

	unfollowed  status.Unfollowed
	hasLifetime bool
	setsCookie  bool
	revalidated bool
	unconfirmed bool          // a 304 that does not confirm the old copy
	failed      bool          // the origin did, whatever a handler has put in its place
	retryAfter  time.Duration // as a failing origin asked
	concerns    predictionKey // whose requests will fare the same, if it is for the leader only

	// For a fetch that asked for slices.
	part          rules.Part   // that the origin sent, unless that is the whole
	slices        slice.Object // the version of its bytes, if they may be stored
	run           *slice.Run   // the body that follows a head
	knownHead     bool         // the object is the stored head, as another node gives only a slice
	ranges        rangeMode
	narrowed      bool // it is for the leader only because it is a part
	aboutOneRange bool // it says nothing about the object
}

func (f *fetched) originStatus() int {
	if f.revalidated {
		return http.StatusNotModified
	}
	return cmp.Or(f.Status, f.object.Status)
}

func (f *fetched) nameVersion(size int64) {
	if f.hasLifetime {
		f.slices = versionOf(f.object, size, f.fill.route.Slice)
	}
}

// isHead reports whether the object stands for one in slices. Any other 206 is the origin's own, for the leader.
func (f *fetched) isHead() bool {
	return f.object.IsPart() && (f.hasLifetime || f.revalidated || f.run != nil)
}

func (f *fetched) refuseStoring(reason status.Reason) {
	if f.Store {
		f.Store, f.Reason = false, reason
	}
}

// reportFor returns the Cache-Status of the leader, or of a follower.
func (f *fetched) reportFor(leader bool, forward status.Forward, now time.Time) status.Report {
	if f.from == fromSharedCopy {
		report := status.Report{Outcome: status.Hit, TTL: f.object.TTL(f.Terms.Lifetime, now)}
		if report.TTL <= 0 {
			report.Reason = status.Channel
		}
		return report
	}
	report := status.Report{Forward: forward, Reason: f.Reason, Unfollowed: f.unfollowed}
	if f.Reason == status.None && !f.fill.ticket.Valid() {
		report.Reason = status.Invalidated
	}
	if forward == status.ForwardStale || forward == status.ForwardRequest || f.revalidated {
		report.OriginStatus = f.originStatus()
	}
	switch {
	case !leader, f.from == fromPeer:
		report.Outcome = status.Collapsed
	case f.revalidated:
		report.Outcome, report.Stored = status.Revalidated, f.Store
	default:
		report.Outcome, report.Stored = status.Miss, f.Store
	}
	return report
}
