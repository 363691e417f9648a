package lease

import (
	"context"
	"sync"

	"github.com/redis/go-redis/v9"

	"github.com/corral/corral/internal/fleet/conn"
)

// maxAbandoned bounds the leases that a node remembers to end. Any more lapse by themselves.
const maxAbandoned = 1024

// abandoned holds the leases that the node may hold and will not serve. A Redis that thaws runs the calls that were
// given up meanwhile, and other nodes would wait for such a lease until it lapsed.
type abandoned struct {
	mu  sync.Mutex // guards ids
	ids []streamID
}

func (a *abandoned) add(id streamID) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if len(a.ids) < maxAbandoned {
		a.ids = append(a.ids, id)
	}
}

func (a *abandoned) take() []streamID {
	a.mu.Lock()
	defer a.mu.Unlock()
	ids := a.ids
	a.ids = nil
	return ids
}

// FailAbandoned lets other nodes take over the leases that this one gave up when a call failed. It tries each once.
func (n *Node) FailAbandoned(ctx context.Context) error {
	err := n.conn.Pipeline(ctx, func(pipe redis.Pipeliner) {
		for _, id := range n.abandoned.take() {
			args := writeArgs(id, 0, batch{ending: kindFail}, new(checksum))
			writeScript.Eval(ctx, pipe, id.keys(n.conn), args...)
		}
	})
	if conn.IsAboutOneCall(err) {
		return nil
	}
	return err
}
