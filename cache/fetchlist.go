package cache

import (
	"maps"
	"slices"
	"sync"
)

// fetchList holds the fetches in progress.
type fetchList struct {
	mu             sync.Mutex // guards both
	fetches        map[*fetch]struct{}
	withCredential map[string]*fetch // by flight key, the last to start
}

func (l *fetchList) add(f *fetch) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.fetches == nil {
		l.fetches, l.withCredential = map[*fetch]struct{}{}, map[string]*fetch{}
	}
	if l.fetches[f] = struct{}{}; f.credential != "" && f.flightKey != "" {
		l.withCredential[f.flightKey] = f
	}
}

func (l *fetchList) remove(f *fetch) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if delete(l.fetches, f); f.credential != "" && l.withCredential[f.flightKey] == f {
		delete(l.withCredential, f.flightKey)
	}
}

func (l *fetchList) all() []*fetch {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Collect(maps.Keys(l.fetches))
}

// credentialOn returns the credential of a flight's leader, or "" if it has none.
func (l *fetchList) credentialOn(flightKey string) string {
	l.mu.Lock()
	defer l.mu.Unlock()
	if f := l.withCredential[flightKey]; f != nil {
		return f.credential
	}
	return ""
}
