// Package purgelog sends a node's purges to the fleet, and applies those of the other nodes.
//
//   - A purge is logged, then removes the shared copies, then is logged again as done. Nodes apply only the second entry.
//   - A holder indexes its response and then calls PurgedSince. So either it finds the purge, or the purge finds it.
//   - A purge that cannot be sent is applied locally and stays pending. Pending purges are sent many to a call.
//   - Only the follower begins a session. It first reads the purges that the node has missed, and sends the pending ones.
//     It does not wait for those that come meanwhile, since under steady purges there always are some.
//   - While a purge is pending or being sent, MayBeOutdated keeps the node's fetches away from the copies that it names.
//   - In doubt a node purges too much, softly: after a gap in the log, with too many purges pending, or when it falls behind.
//   - A node remembers the last purges, and sends again those that Redis has lost.
//
// Locks: Log.mu and recent.mu are each held alone. Neither is held during a call to Redis or to a Listener.
package purgelog

import (
	"context"
	"crypto/rand"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/corral/corral/internal/fleet/conn"
	"github.com/corral/corral/internal/fleet/sequence"
	"github.com/corral/corral/internal/purge"
)

const (
	// checkBatch is how many entries a holder reads in one call.
	checkBatch = 2000
	// maxIndexChecks is how many unsafe requests a second wait for Redis to say whether it has their URL.
	maxIndexChecks = 100
)

var logLimit = sequence.Limit{Bytes: 4 << 20, DropsOld: true}

func everythingStale() *purge.Selector { return &purge.Selector{All: true, Soft: true} }

// Log is one node's use of the log of purges.
type Log struct {
	conn        *conn.Conn
	key         string
	node        string // It tells this node's entries from those of others.
	serial      atomic.Uint64
	recent      recent
	indexChecks *rate.Limiter

	start sync.Once
	tried chan struct{}
	wake  chan struct{}

	// keptAt is when the last purge came that left its copies in Redis, in Unix nanoseconds.
	keptAt atomic.Int64

	// mu guards all below.
	mu          sync.Mutex
	pending     pendingPurges
	sendingURLs map[string]int // This many purges of each URL are under way.
	sendingWide int            // This many batches of purges of more than URLs are under way.
}

// New makes no call yet; see Start.
func New(c *conn.Conn) *Log {
	return &Log{
		conn:        c,
		key:         c.PurgeLogKey(),
		node:        rand.Text(),
		indexChecks: rate.NewLimiter(maxIndexChecks, maxIndexChecks),
		tried:       make(chan struct{}),
		wake:        make(chan struct{}, 1),
		sendingURLs: map[string]int{},
	}
}

// Listener is what a node does with the fleet's purges.
type Listener struct {
	// Position is the last given to Moved, if the node still holds what it held then.
	Position string
	Apply    func(*purge.Selector)
	Moved    func(position string)
}

// Start follows the log and sends the pending purges, until the connection closes. A later call does nothing.
// Each attempt to begin a session calls onReach as soon as Redis answers, and fails if that does.
func (l *Log) Start(listener Listener, onReach func(context.Context) error) {
	l.start.Do(func() {
		f := &follower{Log: l, listener: listener, onReach: onReach, at: sequence.ParseMark(listener.Position)}
		go f.run()
		go l.sendBatches()
	})
}

// Tried returns a channel that closes once the first attempt to connect is over.
func (l *Log) Tried() <-chan struct{} { return l.tried }

// Last returns the position of the newest entry.
func (l *Log) Last(ctx context.Context) (sequence.Position, error) {
	return sequence.Last(ctx, l.conn, l.key)
}

// PurgedSince reports whether a purge after the position selects a response. It also reports true if it cannot tell,
// because an entry is missing or unreadable.
func (l *Log) PurgedSince(ctx context.Context, since sequence.Position, locators, groups []string) (bool, error) {
	for {
		entries, err := sequence.ReadFrom(ctx, l.conn, l.key, since.Next(), checkBatch)
		for _, entry := range entries {
			since = since.Next()
			n, readable := parseNotice(entry.Value)
			if !readable || entry.Position != since {
				return true, nil
			}
			if !n.Done && n.Sorted().Matches(locators, groups) {
				return true, nil
			}
		}
		if len(entries) < checkBatch {
			return false, err
		}
	}
}

// Distrusts reports whether a copy whose fetch began at that time is older than a purge that left its copies in Redis.
func (l *Log) Distrusts(asked time.Time) bool {
	keptAt := l.keptAt.Load()
	return keptAt != 0 && asked.UnixNano() < keptAt
}

func (l *Log) distrustOlderCopies() { l.keptAt.Store(time.Now().UnixNano()) }

// MayBeOutdated reports whether Redis may still hold a copy of one of the locators that this node has purged.
func (l *Log) MayBeOutdated(locators []string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.pending.hasWide() || l.sendingWide > 0 {
		return true
	}
	return slices.ContainsFunc(locators, func(locator string) bool {
		return l.pending.hasURL(locator) || l.sendingURLs[locator] > 0
	})
}

// Pending returns how many purges the node has yet to send.
func (l *Log) Pending() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.pending.count()
}
