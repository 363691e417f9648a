package slice

import (
	"time"

	"github.com/corral/corral/collapse"
)

func (r *Run) tick() time.Duration { return max(min(r.Patience.Timeout, maxIdle), time.Millisecond) }

// watch acts on a run that stands still. Waiting for readers is not silence.
func (r *Run) watch() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.state == ended && len(r.readers) == 0 {
		return
	}
	idle, timeout := time.Since(r.since), r.Patience.Timeout
	switch {
	case r.state == forOrigin && len(r.readers) == 0 && time.Since(r.deserted) >= timeout:
		r.fail(ErrUnwanted)
	case r.state == forOrigin && int64(idle/timeout) > int64(r.Patience.Retries):
		r.fail(collapse.ErrSilent)
	case r.keeping && r.held.end == r.sliceEnd():
		// The keeper is reading the chunks in place.
	case r.state == forRoom:
		if idle >= timeout {
			r.dropLaggards()
		}
		r.moved.Signal() // another body may have freed some
	case idle >= maxIdle:
		r.forget()
		for len(r.held.chunks) > 0 {
			if !r.held.spill() {
				break
			}
		}
	}
	r.watchdog.Reset(r.tick())
}

// dropLaggards cuts off the readers that hold the oldest chunk, if another waits for more.
func (r *Run) dropLaggards() {
	if r.fastest < r.visible {
		return
	}
	oldest := r.held.oldestChunkEnd()
	for reader := range r.readers {
		if reader.offset < oldest {
			reader.err = errLaggard
			delete(r.readers, reader)
		}
	}
	r.tidy()
}
