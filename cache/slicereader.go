package cache

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"time"

	"github.com/corral/corral/collapse"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/slice"
	"github.com/corral/corral/internal/status"
	"github.com/corral/corral/internal/store"
)

// maxSliceTries is how often a response that has begun tries for its next byte.
const maxSliceTries = 8

var errUnreadable = errors.New("cannot read a stored slice")

// arrivingBody is a collapse.Reader or a slice.Reader.
type arrivingBody interface {
	SkipTo(offset int64)
	Next(ctx context.Context, limit int64, beforeWait func()) ([]byte, error)
}

// arriving is a part of an object that a fetch is bringing.
type arriving struct {
	rules.Span
	body    arrivingBody // nil if there is none
	zero    int64        // the offset in the object from which the body counts
	outcome status.Outcome
	close   func()
}

func (a *arriving) has(offset int64) bool {
	return a.body != nil && a.Start <= offset && offset < a.End
}

// sliceReader takes one client through its spans of an object in slices.
type sliceReader struct {
	q        *request
	head     *store.Object
	object   slice.Object
	spans    []rules.Span // what is left to send
	outer    http.Header  // the client's header before the response's fields
	held     map[int64]*store.Object
	arriving arriving
	tries    int
	unpace   func() // nil while every slice is stored
}

// copyNext writes the next of the client's spans.
func (r *sliceReader) copyNext(to io.Writer) error {
	w := &clientWriter{Writer: to}
	var err error
	for span := &r.spans[0]; span.Start < span.End; {
		var sent int64
		sent, err = r.copySome(w, *span, err)
		span.Start += sent
		if sent > 0 {
			r.tries = 0
		}
		if err != nil && (w.failed || r.tries >= maxSliceTries || r.q.r.Context().Err() != nil) || errors.Is(err, ErrBroken) {
			return err
		}
	}
	r.spans = r.spans[1:]
	return nil
}

// copySome writes what one source has of a span, or else finds a source. It is told how the last call ended.
func (r *sliceReader) copySome(w *clientWriter, span rules.Span, last error) (sent int64, err error) {
	a := &r.arriving
	if reader, inRun := a.body.(*slice.Reader); span.Start >= a.End || inRun && a.has(span.Start) && !reader.Reaches(span.Start) {
		r.leaveArriving()
	}
	if a.has(span.Start) {
		wanted := min(span.End, a.End) - span.Start
		sent, err = copyArriving(r.q, a.body, w, rules.Span{Start: span.Start - a.zero, End: span.Start + wanted - a.zero})
		r.q.countSent(a.outcome, sent)
		if err == nil && sent < wanted {
			err = io.ErrUnexpectedEOF
		}
		if err != nil {
			r.leaveArriving()
		}
		return sent, err
	}
	// After an error the origin is asked, as a stored slice that cannot be read may stay.
	if o := r.take(span.Start); o != nil && !errors.Is(last, errUnreadable) {
		sent, err = r.copyStored(w, o, span)
		switch {
		case err == nil:
		case sent > 0:
			err = brokenBy(err) // the bytes that were sent may be damaged
		default:
			err = fmt.Errorf("%w: %w", errUnreadable, err)
		}
		return sent, err
	}
	_ = http.NewResponseController(r.q.w).Flush()
	return 0, r.findArriving(span.Start, last)
}

// take returns the stored slice that holds an offset, or nil.
func (r *sliceReader) take(offset int64) *store.Object {
	if o := r.held[r.object.At(offset).Start]; o != nil {
		return o
	}
	return r.q.cache.findSlice(&r.object, offset)
}

func (r *sliceReader) copyStored(w io.Writer, o *store.Object, span rules.Span) (sent int64, err error) {
	part := r.object.At(span.Start)
	start, end := span.Start-part.Start, min(span.End, part.End)-part.Start
	r.q.cache.store.NoteHit(o)
	stored, err := r.q.cache.store.Open(o, nil, start, end)
	if r.held[part.Start] != nil {
		delete(r.held, part.Start)
		o.Release()
	}
	if err != nil {
		return 0, err
	}
	defer stored.Close()
	if stored.Bytes != nil {
		var n int
		n, err = w.Write(stored.Bytes[start:end])
		sent = int64(n)
	} else {
		sent, err = stored.Send(w, start, end, func(file *os.File, n int64) (int64, error) { return io.CopyN(w, file, n) })
	}
	r.q.countSent(status.Hit, sent)
	return sent, err
}

// findArriving joins a run that has the offset, or else waits for a fetch.
func (r *sliceReader) findArriving(offset int64, last error) error {
	q := r.q
	r.leaveArriving()
	r.pace()
	if r.tries >= maxSliceTries {
		return errOtherVersion
	}
	r.tries++
	if last == nil && r.join(offset) {
		return nil
	}
	var rest time.Duration
	if r.tries > 1 && last != nil && !errors.Is(last, errOtherVersion) {
		rest = q.Route.Patience.Delay
	}
	// After a failure the other clients and nodes are left out, as one of them may have been the cause.
	again, err := resume(q, r.gapAt(offset, restOfBody, false), r.outer, last != nil || r.tries > 2, rest)
	response := &again.response
	switch own := again.miss.own; {
	case errors.Is(err, collapse.ErrSilent):
		err = brokenBy(err) // the wait has had its own retries
	case errors.Is(err, errOtherVersion) && own != nil && r.tries > 1:
		own.attempt.Discard() // one download of the new version is enough
	case err != nil, response.got == nil:
	case response.live != nil && response.got.part.Start <= offset:
		part := response.got.part
		if !response.isPart {
			part.Span = rules.Span{End: r.object.Size}
		}
		r.arriving = arriving{Span: part.Span, body: response.live, zero: part.Start, outcome: response.report.Outcome, close: again.leaveFlight}
		return nil
	case response.got.run != nil:
		r.read(response.got.run, response.got.run.Open(offset), offset, response.report.Outcome)
	}
	again.leaveFlight()
	return err
}

// join reads another client's run from an offset, if there is one that has it.
func (r *sliceReader) join(offset int64) bool {
	run, reader := r.q.cache.runs.Join(&r.object, offset)
	r.read(run, reader, offset, status.Collapsed)
	return reader != nil
}

// read does nothing without a reader.
func (r *sliceReader) read(run *slice.Run, reader *slice.Reader, offset int64, outcome status.Outcome) {
	if reader != nil {
		r.arriving = arriving{Span: rules.Span{Start: offset, End: run.Span.End}, body: reader, outcome: outcome, close: reader.Close}
	}
}

func (r *sliceReader) leaveArriving() {
	if r.arriving.body != nil {
		r.arriving.close()
		r.arriving = arriving{}
	}
}

func (r *sliceReader) pace() {
	if r.unpace == nil {
		r.unpace = r.q.chain.Pace()
	}
}

// close does nothing for nil.
func (r *sliceReader) close() {
	if r == nil {
		return
	}
	r.leaveArriving()
	for _, o := range r.held {
		o.Release()
	}
	if r.unpace != nil {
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
