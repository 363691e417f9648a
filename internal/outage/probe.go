package outage

import (
	"slices"
	"time"
)

// newestProbes is how many stay beside the oldest. They find an origin that is back, and that one a slow origin.
const newestProbes = 8

// turn is who a probe was for.
type turn struct{ key, client uint64 }

// Probe returns a request to send to a failing origin, or nil if it is not the turn of this key and client.
func (t *Table) Probe(origin Origin, key, client uint64, timeout, delay time.Duration) *Request {
	hash := origin.hash()
	t.mu.Lock()
	defer t.unlock()
	s := t.origins[hash]
	if s == nil || !s.isFailing() || time.Since(s.probedAt) < s.pause(turn{key, client}, delay) {
		return nil
	}
	if len(s.probes) > newestProbes || t.spared >= maxSpared && len(s.probes) > 0 {
		if len(s.probes) == 1 {
			return nil
		}
		t.displace(s.probes[1])
	}
	if len(s.turns) == newestProbes {
		s.turns = slices.Delete(s.turns, 0, 1)
	}
	s.turns = append(s.turns, turn{key, client})
	s.probedAt = time.Now()
	probe := t.track(s, key, timeout)
	s.probes = append(s.probes, probe)
	t.spared++
	return probe
}

// pause is longer for a key or a client that has just had a turn, so that a busy broken one leaves room for others.
func (s *state) pause(next turn, delay time.Duration) time.Duration {
	pause := delay
	if slices.ContainsFunc(s.turns, func(past turn) bool { return past.key == next.key }) {
		pause += delay / 2
	}
	if slices.ContainsFunc(s.turns, func(past turn) bool { return past.client == next.client }) {
		pause += delay / 2
	}
	return pause
}

// displace counts the probe as failed, since under steady traffic none but the oldest lives to count as silent.
func (t *Table) displace(probe *Request) {
	if probe.cancel != nil {
		t.due = append(t.due, probe.cancel)
	}
	t.fail(probe)
	probe.end()
}

func (t *Table) removeProbe(r *Request) {
	if i := slices.Index(r.state.probes, r); i >= 0 {
		r.state.probes = slices.Delete(r.state.probes, i, i+1)
		t.spared--
	}
}

// OnDisplace sets what stops a probe that newer ones have displaced.
func (r *Request) OnDisplace(cancel func()) {
	if r.lock() {
		defer r.table.unlock()
		r.cancel = cancel
	}
}

// ProbeAtOnce gives every failing origin its next turn now.
func (t *Table) ProbeAtOnce() {
	t.mu.Lock()
	defer t.unlock()
	for _, s := range t.origins {
		s.probedAt = time.Time{}
	}
}
