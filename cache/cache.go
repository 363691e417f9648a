// Package cache takes a request through three steps: classify it, obtain a response, deliver that. Start at serve.go.
//
//   - Serve is a loop in which every step returns the next one. Only miss.wait waits on flights, and only fill.judge judges.
//   - askOrigin is the only way out to the origin, and a fill's ticket the only way into the store.
//   - Without a disk tier, a hit takes no lock that a fetch or a purge holds.
//   - Each follower checks for itself that it may have a response. No request waits for more than two it may not,
//     apart from failures, which it waits through as often as the route retries.
//   - A fetch holds a store ticket from before it asks the origin until its flight has closed.
//   - A response is stored before its readers see its end, and only if it is whole.
//
// The locks of this package are leaves: none is held during a call into the store or a flight.
package cache

import (
	"errors"
	"sync"
	"sync/atomic"

	"go.uber.org/zap"

	"github.com/corral/corral/collapse"
	"github.com/corral/corral/internal/fleet"
	"github.com/corral/corral/internal/graphql"
	"github.com/corral/corral/internal/heap"
	"github.com/corral/corral/internal/outage"
	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/queue"
	"github.com/corral/corral/internal/report"
	"github.com/corral/corral/internal/slice"
	"github.com/corral/corral/internal/spool"
	"github.com/corral/corral/internal/store"
	"github.com/corral/corral/internal/store/disk"
	"github.com/corral/corral/internal/store/memfile"
	"github.com/corral/corral/internal/traffic"
)

// Errors that Serve returns in place of a response. It returns an origin's own errors as they are.
var (
	// ErrBroken means that the response has begun and cannot be finished. The caller must abort the connection.
	ErrBroken = errors.New("the response broke off")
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
	store        *store.Store
	fleet        atomic.Pointer[fleet.Fleet]
	flights      collapse.Group[*fetched]
	space        collapse.Space
	fragments    spool.Account
	queries      spool.Account
	fetches      fetchList
	passes       passList
	runs         slice.Runs
	limits       originLimits
	orphans      orphans
	predictor    predictor
	documents    graphql.Documents
	refreshes    refreshShares
	outages      outage.Table
	log          atomic.Pointer[zap.Logger]
	compressor   *compressor
	feedBytes    func() int64
	onInvalidate atomic.Pointer[func(*purge.Selector)]
	counters     counters
	traffic      *traffic.Meter

	unsteadyRoutes sync.Map // the IDs of those that noteVersion has warned of
}

// New returns an empty cache.
func New(limits Limits, log *zap.Logger) (*Cache, error) {
	c := &Cache{orphans: orphans{byRoute: map[string]int{}}, traffic: traffic.New()}
	c.fragments.Space, c.queries.Space = &c.space, &c.space
	c.outages.OnChange = c.logOutage
	var err error
	if c.store, err = store.New(limits.forStore(&c.space, log)); err != nil {
		return nil, err
	}
	c.compressor = newCompressor(c.store)
	c.Configure(limits, log)
	return c, nil
}

// Configure changes the limits, and keeps as much of the store as fits them.
func (c *Cache) Configure(limits Limits, log *zap.Logger) {
	c.log.Store(log)
	c.outages.ProbeAtOnce() // the upstream may be another
	c.space.SetLimits(limits.forSpace(log))
	c.store.Configure(limits.forStore(&c.space, log))
	c.SetFleet(c.fleet.Load())
}

// CountFeeds adds what cache channels hold to the account of memory. It must come before any other call.
func (c *Cache) CountFeeds(bytes func() int64) { c.feedBytes = bytes }

// TakeOverMemory paces the process's garbage collector by the cache's limits, until Close. It returns the file cache
// in which the server may keep copies of popular bodies. Only one cache of a process may call it, once.
func (c *Cache) TakeOverMemory() *memfile.FileCache {
	c.store.SetPacer(heap.Start(func() heap.Load { return heapLoad(c) }))
	return &c.store.Copies
}

// LimitOrigins sets the origin limits, by route ID. Calls must not overlap.
func (c *Cache) LimitOrigins(limits map[string]queue.Limits) { c.limits.configure(limits) }

// SetDisk puts a tier below memory, or with nil takes it away.
func (c *Cache) SetDisk(tier *disk.Store) { c.store.SetDisk(tier) }

// SetFleet makes the cache one of a fleet, or with nil ends that.
func (c *Cache) SetFleet(f *fleet.Fleet) {
	if f != nil {
		f.LimitUnsent(c.store.Limits().Queued)
	}
	c.fleet.Store(f)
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
	if errors.Is(err, fleet.ErrCopiesKept) {
		result.Warning = err.Error()
	}
	return result
}

// Invalidate applies a selector to every stored variant and every fetch in progress on this node.
// It returns how many stored responses it reached.
func (c *Cache) Invalidate(selector *purge.Selector) int {
	if notice := c.onInvalidate.Load(); notice != nil && *notice != nil {
		(*notice)(selector)
	}
	count := c.store.Invalidate(selector)
	c.counters.invalidated.Add(int64(count))
	return count
}

// OnInvalidate sets a function, or nil, that is told of every invalidation on this node.
func (c *Cache) OnInvalidate(notice func(*purge.Selector)) { c.onInvalidate.Store(&notice) }

// Entries lists the variants at the selector's URLs or prefixes, in a stable order, from after the cursor.
func (c *Cache) Entries(selector *purge.Selector, after string, limit int) report.Entries {
	return c.store.List(selector, after, limit)
}

// Top lists the heaviest URLs of the last minutes.
func (c *Cache) Top(by traffic.Order, limit int) report.Top { return c.traffic.Top(by, limit) }

// TopOfHost is Top for one host, or with "" for all.
func (c *Cache) TopOfHost(host string, by traffic.Order, limit int) report.Top {
	return c.traffic.TopOfHost(host, by, limit)
}

// UsesFeed reports whether a response in memory belongs to the feed.
func (c *Cache) UsesFeed(feed string) bool { return c.store.UsesFeed(feed) }

// Close frees the store. Requests still running carry on without it.
func (c *Cache) Close() {
	c.store.Close()
	for _, f := range c.fetches.all() {
		f.attempt.Discard()
	}
}
