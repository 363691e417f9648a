package cache

import (
	"cmp"
	"errors"
	"io"
	"net/http"
	"os"
	"time"

	"github.com/corral/corral/collapse"
	"github.com/corral/corral/internal/queue"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/status"
	"github.com/corral/corral/internal/store"
)

const (
	// maxSliceTries is how often a client tries for a slice without getting a byte further.
	maxSliceTries = 3
	// maxSurveyed is how many of a response's slices are looked up to tell whether it is a hit.
	maxSurveyed = 1024
)

// sliceReader takes one client through the slices of its spans.
type sliceReader struct {
	q      *request
	object sliced
	spans  []rules.Span // what is left to send
	open   bool         // the client named no end
	sent   int64
	tries  int
	unpace func() // nil while every slice is stored
	unwant func()

	// The slice in hand is either stored or arriving.
	slice   rules.Part
	outcome status.Outcome
	stored  store.Reader
	seat    *collapse.Seat[*fetched]
	live    *collapse.Reader
}

// openSlices has the first slice in hand before anything is written, and puts the rest in the response's report.
func openSlices(q *request, spans []rules.Span) (*sliceReader, error) {
	r := &sliceReader{q: q, object: slicesOf(q.response.object, q.Route.Slice), unwant: func() {}}
	for _, span := range spans {
		r.spans = append(r.spans, rules.Span{Start: span.Start, End: min(span.End, r.object.size)})
	}
	asked := rules.AskedSpans(q.r.Header)
	r.open = len(asked) > 0 && asked[0].End == rules.Unbounded && !asked[0].IsSuffix()
	missing := r.firstMissing()
	complete := missing < 0
	var err error
	if !complete {
		if q.onlyIfCached() || rules.SignsConditions(q.r.Header, q.r.URL.RawQuery) {
			return r, errNotShared
		}
		r.unpace = q.chain.Pace()
		// The origin may refuse one user what it gave others, and that must show before the response begins.
		if all := r.spans; missing > all[0].Start && q.response.fromStore && q.sender().Personal {
			r.spans = []rules.Span{{Start: missing, End: missing + 1}}
			err = r.insistOnSlice()
			r.dropSlice()
			r.spans = all
		}
	}
	if err == nil {
		err = r.insistOnSlice()
	}
	if report := &q.response.report; !complete && report.Forward == "" {
		*report = status.Report{Outcome: status.Miss, Forward: status.ForwardPartial, Stored: r.outcome != status.Collapsed}
		if !report.Stored {
			report.Outcome = status.Collapsed
		}
	}
	return r, err
}

func (r *sliceReader) insistOnSlice() error {
	err := r.takeSlice()
	for err != nil && r.mayTryAgain(err) {
		err = r.takeSlice()
	}
	return err
}

func (r *sliceReader) find(offset int64) *store.Object {
	return r.q.cache.store.Find(store.Key(r.object.key(offset)), time.Now())
}

// firstMissing returns an offset in the first slice that is not stored, or -1.
func (r *sliceReader) firstMissing() int64 {
	surveyed, next := 0, int64(0)
	for _, span := range r.spans {
		for offset := max(span.Start, next); offset < span.End && surveyed < maxSurveyed; offset = next {
			if r.find(offset) == nil {
				return offset
			}
			surveyed, next = surveyed+1, r.object.at(offset).End
		}
	}
	return -1
}

func (r *sliceReader) mayTryAgain(err error) bool {
	r.tries++
	return r.tries < maxSliceTries && r.q.r.Context().Err() == nil && !errors.Is(err, errChanged) && !errors.Is(err, errNotShared) && !errors.Is(err, collapse.ErrSilent) &&
		(r.sent > 0 || !errors.Is(err, queue.ErrShed))
}

// takeSlice gets hold of the slice with the next byte to send.
func (r *sliceReader) takeSlice() (err error) {
	q, offset := r.q, r.spans[0].Start
	slice := r.object.at(offset)
	if r.wantFrom(slice); r.live != nil && r.slice.End == slice.Start {
		// Its run is free for the next slice only at its end.
		_, _ = r.live.AwaitLength(q.r.Context(), r.object.unit)
	}
	r.dropSlice()
	for {
		if o := r.find(offset); o != nil {
			q.cache.store.NoteHit(o)
			if r.stored, err = q.cache.store.Open(o, nil, offset-slice.Start, o.Size); err == nil {
				r.slice, r.outcome = slice, status.Hit
			}
			return err
		}
		if r.sent > 0 {
			_ = http.NewResponseController(q.w).Flush()
		}
		if err = r.await(offset); r.live != nil || err != nil {
			r.slice = slice
			return err
		}
		r.dropSlice()
	}
}

