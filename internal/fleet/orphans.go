package fleet

import (
	"context"

	"github.com/redis/go-redis/v9"
)

// maxOrphans bounds the leases that a node remembers to end. Any more lapse by themselves.
const maxOrphans = 1024

// claim names a lease.
type claim struct{ name, token string }

// orphan notes a lease that the node may hold and will not serve. A Redis that thaws runs the calls that were
// given up meanwhile, and other nodes would wait for such a lease until it lapsed.
func (f *Fleet) orphan(c claim) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.orphans) < maxOrphans {
		f.orphans = append(f.orphans, c)
	}
}

// endOrphans lets other nodes take over each lease that was noted. It tries once.
func (f *Fleet) endOrphans(ctx context.Context) error {
	f.mu.Lock()
	orphans := f.orphans
	f.orphans = nil
	f.mu.Unlock()
	_, err := f.quick.Pipelined(ctx, func(pipe redis.Pipeliner) error {
		for _, c := range orphans {
			writeScript.Eval(ctx, pipe, []string{f.pointer(c.name)}, c.token, leaseTime.Milliseconds(), 0, encodeEntry(kindFail, 0, nil))
		}
		return nil
	})
	return err
}
