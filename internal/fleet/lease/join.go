// Package lease lets one node fetch a response for the whole fleet, while the others read it as it arrives.
//
//   - A key has a pointer to one stream. While its fetch runs that is the lease; afterwards it is the stored copy.
//   - Each fetch writes a stream of its own, so a holder whose lease has passed cannot touch another's.
//   - A lease lapses unless its holder renews it. Only the stream that the pointer names may publish a head or stay.
//   - A holder indexes its response and then reads the log of purges. If a purge selects it, the lease fails.
//   - A holder's fetch never waits for Redis. A goroutine writes for it, and past the bound on unsent bytes it is released.
//   - Nothing read from Redis is used before it has matched its checksum.
//   - Times in Redis are by its clock. Each side rounds so that a copy seems older, never newer.
//
// Locks: Lease.mu and abandoned.mu are each held alone, and never during a call to Redis. A Stream is for one goroutine.
package lease

import (
	"context"
	"crypto/rand"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
	"golang.org/x/sync/semaphore"

	"github.com/corral/corral/internal/fleet/conn"
	"github.com/corral/corral/internal/fleet/purgelog"
	"github.com/corral/corral/internal/fleet/sequence"
)

const (
	leaseTime  = 3 * time.Second
	renewEvery = leaseTime / 4

	// maxJoinTries is how often a pointer may change under a node that joins.
	maxJoinTries = 5
)

// joinScript returns the pointer's token, or makes ARGV[1], whose stream is KEYS[2], its token if it has none or has
// ARGV[2]. With the token come the time, the kind of the stream's last entry, and the id of its first. It returns a
// token alone unless that is ARGV[4], since it may touch only the stream that it was given as KEYS[3].
// A stream that has no end and outlasts a lease is a damaged copy, which nobody will ever add to.
var joinScript = redis.NewScript(`
local token, stream = redis.pcall('GET', KEYS[1]), KEYS[3]
if type(token) == 'string' and token ~= ARGV[4] then return {token} end
local live = type(token) == 'string' and stream and redis.call('TYPE', stream).ok == 'stream'
local last = live and redis.call('XREVRANGE', stream, '+', '-', 'COUNT', 1)[1]
local kind = last and string.sub(last[2][2], 1, 1) or 'f'
local left = live and kind ~= 'e' and redis.call('PTTL', stream) or 0
if not live or token == ARGV[2] or left < 0 or left > tonumber(ARGV[3]) then
	redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[3])
	if live then redis.call('PEXPIRE', stream, ARGV[3]) end
	token, kind, stream = ARGV[1], 'b', KEYS[2]
	redis.call('XADD', stream, '*', 'v', 'b')
	redis.call('PEXPIRE', stream, ARGV[3])
end
local first, now = redis.call('XRANGE', stream, '-', '+', 'COUNT', 1)[1], redis.call('TIME')
return {token, string.format('%s%06d', now[1], now[2]), kind, first and first[1] or ''}
`)

// Node is what one node's leases and streams have in common.
type Node struct {
	conn          *conn.Conn
	purges        *purgelog.Log
	maxObjectSize int64
	abandoned     abandoned
	waiters       *semaphore.Weighted // Each open Stream holds one.

	// unsentBytes is the size of the bodies on their way to Redis.
	unsentBytes, maxUnsentBytes atomic.Int64

	leases, follows, hits atomic.Int64
}

// NewNode returns a node that shares no body until LimitUnsent is called.
func NewNode(c *conn.Conn, purges *purgelog.Log, maxObjectSize int64) *Node {
	return &Node{conn: c, purges: purges, maxObjectSize: maxObjectSize, waiters: semaphore.NewWeighted(conn.MaxWaiters)}
}

// MaxObjectSize returns the size of the largest body that goes through Redis.
func (n *Node) MaxObjectSize() int64 { return n.maxObjectSize }