// wantFrom keeps alive the runs that reach a slice, or the one after it if the client goes on there.
func (r *sliceReader) wantFrom(slice rules.Part) {
	runs := &r.q.cache.runs
	this, next := runs.want(r.object.key(slice.Start)), func() {}
	if runEnd(r.spans, r.object.unit, false, 0) > slice.End || r.spans[0].End > slice.End {
		next = runs.want(r.object.key(slice.End))
	}
	r.unwant()
	r.unwant = func() {
		this()
		next()
	}
}

// await waits on the slice's flight. With neither a body nor an error, the store is worth another look.
func (r *sliceReader) await(offset int64) error {
	q := r.q
	if q.Route.Collapse {
		r.seat = q.cache.flights.Join(r.object.key(offset), q.Route.Patience, 0)
	} else {
		r.seat = q.cache.flights.Alone(q.Route.Patience, 0)
	}
	for {
		switch result := r.seat.Wait(q.r.Context()); result.Outcome {
		case collapse.Lead:
			if r.find(offset) != nil {
				return nil
			}
			r.lead(offset)
		case collapse.Answered:
			if r.live, r.outcome = result.Body, status.Collapsed; result.Own && result.Reply.from == fromOrigin {
				r.outcome = status.Miss
			}
			// What the origin told another client may not hold for this one.
			if !result.Own && (errors.Is(result.Reply.err, errNotShared) || errors.Is(result.Reply.err, errChanged)) {
				return nil
			}
			if r.live == nil {
				return cmp.Or(result.Reply.err, io.ErrUnexpectedEOF)
			}
			return nil
		case collapse.Failed, collapse.Gone:
			return result.Err
		case collapse.Restart:
			return nil
		case collapse.Interim, collapse.Setback:
		}
	}
}

func (r *sliceReader) lead(offset int64) {
	q, f := r.q, newSliceFill(r.q, r.object, offset)
	// After a failure the other nodes are left out, as one of them may have been the cause.
	if r.tries == 0 && q.Route.Collapse {
		f.askFleet(q.r.Context())
	}
	f.attempt = r.seat.Start(q.r.Context())
	place := &f.place
	if f.stream == nil {
		if f.run = q.cache.runs.take(r.object.key(offset)); f.run == nil {
			started := startRun(q, r.object, r.missingFrom(f.slice), f.attempt)
			f.run, f.opened, place = started.run, started.opened, &started.place
		}
	}
	f.orphan.start(&f.fill, place, true)
	q.cache.fetches.add(&f.fill, "", "")
	go f.fetch()
}

// missingFrom returns the run to ask for: up to the first slice that is stored or on its way.
func (r *sliceReader) missingFrom(first rules.Part) rules.Span {
	span, limit := first.Span, min(runEnd(r.spans, r.object.unit, r.open, r.sent), r.object.size)
	for span.End < limit && r.find(span.End) == nil && !r.q.cache.runs.has(r.object.key(span.End)) {
		span.End = r.object.at(span.End).End
	}
	return span
}

// copyNext writes the next of the client's spans.
func (r *sliceReader) copyNext(to io.Writer) error {
	w := &clientWriter{Writer: to}
	for span := &r.spans[0]; span.Start < span.End; {
		var sent int64
		var err error
		if span.Start >= r.slice.End {
			err = r.takeSlice()
		}
		if err == nil {
			sent, err = r.copySlice(w, span.Start-r.slice.Start, min(span.End, r.slice.End)-r.slice.Start)
		}
		if span.Start, r.sent = span.Start+sent, r.sent+sent; sent > 0 {
			r.q.countSent(r.outcome, sent)
			r.tries = 0
		}
		if err != nil {
			if r.dropSlice(); w.failed || !r.mayTryAgain(err) {
				return err
			}
		}
	}
	r.spans = r.spans[1:]
	return nil
}

// copySlice counts from the start of the slice in hand.
func (r *sliceReader) copySlice(w *clientWriter, start, end int64) (int64, error) {
	switch {
	case r.live != nil:
		return copyArriving(r.q, r.live, w, rules.Span{Start: start, End: end})
	case r.stored.Bytes != nil:
		n, err := w.Write(r.stored.Bytes[start:end])
		return int64(n), err
	}
	return r.stored.Send(w, start, end, func(file *os.File, n int64) (int64, error) { return io.CopyN(w, file, n) })
}

func (r *sliceReader) dropSlice() {
	if r.stored.Close(); r.seat != nil {
		r.seat.Leave()
	}
	r.slice, r.seat, r.live = rules.Part{}, nil, nil
}

// close does nothing for nil.
func (r *sliceReader) close() {
	if r == nil {
		return
	}
	r.dropSlice()
	if r.unwant(); r.unpace != nil {
		r.unpace()
	}
}

// clientWriter tells the client's failures from those of a slice, which may be tried again.
type clientWriter struct {
	io.Writer
	failed bool
}

func (w *clientWriter) Write(p []byte) (int, error) {
	n, err := w.Writer.Write(p)
	w.failed = w.failed || err != nil
	return n, err
}
