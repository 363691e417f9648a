package store

import (
	"context"
	"sync/atomic"

	"golang.org/x/sync/semaphore"
)

// movingShares is into how many parts the limit on moving bodies is cut. A semaphore cannot change its size.
const movingShares = 1 << 16

// moving bounds the bytes that are being copied into memory at once, in order of arrival.
type moving struct {
	shares *semaphore.Weighted
	bytes  atomic.Int64
}

// Move runs a function that copies a body of the given size into memory, once there is room for that.
// A body that is larger than the limit goes alone.
func (s *Store) Move(size int64, move func()) {
	if size > maxSmallBody {
		limit := max(s.limits.Load().Moving, 1)
		shares := min((size*movingShares+limit-1)/limit, movingShares)
		_ = s.moving.shares.Acquire(context.Background(), shares) // fails only with its context
		defer s.moving.shares.Release(shares)
		s.moving.bytes.Add(size)
		defer s.moving.bytes.Add(-size)
		s.pacer.Load().MakeRoom(size)
	}
	move()
}
