// Package fleet makes a fleet (a cluster of sibling caches) out of nodes, through Redis or Valkey. docs/formats.md has the layout.
//
//   - A key has a pointer to one stream. While its fetch runs that is the lease; afterwards it is the stored copy.
//   - Each fetch writes a stream of its own, so a holder whose lease has passed cannot touch another's.
//   - A holder indexes its response and then reads the log of purges; a purge is logged and then reads the
//     indexes. So one always finds the other.
//   - Every wait of a request is bounded. The first failure cuts the node off, and it works alone until it has
//     sent the purges that it owes and read those that it missed.
//   - Nothing read from Redis is used before it has matched its checksum.
package fleet

import (
	"crypto/rand"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
	"go.uber.org/zap"
	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/report"
)

const (
	// backgroundTimeout bounds the calls that no request waits for.
	backgroundTimeout = 2 * time.Second
	// blockTime is how long one blocking read lasts. A message ends it at once.
	blockTime = time.Second

	maxCalls   = 256
	maxWaiters = 1024
)

// ErrAlone means that the node must do without the fleet this time.
var ErrAlone = errors.New("the fleet is out of reach")

// Options say how to reach the fleet.
type Options struct {
	Redis         redis.UniversalOptions
	Prefix        string
	Timeout       time.Duration // the longest that a request waits for one call
	MaxObjectSize int64
}

// Fleet is one node's part in a fleet.
type Fleet struct {
	*conn
	indexes indexes
	purges  *purgeLog
	orphans *orphanedLeases
	feeds   map[string]*FeedLog // guarded by conn.mu

	start sync.Once
	tried chan struct{} // closed once the first attempt to connect is over

	waiters                     *semaphore.Weighted // of maxWaiters
	unsentBytes, maxUnsentBytes atomic.Int64        // of the bodies on their way to Redis

	leases, follows, hits atomic.Int64
}

// New connects to nothing yet; see Start.
func New(options Options) *Fleet {
	c := newConn(options)
	return &Fleet{
		conn: c, indexes: indexes{c}, purges: &purgeLog{conn: c, indexes: indexes{c}, node: rand.Text(), wake: make(chan struct{}, 1), sending: map[string]int{}, looks: rate.NewLimiter(maxLooks, maxLooks)},
		orphans: &orphanedLeases{conn: c}, feeds: map[string]*FeedLog{},
		tried: make(chan struct{}), waiters: semaphore.NewWeighted(maxWaiters),
	}
}

// Close sends the last batch of purges, and gives up the node's leases by letting them lapse.
func (f *Fleet) Close() error {
	if f.session.Load() != nil {
		_ = f.purges.sendOwed() // there is no later time
	}
	f.stop()
	return errors.Join(f.quick.Close(), f.waiting.Close())
}

// MaxObjectSize returns the size of the largest body that goes through Redis.
func (f *Fleet) MaxObjectSize() int64 { return f.options.MaxObjectSize }

// Stats returns the node's state and counters.
func (f *Fleet) Stats() *report.Fleet {
	f.mu.Lock()
	defer f.mu.Unlock()
	stats := &report.Fleet{
		Connected: f.session.Load() != nil, UnsentPurges: f.purges.owed.count(),
		Leases: f.leases.Load(), Follows: f.follows.Load(), Hits: f.hits.Load(), Failures: f.failures.Load(),
	}
	if f.lastErr != nil {
		stats.LastError = f.lastErr.Error()
	}
	return stats
}

// Purge removes the shared copies, calls local, and tells the other nodes. It returns how many copies it removed.
// With an error the purge was only local so far, and is sent when the node is next in touch.
func (f *Fleet) Purge(selector *purge.Selector, local func()) (removed int, err error) {
	return f.purges.purge(selector, local)
}

// PurgeSoon is Purge for an unsafe request. A URL that does not seem to be cached goes to the fleet in a batch.
func (f *Fleet) PurgeSoon(selector *purge.Selector, local func() (reached int)) {
	f.purges.purgeSoon(selector, local)
}

// Owes reports whether Redis may still hold a copy of one of the locators that this node has purged.
func (f *Fleet) Owes(locators []string) bool { return f.purges.owes(locators) }

// Listener is what a node does with the fleet's purges.
type Listener struct {
	// Position is the last given to Moved, if the node still holds what it held then.
	Position string
	Apply    func(*purge.Selector)
	Moved    func(position string)
}

// Start begins to follow the fleet's purges. A later call only changes the log.
func (f *Fleet) Start(listener Listener, log *zap.Logger) {
	f.log.Store(log)
	f.start.Do(func() {
		go (&follower{Fleet: f, Listener: listener, at: parseMark(listener.Position)}).run()
		go f.purges.sendBatches()
	})
}

// AwaitFirstTry waits until the node has connected or failed to, or for the given time.
func (f *Fleet) AwaitFirstTry(timeout time.Duration) {
	timer := time.NewTimer(timeout)
	defer timer.Stop()
	select {
	case <-f.tried:
	case <-timer.C:
	}
}

// LimitUnsent bounds the bodies on their way to Redis. One of the largest size always fits.
func (f *Fleet) LimitUnsent(bytes int64) { f.maxUnsentBytes.Store(max(bytes, f.options.MaxObjectSize)) }

// UnsentBytes returns the size of the bodies on their way to Redis.
func (f *Fleet) UnsentBytes() int64 { return f.unsentBytes.Load() }
