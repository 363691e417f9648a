package slice

import (
	"cmp"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/corral/corral/collapse"
	"github.com/corral/corral/internal/rules"
)

const (
	// lead is how far ahead of its fastest reader a run may be, and still begin another slice.
	lead = 512 << 10
	// minReach is how far ahead of a run a reader may start, unless two slices are more.
	minReach = 2 << 20
	// maxIdle is how long a run that stands still keeps its memory.
	maxIdle = time.Second
)

var (
	// ErrUnwanted is why a run stops after its last reader.
	ErrUnwanted = errors.New("nobody needs the rest of this range")

	errTooLong = errors.New("the body is longer than its Content-Range")
	errLaggard = errors.New("this reader held up the others for too long")
)

// Keeper stores the slices of a run. It is called on the writer's goroutine, with no lock held.
type Keeper interface {
	// Wants is asked at the start of each slice that the run has whole.
	Wants(slice rules.Part) bool
	// Keep may call copyTo once. It is not called for a slice that broke off, or for which there was no room.
	Keep(slice rules.Part, copyTo func(io.Writer) error)
}

// Plan describes a run.
type Plan struct {
	Object   Object
	Span     rules.Span // what the origin sends
	Space    *collapse.Space
	Patience collapse.Patience
	Keeper   Keeper
	Stop     func(cause error) // ends the request to the origin; it must not block
}

// writerState is what a run's writer waits for.
type writerState uint8

const (
	forOrigin writerState = iota
	forFastest
	forRoom
	ended
)

// Run is the body of one origin response that holds part of an object.
type Run struct {
	Plan

	mu       sync.Mutex // guards all below; only the writer changes slice, keeping and held.end
	moved    sync.Cond  // wakes the writer
	held     backlog
	visible  int64      // readers stop here
	slice    rules.Part // being written
	keeping  bool       // that slice is held whole, for the keeper
	readers  map[*Reader]struct{}
	fastest  int64
	state    writerState
	since    time.Time // of the last write, or change of state
	deserted time.Time // when the last reader left
	err      error     // io.EOF after the last byte
	watchdog *time.Timer
}

// Start returns a run, and a reader that keeps its beginning for those who have yet to open theirs.
// The caller must End the one and Close the other.
func Start(plan Plan) (*Run, *Reader) {
	start := plan.Span.Start
	r := &Run{Plan: plan, visible: start, readers: map[*Reader]struct{}{}}
	r.held = backlog{space: plan.Space, inMemory: start, end: start}
	r.moved.L = &r.mu
	r.beginSlice()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.watchdog = time.AfterFunc(r.tick(), r.watch)
	return r, r.addReader(start)
}

// Write blocks while the run is too far ahead of its readers.
func (r *Run) Write(p []byte) (written int, err error) {
	for written < len(p) {
		if r.held.end == r.sliceEnd() {
			if err := r.awaitFastest(); err != nil {
				return written, err
			}
			r.beginSlice()
		}
		rest := p[written:]
		n, err := r.append(rest[:min(int64(len(rest)), r.sliceEnd()-r.held.end)])
		written += n
		if err != nil {
			return written, err
		}
		if r.held.end == r.sliceEnd() {
			r.endSlice()
		}
	}
	return written, nil
}

func (r *Run) sliceEnd() int64 { return min(r.slice.End, r.Span.End) }

func (r *Run) awaitFastest() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	for r.err == nil && len(r.readers) > 0 && r.held.end < r.Span.End && r.held.end-r.fastest > lead {
		r.await(forFastest)
	}
	r.enter(forOrigin)
	switch {
	case r.held.end == r.Span.End:
		r.fail(errTooLong)
	case len(r.readers) == 0:
		r.fail(ErrUnwanted)
	}
	return r.err
}

func (r *Run) beginSlice() {
	slice := r.Object.At(r.held.end)
	wanted := slice.Start == r.held.end && slice.End <= r.Span.End && r.Keeper.Wants(slice)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.slice, r.keeping, r.since = slice, wanted, time.Now()
}

