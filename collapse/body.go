package collapse

import (
	"errors"
	"io"
	"math"
	"sync"
	"time"
)

// windowSize is how far a writer may run ahead of its slowest reader once the body is not held whole.
// A buffer of this size is also never refused, so that large bodies cannot push small ones into files.
const windowSize = 64 << 10

var (
	errTooLong  = errors.New("the body is longer than its Content-Length")
	errLaggard  = errors.New("this reader held up the others for too long")
	errNotWhole = errors.New("the body is not held whole")
)

// place is where a body puts the bytes written next. It only ever moves down this list.
type place int

const (
	inMemory place = iota
	inFile
	inWindow
)

// Body is written by one goroutine while many read it. Bytes once written never change.
type Body struct {
	space   *Space
	length  int64         // as announced, or -1
	stall   time.Duration // how long one reader may hold up the others
	newFile func() (File, error)

	mu       sync.Mutex // guards all below; only the writer changes place, buffer and spool
	grew     signal
	drained  signal
	place    place
	spool    *spoolFile // holds the bytes before spooled
	spooled  int64
	buffer   []byte // holds the bytes from start to size
	start    int64
	size     int64
	visible  int64 // readers stop here
	reserved int64 // of the space's memory
	window   int64 // the same, taken whatever the limit
	readers  set[Reader]
	forget   bool // nobody needs the bytes that all readers have passed
	written  time.Time
	blocked  bool
	err      error // io.EOF after a whole body
	orphaned bool  // the writer has gone
}

// NewBody returns an empty body of the announced length, or of unknown length for -1.
func (s *Space) NewBody(length int64) *Body {
	return &Body{space: s, length: length, written: time.Now()}
}

// SpoolTo names the file to use in place of a temporary one. It must come before any Write.
func (b *Body) SpoolTo(newFile func() (File, error)) { b.newFile = newFile }

// Spooled returns, to the writer, the file that holds all that was written, or nil.
func (b *Body) Spooled() File {
	if b.place != inFile {
		return nil
	}
	return b.spool.file
}

// Write appends a copy of p. It blocks only once the body moves through a window.
func (b *Body) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.length >= 0 && b.size+int64(len(p)) > b.length {
		b.endLocked(errTooLong)
	}
	if b.err != nil || len(p) == 0 {
		return 0, b.err
	}
	// A buffer of the announced length stays, and stays counted, since a reader may be writing from it.
	if b.forget && b.readers.size() <= 1 && (b.length < 0 || b.reserved == 0) && max(b.length, b.size+int64(len(p))) > windowSize {
		b.place = inWindow
	}
	if b.place == inMemory && !b.makeRoom(len(p)) {
		b.place = inFile
	}
	if b.place == inFile {
		if err := b.writeToFile(p); err != nil {
			b.place = inWindow
			if report := b.space.limits.Load().OnError; report != nil {
				report(err)
			}
		}
	}
	if b.place == inWindow {
		b.slideWindow(len(p))
	}
	if b.err != nil {
		return 0, b.err
	}
	if b.place != inFile {
		b.buffer = append(b.buffer, p...)
	}
	b.size += int64(len(p))
	b.written = time.Now()
	// The last write waits for the end, so that a client who has the whole body finds it stored.
	if b.size != b.length {
		b.visible = b.size
		b.grew.fire()
	}
	return len(p), nil
}

// makeRoom grows the buffer for n more bytes, if the limits allow.
func (b *Body) makeRoom(n int) bool {
	need := b.size + int64(n)
	if need <= int64(cap(b.buffer)) {
		return true
	}
	limits := b.space.limits.Load()
	capacity := b.length
	if capacity < 0 {
		capacity = max(need, min(2*int64(cap(b.buffer)), limits.BodyMemory))
	}
	room := limits.Memory
	if capacity <= windowSize && room > 0 {
		room = math.MaxInt64
	}
	if capacity > limits.BodyMemory || !reserve(&b.space.memory, capacity-b.reserved, room) {
		return false
	}
	b.reserved = capacity
	b.buffer = append(make([]byte, 0, capacity), b.buffer...)
	return true
}

// writeToFile moves the buffer and p to the spool file. Readers carry on meanwhile.
func (b *Body) writeToFile(p []byte) (err error) {
	spool, buffered := b.spool, b.buffer
	b.mu.Unlock()
	if spool == nil {
		spool, err = b.space.newSpoolFile(b.newFile, b.length)
	}
	if err == nil && len(buffered) > 0 {
		err = spool.append(buffered)
	}
	if err == nil {
		err = spool.append(p)
	}
	b.mu.Lock()
	b.spool = spool
	if err != nil {
		return err
	}
	b.spooled, b.start, b.buffer = spool.size, spool.size, nil
	b.releaseMemory()
	return nil
}

