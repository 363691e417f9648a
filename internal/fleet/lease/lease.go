package lease

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/corral/corral/internal/fleet/conn"
	"github.com/corral/corral/internal/fleet/index"
	"github.com/corral/corral/internal/fleet/sequence"
	"github.com/corral/corral/internal/store/record"
)

const (
	// MaxKeep bounds how long a copy stays in Redis.
	MaxKeep = 24 * time.Hour

	chunkSize      = 64 << 10
	chunksPerBatch = 16
)

// writeScript appends ARGV[4...] to KEYS[2], the stream of the token ARGV[1], and renews it for ARGV[2] ms, or after the
// end keeps it for ARGV[3]. Only the pointer's own token may publish a head or stay. It returns whether to go on.
var writeScript = redis.NewScript(`
local stream, holds = KEYS[2], redis.pcall('GET', KEYS[1]) == ARGV[1]
if redis.call('TYPE', stream).ok ~= 'stream' then return 0 end
local kind
for i = 4, #ARGV do
	kind = string.sub(ARGV[i], 1, 1)
	if kind == 'h' and not holds then
		redis.call('XADD', stream, '*', 'v', 'f')
		return 0
	end
	redis.call('XADD', stream, '*', 'v', ARGV[i])
end
local ttl = kind == 'e' and holds and ARGV[3] or ARGV[2]
redis.call('PEXPIRE', stream, math.max(ttl, ARGV[2]))
if holds then redis.call('PEXPIRE', KEYS[1], (kind == 'r' or kind == 'f') and 0 or ttl) end
return 1
`)

// Lease is the right to fetch for the fleet. Its methods never wait, and do nothing once it has ended.
type Lease struct {
	node       *Node
	session    *conn.Session
	id         streamID
	lastPurge  sequence.Position // The log of purges ended here before the origin was asked.
	redisAhead time.Duration     // Redis's clock is this far ahead of the node's.
	wake       chan struct{}
	sum        checksum // Only run uses it.

	mu     sync.Mutex // guards all below
	unsent batch
	size   int64 // This much of the body has been written.
}

// batch is what a holder has to write to its stream.
type batch struct {
	head   *record.Record
	until  time.Time // The copy expires then.
	chunks [][]byte
	ending byte   // It is the kind of the last entry, or 0 while the fetch goes on.
	why    string // It is the content of a release.
}

// Offer shares the response's head, and names when its copy is to expire. The lease takes over the record.
func (l *Lease) Offer(head *record.Record, until time.Time) {
	if head.Size > l.node.maxObjectSize {
		l.Release()
		return
	}
	head.Key = l.id.name + head.Key
	shiftTimes(head, l.redisAhead)
	l.change(func() {
		l.unsent.head = head
		l.unsent.until = until
	})
}

// shiftTimes moves a record from one clock to another.
func shiftTimes(head *record.Record, by time.Duration) {
	head.Terms.Born = head.Terms.Born.Add(by)
	head.Asked = head.Asked.Add(by)
}

// Write shares a copy of p.
func (l *Lease) Write(p []byte) {
	l.change(func() {
		size := int64(len(p))
		l.size += size
		tooLarge := l.size > l.node.maxObjectSize
		queueFull := l.node.unsentBytes.Load()+size > l.node.maxUnsentBytes.Load()
		if tooLarge || queueFull {
			l.unsent.ending = kindRelease
			return
		}
		l.node.unsentBytes.Add(size)
		l.unsent.chunks = appendChunks(l.unsent.chunks, p)
	})
}

// appendChunks copies p, and fills the last chunk before it begins another.
func appendChunks(chunks [][]byte, p []byte) [][]byte {
	for len(p) > 0 {
		if len(chunks) == 0 || len(chunks[len(chunks)-1]) == chunkSize {
			chunks = append(chunks, nil)
		}
		last := &chunks[len(chunks)-1]
		n := min(len(p), chunkSize-len(*last))
		*last = append(*last, p[:n]...)
		p = p[n:]
	}
	return chunks
}

// Finish says that the body is whole.
func (l *Lease) Finish() { l.end(kindEnd, "") }

