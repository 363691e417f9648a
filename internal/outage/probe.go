package outage

import (
	"slices"
	"time"
)

const (
	// maxProbes is how many probes an origin has under way.
	maxProbes = 9
	// rememberedTurns is how many turns a key, a section or a client has to let pass to count as new again.
	rememberedTurns = 8
)

// Turn is who asks for a probe.
type Turn struct {
	Key
	Client uint64
	Failed bool // the key has failed before
}

// Probe returns a request to send to a failing origin, or nil if it is not this turn yet.
func (t *Table) Probe(origin Origin, turn Turn, timeout, delay time.Duration) *Request {
	hash := origin.hash()
	t.mu.Lock()
	defer t.unlock()
	s := t.origins[hash]
	if s == nil || !s.isFailing() || time.Since(s.probedAt) < s.pause(turn, delay) {
		return nil
	}
	if len(s.probes) >= maxProbes || t.spared >= maxSpared && len(s.probes) > 0 {
		if len(s.probes) == 1 {
			return nil
		}
		t.displace(s.leastTelling())
	}
	if len(s.turns) == rememberedTurns {
		s.turns = slices.Delete(s.turns, 0, 1)
	}
	s.turns = append(s.turns, turn)
	s.probedAt = time.Now()
	probe := t.track(s, turn.Key, timeout, 0)
	probe.probedAt = s.probedAt
	s.probes = append(s.probes, probe)
	t.spared++
	return probe
}

// pause is up to twice the delay for those who have just had a turn, so that what is broken and busy leaves room
// for what may be sound.
func (s *state) pause(next Turn, delay time.Duration) time.Duration {
	pause := delay
	for _, repeats := range [...]func(Turn) bool{
		func(past Turn) bool { return past.Page == next.Page || next.Failed },
		func(past Turn) bool { return past.Section == next.Section },
		func(past Turn) bool { return past.Client == next.Client },
	} {
		if slices.ContainsFunc(s.turns, repeats) {
			pause += delay / 3
		}
	}
	return pause
}

// leastTelling returns the probe whose neighbours are nearest each other in age, and never the oldest. So ages stay
// spread: whenever the origin comes back, and however slow it then is, some probe soon lives to be answered.
func (s *state) leastTelling() (least *Request) {
	now, narrowest := time.Now(), 0.0
	age := func(i int) float64 {
		if i == len(s.probes) {
			return 0
		}
		return now.Sub(s.probes[i].probedAt).Seconds()
	}
	for i := 1; i < len(s.probes); i++ {
		if ratio := age(i+1) / age(i-1); least == nil || ratio > narrowest {
			least, narrowest = s.probes[i], ratio
		}
	}
	return least
}

// displace counts the probe as failed, since under steady traffic few live to count as silent.
func (t *Table) displace(probe *Request) {
	if probe.cancel != nil {
		t.due = append(t.due, probe.cancel)
	}
	t.fail(probe, Silence)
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
