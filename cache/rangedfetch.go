package cache

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strconv"

	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/slice"
	"github.com/corral/corral/internal/status"
	"github.com/corral/corral/internal/store"
)

// rangedFetch is what a fetch has in addition when it asks for slices. If it gets them, it gives its flight a head,
// and the body goes on as a run, which outlasts the flight.
type rangedFetch struct {
	fetch *fetch
	asked rules.Span
	gap   *gap // nil unless the head is known

	ctx    context.Context // of the fetch's source
	cancel context.CancelCauseFunc
	untie  func() bool // from the fetch's attempt, whose end stops the source until then

	keeper sliceKeeper
}

func newRangedFetch(f *fetch, plan *fetchPlan) *rangedFetch {
	r := &rangedFetch{fetch: f, asked: plan.asks, gap: plan.gap, keeper: sliceKeeper{fetch: f}}
	flight := f.attempt.Context()
	r.ctx, r.cancel = context.WithCancelCause(context.WithoutCancel(flight))
	r.untie = context.AfterFunc(flight, func() { r.cancel(context.Cause(flight)) })
	return r
}

// firstSlice is what the refresh of a head asks for. It asks for no range of any other copy.
func firstSlice(o *store.Object, route *Route) rules.Span {
	if o.IsPart() {
		return rules.Span{End: route.Slice}
	}
	return rules.Span{}
}

// judge has the fetch judge a part as it would the whole, and then says whether that can be sliced.
func (r *rangedFetch) judge(code int, header http.Header) (got *fetched) {
	f := r.fetch
	// A handler may have given a part another status, as file_server does for an error page.
	isPart := code == http.StatusPartialContent || len(header["Content-Range"]) > 0 && code != http.StatusRequestedRangeNotSatisfiable
	part, known := rules.PartOf(http.StatusPartialContent, header)
	switch {
	case code == http.StatusPartialContent && known:
		got = r.judgePart(part, rules.AsWhole(header))
	case known && part.Whole():
		header = header.Clone()
		delete(header, "Content-Range")
		got = f.judge(code, header)
	case isPart, code == http.StatusRequestedRangeNotSatisfiable, code == http.StatusBadRequest, code == http.StatusNotImplemented:
		// These answer the range that was asked, which is not the client's.
		got = f.judge(code, header)
		got.keepToLeader(fromWhole)
		if code == http.StatusPartialContent || r.asked.Start != 0 && !isPart {
			got.ranges = passed
		}
		got.aboutOneRange = !isPart
	default:
		got = f.judge(code, header)
	}
	if slices.Contains(got.Vary, "Range") {
		got.keepToLeader(passed)
		got.part, got.slices = rules.Part{}, slice.Object{}
	}
	return got
}

func (r *rangedFetch) judgePart(part rules.Part, header http.Header) *fetched {
	f, unit := r.fetch, r.fetch.route.Slice
	judgeAsWhole := func() *fetched {
		delete(header, "Content-Range")
		header.Set("Content-Length", strconv.FormatInt(part.Size, 10))
		return f.judge(http.StatusOK, header)
	}
	exact := slice.Answers(part, r.asked)
	if part.Whole() && (part.Size <= unit || !exact) {
		return judgeAsWhole()
	}
	header.Set("Content-Range", rules.Part{Size: part.Size}.String())
	got := f.judge(http.StatusOK, header)
	got.part = part
	got.nameVersion(part.Size)
	mode := inSlices
	switch {
	case !got.hasLifetime, !exact, unit > f.cache.store.LargestBody(), !got.object.HeadFits():
		mode = passed
	case got.slices.Version == "", slices.Contains(got.Vary, "Range"), isTemplate(f.route, got.object):
		mode = fromWhole
	}
	switch {
	case mode == inSlices:
		got.object.Status, got.object.Compressible, got.length = http.StatusPartialContent, false, 0
		if got.Status == http.StatusOK {
			got.Status = http.StatusPartialContent
		}
	case part.Whole():
		return judgeAsWhole()
	default:
		got.keepToLeader(mode)
		got.length = part.End - part.Start
	}
	return got
}

// keepToLeader is for a response that the next requests for ranges will not get in slices.
func (f *fetched) keepToLeader(mode rangeMode) {
	f.narrowed = f.narrowed || f.Audience > rules.LeaderOnly || f.Reason == status.Status
	f.Audience = rules.LeaderOnly
	if f.Reason == status.None {
		f.Reason = status.Range
	}
	f.ranges, f.Store, f.hasLifetime = mode, false, false
}

// startRun comes before the head is stored or published, so that whoever finds the head finds the run.
func (r *rangedFetch) startRun(got *fetched) {
	f := r.fetch
	r.untie()
	r.keeper.open(got)
	run, beginning := slice.Start(slice.Plan{
		Object: got.slices, Span: got.part.Span, Space: &f.cache.space, Patience: f.route.Patience, Keeper: &r.keeper, Stop: r.cancel,
	})
	got.run = run
	f.running.Store(run)
	f.cache.runs.Add(run)
	if !got.Store || !f.ticket.Valid() {
		f.cache.runs.Remove(run)
	}
	// Each client leaves the flight once it has opened its reader, and the attempt then ends with the last.
	f.attempt.Discard()
	context.AfterFunc(f.attempt.Context(), beginning.Close)
}

// end follows the source's.
func (r *rangedFetch) end(err error) {
	f := r.fetch
	if run := f.running.Load(); run != nil {
		f.cache.runs.Remove(run)
		err = run.End(err)
		if err != nil && !errors.Is(err, slice.ErrUnwanted) && f.published.from == fromOrigin {
			f.countFailure()
		}
	}
	r.keeper.endLease()
	r.cancel(nil)
}
