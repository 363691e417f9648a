package cache

import (
	"hash/maphash"
	"math"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/dgraph-io/ristretto/v2"
)

const (
	stripes = 64
	// maxVariants bounds the variants of one key. A further one replaces the oldest.
	maxVariants = 64
	// lookupBatch is how many look-ups ristretto gathers before it counts them.
	lookupBatch = 64
)

// store keeps entries in ristretto, and keeps the index in step with it.
type store struct {
	memory    *ristretto.Cache[uint64, *entry]
	index     *index
	seed      maphash.Seed
	evictions atomic.Int64
	stripes   [stripes]stripe
}

type stripe struct {
	gate    sync.RWMutex // held for writing only by close, which ristretto allows beside no other call
	closed  bool
	writing sync.Mutex // orders the writes of a key, as ristretto keeps the first of two queued
	_       [64]byte   // keeps neighbours off this cache line
}

func newStore(maxMemory int64) (*store, error) {
	s := &store{index: newIndex(), seed: maphash.MakeSeed()}
	var err error
	s.memory, err = ristretto.NewCache(&ristretto.Config[uint64, *entry]{
		NumCounters:        min(max(maxMemory/256, 1<<16), 1<<24),
		MaxCost:            maxMemory,
		BufferItems:        lookupBatch,
		IgnoreInternalCost: true,
		OnEvict: func(item *ristretto.Item[*entry]) {
			if item.Value != nil && !item.Value.isMarker() {
				s.evictions.Add(1)
			}
		},
		OnExit: func(e *entry) {
			if e != nil {
				s.index.remove(e)
			}
		},
	})
	return s, err
}

func (s *store) hash(key string) uint64 { return maphash.String(s.seed, key) }

func (s *store) get(key []byte) *entry {
	e := s.at(maphash.Bytes(s.seed, key))
	if e == nil || e.key != string(key) || e.purged.Load() {
		return nil
	}
	return e
}

// current returns the entry as it is now stored, amended or not, or nil if it is gone.
func (s *store) current(e *entry) *entry {
	if current := s.at(s.hash(e.key)); current != nil && current.marks == e.marks && !e.purged.Load() {
		return current
	}
	return nil
}

func (s *store) at(hash uint64) *entry {
	stripe := &s.stripes[hash%stripes]
	stripe.gate.RLock()
	defer stripe.gate.RUnlock()
	if stripe.closed {
		return nil
	}
	e, _ := s.memory.Get(hash)
	return e
}

// noteHit makes sure that a large entry's first hits count towards its staying. ristretto loses an unfilled
// batch to the garbage collector, and where objects are large, look-ups are few and collections many.
func (s *store) noteHit(e *entry) {
	const counted, large = 8, 32 << 10
	if e.hits.Load() >= counted {
		return
	}
	if e.hits.Add(1); len(e.body) >= large {
		for range lookupBatch - 1 {
			s.at(0)
		}
	}
}

// write runs change as the only writer of a key, unless the store is closed.
func (s *store) write(hash uint64, change func()) {
	stripe := &s.stripes[hash%stripes]
	stripe.gate.RLock()
	defer stripe.gate.RUnlock()
	stripe.writing.Lock()
	defer stripe.writing.Unlock()
	if !stripe.closed {
		change()
	}
}

// put offers an entry to ristretto, and reports whether hits now find it.
func (s *store) put(e *entry, terms admission) (stored bool) {
	hash := s.hash(e.key)
	s.write(hash, func() {
		if terms.ifAbsent {
			if _, stored = s.memory.Get(hash); stored {
				return
			}
		}
		stored = s.index.add(e, terms.valid) && s.set(hash, e)
	})
	// Replacing an entry with a larger one makes ristretto evict nothing.
	s.makeRoom(0)
	return stored
}

func (s *store) set(hash uint64, e *entry) bool {
	queued := s.memory.Set(hash, e, e.cost())
	s.memory.Wait()
	if !queued {
		s.index.remove(e)
	}
	return s.index.holds(e)
}

// amend replaces a stored entry with a changed copy, so that its new cost counts.
func (s *store) amend(e *entry, change func(next *entry)) {
	hash := s.hash(e.key)
	s.write(hash, func() {
		if current, _ := s.memory.Get(hash); current != nil && current.marks == e.marks {
			if next := s.index.addAmended(current, change); next != nil {
				s.set(hash, next)
			}
		}
	})
	s.makeRoom(0)
}

// addVariant enters a stored variant in the marker of its key, and reports whether the key has that marker.
func (s *store) addVariant(key string, variant *entry) (marked bool) {
	hash, variantHash := s.hash(key), s.hash(variant.key)
	var surplus []uint64
	s.write(hash, func() {
		marker, _ := s.memory.Get(hash)
		marked = marker != nil && marker.key == key && marker.isMarker() && !marker.purged.Load() &&
			slices.Equal(marker.vary, variant.vary)
		if !marked {
			return
		}
		if marker.variants == nil {
			marker.variants = new([]uint64)
		}
		variants := *marker.variants
		if slices.Contains(variants, variantHash) {
			return
		}
		if len(variants) == maxVariants {
			surplus = append(surplus, variants[0])
			variants = slices.Delete(variants, 0, 1)
		}
		*marker.variants = append(variants, variantHash)
	})
	for _, oldest := range surplus {
		if e := s.at(oldest); e != nil {
			s.remove(e)
		}
	}
	return marked
}

// remove drops an entry, but not one that has taken its place.
func (s *store) remove(e *entry) {
	hash := s.hash(e.key)
	s.write(hash, func() {
		if current, _ := s.memory.Get(hash); current != nil && current.marks == e.marks {
			s.memory.Del(hash)
		}
	})
}

// makeRoom evicts until the given cost fits, entries that were never hit first.
func (s *store) makeRoom(cost int64) {
	excess := cost - s.memory.RemainingCost()
	if excess <= 0 {
		return
	}
	// ristretto counts a removal only once it has worked through its queue.
	_, held, _ := s.index.size()
	excess = min(excess, held+cost-s.memory.MaxCost())
	for _, limit := range []struct {
		spareUsed bool
		examine   int64
	}{{true, 1024 + excess/entryOverhead*4}, {false, math.MaxInt64}} {
		var victims []*entry
		s.index.scan(func(_ string, chain *link) bool {
			for l := chain; l != nil && excess > 0; l = l.next {
				if !limit.spareUsed || l.entry.hits.Load() == 0 && !l.entry.isMarker() {
					victims = append(victims, l.entry)
					excess -= l.entry.cost()
				}
			}
			limit.examine--
			return excess > 0 && limit.examine > 0
		})
		for _, e := range victims {
			s.remove(e)
			if !e.isMarker() {
				s.evictions.Add(1)
			}
		}
	}
}

func (s *store) resize(maxMemory int64) {
	s.memory.UpdateMaxCost(maxMemory)
	s.makeRoom(0)
}

func (s *store) close() {
	for i := range s.stripes {
		stripe := &s.stripes[i]
		stripe.gate.Lock()
		stripe.closed = true
		stripe.gate.Unlock()
	}
	s.memory.Close()
}
