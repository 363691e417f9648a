package cache

import (
	"maps"
	"slices"
	"sync"
)

// fetchList holds the fetches in progress.
type fetchList struct {
	mu             sync.Mutex // guards both
	fetches        map[*fill]struct{}
	withCredential map[string]credentialed // by flight key, the last to start
}

type credentialed struct {
	fill       *fill
	credential string
}

// add lists a fill that has a flight, with its leader's credential if others may join that.
func (l *fetchList) add(f *fill, flightKey, credential string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.fetches == nil {
		l.fetches, l.withCredential = map[*fill]struct{}{}, map[string]credentialed{}
	}
	l.fetches[f] = struct{}{}
	if credential != "" && flightKey != "" {
		l.withCredential[flightKey] = credentialed{f, credential}
	}
}

func (l *fetchList) remove(f *fill, flightKey string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.fetches, f)
	if l.withCredential[flightKey].fill == f {
		delete(l.withCredential, flightKey)
	}
}

func (l *fetchList) all() []*fill {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Collect(maps.Keys(l.fetches))
}

// credentialOn returns the credential of a flight's leader, or "" if it has none.
func (l *fetchList) credentialOn(flightKey string) string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.withCredential[flightKey].credential
}

// clients counts those who wait for a fetch, or read it.
func (f *fill) clients() int {
	seats := f.attempt.Seats()
	if run := f.running.Load(); run != nil {
		// One reader keeps the run's beginning while there are seats.
		return max(seats+run.Readers()-min(seats, 1), 0)
	}
	return seats
}
