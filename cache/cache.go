// Package cache is the way of a request: look up, decide, fetch, store, reply.
//
//   - An entry's reply never changes once stored. A revalidation stores a new entry that shares the body.
//   - A hit takes no lock that a fetch or a purge holds.
//   - Each follower checks for itself that it may have a reply. No request waits for more than two it may not.
//   - A fetch is a fill from before it asks the origin until its flight has closed, so an invalidation
//     finds either the fill or its entry.
//   - A fill is stored before its readers get the last bytes, and only if it is whole.
//
// Locks nest in the order store stripe, index, flight.
package cache

import (
	"errors"
	"runtime"
	"sync/atomic"

	"go.uber.org/zap"
	"golang.org/x/sync/semaphore"
	"golang.org/x/sync/singleflight"

	"github.com/corral/corral/collapse"
	"github.com/corral/corral/internal/fleet"
	"github.com/corral/corral/internal/store/disk"
)

// maxRefreshes bounds the background refreshes that run at once.
const maxRefreshes = 64

// Errors that Serve returns in place of a reply. It returns an origin's own errors as they are.
var (
	// ErrBroken means that the reply has begun and cannot be finished. The caller must abort the connection.
	ErrBroken = errors.New("the reply broke off")
	// ErrUnhandled means that nothing after the cache answered.
	ErrUnhandled = errors.New("no handler answered")
)

// Limits bound what a cache holds, in bytes.
type Limits struct {
	MaxMemory     int64
	MaxObjectSize int64
	MaxSpool      int64
}

// Cache is a store with its flights and counters. Any number of routes share one.
type Cache struct {
	limits    atomic.Pointer[Limits]
	store     *store
	disk      atomic.Pointer[disk.Store]
	fleet     atomic.Pointer[fleet.Fleet]
	flights   collapse.Group[*reply]
	space     collapse.Space
	hints     hints
	leaders   leaders
	refusals  refusals
	refreshes *semaphore.Weighted
	counters  counters
	turnover  turnover

	invalidations atomic.Int64 // in progress

	once         singleflight.Group
	compressions *semaphore.Weighted
}

// New returns an empty cache.
func New(limits Limits, log *zap.Logger) (*Cache, error) {
	store, err := newStore(limits.MaxMemory)
	if err != nil {
		return nil, err
	}
	c := &Cache{store: store, refreshes: semaphore.NewWeighted(maxRefreshes), compressions: semaphore.NewWeighted(int64(runtime.GOMAXPROCS(0)))}
	c.Configure(limits, log)
	return c, nil
}

// Configure changes the limits, and keeps as much of the store as fits them.
func (c *Cache) Configure(limits Limits, log *zap.Logger) {
	limits.MaxObjectSize = min(limits.MaxObjectSize, limits.MaxMemory)
	c.limits.Store(&limits)
	c.space.SetLimits(collapse.Limits{
		BodyMemory: limits.MaxObjectSize,
		Memory:     max(limits.MaxMemory/4, 1<<20),
		Spool:      limits.MaxSpool,
		OnError: func(err error) {
			log.Error("cannot spool a body; its clients carry on, but it is neither stored nor shared with newcomers", zap.Error(err))
		},
	})
	c.store.resize(limits.MaxMemory)
}

// Close frees the store. Requests still running carry on without it.
func (c *Cache) Close() {
	c.store.close()
	for _, f := range c.store.index.activeFills() {
		f.discard()
	}
}
