package channel

import (
	"hash/maphash"
	"maps"
	"slices"
	"sync"
	"time"
)

// maxMarks bounds the names that a channel remembers. An event has two or three.
const maxMarks = 1 << 19

var groupSeed = maphash.MakeSeed()

// marks holds the latest event on each locator and group. They are known by hash: a collision costs a
// revalidation. Only the channel's poller writes.
type marks struct {
	zero time.Time // the times count from here

	mu        sync.RWMutex // guards all below
	times     map[uint64]time.Duration
	forgotten time.Time // stands for every mark dropped, on every name
}

func (m *marks) latest(locators, groups []string) time.Time {
	m.mu.RLock()
	defer m.mu.RUnlock()
	latest := m.forgotten
	each(locators, groups, func(name uint64) {
		if offset, marked := m.times[name]; marked && m.zero.Add(offset).After(latest) {
			latest = m.zero.Add(offset)
		}
	})
	return latest
}

func each(locators, groups []string, visit func(name uint64)) {
	for _, locator := range locators {
		visit(maphash.String(seed, locator))
	}
	for _, group := range groups {
		visit(maphash.String(groupSeed, group))
	}
}

func (m *marks) add(locators, groups []string, at time.Time) {
	offset := at.Sub(m.zero)
	each(locators, groups, func(name uint64) {
		if len(m.times) >= maxMarks {
			m.forgetOlderHalf()
		}
		m.mu.Lock()
		defer m.mu.Unlock()
		if m.times == nil {
			m.times = make(map[uint64]time.Duration)
		}
		if earlier, marked := m.times[name]; !marked || earlier < offset {
			m.times[name] = offset
		}
	})
}

// forgetOlderHalf works on a copy, so that hits do not wait for it.
func (m *marks) forgetOlderHalf() {
	median := slices.Sorted(maps.Values(m.times))[len(m.times)/2]
	kept := make(map[uint64]time.Duration)
	for name, offset := range m.times {
		if offset > median {
			kept[name] = offset
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.times = kept; m.zero.Add(median).After(m.forgotten) {
		m.forgotten = m.zero.Add(median)
	}
}

// seenEvents remembers the ids of the last maxEvents events at least, and twice that at most.
type seenEvents struct{ current, older map[uint64]bool }

func (s *seenEvents) has(e event) bool { return s.current[e.id] || s.older[e.id] }

func (s *seenEvents) add(e event) {
	if s.current == nil || len(s.current) >= maxEvents {
		s.older, s.current = s.current, make(map[uint64]bool)
	}
	s.current[e.id] = true
}
