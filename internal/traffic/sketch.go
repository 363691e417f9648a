package traffic

import (
	"math"
	"math/rand/v2"
	"sync/atomic"
	"unsafe"

	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/status"
)

const (
	buckets, ways = 64, 8
	// maxPath is how much of a path is shown.
	maxPath = 256
)

// counter is an index into a row's counts.
type counter int

const (
	sentBytes counter = iota
	originRequests
	originTime
	absent  // fetches for want of any copy
	expired // fetches to renew one
	firstOutcome
	firstReason = firstOutcome + counter(status.Outcomes)
	counters    = firstReason + counter(status.Reasons)
	noCause     = firstReason + counter(status.None)
)

// row is one URL in one sketch.
type row struct {
	hash   uint64
	weight atomic.Int64 // with that of the row it replaced
	url    string
	splits atomic.Pointer[splits]
	counts [counters]atomic.Int64
}

func (r *row) size() int64 {
	size := int64(unsafe.Sizeof(*r)) + int64(len(r.url))
	if r.splits.Load() != nil {
		size += splitsSize
	}
	return size
}

// sketch finds the heaviest URLs of a stream, by randomized admission (RAP; Ben Basat and others, 2017). A URL that
// is not in its bucket replaces the lightest one there with a chance of its own share of their two weights. So a
// URL that keeps coming soon gets in and stays, while a flood of different ones seldom changes anything.
type sketch struct {
	slots [buckets][ways]atomic.Pointer[row]
	bytes atomic.Int64
}

// add returns the URL's row, or nil if it has none. With a weight of 0 it takes only a free slot.
func (s *sketch) add(u *URL, weight int64) *row {
	bucket := &s.slots[u.hash%buckets]
	for i := range bucket {
		r := bucket[i].Load()
		if r == nil {
			s.replace(&bucket[i], nil, u)
			r = bucket[i].Load()
		}
		if r.hash == u.hash {
			if weight > 0 {
				r.weight.Add(weight)
			}
			return r
		}
	}
	if weight == 0 {
		return nil
	}
	return s.admit(bucket, u, weight)
}

func (s *sketch) admit(bucket *[ways]atomic.Pointer[row], u *URL, weight int64) *row {
	var slot *atomic.Pointer[row]
	var lightest *row
	least := int64(math.MaxInt64)
	for i := range bucket {
		r := bucket[i].Load()
		if w := r.weight.Load(); w <= least {
			slot, lightest, least = &bucket[i], r, w
		}
	}
	if rand.Float64()*(float64(least)+float64(weight)) >= float64(weight) {
		return nil
	}
	r := s.replace(slot, lightest, u)
	if r != nil {
		r.weight.Add(least + weight)
	}
	return r
}

// replace returns nil if another request was quicker.
func (s *sketch) replace(slot *atomic.Pointer[row], old *row, u *URL) *row {
	path := u.path
	if len(path) > maxPath {
		path = path[:maxPath] + "..."
	}
	r := &row{hash: u.hash, url: rules.Locator(hostName(u.host), path)}
	grown := r.size()
	if !slot.CompareAndSwap(old, r) {
		return nil
	}
	if old != nil {
		grown -= old.size()
	}
	s.bytes.Add(grown)
	return r
}

func (s *sketch) rows(yield func(*row) bool) {
	for b := range s.slots {
		for i := range s.slots[b] {
			if r := s.slots[b][i].Load(); r != nil && !yield(r) {
				return
			}
		}
	}
}
