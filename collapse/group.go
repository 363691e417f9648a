// Package collapse runs one fetch for many waiting clients. It knows no caching rule.
//
//   - A key has at most one open flight. Each client holds a Seat on it.
//   - A flight is vacant when it needs a fetch. The newest seat that has not led is then told to lead an Attempt.
//   - An attempt belongs to the flight: no seat's speed or leaving affects it.
//   - A failed attempt leaves the flight vacant after Delay; a silent one after Timeout, while it runs on.
//   - A seat leads one attempt at most. An attempt ends with its last successor, which is number Retries.
//   - The first attempt to claim the flight answers every seat. Another runs on until its own seat is left.
//   - A fetch is cancelled when no seat is left and its body is not kept, or when its OrphanLimit says so.
//   - A reader sees io.EOF only after a whole body, and the last bytes only after Finish.
//   - Nothing polls: every wait is on a channel.
//
// Locks nest in the order flight, then group or body.
package collapse

import (
	"errors"
	"sync"
	"time"
)

// ErrSilent reports a fetch that sent nothing for the flight's Timeout.
var ErrSilent = errors.New("the origin stayed silent past the timeout")

// Patience says how a flight treats fetches that fail or stay silent.
type Patience struct {
	Timeout time.Duration // silence before a successor starts
	Delay   time.Duration // pause between a failure and its successor
	Retries int           // successors that one seat waits through
}

// Group holds the open flights whose replies have type R. The zero value is ready for use.
type Group[R any] struct {
	mu      sync.Mutex // guards flights
	flights map[string]*flight[R]
}

// Join takes a seat on the key's flight. Without one it opens a flight that becomes vacant after rest.
func (g *Group[R]) Join(key string, patience Patience, rest time.Duration) *Seat[R] {
	for {
		g.mu.Lock()
		f := g.flights[key]
		if f == nil {
			f = &flight[R]{group: g, key: key, patience: patience}
			// Nobody else knows f yet, so this lock cannot wait.
			f.mu.Lock()
			if g.flights == nil {
				g.flights = make(map[string]*flight[R])
			}
			g.flights[key] = f
			g.mu.Unlock()
			return f.launch(rest)
		}
		g.mu.Unlock()
		if seat := f.board(true); seat != nil {
			return seat
		}
	}
}

// Follow takes a seat that never leads. It returns nil if the key has no open flight.
func (g *Group[R]) Follow(key string) *Seat[R] {
	g.mu.Lock()
	f := g.flights[key]
	g.mu.Unlock()
	if f == nil {
		return nil
	}
	return f.board(false)
}

// Alone takes the only seat on a flight that nobody can join.
func (g *Group[R]) Alone(patience Patience, rest time.Duration) *Seat[R] {
	f := &flight[R]{group: g, patience: patience, closed: true}
	f.mu.Lock()
	return f.launch(rest)
}

func (g *Group[R]) remove(key string) {
	g.mu.Lock()
	defer g.mu.Unlock()
	delete(g.flights, key)
}

// move files f under another key, and reports whether that key was free.
func (g *Group[R]) move(f *flight[R], to string) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.flights[to] != nil {
		return false
	}
	delete(g.flights, f.key)
	g.flights[to] = f
	return true
}

// signal wakes every waiter at once. Its owner's mutex guards it.
type signal struct{ fired chan struct{} }

func (s *signal) next() <-chan struct{} {
	if s.fired == nil {
		s.fired = make(chan struct{})
	}
	return s.fired
}

func (s *signal) fire() {
	if s.fired != nil {
		close(s.fired)
		s.fired = nil
	}
}