// slideWindow waits until the slowest reader is near, then makes room for n bytes.
func (b *Body) slideWindow(n int) {
	// A reader in AwaitLength must hear that the writer may now wait for it.
	b.grew.fire()
	for b.err == nil && b.size-b.slowest() > windowSize {
		b.awaitReaders()
	}
	b.closePassedSpool()
	if b.err != nil || len(b.buffer)+n <= cap(b.buffer) {
		return
	}
	// Readers may still hold slices of the old buffer, so it is replaced, never reused.
	from := b.slowest()
	unread := b.buffer[from-b.start:]
	b.buffer = append(make([]byte, 0, len(unread)+max(n, windowSize)), unread...)
	b.start = from
	b.releaseMemory()
	b.window = int64(cap(b.buffer))
	b.space.memory.Add(b.window)
}

// closePassedSpool gives the file back once no reader needs it, since a stream may run for days.
func (b *Body) closePassedSpool() {
	if b.spool == nil {
		return
	}
	for r := range b.readers.all {
		if r.inFile || r.err == nil && r.offset < b.spooled {
			return
		}
	}
	b.spool.close()
	b.spool = nil
}

// slowest returns the first byte of the buffer that a reader still needs.
func (b *Body) slowest() int64 {
	slowest := b.size
	for r := range b.readers.all {
		if r.err == nil {
			slowest = min(slowest, max(r.offset, b.start))
		}
	}
	return slowest
}

// awaitReaders waits for a reader to move. If none does in time, those that keep others waiting are dropped.
func (b *Body) awaitReaders() {
	drained := b.drained.next()
	timer := time.NewTimer(b.stall)
	defer timer.Stop()
	b.blocked = true
	b.mu.Unlock()
	stalled := false
	select {
	case <-drained:
	case <-timer.C:
		stalled = true
	}
	b.mu.Lock()
	b.blocked, b.written = false, time.Now()
	if stalled {
		b.dropLaggards()
	}
}

func (b *Body) dropLaggards() {
	starving := false
	for r := range b.readers.all {
		starving = starving || r.err == nil && r.offset >= b.visible
	}
	for r := range b.readers.all {
		if starving && b.size-max(r.offset, b.start) > windowSize {
			r.err = errLaggard
		}
	}
}

// Complete reports whether the writer has written a whole body, and if not, why.
func (b *Body) Complete() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.err == nil && b.size < b.length {
		return io.ErrUnexpectedEOF
	}
	return b.err
}

// Held returns how many bytes were written, and whether all of them are still held.
func (b *Body) Held() (size int64, whole bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.size, b.place != inWindow
}

// Bytes returns all that was written, for the writer to keep. Nobody may change it.
func (b *Body) Bytes() ([]byte, error) {
	switch {
	case b.place == inWindow:
		return nil, errNotWhole
	case b.spool != nil:
		whole := make([]byte, b.size)
		_, err := b.spool.file.ReadAt(whole, 0)
		return whole, err
	case cap(b.buffer) > len(b.buffer):
		return append(make([]byte, 0, len(b.buffer)), b.buffer...), nil
	}
	return b.buffer, nil
}

// Break ends the body with an error for every reader, while its attempt goes on.
func (b *Body) Break(err error) { b.end(err) }

// Release frees a body that was never published.
func (b *Body) Release() {
	b.end(errUnwanted)
	b.writerDone()
}

func (b *Body) silence() time.Duration {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.blocked {
		return 0
	}
	return time.Since(b.written)
}

func (b *Body) forgetRead() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.forget = true
}

func (b *Body) end(err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.endLocked(err)
}

func (b *Body) endLocked(err error) {
	switch {
	case b.err != nil:
		return
	case err == nil && b.size >= b.length:
		b.err, b.visible = io.EOF, b.size
	case err == nil, errors.Is(err, io.EOF):
		// An origin's own EOF must not read as the end of a whole body.
		b.err = io.ErrUnexpectedEOF
	default:
		b.err = err
	}
	b.grew.fire()
	b.drained.fire()
}

func (b *Body) writerDone() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.orphaned = true
	b.freeIfUnused()
}

func (b *Body) freeIfUnused() {
	if !b.orphaned || b.readers.size() > 0 {
		return
	}
	b.buffer = nil
	b.releaseMemory()
	if b.spool != nil {
		b.spool.close()
		b.spool = nil
	}
}

func (b *Body) releaseMemory() {
	b.space.memory.Add(-b.reserved - b.window)
	b.reserved, b.window = 0, 0
}
