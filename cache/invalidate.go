package cache

import (
	"net/http"
	"slices"
	"time"

	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/report"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/store/disk"
)

// maxPending bounds the group invalidations that a fill notes before it knows its groups.
// One more counts as a match.
const maxPending = 256

// invalidation is a selector with its place in the order of invalidations.
type invalidation struct {
	*purge.Selector
	epoch uint64
}

// Purge is Invalidate for the whole fleet, if there is one.
func (c *Cache) Purge(selector *purge.Selector) (result report.Purged) {
	local := func() { result.Purged = c.Invalidate(selector) }
	shared := c.fleet.Load()
	if shared == nil {
		local()
		return result
	}
	removed, err := shared.Purge(selector, local)
	if result.Purged = max(result.Purged, removed); err != nil {
		result.LocalOnly = true
		result.Warning = "Redis is out of reach, so the purge was only local; this node sends it on when Redis is back, unless it exits first"
	}
	return result
}

// Invalidate applies a selector to every stored variant and every fetch in progress on this node.
// It returns how many stored replies it reached.
func (c *Cache) Invalidate(selector *purge.Selector) int {
	c.invalidations.Add(1)
	defer c.invalidations.Add(-1)
	now := time.Now()
	reached := c.store.index.invalidate(selector, now)
	onDisk, tier := map[disk.ID]bool{}, c.disk.Load()
	if tier != nil {
		tier.Invalidate(selector, now, func(id disk.ID) { onDisk[id] = true })
	}
	count := len(onDisk)
	for _, e := range reached {
		if !selector.Soft {
			c.store.remove(e)
		}
		if !e.isMarker() && (tier == nil || !onDisk[disk.IDOf(e.key)]) {
			count++
		}
	}
	c.counters.invalidated.Add(int64(count))
	return count
}

// invalidate marks what the selector matches, so that hits refuse it from this moment, and returns it.
func (x *index) invalidate(s *purge.Selector, now time.Time) (reached []*entry) {
	mark := func(e *entry) {
		if e.softPurge == s || e.purged.Load() || !s.CoversFeed(e.feed) {
			return
		}
		reached = append(reached, e)
		if s.Soft {
			e.softPurge = s
			e.expiredAt.CompareAndSwap(nil, &now)
		} else {
			e.purged.Store(true)
		}
	}
	markChain := func(c chains, name string, applies func(locators []string) bool) {
		x.mu.Lock()
		defer x.mu.Unlock()
		for l := c[name]; l != nil; l = l.next {
			if applies == nil || applies(l.entry.locators) {
				mark(l.entry)
			}
		}
	}

	x.mu.Lock()
	next := invalidation{s, x.epoch.Add(1)}
	for f := range x.fills {
		f.consider(next)
	}
	x.mu.Unlock()

	for _, locator := range s.URLs {
		markChain(x.byURL, locator, nil)
	}
	for _, group := range s.Groups {
		markChain(x.byGroup, group, s.CoversHost)
	}

	if s.Scans() {
		x.scan(func(locator string, chain *link) bool {
			for l := chain; l != nil && s.MatchesPrefix(locator); l = l.next {
				mark(l.entry)
			}
			return true
		})
	}
	return reached
}

// consider spoils the fill if the invalidation applies to it. The caller holds the index's lock.
func (f *fill) consider(i invalidation) {
	switch {
	case !f.valid():
	case i.CoversFeed(f.feed) && i.Matches(f.locators, f.groups):
		f.spoil(i.epoch)
	case f.groupsKnown || !i.CoversHost(f.locators):
	case len(f.pending) == maxPending:
		f.spoil(f.pending[0].epoch)
	default:
		f.pending = append(f.pending, i)
	}
}

// learnGroups settles the invalidations that came while the fill waited for its header.
func (x *index) learnGroups(f *fill, groups []string, feed string) {
	x.mu.Lock()
	defer x.mu.Unlock()
	f.groups, f.feed, f.groupsKnown = groups, feed, true
	for _, i := range f.pending {
		if i.CoversFeed(feed) && i.Matches(f.locators, groups) {
			f.spoil(i.epoch)
			break
		}
	}
	f.pending = nil
}

func (f *fill) spoil(epoch uint64) {
	f.spoiledAt.Store(epoch)
	if f.attempt != nil {
		f.attempt.Close()
	}
	f.discard()
}

// invalidateAfter applies what the reply to an unsafe request invalidates (RFC 9111 §4.4, RFC 9875 §3).
func (v *visit) invalidateAfter(code int, header http.Header) {
	own := v.locators()
	selector := &purge.Selector{Host: rules.HostOf(own[0]), Groups: rules.GroupList(header["Cache-Group-Invalidation"])}
	if code < http.StatusBadRequest {
		selector.URLs = slices.Clip(own)
		for _, name := range []string{"Location", "Content-Location"} {
			if len(header[name]) == 0 {
				continue
			}
			uri, _ := rules.Resolve(v.url(), header[name][0])
			locator, err := rules.ParseLocator(uri)
			if err == nil && slices.ContainsFunc(own, func(own string) bool { return rules.HostOf(own) == rules.HostOf(locator) }) {
				selector.URLs = append(selector.URLs, locator)
			}
		}
	}
	if len(selector.URLs)+len(selector.Groups) > 0 {
		v.cache.Purge(selector.Widen([]rules.QueryShape{v.Route.Query}))
	}
}
