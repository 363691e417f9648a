package fleet

import (
	"context"
	"slices"
	"sync"

	"github.com/redis/go-redis/v9"

	"github.com/corral/corral/internal/purge"
)

const (
	maxRecent      = 1024
	maxRecentBytes = 1 << 20
)

// recent holds the last purges that a node has sent or read. Redis forgets its newest writes when it starts from
// a snapshot, or when a replica that lagged takes over, and with them come back the copies that they removed.
type recent struct {
	mu        sync.Mutex // guards all below
	entries   []redis.XMessage
	bytes     int
	forgotten position // the newest that is no longer here
}

func (r *recent) add(m redis.XMessage) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.entries, r.bytes = append(r.entries, m), r.bytes+len(valueOf(m))
	for len(r.entries) > maxRecent || r.bytes > maxRecentBytes {
		r.forgotten, r.bytes = parsePosition(r.entries[0].ID), r.bytes-len(valueOf(r.entries[0]))
		r.entries = slices.Delete(r.entries, 0, 1)
	}
}

// lost removes and returns the purges that the log had, and has no more. The log ends at last.
func (r *recent) lost(ctx context.Context, c *conn, last position) (selectors []*purge.Selector, err error) {
	r.mu.Lock()
	entries, forgotten := slices.Clone(r.entries), r.forgotten
	r.mu.Unlock()
	found := make([]*redis.XMessageSliceCmd, len(entries))
	var oldest *redis.XMessageSliceCmd
	if _, err := c.quick.Pipelined(ctx, func(pipe redis.Pipeliner) error {
		for i, m := range entries {
			found[i] = pipe.XRange(ctx, c.purgeLogKey(), m.ID, m.ID)
		}
		oldest = pipe.XRangeN(ctx, c.purgeLogKey(), "-", "+", 1)
		return nil
	}); err != nil {
		return nil, err
	}
	first := last.next()
	if len(oldest.Val()) > 0 {
		first = parsePosition(oldest.Val()[0].ID)
	}
	gone := map[string]bool{}
	for i, m := range entries {
		at, now := parsePosition(m.ID), found[i].Val()
		// With a new log Redis has lost the copies too, and every node sees a gap.
		if at.era != last.era || at.number < first.number || len(now) == 1 && valueOf(now[0]) == valueOf(m) {
			continue
		}
		n, _ := parseNotice(m) // it was readable, or our own
		if selectors, gone[valueOf(m)] = append(selectors, &n.Selector), true; i == 0 && forgotten.era == last.era {
			selectors = append(selectors, &everythingStale)
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.forgotten.era == last.era && r.forgotten.number > last.number {
		selectors, r.forgotten = append(selectors, &everythingStale), position{}
	}
	r.entries = slices.DeleteFunc(r.entries, func(m redis.XMessage) bool {
		if gone[valueOf(m)] {
			r.bytes -= len(valueOf(m))
		}
		return gone[valueOf(m)]
	})
	return selectors, nil
}
