package cache

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strconv"

	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/status"
)

// rangeMode is how a key's ranges are obtained while it has no copy.
type rangeMode uint8

const (
	inSlices  rangeMode = iota
	fromWhole           // the object may be stored, but not in slices
	passed              // it may not be stored
)

// firstRun is a fetch that asks for slices. To its flight it gives a head, or the whole object if the origin
// sends that. It is the writer in front of the fetch, and keeps back the bytes that follow a head.
type firstRun struct {
	http.ResponseWriter
	fetch  *fetch
	run    *run
	client context.Context // nil in the background
	start  int64           // of the first slice asked for, or -1 for the last
	untie  func() bool     // from the fetch's attempt, whose end stops the origin until then
	parked bool
}

// askForSlices puts the slices at the start of a client's range in the fetch's request.
func askForSlices(f *fetch, client *http.Request, w http.ResponseWriter) *firstRun {
	r := &firstRun{ResponseWriter: w, fetch: f, run: newRun(f.attempt.Context(), f.ticket)}
	r.untie = context.AfterFunc(f.attempt.Context(), r.run.cancel)
	unit, spans := f.route.Slice, []rules.Span{{End: 1}}
	if !f.background {
		r.client, spans = client.Context(), rules.AskedSpans(client.Header)
	}
	r.start = spans[0].Start / unit * unit
	field := rangeField(rules.Span{Start: r.start, End: runEnd(spans, unit, spans[0].End == rules.Unbounded, 0)})
	switch {
	case spans[0].IsSuffix():
		r.start, field = -1, fmt.Sprint("bytes=-", unit)
	case f.request.Personal && f.ticket.Old() == nil && spans[0].End == rules.Unbounded:
		// The response may well be private, and this way it answers the client.
		field = fmt.Sprint("bytes=", r.start, "-")
	}
	f.origin.asking["Range"] = []string{field}
	return r
}

// judge takes the place of the fetch's own.
func (r *firstRun) judge(code int) (got *fetched) {
	f := r.fetch
	// A handler may have given a part another status, as file_server does for an error page.
	isPart := code == http.StatusPartialContent || len(f.origin.header["Content-Range"]) > 0 && code != http.StatusRequestedRangeNotSatisfiable
	part, known := rules.PartOf(http.StatusPartialContent, f.origin.header)
	switch {
	case code == http.StatusPartialContent && known:
		got = r.judgePart(part)
	case known && part.Whole():
		header := f.origin.header.Clone()
		delete(header, "Content-Range")
		got = f.judge(code, header)
	case isPart, code == http.StatusRequestedRangeNotSatisfiable,
		code == http.StatusBadRequest, code == http.StatusNotImplemented:
		// These answer the range that was asked, which is not the client's.
		got = f.judge(code, f.origin.header)
		if got.keepToLeader(fromWhole); r.start != 0 && !isPart {
			got.ranges = passed
		}
		got.aboutOneRange = !isPart
	default:
		got = f.judge(code, f.origin.header)
	}
	if slices.Contains(got.Vary, "Range") {
		got.keepToLeader(passed)
		got.part = rules.Part{}
	}
	return got
}

func (r *firstRun) judgePart(part rules.Part) *fetched {
	f, header := r.fetch, rules.AsWhole(r.fetch.origin.header)
	if part.Whole() {
		header.Set("Content-Length", strconv.FormatInt(part.Size, 10))
		return f.judge(http.StatusOK, header)
	}
	header.Set("Content-Range", rules.Part{Size: part.Size}.String())
	got := f.judge(http.StatusOK, header)
	got.part = part
	object := slicesOf(got.object, f.route.Slice)
	switch {
	case !got.hasLifetime:
		got.keepToLeader(passed)
	case object.version == "", !canStart(part, r.firstSlice(&object)), slices.Contains(got.Vary, "Range"), isTemplate(f.route, got.object):
		got.keepToLeader(fromWhole)
	default:
		got.object.Status, got.object.Compressible, got.length = http.StatusPartialContent, false, 0
		if got.Status == http.StatusOK {
			got.Status = http.StatusPartialContent
		}
		return got
	}
	got.length = part.End - part.Start
	return got
}

func (r *firstRun) firstSlice(object *sliced) rules.Part {
	if r.start < 0 {
		return object.at(object.size - 1)
	}
	return object.at(r.start)
}

// keepToLeader is for a response that the next requests for ranges will not get in slices.
func (f *fetched) keepToLeader(mode rangeMode) {
	f.narrowed = f.narrowed || f.Audience > rules.LeaderOnly || f.Reason == status.Status
	if f.Audience = rules.LeaderOnly; f.Reason == status.None {
		f.Reason = status.Range
	}
	f.ranges, f.Store, f.hasLifetime = mode, false, false
}

// park offers the body to the clients of a head, before they learn of it. It waits as long as the leader is there.
func (r *firstRun) park(got *fetched) {
	if r.parked = got.object.IsPart() && got.ranges == inSlices && !got.revalidated && got.from == fromOrigin; !r.parked {
		return
	}
	f, object := r.fetch, slicesOf(got.object, r.fetch.route.Slice)
	if !r.untie() || r.client == nil {
		r.run.stop()
		return
	}
	first := r.firstSlice(&object).Start
	r.run.offset, r.run.end = got.part.Start, min(got.part.End, first+max(maxRun, object.unit))
	context.AfterFunc(r.client, f.cache.runs.want(object.key(first)))
	f.cache.runs.park(object.key(first), r.run, f.route.Patience.Timeout)
}

func (r *firstRun) Write(p []byte) (int, error) {
	if r.WriteHeader(http.StatusOK); !r.parked {
		return r.ResponseWriter.Write(p)
	}
	return r.run.write(r.fetch.cache, p)
}

// Flush implements http.Flusher.
func (r *firstRun) Flush() { r.WriteHeader(http.StatusOK) }