// Release sends each waiting node to the origin.
func (l *Lease) Release() { l.end(kindRelease, "") }

// ReleaseWith is Release, with a word for the waiting nodes.
func (l *Lease) ReleaseWith(why string) { l.end(kindRelease, why) }

// Fail lets one waiting node take over.
func (l *Lease) Fail() { l.end(kindFail, "") }

func (l *Lease) end(kind byte, why string) {
	l.change(func() {
		l.unsent.ending = kind
		l.unsent.why = why
	})
}

func (l *Lease) change(apply func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.unsent.ending == 0 {
		apply()
	}
	l.wakeWriter()
}

// wakeWriter has run write a batch. It never blocks.
func (l *Lease) wakeWriter() {
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

// take returns what is to be written next. The ending comes with the last of the data.
// A lease that is released or has failed drops what it has not sent.
func (l *Lease) take() batch {
	l.mu.Lock()
	defer l.mu.Unlock()
	next := l.unsent
	givenUp := next.ending == kindRelease || next.ending == kindFail
	if !givenUp && len(next.chunks) > chunksPerBatch {
		next.chunks = next.chunks[:chunksPerBatch]
		next.ending = 0
		l.wakeWriter()
	}
	l.unsent.head = nil
	l.unsent.chunks = slices.Clone(l.unsent.chunks[len(next.chunks):]) // A part of the old slice would keep its chunks alive.
	for _, chunk := range next.chunks {
		l.node.unsentBytes.Add(-int64(len(chunk)))
	}
	if givenUp {
		next.head = nil
		next.chunks = nil
	}
	return next
}

// discard ends the lease on this node, and frees what it has not sent.
func (l *Lease) discard() {
	l.mu.Lock()
	l.unsent.ending = kindFail
	l.mu.Unlock()
	l.take()
}

// run writes and renews the stream until it ends.
func (l *Lease) run() {
	defer l.discard()
	c := l.node.conn
	renew := time.NewTicker(renewEvery)
	defer renew.Stop()
	for goOn := true; goOn; {
		select {
		case <-l.wake:
		case <-renew.C:
		case <-c.Context().Done():
			return
		}
		err := c.Patiently(func(ctx context.Context) (err error) {
			goOn, err = l.flush(ctx)
			return err
		})
		if err != nil {
			l.node.abandoned.add(l.id)
			_ = c.CheckError(l.session, err) // The fetch goes on without the fleet.
		}
	}
}

// flush writes one batch. An empty one renews the lease.
func (l *Lease) flush(ctx context.Context) (goOn bool, err error) {
	next := l.take()
	keep := max(time.Until(next.until), 0)
	if next.head != nil {
		purged, err := l.indexAndCheck(ctx, next.head, next.until)
		if err != nil {
			return false, err
		}
		if purged {
			next = batch{ending: kindFail}
		}
	}
	args := writeArgs(l.id, keep, next, &l.sum)
	goOn, err = writeScript.Run(ctx, l.node.conn.Client, l.id.keys(l.node.conn), args...).Bool()
	return goOn && next.ending == 0, err
}

// indexAndCheck enters a response in its indexes, and then reports whether it was purged since its fetch began.
// A purge takes these steps in the other order, so one always finds the other.
func (l *Lease) indexAndCheck(ctx context.Context, head *record.Record, until time.Time) (purged bool, err error) {
	if err := index.Add(ctx, l.node.conn, l.id.name, head, until); err != nil {
		return false, err
	}
	return l.node.purges.PurgedSince(ctx, l.lastPurge, head.Locators, head.Groups)
}

// writeArgs returns the arguments with which writeScript appends a batch.
func writeArgs(id streamID, keep time.Duration, b batch, sum *checksum) []any {
	args := []any{id.token, leaseTime.Milliseconds(), keep.Milliseconds()}
	if b.head != nil {
		args = append(args, sum.encode(kindHead, b.head.Encode()))
	}
	for _, chunk := range b.chunks {
		args = append(args, sum.encode(kindData, chunk))
	}
	if b.ending != 0 {
		args = append(args, sum.encode(b.ending, []byte(b.why)))
	}
	return args
}
