package collapse

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync/atomic"
)

// maxInterim bounds the interim replies queued for a leader.
const maxInterim = 16

var (
	errUnwanted    = errors.New("nobody needs this fetch any more")
	errUnpublished = errors.New("the fetch ended without publishing its reply")
)

// Attempt is one fetch on behalf of a flight. Its steps are Inform, Claim, Publish and Finish, or Fail.
type Attempt[R any] struct {
	flight atomic.Pointer[flight[R]] // changes once at most, under the first one's lock
	seat   *Seat[R]
	ctx    context.Context
	cancel context.CancelCauseFunc

	startedAt int // the flight's setbacks at the start
	discarded bool
	paused    bool
	onSilence func()
	limit     OrphanLimit
	orphan    bool // it has entered the limit
}

// lock returns the attempt's flight, locked.
func (a *Attempt[R]) lock() *flight[R] {
	for {
		f := a.flight.Load()
		f.mu.Lock()
		if f == a.flight.Load() {
			return f
		}
		f.mu.Unlock()
	}
}

// Context ends when the attempt has finished, or is no longer wanted.
func (a *Attempt[R]) Context() context.Context { return a.ctx }

// Seats counts the clients on the attempt's flight.
func (a *Attempt[R]) Seats() int {
	f := a.lock()
	defer f.mu.Unlock()
	return f.seats.size()
}

// Pause keeps the time until resume from counting as silence.
func (a *Attempt[R]) Pause() (resume func()) {
	f := a.lock()
	defer f.mu.Unlock()
	a.paused = true
	return func() {
		f := a.lock()
		defer f.mu.Unlock()
		a.paused = false
		if f.newest() == a {
			f.arm(f.patience.Timeout, f.headersOverdue)
		}
	}
}

// OnSilence sets what is called, under the flight's lock, at each Timeout in which the attempt is the newest and has
// no reply. The seats learn of the silence after that.
func (a *Attempt[R]) OnSilence(notice func()) {
	f := a.lock()
	defer f.mu.Unlock()
	a.onSilence = notice
}

// Relieve lets a successor start now, and not after Timeout. The attempt runs on.
func (a *Attempt[R]) Relieve() {
	f := a.lock()
	defer f.mu.Unlock()
	if f.newest() == a && !a.paused {
		f.vacant = true
		f.changed.fire()
	}
}

// Inform passes an interim reply to the attempt's leader.
func (a *Attempt[R]) Inform(reply R) {
	f := a.lock()
	defer f.mu.Unlock()
	if f.winner == nil && len(a.seat.interim) < maxInterim {
		a.seat.interim = append(a.seat.interim, reply)
		f.changed.fire()
	}
}

// Fail ends an attempt that got no reply. One that has claimed is only cancelled, and must still Finish.
func (a *Attempt[R]) Fail(err error) {
	f := a.lock()
	defer f.mu.Unlock()
	a.stop(err)
	i := slices.Index(f.attempts, a)
	if i < 0 {
		return
	}
	newest := i == len(f.attempts)-1
	f.attempts = slices.Delete(f.attempts, i, i+1)
	a.seat.err = err
	f.changed.fire()
	// An older attempt was counted when it fell silent, and already has its successor.
	if newest {
		f.setback(err)
		f.vacant = false
		f.arm(f.patience.Delay, f.vacate)
	}
	f.dropIfUnwanted()
}

// withdraw ends the flight of a winner that will never publish. Its rivals are already cancelled.
func (a *Attempt[R]) withdraw(err error) {
	f := a.flight.Load()
	a.seat.err = err
	f.winner = nil
	f.setback(err)
	f.end()
}

// Claim makes this the attempt that answers, unless another came first. Publish must follow without delay.
func (a *Attempt[R]) Claim() bool {
	f := a.lock()
	defer f.mu.Unlock()
	if !slices.Contains(f.attempts, a) {
		return false
	}
	f.winner, f.vacant = a, false
	f.disarm()
	for _, rival := range f.attempts {
		switch {
		case rival == a:
		case rival.seat.left:
			rival.stop(errUnwanted)
		default:
			rival.leaveFlight(f)
		}
	}
	f.attempts = nil
	return true
}

// leaveFlight moves an attempt that lost the race to a flight of its own. Its leader may be unable to use the
// winner's reply, and would otherwise have to ask the origin a second time.
func (a *Attempt[R]) leaveFlight(from *flight[R]) {
	own := &flight[R]{group: from.group, patience: from.patience, closed: true, attempts: []*Attempt[R]{a}, setbacks: from.setbacks}
	own.mu.Lock()
	defer own.mu.Unlock()
	fallback := own.seat(true)
	own.dequeue(fallback)
	fallback.attempt, fallback.suffered, fallback.seen = a, a.seat.suffered, a.seat.seen
	a.seat.fallback, a.seat = fallback, fallback
	own.arm(own.patience.Timeout, own.headersOverdue)
	a.flight.Store(own)
}

// Publish answers every seat. The body is nil if the reply is complete without one.
func (a *Attempt[R]) Publish(reply R, body *Body) {
	f := a.lock()
	defer f.mu.Unlock()
	f.answered, f.reply, f.body, f.keep = true, reply, body, !a.discarded
	f.changed.fire()
	if body == nil {
		f.close()
		// An origin may hold its stream open after an empty reply.
		f.arm(f.patience.Timeout, func() { a.stop(ErrSilent) })
		return
	}
	body.stall = f.patience.Timeout
	for seat := range f.seats.all {
		seat.reader = body.open()
	}
	f.arm(f.patience.Timeout, f.bodyOverdue)
	if f.closed {
		f.close()
	}
	f.dropIfUnwanted()
}

// Finish ends an attempt that has published. With an error, readers never see the end of the body.
func (a *Attempt[R]) Finish(err error) {
	f := a.lock()
	defer f.mu.Unlock()
	a.stop(err)
	if f.winner != a {
		return
	}
	if !f.answered {
		a.withdraw(cmp.Or(err, errUnpublished))
		return
	}
	f.close()
	f.disarm()
	if f.body != nil {
		f.body.end(err)
		f.body.writerDone()
	}
}

// Close turns newcomers away from the flight. Seats already taken stay.
func (a *Attempt[R]) Close() {
	f := a.lock()
	defer f.mu.Unlock()
	f.close()
}

// Discard says that the body will not be kept, so the fetch may stop with its last reader.
func (a *Attempt[R]) Discard() {
	f := a.lock()
	defer f.mu.Unlock()
	a.discarded = true
	if f.winner != a || !f.answered {
		return
	}
	f.keep = false
	if f.closed {
		f.close()
	}
	f.dropIfUnwanted()
}

// Move files the flight under the key that its reply turned out to belong to.
func (a *Attempt[R]) Move(key string) {
	f := a.lock()
	defer f.mu.Unlock()
	switch {
	case f.closed || f.key == key:
	case f.group.move(f, key):
		f.key = key
	default:
		f.close()
	}
}

// abort stops the winner. Readers are told here, because a handler may ignore its context.
func (a *Attempt[R]) abort(err error) {
	a.stop(err)
	f := a.flight.Load()
	f.disarm()
	if f.body != nil {
		f.body.end(err)
	}
}

// Successor reports whether the attempt follows one that failed or fell silent.
func (a *Attempt[R]) Successor() bool { return a.startedAt > 0 }
