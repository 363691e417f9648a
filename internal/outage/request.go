package outage

import "time"

// maxSpared bounds the probes and witnesses of all origins. Past it, an origin may still have one probe.
const maxSpared = 1024

// Request is one that counts towards an outage should it fail or stay silent. A nil one counts for nothing.
type Request struct {
	table       *Table
	state       *state
	key         Key
	timeout     time.Duration
	silentAfter time.Duration

	sentAt  time.Time
	silence *time.Timer
	witness bool
	ended   bool

	// Of a probe.
	probedAt time.Time
	cancel   func()
}

// Track returns nil if the table is full. The caller must End the request. A page that took long last time
// may take twice that before it counts as silent.
func (t *Table) Track(origin Origin, key Key, timeout, took time.Duration) *Request {
	t.mu.Lock()
	defer t.unlock()
	if s := t.stateOf(origin); s != nil {
		return t.track(s, key, timeout, took)
	}
	return nil
}

func (t *Table) track(s *state, key Key, timeout, took time.Duration) *Request {
	s.requests++
	return &Request{table: t, state: s, key: key, timeout: timeout, silentAfter: min(max(timeout/silenceShare, 2*took), timeout)}
}

// lock reports whether the request is still under way. If so, the caller must unlock its table.
func (r *Request) lock() bool {
	if r == nil {
		return false
	}
	r.table.mu.Lock()
	if r.ended {
		r.table.unlock()
		return false
	}
	return true
}

// Sent says that the request leaves for the origin now. Time in a queue before that is no silence.
func (r *Request) Sent() {
	if r.lock() {
		defer r.table.unlock()
		r.sentAt = time.Now()
		r.silence = time.AfterFunc(r.silentAfter, r.countSilence)
	}
}

func (r *Request) countSilence() {
	if r.lock() {
		defer r.table.unlock()
		r.table.fail(r, Silence)
	}
}

// Fail ends the request as a failure.
func (r *Request) Fail() {
	if r.lock() {
		defer r.table.unlock()
		r.table.fail(r, Errors)
		r.end()
	}
}

// End ends the request, unless Fail has.
func (r *Request) End() {
	if r.lock() {
		defer r.table.unlock()
		r.end()
	}
}

func (r *Request) end() {
	r.ended = true
	if r.silence != nil {
		r.silence.Stop()
	}
	if r.witness {
		r.state.witnesses--
		r.table.spared--
	}
	r.table.removeProbe(r)
	r.state.requests--
	r.table.dropIfUnused(r.state)
}

// Witness reports whether the request should run on though nobody waits for it. Visitors may leave before their
// requests count as silent, and it takes a few that stay to tell an outage.
func (r *Request) Witness() bool {
	if !r.lock() {
		return false
	}
	defer r.table.unlock()
	if s := r.state; !r.witness && !s.isFailing() && s.witnesses < failedKeys && r.table.spared < maxSpared {
		r.witness = true
		s.witnesses++
		r.table.spared++
	}
	return r.witness
}
