package channel

import (
	"hash/maphash"
	"maps"
	"slices"
	"sync"
	"time"
)

var groupSeed = maphash.MakeSeed()

// marks holds the latest event on each locator and group. They are known by hash: a collision costs a
// revalidation.
type marks struct {
	zero time.Time // the times count from here

	writing sync.Mutex // guards added, and lets a writer read without mu
	added   int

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

// add reports whether it is time to look at the budget.
func (m *marks) add(locators, groups []string, at time.Time) (grown bool) {
	offset := at.Sub(m.zero)
	m.writing.Lock()
	defer m.writing.Unlock()
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.times == nil {
		m.times = make(map[uint64]time.Duration)
	}
	each(locators, groups, func(name uint64) {
		if earlier, marked := m.times[name]; (!marked || earlier < offset) && at.After(m.forgotten) {
			m.times[name] = offset
		}
	})
	m.added += len(locators) + len(groups)
	grown = m.added >= trimInterval
	if grown {
		m.added = 0
	}
	return grown
}

func (m *marks) size() int {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return len(m.times)
}

// forgetOlderHalf works on a copy, so that hits do not wait for it.
func (m *marks) forgetOlderHalf() {
	m.writing.Lock()
	defer m.writing.Unlock()
	median := slices.Sorted(maps.Values(m.times))[len(m.times)/2]
	kept := make(map[uint64]time.Duration)
	for name, offset := range m.times {
		if offset > median {
			kept[name] = offset
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.times = kept
	if m.zero.Add(median).After(m.forgotten) {
		m.forgotten = m.zero.Add(median)
	}
}