// LimitUnsent bounds the bodies on their way to Redis. One of the largest size always fits.
func (n *Node) LimitUnsent(bytes int64) { n.maxUnsentBytes.Store(max(bytes, n.maxObjectSize)) }

// UnsentBytes returns the size of the bodies on their way to Redis.
func (n *Node) UnsentBytes() int64 { return n.unsentBytes.Load() }

// Counts returns how many leases the node has held, how many fetches it has followed, and how many copies it has used.
func (n *Node) Counts() (leases, follows, hits int64) {
	return n.leases.Load(), n.follows.Load(), n.hits.Load()
}

// streamID names one fetch: the digest of its key, and its holder's token.
type streamID struct{ name, token string }

// keys returns the keys of the pointer and of the stream, as the scripts take them.
func (id streamID) keys(c *conn.Conn) []string {
	return []string{c.PointerKey(id.name), c.StreamKey(id.name, id.token)}
}

// Join returns the stream of the key's fetch or copy, or, if it has none or only the rejected one, the lease.
// The caller must end a lease with Finish, Release or Fail, and close a stream.
func (n *Node) Join(key string, rejected *Stream) (*Lease, *Stream, error) {
	own := streamID{name: conn.Digest(key), token: rand.Text()}
	rejectedToken := ""
	if rejected != nil {
		rejectedToken = rejected.id.token
	}
	session := n.conn.Session()
	if session == nil {
		return nil, nil, conn.ErrAlone
	}
	before := time.Now()
	got, err := conn.Ask(n.conn, func(ctx context.Context) (*joined, error) { return n.join(ctx, own, rejectedToken) })
	if err != nil || got == nil {
		n.abandoned.add(own)
		return nil, nil, conn.ErrAlone
	}
	if got.token == own.token {
		n.leases.Add(1)
		l := &Lease{
			node:       n,
			session:    session,
			id:         own,
			lastPurge:  got.lastPurge,
			redisAhead: time.Until(got.now),
			wake:       make(chan struct{}, 1),
		}
		go l.run()
		return l, nil, nil
	}
	if !n.waiters.TryAcquire(1) {
		return nil, nil, conn.ErrAlone
	}
	redisAhead := got.now.Sub(before)
	return nil, &Stream{
		Late:       got.lastKind != string(kindBegin),
		Whole:      got.lastKind == string(kindEnd),
		node:       n,
		session:    session,
		id:         streamID{name: own.name, token: got.token},
		redisAhead: redisAhead,
		began:      got.began.Add(-redisAhead),
		lastRead:   "0",
	}, nil
}

// joined describes the stream that a pointer names. Its times are by Redis's clock.
type joined struct {
	token      string
	lastKind   string
	now, began time.Time
	lastPurge  sequence.Position // It is read only for the holder.
}

// join runs joinScript until that has been given the stream that the pointer names. It returns nil if the pointer
// keeps changing.
func (n *Node) join(ctx context.Context, own streamID, rejectedToken string) (*joined, error) {
	seen := rejectedToken
	for range maxJoinTries {
		keys := own.keys(n.conn)
		if seen != "" {
			keys = append(keys, n.conn.StreamKey(own.name, seen))
		}
		fields, err := joinScript.Run(ctx, n.conn.Client, keys, own.token, rejectedToken, leaseTime.Milliseconds(), seen).StringSlice()
		if err != nil {
			return nil, err
		}
		if len(fields) == 1 {
			seen = fields[0]
			continue
		}
		if len(fields) != 4 {
			break
		}
		micros, _ := strconv.ParseInt(fields[1], 10, 64) // The script writes only digits.
		got := &joined{
			token:    fields[0],
			now:      time.UnixMicro(micros),
			lastKind: fields[2],
			began:    time.UnixMilli(int64(sequence.ParsePosition(fields[3]).Era)),
		}
		if got.token == own.token {
			got.lastPurge, err = n.purges.Last(ctx)
		}
		return got, err
	}
	return nil, nil
}
