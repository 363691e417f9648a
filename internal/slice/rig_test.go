package slice

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/corral/corral/collapse"
	"github.com/corral/corral/internal/rules"
)

const (
	unit    = 256 << 10
	size    = 16 * unit
	plenty  = 1 << 30
	timeout = 10 * time.Second
)

var (
	roomy   = collapse.Limits{Memory: plenty, Spool: plenty}
	noSpool = collapse.Limits{Memory: plenty}
	noRoom  = collapse.Limits{}
)

// content is the object's bytes, and more for an origin that sends too many.
var content = func() []byte {
	p := make([]byte, size+unit)
	_, _ = rand.NewChaCha8([32]byte{}).Read(p)
	return p
}()

// rig is a run with its origin and its keeper. It lives in a synctest bubble.
type rig struct {
	*Run
	t      *testing.T
	first  *Reader
	wants  func(rules.Part) bool // nil for every slice
	onKeep func()                // may be nil
	writer sync.WaitGroup

	mu      sync.Mutex // guards all below
	opened  []*Reader
	kept    []int64
	stopped error
}

// scenario runs a test on a run of the whole object.
func scenario(t *testing.T, limits collapse.Limits, test func(*rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t}
		r.start(limits, Object{Size: size, Unit: unit}, span(0, size))
		test(r)
	})
}

// start also has the test's end check that all memory and spool come back.
func (r *rig) start(limits collapse.Limits, object Object, sent rules.Span) {
	space := new(collapse.Space)
	space.SetLimits(limits)
	r.Run, r.first = Start(Plan{
		Object: object, Span: sent, Space: space, Patience: collapse.Patience{Timeout: timeout, Retries: 1}, Keeper: r, Stop: r.stop,
	})
	r.t.Cleanup(func() {
		for _, reader := range append(r.opened, r.first) {
			reader.Close()
		}
		r.writer.Wait()
		_ = r.End(nil)
		if memory, spool := space.Used(); memory != 0 || spool != 0 {
			r.t.Errorf("%d bytes of memory and %d of spool did not come back", memory, spool)
		}
	})
}

func (r *rig) stop(cause error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.stopped = cause
}

func (r *rig) Wants(slice rules.Part) bool { return r.wants == nil || r.wants(slice) }

func (r *rig) Keep(slice rules.Part, copyTo func(io.Writer) error) {
	if r.onKeep != nil {
		r.onKeep()
	}
	var got bytes.Buffer
	got.Grow(int(slice.End - slice.Start))
	if err := copyTo(&got); err != nil || !bytes.Equal(got.Bytes(), content[slice.Start:slice.End]) {
		r.t.Errorf("the keeper got wrong bytes for %v, and error %v", slice, err)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.kept = append(r.kept, slice.Start/r.Object.Unit)
}

func (r *rig) written() int64 {
	r.Run.mu.Lock()
	defer r.Run.mu.Unlock()
	return r.held.end
}

// send has the origin write up to an offset, and returns once that is done or held up.
func (r *rig) send(end int64) {
	r.writer.Go(func() { _, _ = r.Write(content[r.written():end]) })
	synctest.Wait()
}

// sendAll also ends the run.
func (r *rig) sendAll() {
	r.writer.Go(func() {
		_, err := r.Write(content[r.written():r.Span.End])
		_ = r.End(err)
	})
	synctest.Wait()
}

// pass moves the bubble's clock on.
func pass(d time.Duration) {
	<-time.After(d)
	synctest.Wait()
}

// tryOpen returns nil if the run refuses.
func (r *rig) tryOpen(offset int64) *Reader {
	reader := r.Open(offset)
	if reader != nil {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.opened = append(r.opened, reader)
	}
	return reader
}

func (r *rig) open(offset int64) *Reader {
	r.t.Helper()
	reader := r.tryOpen(offset)
	if reader == nil {
		r.t.Fatalf("the run refuses a reader at %d", offset)
	}
	return reader
}

// read checks each byte, and returns where it has got to.
func (r *rig) read(reader *Reader, offset, end int64) (int64, error) {
	for offset < end {
		p, err := reader.Next(context.Background(), end-offset, func() {})
		if err != nil {
			return offset, err
		}
		if int64(len(p)) > end-offset || !bytes.HasPrefix(content[offset:], p) {
			r.t.Errorf("wrong bytes at %d", offset)
		}
		offset += int64(len(p))
	}
	return offset, nil
}

func (r *rig) mustRead(reader *Reader, offset, end int64) {
	r.t.Helper()
	if reached, err := r.read(reader, offset, end); err != nil {
		r.t.Fatalf("at %d of %d: %v", reached, end, err)
	}
	synctest.Wait()
}

// mustEnd reads until an error, which must be the given one at the given offset.
func (r *rig) mustEnd(reader *Reader, offset, end int64, want error) {
	r.t.Helper()
	if reached, err := r.read(reader, offset, plenty); reached != end || !errors.Is(err, want) {
		r.t.Errorf("got %v at %d, want %v at %d", err, reached, want, end)
	}
}

func (r *rig) wantWritten(want int64) {
	r.t.Helper()
	if got := r.written(); got != want {
		r.t.Errorf("the run has taken %d bytes, want %d", got, want)
	}
}

func (r *rig) wantKept(want ...int64) {
	r.t.Helper()
	r.mu.Lock()
	defer r.mu.Unlock()
	if !slices.Equal(r.kept, want) {
		r.t.Errorf("slices %v were kept, want %v", r.kept, want)
	}
}

func (r *rig) wantStopped(want error) {
	r.t.Helper()
	r.mu.Lock()
	defer r.mu.Unlock()
	if !errors.Is(r.stopped, want) {
		r.t.Errorf("the origin was stopped by %v, want %v", r.stopped, want)
	}
}
