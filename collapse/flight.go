package collapse

import (
	"slices"
	"sync"
	"time"
)

// flight is the shared state of the clients that wait for one reply.
type flight[R any] struct {
	group    *Group[R]
	patience Patience

	mu      sync.Mutex // guards all below, and the seats' and attempts' mutable fields
	changed signal
	key     string
	closed  bool // to newcomers; a flight is in its group exactly while open
	ended   bool // without an answer; its seats start over
	vacant  bool
	seats   set[Seat[R]]
	leaders int      // seats that may lead
	next    *Seat[R] // to lead: the newest that may, and has not

	attempts []*Attempt[R] // running, oldest first
	setbacks int           // failures and silences so far
	lastErr  error

	winner   *Attempt[R]
	answered bool
	reply    R
	body     *Body
	keep     bool // the body is wanted even if nobody reads it

	timer *time.Timer
	due   time.Time // tells the current alarm from one that rang as it was replaced
	alarm func()    // nil when disarmed
}

// launch seats the first client of a new flight, and releases the lock its creator took.
func (f *flight[R]) launch(rest time.Duration) *Seat[R] {
	defer f.mu.Unlock()
	if rest > 0 {
		f.arm(rest, f.vacate)
	} else {
		f.vacant = true
	}
	return f.seat(true)
}

// board seats a newcomer, or returns nil if it came too late.
func (f *flight[R]) board(mayLead bool) *Seat[R] {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closed {
		return nil
	}
	var reader *Reader
	if f.body != nil {
		reader = f.body.open()
		if reader == nil {
			f.close()
			return nil
		}
	}
	seat := f.seat(mayLead)
	seat.reader = reader
	return seat
}

func (f *flight[R]) seat(mayLead bool) *Seat[R] {
	seat := &Seat[R]{flight: f, mayLead: mayLead, seen: f.setbacks, late: f.winner != nil}
	f.seats.add(seat)
	f.adoptOrphans()
	if mayLead {
		f.leaders++
		f.enqueue(seat)
	}
	if f.mayLead(seat) {
		seat.leads, f.vacant = true, false
	}
	return seat
}

// mayLead reports whether a seat may start an attempt now. The newest does, as its request has the newest config.
func (f *flight[R]) mayLead(s *Seat[R]) bool { return f.vacant && f.next == s }

func (f *flight[R]) enqueue(s *Seat[R]) {
	if f.next != nil {
		f.next.newer = s
	}
	s.older = f.next
	f.next = s
}

// dequeue is for a seat that will lead no further attempt.
func (f *flight[R]) dequeue(s *Seat[R]) {
	if s.older != nil {
		s.older.newer = s.newer
	}
	if s.newer != nil {
		s.newer.older = s.older
	}
	if f.next == s {
		f.next = s.older
		if f.vacant {
			f.changed.fire()
		}
	}
	s.older, s.newer = nil, nil
}

func (f *flight[R]) close() {
	if !f.closed {
		f.closed = true
		f.group.remove(f.key)
	}
	if f.body != nil && !f.keep {
		f.body.forgetRead()
	}
}

// end gives up a flight that has no answer.
func (f *flight[R]) end() {
	f.ended, f.vacant = true, false
	f.close()
	f.disarm()
	f.cancelAttempts(errUnwanted, func(*Attempt[R]) bool { return true })
	f.changed.fire()
}

// dropIfUnwanted stops a flight whose work could serve nobody.
func (f *flight[R]) dropIfUnwanted() {
	if f.seats.size() == 0 && (!f.answered || f.keep) {
		f.limitOrphans()
	}
	switch {
	case f.winner == nil && f.leaders == 0 && len(f.attempts) == 0:
		f.end()
	case f.answered && f.seats.size() == 0 && !f.keep:
		f.close()
		f.winner.abort(errUnwanted)
	}
}

func (f *flight[R]) cancelAttempts(cause error, lost func(*Attempt[R]) bool) {
	f.attempts = slices.DeleteFunc(f.attempts, func(a *Attempt[R]) bool {
		if !lost(a) {
			return false
		}
		a.stop(cause)
		return true
	})
}

func (f *flight[R]) vacate() {
	f.vacant = true
	f.changed.fire()
	if len(f.attempts) > 0 {
		f.arm(f.patience.Timeout, f.headersOverdue)
	}
}

// setback counts a failure or a silence, and gives up the attempts that have had all their successors.
func (f *flight[R]) setback(err error) {
	f.setbacks++
	f.lastErr = err
	f.cancelAttempts(errUnwanted, func(a *Attempt[R]) bool { return f.setbacks-a.startedAt > f.patience.Retries })
	f.changed.fire()
}

// newest returns nil if no attempt is waiting for its reply.
func (f *flight[R]) newest() *Attempt[R] {
	if len(f.attempts) == 0 {
		return nil
	}
	return f.attempts[len(f.attempts)-1]
}

func (f *flight[R]) headersOverdue() {
	switch a := f.newest(); {
	case a == nil:
	case a.paused:
		// It may be cancelled, and leave an older one to be watched.
		f.arm(f.patience.Timeout, f.headersOverdue)
		return
	case a.onSilence != nil:
		a.onSilence()
	}
	if f.seats.size() == 0 && !slices.ContainsFunc(f.attempts, func(a *Attempt[R]) bool { return a.limit != nil }) {
		f.end()
		return
	}
	f.setback(ErrSilent)
	f.vacate()
	f.dropIfUnwanted()
}

// bodyOverdue turns newcomers away from a body that is silent for Timeout. Its readers wait as long as for a header.
func (f *flight[R]) bodyOverdue() {
	silence, timeout := f.body.silence(), f.patience.Timeout
	if silence >= timeout {
		f.close()
		// A stream with one reader, such as an event stream, may pause for as long as that reader stays.
		stream := !f.keep && f.seats.size() == 1
		if f.seats.size() == 0 || int(silence/timeout) > f.patience.Retries && !stream {
			f.winner.abort(ErrSilent)
			return
		}
	}
	f.arm(timeout-silence%timeout, f.bodyOverdue)
	f.dropIfUnwanted()
}

// arm replaces the flight's one alarm. The callback runs under the lock.
func (f *flight[R]) arm(after time.Duration, then func()) {
	f.due, f.alarm = time.Now().Add(after), then
	if f.timer == nil {
		f.timer = time.AfterFunc(after, f.ring)
	} else {
		f.timer.Reset(after)
	}
}

func (f *flight[R]) ring() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if alarm := f.alarm; alarm != nil && time.Until(f.due) <= 0 {
		f.alarm = nil
		alarm()
	}
}

func (f *flight[R]) disarm() {
	if f.alarm != nil {
		f.alarm = nil
		f.timer.Stop()
	}
}
