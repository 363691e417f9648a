package collapse

import (
	"context"
	"errors"
	"io"
)

// fileReadSize is how much of a spool file a reader takes at a time.
const fileReadSize = 64 << 10

// Reader is one seat's position in a Body. It only moves forward.
type Reader struct {
	body    *Body
	scratch []byte

	// Guarded by the body's mutex.
	offset int64
	inFile bool // reading the spool without the lock
	err    error
}

// open returns a reader at the start, or nil if the start is gone or the body is broken.
func (b *Body) open() *Reader {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.place == inWindow || b.err != nil {
		return nil
	}
	r := &Reader{body: b}
	b.readers.add(r)
	return r
}

func (r *Reader) close() {
	b := r.body
	b.mu.Lock()
	defer b.mu.Unlock()
	b.readers.remove(r)
	b.drained.fire()
	b.freeIfUnused()
}

// Filled returns how many bytes have arrived, and the error if the body has broken.
func (r *Reader) Filled() (int64, error) {
	b := r.body
	b.mu.Lock()
	defer b.mu.Unlock()
	if errors.Is(b.err, io.EOF) {
		return b.size, nil
	}
	return b.size, b.err
}

// SkipTo moves forward to offset, which need not have arrived yet.
func (r *Reader) SkipTo(offset int64) {
	b := r.body
	b.mu.Lock()
	defer b.mu.Unlock()
	r.offset = max(r.offset, offset)
	b.drained.fire()
}

// AwaitLength waits for the end of the body and returns its length. It returns -1 as soon as the body
// outgrows limit, or cannot go on until it is read.
func (r *Reader) AwaitLength(ctx context.Context, limit int64) (int64, error) {
	b := r.body
	for {
		b.mu.Lock()
		size, err, windowed, grew := b.size, b.err, b.place == inWindow, b.grew.next()
		b.mu.Unlock()
		switch {
		case errors.Is(err, io.EOF):
			return size, nil
		case err != nil:
			return -1, err
		case size > limit || windowed:
			return -1, nil
		}
		select {
		case <-grew:
		case <-ctx.Done():
			return -1, ctx.Err()
		}
	}
}

// Next returns up to limit bytes, valid until the next call, or io.EOF after a whole body.
// It calls beforeWait each time it has to wait for bytes that are not written yet.
func (r *Reader) Next(ctx context.Context, limit int64, beforeWait func()) ([]byte, error) {
	b := r.body
	for {
		b.mu.Lock()
		switch {
		case r.err != nil:
			defer b.mu.Unlock()
			return nil, r.err
		case r.offset < b.visible:
			return r.take(min(limit, b.visible-r.offset))
		case b.err != nil:
			defer b.mu.Unlock()
			return nil, b.err
		}
		grew, ending := b.grew.next(), b.size == b.length
		b.mu.Unlock()
		if !ending {
			beforeWait()
		}
		select {
		case <-grew:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// take returns up to n bytes that have arrived, and releases the body's lock.
func (r *Reader) take(n int64) ([]byte, error) {
	b, from := r.body, r.offset
	if from >= b.spooled {
		// A buffer that grows is replaced, and a stalled reader must not keep a large old one alive.
		copies := b.length < 0 && cap(b.buffer) > 2*windowSize
		if copies {
			n = min(n, fileReadSize)
		}
		bytes := b.buffer[from-b.start:][:n:n]
		r.offset += n
		b.drained.fire()
		b.mu.Unlock()
		if copies {
			return append(r.piece()[:0], bytes...), nil
		}
		return bytes, nil
	}
	n = min(n, b.spooled-from, fileReadSize)
	r.offset += n
	b.drained.fire()
	file := b.spool.file
	r.inFile = true
	b.mu.Unlock()

	_, err := file.ReadAt(r.piece()[:n], from)
	b.mu.Lock()
	r.inFile = false
	b.mu.Unlock()
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	if err != nil {
		return nil, err
	}
	return r.scratch[:n], nil
}

func (r *Reader) piece() []byte {
	if r.scratch == nil {
		r.scratch = make([]byte, fileReadSize)
	}
	return r.scratch
}
