package store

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

// List returns the variants at the selector's URLs or prefixes, in a stable order, from after the cursor.
func (s *Store) List(selector *purge.Selector, after string, limit int) report.Entries {
	l := &listing{after: after, limit: limit, now: time.Now(), found: []report.Entry{}}
	var objects []*Object
	s.index.eachAtURL(selector, func(o *Object) { objects = append(objects, o) })
	for _, o := range objects {
		l.offer(o)
	}
	if tier := s.disk.Load(); tier != nil {
		tier.Each(selector, func(r *record.Record) { l.offer(FromRecord(r)) })
	}
	l.trim()
	if len(l.found) > limit {
		return report.Entries{Entries: l.found[:limit], Next: l.found[limit-1].Cursor}
	}
	return report.Entries{Entries: l.found}
}

func (l *listing) offer(o *Object) {
	// A digest, because a key can hold a client's cookie.
	sum := sha256.Sum256([]byte(o.key))
	cursor := hex.EncodeToString(sum[:12])
	if o.isMarker() || o.purged.Load() || cursor <= l.after {
		return
	}
	tier := "memory"
	if o.OnlyOnDisk() {
		tier = "disk"
	}
	var part string
	if o.IsPart() {
		part = o.Header.Get("Content-Range")
	}
	l.found = append(l.found, report.Entry{
		ID: cursor[:8], Range: part, ContentType: o.Header.Get("Content-Type"),
		ContentEncoding: o.Header.Get("Content-Encoding"), ContentLanguage: o.Header.Get("Content-Language"),
		URL: o.Locators[0], Status: o.Status, Vary: o.Vary, Size: o.Size, Groups: o.Groups, Channel: o.Feed,
		AgeSeconds: l.now.Sub(o.Terms.Born).Round(time.Millisecond).Seconds(), LifetimeSeconds: o.Terms.Lifetime.Seconds(),
		Stale: o.TTL(o.Terms.Lifetime, l.now) <= 0 && (!o.IsPart() || o.Size == 0), Tier: tier, Cursor: cursor,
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
