package cache

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"slices"
	"time"

	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/report"
	"github.com/corral/corral/internal/store/record"
)

// listing keeps the first entries after a cursor, out of any number offered in any order.
type listing struct {
	after string
	limit int
	now   time.Time
	found []report.Entry
}

// Entries lists the variants at the selector's URLs or prefixes, in a stable order, from after the cursor.
func (c *Cache) Entries(selector *purge.Selector, after string, limit int) report.Entries {
	l := &listing{after: after, limit: limit, now: time.Now(), found: []report.Entry{}}
	var entries []*entry
	x := c.store.index
	x.mu.Lock()
	for _, locator := range selector.URLs {
		entries = x.byURL[locator].appendChain(entries)
	}
	x.mu.Unlock()
	if selector.Scans() {
		x.scan(func(locator string, chain *link) bool {
			if selector.MatchesPrefix(locator) {
				entries = chain.appendChain(entries)
			}
			return true
		})
	}
	for _, e := range entries {
		l.offer(e)
	}
	if tier := c.disk.Load(); tier != nil {
		tier.Each(selector, func(r *record.Record) { l.offer(entryOf(r)) })
	}
	l.trim()
	if len(l.found) > limit {
		return report.Entries{Entries: l.found[:limit], Next: l.found[limit-1].Cursor}
	}
	return report.Entries{Entries: l.found}
}

func (l *listing) offer(e *entry) {
	// A digest, because a key can hold a client's cookie.
	sum := sha256.Sum256([]byte(e.key))
	cursor := hex.EncodeToString(sum[:12])
	if e.isMarker() || e.purged.Load() || cursor <= l.after {
		return
	}
	tier := "memory"
	if e.onlyOnDisk() {
		tier = "disk"
	}
	l.found = append(l.found, report.Entry{
		URL: e.locators[0], Status: e.status, Vary: e.vary, Size: e.size, Groups: e.groups, Channel: e.feed,
		AgeSeconds: l.now.Sub(e.terms.Born).Round(time.Millisecond).Seconds(), LifetimeSeconds: e.terms.Lifetime.Seconds(),
		Stale: e.timeToLive(e.terms.Lifetime, l.now) <= 0, Tier: tier, Cursor: cursor,
	})
	if len(l.found) > 4*l.limit {
		l.trim()
	}
}

// trim keeps one more than the limit, which shows that another page follows. Of equal entries the first stays.
func (l *listing) trim() {
	slices.SortStableFunc(l.found, func(a, b report.Entry) int { return cmp.Compare(a.Cursor, b.Cursor) })
	l.found = slices.CompactFunc(l.found, func(a, b report.Entry) bool { return a.Cursor == b.Cursor })
	l.found = l.found[:min(len(l.found), l.limit+1)]
}
