// Package fleet makes a fleet (a cluster of sibling caches) out of nodes, through Redis or Valkey. docs/formats.md has the layout.
//
// It only joins the packages beneath it, each of which gives its own rules. Imports run down this list:
//
//   - lease: one node fetches a response, and the others read it.
//   - purgelog: purges reach every node, even after an outage.
//   - feed: every node serves the same feed of a cache channel.
//   - index and sequence: how a purge finds its copies, and the form of a log in Redis.
//   - conn: every wait of a request is bounded. After the first failure the node works alone, until it has caught up.
//
// Locks: Fleet.mu is held alone.
package fleet

import (
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
	"go.uber.org/zap"

	"github.com/corral/corral/internal/fleet/conn"
	"github.com/corral/corral/internal/fleet/feed"
	"github.com/corral/corral/internal/fleet/index"
	"github.com/corral/corral/internal/fleet/lease"
	"github.com/corral/corral/internal/fleet/purgelog"
	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/report"
)

type (
	// Lease is the right to fetch for the fleet.
	Lease = lease.Lease
	// Stream is another node's fetch, or the copy that it left.
	Stream = lease.Stream
	// Listener is what a node does with the fleet's purges.
	Listener = purgelog.Listener
	// FeedLog is a feed's events in Redis.
	FeedLog = feed.Log
)

// MaxKeep bounds how long a copy stays in Redis.
const MaxKeep = lease.MaxKeep

var (
	// ErrAlone means that the node must do without the fleet this time.
	ErrAlone = conn.ErrAlone
	// ErrLost reports a stream that is damaged, or whose fetch has failed or whose node is gone. Join again, rejecting it.
	ErrLost = conn.ErrLost
	// ErrCopiesKept reports a purge that reached the nodes, but could not look for its copies in Redis.
	ErrCopiesKept = index.ErrCopiesKept
)

// Options say how to reach the fleet.
type Options struct {
	Redis         redis.UniversalOptions
	Prefix        string
	Timeout       time.Duration // A request waits no longer than this for one call.
	MaxObjectSize int64
}

// Fleet is one node's part in a fleet.
type Fleet struct {
	conn   *conn.Conn
	purges *purgelog.Log
	leases *lease.Node

	mu    sync.Mutex // guards feeds
	feeds map[string]*FeedLog
}

// New connects to nothing yet; see Start.
func New(options Options) *Fleet {
	c := conn.New(conn.Options{Redis: options.Redis, Prefix: options.Prefix, Timeout: options.Timeout})
	purges := purgelog.New(c)
	return &Fleet{
		conn:   c,
		purges: purges,
		leases: lease.NewNode(c, purges, options.MaxObjectSize),
		feeds:  map[string]*FeedLog{},
	}
}

// Start begins to follow the fleet's purges. A later call only changes the log.
func (f *Fleet) Start(listener Listener, log *zap.Logger) {
	f.conn.SetLog(log)
	f.purges.Start(listener, f.leases.FailAbandoned)
}

// AwaitFirstTry waits until the node has connected or failed to, or for the given time.
func (f *Fleet) AwaitFirstTry(timeout time.Duration) {
	select {
	case <-f.purges.Tried():
	case <-time.After(timeout):
	}
}

// Close sends the last batch of purges, and gives up the node's leases by letting them lapse.
func (f *Fleet) Close() error {
	f.purges.Flush()
	return f.conn.Close()
}

// Join returns the stream of the key's fetch or copy, or, if it has none or only the rejected one, the lease.
// The caller must end a lease with Finish, Release or Fail, and close a stream.
func (f *Fleet) Join(key string, rejected *Stream) (*Lease, *Stream, error) {
	return f.leases.Join(key, rejected)
}

// MaxObjectSize returns the size of the largest body that goes through Redis.
func (f *Fleet) MaxObjectSize() int64 { return f.leases.MaxObjectSize() }

// LimitUnsent bounds the bodies on their way to Redis. One of the largest size always fits.
func (f *Fleet) LimitUnsent(bytes int64) { f.leases.LimitUnsent(bytes) }

// UnsentBytes returns the size of the bodies on their way to Redis.
func (f *Fleet) UnsentBytes() int64 { return f.leases.UnsentBytes() }

// Purge removes the shared copies, tells the other nodes, and calls local. It returns how many copies it removed.
// With an error other than ErrCopiesKept, the purge was only local so far, and is sent when the node is next in touch.
func (f *Fleet) Purge(selector *purge.Selector, local func()) (removed int, err error) {
	return f.purges.Purge(selector, local)
}

// PurgeSoon is Purge for an unsafe request. A URL that does not seem to be cached goes to the fleet in a batch.
func (f *Fleet) PurgeSoon(selector *purge.Selector, local func() (reached int)) {
	f.purges.PurgeSoon(selector, local)
}

// MayBeOutdated reports whether Redis may still hold a copy of one of the locators that this node has purged.
func (f *Fleet) MayBeOutdated(locators []string) bool { return f.purges.MayBeOutdated(locators) }

// FeedLog returns the log of the feed with that name.
func (f *Fleet) FeedLog(name string) *FeedLog {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.feeds[name] == nil {
		f.feeds[name] = feed.New(f.conn, name)
	}
	return f.feeds[name]
}

// Stats returns the node's state and counters.
func (f *Fleet) Stats() *report.Fleet {
	state := f.conn.State()
	stats := &report.Fleet{Connected: state.Connected, Failures: state.Failures, UnsentPurges: f.purges.Pending()}
	stats.Leases, stats.Follows, stats.Hits = f.leases.Counts()
	if state.LastErr != nil {
		stats.LastError = state.LastErr.Error()
	}
	return stats
}
