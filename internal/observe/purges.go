package observe

import (
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/rules"
)

const (
	// maxPurgedNames is how many URLs and groups each of the log's two generations holds.
	maxPurgedNames = 1 << 15
	maxScans       = 32
)

// purgeLog remembers when names were last purged. The forecast's copies keep no names, as each response brings them again.
type purgeLog struct {
	current, older map[uint64]time.Duration
	scans          []scan // oldest first
}

// scan is a purge of prefixes, or of everything.
type scan struct {
	selector purge.Selector
	at       time.Duration
}

func urlName(locator string) uint64 { return xxhash.Sum64String(locator) }

func groupName(host, group string) uint64 { return xxhash.Sum64String(host + "\x00" + group) }

// add is given a sorted selector.
func (l *purgeLog) add(s *purge.Selector, at time.Duration) {
	note := func(name uint64) {
		if l.current == nil || len(l.current) >= maxPurgedNames {
			l.older, l.current = l.current, map[uint64]time.Duration{}
		}
		l.current[name] = at
	}
	for _, locator := range s.URLs {
		note(urlName(locator))
	}
	for _, group := range s.Groups {
		note(groupName(s.Host, group))
	}
	if s.Scans() {
		kept := purge.Selector{All: s.All, Prefixes: s.Prefixes, Filter: s.Filter}
		l.scans = append(l.scans[max(len(l.scans)-maxScans+1, 0):], scan{kept, at})
	}
}

// last returns when a response was last purged, or 0.
func (l *purgeLog) last(locators, groups []string) (at time.Duration) {
	if l.current != nil {
		see := func(name uint64) { at = max(at, l.current[name], l.older[name]) }
		for _, locator := range locators {
			see(urlName(locator))
		}
		for _, group := range groups {
			see(groupName("", group))
			see(groupName(rules.HostOf(locators[0]), group))
		}
	}
	for _, s := range slices.Backward(l.scans) {
		if s.selector.Matches(locators, groups) {
			return max(at, s.at)
		}
	}
	return at
}
