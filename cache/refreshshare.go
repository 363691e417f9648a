package cache

import (
	"sync"

	"github.com/corral/corral/internal/outage"
)

// maxRefreshes is how many background refreshes all routes share, and the most that one route has.
const maxRefreshes = 64

// refreshShares counts the background refreshes under way. An origin takes no more than it leaves free, and may
// always have one. So one that hangs stops no other.
type refreshShares struct {
	mu       sync.Mutex // guards all below
	total    int
	byRoute  map[string]int
	byOrigin map[outage.Origin]int
}

// take reports whether the origin may start a refresh. If so, giveBack must follow.
func (s *refreshShares) take(origin outage.Origin) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.byRoute[origin.Route] == maxRefreshes || s.byOrigin[origin] >= max(maxRefreshes-s.total, 1) {
		return false
	}
	if s.byRoute == nil {
		s.byRoute, s.byOrigin = map[string]int{}, map[outage.Origin]int{}
	}
	s.total++
	s.byRoute[origin.Route]++
	s.byOrigin[origin]++
	return true
}

func (s *refreshShares) giveBack(origin outage.Origin) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.total--
	countDown(s.byRoute, origin.Route)
	countDown(s.byOrigin, origin)
}

func countDown[K comparable](counts map[K]int, key K) {
	counts[key]--
	if counts[key] == 0 {
		delete(counts, key)
	}
}
