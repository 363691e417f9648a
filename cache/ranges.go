package cache

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/corral/corral/collapse"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/slice"
	"github.com/corral/corral/internal/status"
	"github.com/corral/corral/internal/store"
)

// maxWaitForLength is how long a range waits for the end of a body of unknown length, before it does without.
const maxWaitForLength = time.Second

// rangeMode is how a key's ranges are obtained where the store lacks them.
type rangeMode uint8

const (
	inSlices  rangeMode = iota
	fromWhole           // the object may be stored, but not in slices
	passed              // each goes to the origin as its client sent it
)

func rangeModeFor(m *miss) rangeMode {
	known, _ := m.cache.predictor.get(m.senderKeys.ranges(), m.now)
	if m.Route.Slice == 0 {
		return max(m.ranges, known.ranges, fromWhole)
	}
	return max(m.ranges, known.ranges)
}

// wantsSlices reports whether a fetch for the request asks for slices.
func wantsSlices(m *miss) bool {
	return len(m.r.Header["Range"]) > 0 && len(rules.AskedSpans(m.r.Header)) > 0 && rangeModeFor(m) == inSlices
}

// slicesToAsk returns an empty span if a fetch for the request asks for the whole object.
func slicesToAsk(m *miss) (span rules.Span) {
	switch {
	case m.gap.resumes(), m.gap != nil && wantsSlices(m):
		return m.gap.span
	case wantsSlices(m):
		span, _ = slice.Widen(rules.AskedSpans(m.r.Header), m.Route.Slice)
	}
	return span
}

// missesRange reports whether a response to a request without the client's Range may be for lack of that.
func missesRange(m *miss, got *fetched) bool {
	return !got.fill.ranged && len(m.r.Header["Range"]) > 0 && !got.hasLifetime && !got.revalidated && rules.MayWantRange(got.object.Status)
}

func offersRanges(o *store.Object) bool {
	return rules.OffersRanges(o.Header.Get("Content-Encoding"), o.Header.Get("Accept-Ranges"))
}

// mayHaveGrown reports whether a request's range goes past the end of a copy that is older than the request.
func mayHaveGrown(q *request, o *store.Object) bool {
	if len(q.r.Header["Range"]) == 0 || q.r.Method != http.MethodGet || o.WholeStatus() != http.StatusOK || !offersRanges(o) ||
		q.miss != nil && o.Asked.After(q.miss.arrived) {
		return false
	}
	size, spans := o.Size, rules.AskedSpans(q.r.Header)
	if o.IsPart() {
		size = rules.WholeSize(o.Header.Get("Content-Range"))
	}
	if len(spans) == 0 || spans[len(spans)-1].IsSuffix() {
		return false
	}
	// Many clients name an end without knowing the size. They get what there is, and never wait for the next turn.
	last := spans[len(spans)-1]
	justReloaded := o.Reloaded && q.now.Sub(o.Asked) < reloadInterval
	return last.Start >= size || last.Start > 0 && last.End > size && last.End < rules.Unbounded && !justReloaded
}

// untilNextReload returns how long a range past the end waits, so that the origin is asked once a second at most.
func (f *found) untilNextReload() time.Duration {
	if f.freshness != tooShort || !f.object.Reloaded {
		return 0
	}
	return reloadInterval - time.Since(f.object.Asked)
}

// mustPassRange reports whether the request has a range that no fetch would bring soon.
func mustPassRange(m *miss) bool {
	if len(m.r.Header["Range"]) == 0 {
		return false
	}
	mode := rangeModeFor(m)
	return mode == passed || mode == fromWhole && m.found.stale() == nil && rules.RangeStart(m.r.Header.Get("Range")) > maxRangeLead
}

// holdsRange reports whether a part that is not to be sliced has all that its leader asked for, or a 416 holds for that too.
func holdsRange(q *request, got *fetched) bool {
	if got.object.Status == http.StatusRequestedRangeNotSatisfiable {
		size := rules.WholeSize(got.object.Header.Get("Content-Range"))
		spans, _ := rules.Spans(q.r.Header.Get("Range"), size)
		return size > 0 && len(spans) == 0 && len(q.r.Header["If-Range"]) == 0 && !sentWhole(q, got.object, nil)
	}
	spans, _ := rules.Spans(q.r.Header.Get("Range"), got.part.Size)
	return len(spans) > 0 && spans[0].Start >= got.part.Start && spans[len(spans)-1].End <= got.part.End &&
		rules.RangeApplies(q.r.Header, got.object.Header.Validators(), time.Now()) && !sentWhole(q, got.object, nil)
}

// placeInBody finds how a request is served from a whole body that is still arriving.
func placeInBody(m *miss, result collapse.Result[*fetched]) step {
	got, response := result.Reply, &m.response
	ranged := len(m.r.Header["Range"]) > 0 && got.object.Status == http.StatusOK && offersRanges(got.object) && !sentWhole(m.request, got.object, nil)
	// A range or a HEAD needs the length, and HTTP/1.0 has no other way to show that a body broke off.
	if needsLength := m.r.Method == http.MethodHead || !m.r.ProtoAtLeast(1, 1); response.size < 0 && got.hasLifetime && (ranged || needsLength) {
		streams, err := awaitLength(m, ranged && !needsLength)
		if err != nil {
			return m.fail(err)
		}
		if streams {
			return stepDeliver
		}
	}
	// A leader takes what it has fetched, even if that means the whole body, and does not ask twice.
	if !ranged || result.Own {
		return stepDeliver
	}
	filled, _ := response.live.Filled()
	spans, _ := rules.Spans(m.r.Header["Range"][0], response.size)
	switch {
	case response.size >= 0 && (len(spans) == 0 || spans[len(spans)-1].Start-filled <= maxRangeLead):
		return stepDeliver
	case response.size >= 0 && wantsSlices(m) && got.hasLifetime && !got.Store && !got.fill.ranged && m.unusable == 0:
		// A head would take the place of a whole copy, but this one is too large to be stored.
		m.apart, m.unusable = m.apart+"\x00r", 1
		return stepLookup
	}
	m.leaveFlight()
	response.report = status.Report{Forward: m.found.forward(), Reason: status.Range}
	return stepPass
}

// awaitLength sets the response's size if that is known soon. Otherwise it reports whether the range can do
// without: one for all of it gets the whole body at once, and a closed one gets its bytes once they are all there.
func awaitLength(m *miss, mayStream bool) (streams bool, err error) {
	client, response, spans := m.r.Context(), &m.response, rules.AskedSpans(m.r.Header)
	if mayStream && len(spans) == 1 && spans[0] == (rules.Span{End: rules.Unbounded}) {
		return true, nil
	}
	if !mayStream || len(spans) != 1 || spans[0].Start > 0 && spans[0].End > maxRangeLead {
		response.size, err = response.live.AwaitLength(client, maxRangeLead)
		return false, err
	}
	ctx, cancel := context.WithTimeout(client, maxWaitForLength)
	defer cancel()
	response.size, err = response.live.AwaitLength(ctx, maxRangeLead)
	if response.size >= 0 || err != nil && !errors.Is(err, ctx.Err()) {
		return false, err
	}
	if spans[0].End > maxRangeLead {
		return true, nil
	}
	response.size, err = response.live.AwaitLength(client, spans[0].End-1)
	if response.size >= 0 || err != nil {
		return false, err
	}
	response.arrived, _ = response.live.Filled()
	if response.arrived < spans[0].End {
		response.arrived = 0
	}
	return response.arrived > 0, nil
}
