package fleet

import (
	"context"

	"github.com/redis/go-redis/v9"
)

// maxOrphans bounds the leases that a node remembers to end. Any more lapse by themselves.
const maxOrphans = 1024

// claim names a lease.
type claim struct{ name, token string }

// orphanedLeases are those that the node has yet to end.
type orphanedLeases struct {
	*conn
	claims []claim // guarded by conn.mu
}

// add notes a lease that the node may hold and will not serve. A Redis that thaws runs the calls that were
// given up meanwhile, and other nodes would wait for such a lease until it lapsed.
func (o *orphanedLeases) add(lease claim) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.claims) < maxOrphans {
		o.claims = append(o.claims, lease)
	}
}

// end lets other nodes take over each lease that was noted. It tries once.
func (o *orphanedLeases) end(ctx context.Context) error {
	o.mu.Lock()
	orphans := o.claims
	o.claims = nil
	o.mu.Unlock()
	_, err := o.quick.Pipelined(ctx, func(pipe redis.Pipeliner) error {
		for _, c := range orphans {
			writeScript.Eval(ctx, pipe, []string{o.pointer(c.name), o.stream(c.name, c.token)}, c.token, leaseTime.Milliseconds(), 0, encodeEntry(kindFail, 0, nil))
		}
		return nil
	})
	if aboutOneCall(err) {
		return nil
	}
	return err
}
