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
	forgotten mark // the newest that is no longer here; while the log has it, it has all before it
}

func (r *recent) add(m redis.XMessage) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.entries, r.bytes = append(r.entries, m), r.bytes+len(valueOf(m))
	for len(r.entries) > maxRecent || r.bytes > maxRecentBytes {
		// They are out of order where the node has read the log again.
		if at := parsePosition(r.entries[0].ID); at.era != r.forgotten.era || at.number > r.forgotten.number {
			r.forgotten = markOf(r.entries[0])
		}
		r.bytes -= len(valueOf(r.entries[0]))
		r.entries = slices.Delete(r.entries, 0, 1)
	}
}

// lost removes and returns the purges that the log had, and has no more. The log ends at last.
func (r *recent) lost(ctx context.Context, c *conn, last position) (selectors []*purge.Selector, err error) {
	r.mu.Lock()
	entries, forgotten := slices.Clone(r.entries), r.forgotten
	r.mu.Unlock()
	found := make([]*redis.XMessageSliceCmd, len(entries))
	var oldest, atForgotten *redis.XMessageSliceCmd
	if _, err := c.quick.Pipelined(ctx, func(pipe redis.Pipeliner) error {
		for i, m := range entries {
			found[i] = pipe.XRange(ctx, c.purgeLogKey(), m.ID, m.ID)
		}
		oldest = pipe.XRangeN(ctx, c.purgeLogKey(), "-", "+", 1)
		atForgotten = pipe.XRange(ctx, c.purgeLogKey(), forgotten.String(), forgotten.String())
		return nil
	}); err != nil {
		return nil, err
	}
	first := last.next()
	if len(oldest.Val()) > 0 {
		first = parsePosition(oldest.Val()[0].ID)
	}
	missing := func(m mark, now []redis.XMessage) bool {
		if m.era != last.era {
			// With a newer log Redis has lost the copies too, and every node sees a gap. With an older one they are back.
			return m.era > last.era
		}
		return m.number >= first.number && (len(now) == 0 || m.contradicts(now[0]))
	}
	gone := map[string]bool{}
	for i, m := range entries {
		if missing(markOf(m), found[i].Val()) {
			n, _ := parseNotice(m) // it was readable, or our own
			selectors, gone[valueOf(m)] = append(selectors, &n.Selector), true
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if missing(forgotten, atForgotten.Val()) {
		selectors, r.forgotten = append(selectors, &everythingStale), mark{}
	}
	r.entries = slices.DeleteFunc(r.entries, func(m redis.XMessage) bool {
		if gone[valueOf(m)] {
			r.bytes -= len(valueOf(m))
		}
		return gone[valueOf(m)]
	})
	return selectors, nil
}
