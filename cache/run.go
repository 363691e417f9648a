package cache

import (
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/store"
)

var errRunStopped = errors.New("nobody needs the rest of this range")

// run is the body of an origin's response that holds several slices. The origin's handler writes to it, and
// blocks until a fill takes the bytes. Between two slices it is parked, and belongs to nobody.
type run struct {
	ctx    context.Context // of the origin's handler
	cancel context.CancelFunc
	ticket *store.Ticket // from before the origin was asked
	from   *io.PipeReader
	to     *io.PipeWriter

	offset, end int64       // of the next byte, and past the last; its holder's
	idle        *time.Timer // while parked
}

// canStart reports whether a part that the origin sent holds the first slice of a run, near enough to its start.
func canStart(part, first rules.Part) bool {
	return part.Start <= first.Start && part.End >= first.End && first.Start-part.Start <= maxRangeLead
}

// newRun keeps the values of ctx, but not its cancellation.
func newRun(ctx context.Context, ticket *store.Ticket) *run {
	r := &run{ticket: ticket}
	r.ctx, r.cancel = context.WithCancel(context.WithoutCancel(ctx))
	r.from, r.to = io.Pipe()
	return r
}

// write is for the writer, and counts the bytes as fetched.
func (r *run) write(c *Cache, p []byte) (int, error) {
	n, err := r.to.Write(p)
	c.counters.originBytes.Add(int64(n))
	return n, err
}

// finish is for the writer, once the origin's handler has returned.
func (r *run) finish(err error) {
	r.to.CloseWithError(err)
	r.cancel()
}

// stop frees both ends.
func (r *run) stop() {
	r.from.CloseWithError(errRunStopped)
	r.cancel()
}

// copyTo writes the bytes from start to end, which must not lie behind the run.
func (r *run) copyTo(w io.Writer, start, end int64) error {
	_, err := io.CopyN(io.Discard, r.from, start-r.offset)
	if err == nil {
		_, err = io.CopyN(w, r.from, end-start)
	}
	r.offset = end
	return err
}

// runs holds the parked runs, each under the key of its next slice, for as long as some client will want that.
type runs struct {
	mu     sync.Mutex // guards both
	parked map[string]*run
	wanted map[string]int
}

// want says that a client will soon need a slice, until it calls the function returned.
func (p *runs) want(key string) (done func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.wanted == nil {
		p.wanted, p.parked = map[string]int{}, map[string]*run{}
	}
	p.wanted[key]++
	return func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		if p.wanted[key]--; p.wanted[key] == 0 {
			delete(p.wanted, key)
			p.stopLocked(key, p.parked[key])
		}
	}
}

func (p *runs) stopLocked(key string, r *run) {
	if r != nil && p.parked[key] == r {
		delete(p.parked, key)
		r.idle.Stop()
		r.stop()
	}
}

// park keeps a run for whoever fills its next slice, for idle at most. It stops one that nobody wants.
func (p *runs) park(key string, r *run, idle time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.wanted[key] == 0 || p.parked[key] != nil {
		r.stop()
		return
	}
	p.parked[key] = r
	r.idle = time.AfterFunc(idle, func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.stopLocked(key, r)
	})
}

// take returns the run that is parked before a slice, or nil. One that began before a purge is of no use.
func (p *runs) take(key string) *run {
	p.mu.Lock()
	defer p.mu.Unlock()
	r := p.parked[key]
	if r == nil || !r.ticket.Valid() || r.ctx.Err() != nil {
		p.stopLocked(key, r)
		return nil
	}
	delete(p.parked, key)
	r.idle.Stop()
	return r
}

func (p *runs) has(key string) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.parked[key] != nil
}
