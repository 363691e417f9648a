package collapse

import (
	"errors"
	"time"
)

// ErrOrphan is the cause of an attempt that its OrphanLimit has ended.
var ErrOrphan = errors.New("nobody waits for this fetch, and it may not run on")

// OrphanLimit decides how an attempt runs on while its flight has no seats. The flight's lock is held during each call.
type OrphanLimit interface {
	// Enter reports whether the attempt may run on. If so, Leave follows when it ends or gets a seat again.
	Enter() bool
	Leave()
	// Expires returns when what it fetches is no longer worth having.
	Expires() time.Time
}

// LimitOrphan must come before the attempt's seat is left. Without it, an attempt whose flight has no seats runs on
// until it is silent for Timeout.
func (a *Attempt[R]) LimitOrphan(limit OrphanLimit) {
	f := a.lock()
	defer f.mu.Unlock()
	a.limit = limit
}

// stop ends the attempt's context. The caller holds the flight's lock.
func (a *Attempt[R]) stop(err error) {
	a.cancel(err)
	a.adopt()
}

func (a *Attempt[R]) adopt() {
	if a.orphan {
		a.orphan = false
		a.limit.Leave()
	}
}

// mayRunOn reports whether an attempt that nobody waits for is to continue.
func (a *Attempt[R]) mayRunOn() bool {
	if a.limit == nil || a.ctx.Err() != nil {
		return true
	}
	if !time.Now().Before(a.limit.Expires()) {
		return false
	}
	a.orphan = a.orphan || a.limit.Enter()
	return a.orphan
}

// limitOrphans is for a flight without seats.
func (f *flight[R]) limitOrphans() {
	f.cancelAttempts(ErrOrphan, func(a *Attempt[R]) bool { return !a.mayRunOn() })
	switch a := f.winner; {
	case f.body == nil || a.limit == nil || a.ctx.Err() != nil:
	case !a.mayRunOn():
		f.close()
		a.abort(ErrOrphan)
	case a.limit.Expires().Before(f.due):
		f.arm(time.Until(a.limit.Expires()), f.bodyOverdue)
	}
}

func (f *flight[R]) adoptOrphans() {
	for _, a := range f.attempts {
		a.adopt()
	}
	if f.winner != nil {
		f.winner.adopt()
	}
}
