package cache

import (
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/slice"
	"github.com/corral/corral/internal/status"
	"github.com/corral/corral/internal/store"
)

const (
	// maxSurveyed is how many slices are looked up to find a gap, and again to find its end.
	maxSurveyed = 1024
	// maxHeld is how many of its first slices a response keeps from eviction.
	maxHeld = 8
)

// openSlices finds where the client's spans will come from. It returns errGap, and sets the request's gap, if the
// origin must be asked before the response begins.
func openSlices(q *request, spans []rules.Span, ranged bool) (*sliceReader, error) {
	response := &q.response
	r := &sliceReader{q: q, head: response.object, object: slicesOf(response.object, q.Route.Slice), outer: q.w.Header().Clone()}
	for _, span := range spans {
		r.spans = append(r.spans, rules.Span{Start: span.Start, End: min(span.End, r.object.Size)})
	}
	if got := response.got; got != nil && got.run != nil {
		if offset := max(r.spans[0].Start, got.run.Span.Start); offset < r.spans[len(spans)-1].End {
			r.read(got.run, got.run.Open(offset), offset, response.report.Outcome)
		}
	}
	q.leaveFlight()
	cautious := laterFetchMayFail(q)
	// Players ask for the rest of a file, read a little and seek. The origin may refuse one user what it gave others, though.
	lazy := ranged && isOpen(rules.AskedSpans(q.r.Header)) && !cautious && !q.sender().Personal
	missing := r.firstMissing(lazy)
	if missing < 0 && r.arriving.body == nil {
		return r, nil
	}
	if missing >= 0 {
		if g := r.gapBeforeHeader(missing, ranged, cautious, lazy); g != nil {
			q.gap = g
			return r, errGap
		}
	}
	r.pace()
	if report := &response.report; report.Forward == "" {
		*report = status.Report{Outcome: status.Collapsed, Forward: status.ForwardPartial}
		if r.arriving.body == nil {
			report.Outcome, report.Stored = status.Miss, true
		}
	}
	return r, nil
}

func isOpen(asked []rules.Span) bool {
	return len(asked) > 0 && asked[0].End == rules.Unbounded && !asked[0].IsSuffix()
}

// firstMissing returns the first offset that is neither stored nor arriving, or -1.
func (r *sliceReader) firstMissing(lazy bool) int64 {
	// A reader that waits ahead of its client draws its run on, and then holds up the run's others.
	mostAhead := maxHeld
	if lazy {
		mostAhead = 0
	}
	surveyed, next := 0, int64(0)
	for _, span := range r.spans {
		for offset := max(span.Start, next); offset < span.End && surveyed < maxSurveyed; offset = next {
			if !r.arriving.has(offset) {
				if o := r.q.cache.findSlice(&r.object, offset); o != nil {
					r.hold(o, offset)
					surveyed++
					next = r.object.At(offset).End
					continue
				}
				if r.arriving.body != nil || surveyed > mostAhead || r.q.onlyIfCached() || !r.join(offset) {
					return offset
				}
			}
			next = r.arriving.End
		}
	}
	return -1
}

func (r *sliceReader) hold(o *store.Object, offset int64) {
	if len(r.held) < maxHeld && o.Hold() {
		if r.held == nil {
			r.held = map[int64]*store.Object{}
		}
		r.held[r.object.At(offset).Start] = o
	}
}

// gapBeforeHeader returns nil if the response may begin, and leave the missing slices until it gets there.
func (r *sliceReader) gapBeforeHeader(missing int64, ranged, cautious, lazy bool) *gap {
	q, got := r.q, r.q.response.got
	asked := rules.AskedSpans(q.r.Header)
	isArriving := r.arriving.body != nil
	changed := q.gaps > 0 && isArriving && missing < r.arriving.Start
	switch {
	case !ranged || len(asked) == 0:
		return &gap{kind: wholeObject, head: r.head, object: r.object}
	case changed, cautious:
		g := &gap{kind: wholeRange, head: r.head, object: r.object}
		if span, all := slice.Widen(asked, r.object.Unit); all {
			g.span = span
		}
		return g
	case missing == r.spans[0].Start, q.onlyIfCached():
	case lazy, isArriving && got != nil && (got.knownHead || q.miss.own != nil && got.fill == &q.miss.own.fill):
		return nil
	case isArriving:
		// The run is another client's, and ends too soon.
		return r.gapAt(r.arriving.Start, wholeRange, !isOpen(asked))
	case q.cache.runs.Reach(&r.object, missing):
		return r.gapAt(missing, wholeRange, !isOpen(asked))
	}
	return r.gapAt(missing, missingSlices, !isOpen(asked))
}

// gapAt returns the slices from an offset up to the next that is stored, or else up to the last that is missing.
func (r *sliceReader) gapAt(offset int64, kind gapKind, pastStored bool) *gap {
	spans := r.spans
	for spans[0].End <= offset {
		spans = spans[1:]
	}
	span, _ := slice.Widen(append([]rules.Span{{Start: offset, End: spans[0].End}}, spans[1:]...), r.object.Unit)
	span.End = min(span.End, r.object.Size)
	next := r.object.At(offset).End
	end := next
	for surveyed := 0; next < span.End; surveyed++ {
		if surveyed == maxSurveyed {
			end = span.End
			break
		}
		stored := r.q.cache.findSlice(&r.object, next) != nil
		if stored && !pastStored {
			break
		}
		next = r.object.At(next).End
		if !stored {
			end = next
		}
	}
	span.End = end
	return &gap{kind: kind, head: r.head, object: r.object, span: span}
}
