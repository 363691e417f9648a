package slice

import (
	"context"
	"time"
)

// Reader is one client's place in a run, as an offset in the object. It only moves forward. One goroutine reads it.
type Reader struct {
	run    *Run
	woken  chan struct{}
	buffer *chunk // a client that stalls keeps only this alive

	// Guarded by the run's mutex.
	offset int64
	err    error
}

// Open returns a reader, or nil if the run has passed the offset or will not reach it soon.
func (r *Run) Open(offset int64) *Reader {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.offers(offset) {
		return nil
	}
	return r.addReader(offset)
}

func (r *Run) offers(offset int64) bool {
	if offset < r.held.end {
		return offset >= r.held.start() && (r.state != ended || len(r.readers) > 0)
	}
	silent := r.state == forOrigin && time.Since(r.since) >= r.Patience.Timeout
	return r.err == nil && !silent && offset < r.Span.End && offset-r.held.end <= r.reach()
}

func (r *Run) reach() int64 { return max(2*r.Object.Unit, minReach) }

func (r *Run) addReader(offset int64) *Reader {
	reader := &Reader{run: r, woken: make(chan struct{}, 1)}
	r.readers[reader] = struct{}{}
	reader.moveTo(offset)
	return reader
}

func (r *Reader) wake() {
	select {
	case r.woken <- struct{}{}:
	default:
	}
}

func (r *Reader) moveTo(offset int64) {
	run, last := r.run, r.offset
	r.offset = offset
	run.fastest = max(run.fastest, offset)
	if run.state == forRoom || run.state == forFastest && run.held.end-offset <= lead {
		run.moved.Signal()
	}
	if run.state != forOrigin && last/minFileSize != offset/minFileSize {
		run.forget()
	}
}

// Reaches reports whether the reader is near enough to go on at an offset.
func (r *Reader) Reaches(offset int64) bool {
	run := r.run
	run.mu.Lock()
	defer run.mu.Unlock()
	return offset >= r.offset && offset < run.Span.End && offset-max(run.held.end, r.offset) <= run.reach()
}

// SkipTo moves forward to an offset, which need not have arrived yet.
func (r *Reader) SkipTo(offset int64) {
	r.run.mu.Lock()
	defer r.run.mu.Unlock()
	if r.err == nil {
		r.moveTo(max(r.offset, offset))
	}
}

// Next returns up to limit bytes, valid until the next call, or io.EOF at the end of the run.
// It calls beforeWait each time it has to wait.
func (r *Reader) Next(ctx context.Context, limit int64, beforeWait func()) ([]byte, error) {
	for {
		if bytes, err := r.take(limit); len(bytes) > 0 || err != nil {
			return bytes, err
		}
		beforeWait()
		select {
		case <-r.woken:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (r *Reader) take(limit int64) ([]byte, error) {
	if r.buffer == nil {
		r.buffer = new(chunk)
	}
	run := r.run
	run.mu.Lock()
	defer run.mu.Unlock()
	switch {
	case r.err != nil:
		return nil, r.err
	case r.offset >= run.visible:
		return nil, run.err
	}
	filled, end := 0, min(r.offset+min(limit, chunkSize), run.visible)
	// A file's bytes come at the start of the buffer, and so only first.
	for offset := r.offset; offset < end && (filled == 0 || offset >= run.held.inMemory); offset = r.offset + int64(filled) {
		bytes, err := run.held.view(offset, end, r.buffer)
		if err != nil {
			return nil, err
		}
		filled += copy(r.buffer[filled:], bytes)
	}
	r.moveTo(r.offset + int64(filled))
	return r.buffer[:filled], nil
}

// Close may be called from any goroutine, and more than once.
func (r *Reader) Close() {
	run := r.run
	run.mu.Lock()
	defer run.mu.Unlock()
	if r.err == nil {
		r.err = ErrUnwanted
		r.wake()
		delete(run.readers, r)
		run.tidy()
	}
}
