package collapse

import "context"

// Outcome names why a wait ended.
type Outcome int

// The outcomes of Seat.Wait. After Lead, Interim and Setback the seat may wait again.
const (
	Lead     Outcome = iota // call Start, or Leave
	Interim                 // the seat's own attempt sent an interim reply
	Setback                 // a fetch failed or fell silent, and a successor is due
	Answered                // the reply is here
	Failed                  // the seat's own attempt failed, or its retries are spent
	Restart                 // the flight was given up before it fetched anything
	Gone                    // the client's context ended
)

// Seat is one client's place on a flight. One goroutine uses it, and must call Leave.
type Seat[R any] struct {
	flight  *flight[R]
	mayLead bool
	late    bool

	leads    bool // holds the vacancy, and has not started its attempt
	left     bool
	attempt  *Attempt[R] // a seat starts one at most
	fallback *Seat[R]    // where that runs on, once another has answered
	seen     int         // the flight's setbacks when this seat last looked
	suffered int
	err      error // of its own attempt
	interim  []R
	reader   *Reader

	older, newer *Seat[R] // among those that have yet to lead
}

// Result is the end of a wait.
type Result[R any] struct {
	Outcome Outcome
	Reply   R       // with Interim and Answered
	Body    *Reader // with Answered, if the reply has one; valid until Leave
	Own     bool    // with Answered: the reply came from this seat's attempt
	Late    bool    // with Answered: the seat was taken after the reply had arrived
	Err     error   // with Setback, Failed and Gone
}

// Leads reports whether Wait would return Lead at once.
func (s *Seat[R]) Leads() bool {
	s.flight.mu.Lock()
	defer s.flight.mu.Unlock()
	return s.leads
}

// Wait blocks until the seat has something to act on.
func (s *Seat[R]) Wait(ctx context.Context) Result[R] {
	f := s.flight
	for {
		f.mu.Lock()
		if result, ready := s.look(); ready {
			f.mu.Unlock()
			return result
		}
		changed := f.changed.next()
		f.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
			return Result[R]{Outcome: Gone, Err: ctx.Err()}
		}
	}
}

func (s *Seat[R]) look() (Result[R], bool) {
	f := s.flight
	switch {
	case len(s.interim) > 0:
		reply := s.interim[0]
		s.interim = s.interim[1:]
		return Result[R]{Outcome: Interim, Reply: reply}, true
	case f.answered:
		return Result[R]{Outcome: Answered, Reply: f.reply, Body: s.reader, Own: f.winner.seat == s, Late: s.late}, true
	case f.winner != nil:
		return Result[R]{}, false
	case s.err != nil:
		return Result[R]{Outcome: Failed, Err: s.err}, true
	case s.leads && !f.ended:
		return Result[R]{Outcome: Lead}, true
	case s.seen < f.setbacks:
		s.suffered += f.setbacks - s.seen
		s.seen = f.setbacks
		if s.suffered > f.patience.Retries {
			return Result[R]{Outcome: Failed, Err: f.lastErr}, true
		}
		return Result[R]{Outcome: Setback, Err: f.lastErr}, true
	case f.ended:
		return Result[R]{Outcome: Restart}, true
	case f.mayLead(s):
		s.leads, f.vacant = true, false
		return Result[R]{Outcome: Lead}, true
	}
	return Result[R]{}, false
}

// Start begins the attempt that the seat was told to lead. The attempt's context keeps the values of ctx,
// but not its cancellation. The caller must end the attempt with Fail or Finish.
func (s *Seat[R]) Start(ctx context.Context) *Attempt[R] {
	f := s.flight
	attempt := &Attempt[R]{seat: s}
	attempt.flight.Store(f)
	attempt.ctx, attempt.cancel = context.WithCancelCause(context.WithoutCancel(ctx))

	f.mu.Lock()
	defer f.mu.Unlock()
	s.leads, s.attempt = false, attempt
	f.dequeue(s)
	if f.winner != nil || f.ended {
		attempt.cancel(errUnwanted)
		return attempt
	}
	if len(f.attempts) > 1 {
		// The oldest stays even without its client, or a page slower than Timeout would never arrive.
		oldest := f.attempts[0]
		f.cancelAttempts(errUnwanted, func(a *Attempt[R]) bool { return a != oldest && a.seat.left })
	}
	f.vacant = false
	attempt.startedAt = f.setbacks
	f.attempts = append(f.attempts, attempt)
	f.arm(f.patience.Timeout, f.headersOverdue)
	return attempt
}

// Decline gives up a seat that cannot use the flight's reply. If its own attempt is still under way, it returns
// a seat on which to wait for that, which the caller must Leave in turn.
func (s *Seat[R]) Decline() (fallback *Seat[R]) {
	f := s.flight
	f.mu.Lock()
	defer f.mu.Unlock()
	fallback, s.fallback = s.fallback, nil
	s.leave()
	return fallback
}

// Leave gives up the seat.
func (s *Seat[R]) Leave() {
	if fallback := s.Decline(); fallback != nil {
		fallback.attempt.Fail(errUnwanted)
		fallback.Leave()
	}
}

func (s *Seat[R]) leave() {
	f := s.flight
	s.left = true
	if !f.seats.remove(s) {
		return
	}
	if s.mayLead {
		f.leaders--
		f.dequeue(s)
	}
	if s.reader != nil {
		s.reader.close()
	}
	if s.leads && f.winner == nil {
		if len(f.attempts) == 0 {
			// Whatever made the leader step down, such as a copy now stored, holds for the others too.
			f.end()
			return
		}
		f.vacant = true
		f.changed.fire()
	}
	f.dropIfUnwanted()
}
