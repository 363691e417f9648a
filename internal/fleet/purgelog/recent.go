package purgelog

import (
	"context"
	"slices"
	"sync"

	"github.com/redis/go-redis/v9"

	"github.com/corral/corral/internal/fleet/conn"
	"github.com/corral/corral/internal/fleet/sequence"
	"github.com/corral/corral/internal/purge"
)

const (
	maxRecent      = 1024
	maxRecentBytes = 1 << 20
)

// recent holds the last purges that a node has sent or read. Redis forgets its newest writes when it starts from
// a snapshot, or when a replica that lagged takes over, and with them come back the copies that they removed.
type recent struct {
	mu      sync.Mutex // guards all below
	entries []sequence.Entry
	bytes   int
	// forgotten is the newest entry that is no longer here. While the log has it, the log has all before it.
	forgotten sequence.Mark
}

func (r *recent) add(entry sequence.Entry) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.entries = append(r.entries, entry)
	r.bytes += len(entry.Value)
	for len(r.entries) > maxRecent || r.bytes > maxRecentBytes {
		oldest := r.entries[0]
		// Entries are out of order where the node has read the log again.
		if oldest.Era != r.forgotten.Era || oldest.Number > r.forgotten.Number {
			r.forgotten = oldest.Mark()
		}
		r.bytes -= len(oldest.Value)
		r.entries[0] = sequence.Entry{}
		r.entries = r.entries[1:]
	}
}

// takeLost removes and returns the purges that the log had, and has no more. The log ends at last.
func (r *recent) takeLost(ctx context.Context, c *conn.Conn, last sequence.Position) (selectors []*purge.Selector, err error) {
	r.mu.Lock()
	entries := slices.Clone(r.entries)
	forgotten := r.forgotten
	r.mu.Unlock()

	key := c.PurgeLogKey()
	found := make([]*redis.XMessageSliceCmd, len(entries))
	var oldest, atForgotten *redis.XMessageSliceCmd
	err = c.Pipeline(ctx, func(pipe redis.Pipeliner) {
		for i, entry := range entries {
			found[i] = pipe.XRange(ctx, key, entry.String(), entry.String())
		}
		oldest = pipe.XRangeN(ctx, key, "-", "+", 1)
		atForgotten = pipe.XRange(ctx, key, forgotten.String(), forgotten.String())
	})
	if err != nil {
		return nil, err
	}
	first := last.Next()
	if len(oldest.Val()) > 0 {
		first = sequence.ParsePosition(oldest.Val()[0].ID)
	}
	isLost := func(m sequence.Mark, read *redis.XMessageSliceCmd) bool {
		if m.Era != last.Era {
			// With a newer log Redis has lost the copies too, and every node sees a gap. With an older one they are back.
			return m.Era > last.Era
		}
		now := sequence.Entries(read.Val())
		return m.Number >= first.Number && (len(now) == 0 || m.Contradicts(now[0]))
	}
	lost := map[string]bool{}
	for i, entry := range entries {
		if isLost(entry.Mark(), found[i]) {
			n, _ := parseNotice(entry.Value) // Only readable entries are remembered.
			selectors = append(selectors, &n.Selector)
			lost[entry.Value] = true
		}
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	if isLost(forgotten, atForgotten) {
		selectors = append(selectors, everythingStale())
		r.forgotten = sequence.Mark{}
	}
	r.entries = slices.DeleteFunc(r.entries, func(entry sequence.Entry) bool {
		if lost[entry.Value] {
			r.bytes -= len(entry.Value)
		}
		return lost[entry.Value]
	})
	return selectors, nil
}