func (r *Run) append(p []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for r.err == nil && r.held.full() {
		r.makeRoom()
	}
	if r.err != nil {
		return 0, r.err
	}
	n := r.held.append(p)
	r.state, r.since = forOrigin, time.Now()
	if r.held.end < r.sliceEnd() {
		r.show()
	}
	return n, nil
}

// makeRoom takes one step towards a free chunk.
func (r *Run) makeRoom() {
	slowest := r.forget()
	switch {
	case r.held.end-r.held.inMemory < r.Object.Unit+lead+chunkSize && r.held.grow():
	case r.held.spill():
	case r.keeping && slowest >= r.held.oldestChunkEnd():
		r.keeping = false
		if len(r.readers) == 0 {
			r.fail(ErrUnwanted)
		}
	default:
		r.await(forRoom)
	}
}

// forget frees what neither a reader nor the keeper needs. It returns where the slowest reader is.
func (r *Run) forget() (slowest int64) {
	slowest = r.held.end
	for reader := range r.readers {
		slowest = min(slowest, reader.offset)
	}
	if r.keeping {
		r.held.forget(min(slowest, r.slice.Start))
	} else {
		r.held.forget(slowest)
	}
	return slowest
}

func (r *Run) endSlice() {
	if r.keeping {
		r.Keeper.Keep(r.slice, r.copySlice)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.keeping, r.since = false, time.Now()
	r.show()
}

// copySlice reads chunks without the lock. Nobody frees those of a slice that is being kept.
func (r *Run) copySlice(to io.Writer) error {
	buffer, _ := spareChunks.Get().(*chunk)
	defer spareChunks.Put(buffer)
	for offset := r.slice.Start; offset < r.slice.End; {
		r.mu.Lock()
		bytes, err := r.held.view(offset, r.slice.End, buffer)
		r.mu.Unlock()
		if err == nil {
			_, err = to.Write(bytes)
		}
		if err != nil {
			return err
		}
		offset += int64(len(bytes))
	}
	return nil
}

// End is for the writer, once the origin's response has ended. It returns why that is not whole, or nil.
func (r *Run) End(err error) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case r.err != nil:
	case r.held.end == r.Span.End:
		r.err = io.EOF
	case errors.Is(err, io.EOF):
		r.err = io.ErrUnexpectedEOF
	default:
		r.err = cmp.Or(err, io.ErrUnexpectedEOF)
	}
	r.keeping = false
	r.enter(ended)
	r.show()
	r.tidy()
	if errors.Is(r.err, io.EOF) {
		return nil
	}
	return r.err
}

// Readers counts the readers that are open.
func (r *Run) Readers() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.readers)
}

func (r *Run) enter(state writerState) {
	if r.state != state {
		r.state, r.since = state, time.Now()
	}
}

func (r *Run) await(state writerState) {
	r.enter(state)
	r.moved.Wait()
}

// show lets the readers have all that was written.
func (r *Run) show() {
	r.visible = r.held.end
	r.wakeReaders()
}

func (r *Run) wakeReaders() {
	for reader := range r.readers {
		reader.wake()
	}
}

func (r *Run) fail(err error) {
	if r.err == nil {
		r.err = err
		r.Stop(err)
		r.moved.Signal()
		r.wakeReaders()
	}
}

// tidy follows the loss of a reader, or of the writer.
func (r *Run) tidy() {
	r.fastest = 0
	for reader := range r.readers {
		r.fastest = max(r.fastest, reader.offset)
	}
	r.forget()
	r.moved.Signal()
	if len(r.readers) > 0 {
		return
	}
	r.deserted = time.Now()
	switch {
	case r.state == ended:
		r.watchdog.Stop()
	case !r.keeping && r.held.end < r.sliceEnd():
		r.fail(ErrUnwanted)
	}
}
