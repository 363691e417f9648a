package cache

import (
	"go.uber.org/zap"

	"github.com/corral/corral/collapse"
	"github.com/corral/corral/internal/heap"
	"github.com/corral/corral/internal/report"
	"github.com/corral/corral/internal/spool"
	"github.com/corral/corral/internal/store"
)

// Beside the store's max_memory, each other owner of bytes has a share of it.
const (
	arrivingShare = 8 // for the bodies of fetches, the fragments of pages and the bodies of queries together
	sendingShare  = 8
	movingShare   = 16 // for each way: into memory, to disk, to Redis
	feedsShare    = 8
	minShare      = 1 << 20
	// minQueue is the least that may wait for the disk or Redis, so that a small cache still uses them.
	minQueue = 8 << 20
	// heapPercent is how far all of them and their garbage may fill Go's heap.
	heapPercent = 130
)

func (l Limits) share(part int64) int64 { return max(l.MaxMemory/part, minShare) }

// ForFeeds returns the memory that cache channels may keep of their feeds.
func (l Limits) ForFeeds() int64 { return l.share(feedsShare) }

func (l Limits) objectSize() int64 { return min(l.MaxObjectSize, l.MaxMemory) }

func (l Limits) queue() int64 { return max(l.share(movingShare), minQueue) }

func (l Limits) forSpace(log *zap.Logger) collapse.Limits {
	return collapse.Limits{
		BodyMemory: l.objectSize(), Memory: l.share(arrivingShare), Spool: l.MaxSpool,
		OnError: func(err error) {
			log.Error("cannot spool a body; its clients carry on, but it is neither stored nor shared with newcomers", zap.Error(err))
		},
	}
}

func (l Limits) forStore(space *collapse.Space, log *zap.Logger) store.Limits {
	return store.Limits{
		Memory: l.MaxMemory, ObjectSize: l.objectSize(), FileSize: l.MaxSpool,
		Sending: l.share(sendingShare), Moving: l.share(movingShare), Queued: l.queue(),
		Spool: func(body []byte) store.SpoolFile {
			file, err := space.Spool(body)
			if err != nil {
				log.Error("cannot spool an evicted body, so the clients that lag on it are cut off", zap.Error(err))
				return nil
			}
			return file
		},
	}
}

// FragmentAccount returns where pages count what they hold while they are assembled.
func (c *Cache) FragmentAccount() *spool.Account { return &c.fragments }

// heldBytes is the account of memory, by owner.
func heldBytes(c *Cache) report.Held {
	held := c.store.Held()
	held.Fragments, held.Queries = c.fragments.Held(), c.queries.Held()
	inSpace, _ := c.space.Used()
	held.Arriving = max(inSpace-held.Fragments-held.Queries, 0) // they are not read at one instant
	held.Tables += c.predictor.bytes() + c.documents.Bytes() + c.traffic.Bytes() + c.outages.Bytes()
	if c.feedBytes != nil {
		held.Tables += c.feedBytes()
	}
	if nodes := c.fleet.Load(); nodes != nil {
		held.Moving += nodes.UnsentBytes()
	}
	return held
}

// heapLoad leaves room for the copies of popular bodies, which lie outside the heap.
func heapLoad(c *Cache) heap.Load {
	held := heldBytes(c)
	return heap.Load{
		Held:      held.Stored + held.Arriving + held.Fragments + held.Queries + held.Moving + held.Sending + held.Tables,
		Allowance: c.store.Limits().Memory/100*heapPercent - held.Copies,
	}
}
