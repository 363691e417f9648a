package store

import (
	"hash/maphash"
	"math"
	"math/bits"
	"slices"
	"sync"

	"github.com/dgraph-io/ristretto/v2"

	"github.com/corral/corral/internal/store/evictions"
)

const (
	stripes = 64
	// maxVariants bounds the variants of one key. A further one replaces the oldest.
	maxVariants = 64
	// lookupBatch is how many look-ups ristretto gathers before it counts them.
	lookupBatch = 64
)

// memory keeps objects in ristretto, and keeps the index in step with it.
type memory struct {
	cache      *ristretto.Cache[uint64, *Object]
	index      *index
	seed       maphash.Seed
	tableBytes int64 // of ristretto's counters, and of rejected
	evictions  evictions.Counter
	rejected   rejected
	stripes    [stripes]stripe
}

type stripe struct {
	gate    sync.RWMutex // held for writing only by close, which ristretto allows beside no other call
	closed  bool
	writing sync.Mutex // orders the writes of a key, as ristretto keeps the first of two queued
	_       [64]byte   // keeps neighbours off this cache line
}

func newMemory(maxMemory int64, index *index) (*memory, error) {
	m := &memory{index: index, seed: maphash.MakeSeed()}
	// ristretto rounds up to a power of two, and spends up to four bytes on each.
	counters := min(max(maxMemory/256, 1<<16), 1<<24)
	m.tableBytes = 4<<bits.Len64(uint64(counters-1)) + 4*int64(len(m.rejected))
	var err error
	m.cache, err = ristretto.NewCache(&ristretto.Config[uint64, *Object]{
		NumCounters:        counters,
		MaxCost:            maxMemory,
		BufferItems:        lookupBatch,
		IgnoreInternalCost: true,
		OnEvict: func(item *ristretto.Item[*Object]) {
			if item.Value != nil && !item.Value.isMarker() {
				m.evictions.Add(item.Value.Asked)
			}
		},
		OnExit: func(o *Object) {
			if o != nil {
				m.index.remove(o)
			}
		},
	})
	return m, err
}

func (m *memory) hash(key string) uint64 { return maphash.String(m.seed, key) }

func (m *memory) get(key Key) *Object {
	o := m.at(maphash.Bytes(m.seed, key))
	if o == nil || o.key != string(key) || o.purged.Load() {
		return nil
	}
	return o
}

// current returns the object as it is now stored, amended or not, or nil if it is gone.
func (m *memory) current(o *Object) *Object {
	if current := m.at(m.hash(o.key)); current != nil && current.state == o.state && !o.purged.Load() {
		return current
	}
	return nil
}

func (m *memory) at(hash uint64) *Object {
	stripe := &m.stripes[hash%stripes]
	stripe.gate.RLock()
	defer stripe.gate.RUnlock()
	if stripe.closed {
		return nil
	}
	o, _ := m.cache.Get(hash)
	return o
}

// noteHit makes sure that a large object's first hits count towards its staying. ristretto loses an unfilled
// batch to the garbage collector, and where objects are large, look-ups are few and collections many.
func (m *memory) noteHit(o *Object) {
	const counted, large = 8, 32 << 10
	if o.hits.Load() >= counted {
		return
	}
	o.hits.Add(1)
	if o.content.size() >= large {
		for range lookupBatch - 1 {
			m.at(0)
		}
	}
}

// write runs change as the only writer of a key, unless the store is closed.
func (m *memory) write(hash uint64, change func()) {
	stripe := &m.stripes[hash%stripes]
	stripe.gate.RLock()
	defer stripe.gate.RUnlock()
	stripe.writing.Lock()
	defer stripe.writing.Unlock()
	if !stripe.closed {
		change()
	}
}

// admission is the terms on which an object is offered to memory.
type admission struct {
	valid    func() bool // asked under the index's lock
	popular  bool        // more than one client has asked for it
	ifAbsent bool        // it may be older than what is there
}

// admit puts an object in memory. ristretto hears of requests late and in batches, so it turns away keys
// that are plainly wanted: one with followers, one asked for twice, a marker. Those get room made for them.
func (m *memory) admit(o *Object, terms admission) bool {
	if m.put(o, terms) {
		return true
	}
	if !terms.valid() || o.cost() > m.cache.MaxCost() {
		return false
	}
	if !o.isMarker() && !terms.popular && !m.rejected.repeated(m.hash(o.key)) {
		return false
	}
	m.makeRoom(o.cost())
	return m.put(o, terms)
}

// put offers an object to ristretto, and reports whether hits now find it.
func (m *memory) put(o *Object, terms admission) (stored bool) {
	hash := m.hash(o.key)
	m.write(hash, func() {
		if terms.ifAbsent {
			_, stored = m.cache.Get(hash)
			if stored {
				return
			}
		}
		stored = m.index.add(o, terms.valid) && m.set(hash, o)
	})
	// Replacing an object with a larger one makes ristretto evict nothing.
	m.makeRoom(0)
	return stored
}

func (m *memory) set(hash uint64, o *Object) bool {
	queued := m.cache.Set(hash, o, o.cost())
	m.cache.Wait()
	if !queued {
		m.index.remove(o)
	}
	return m.index.admitted(o)
}

// amend replaces a stored object with a changed copy, so that its new cost counts.
func (m *memory) amend(o *Object, change func(next *Object)) {
	hash := m.hash(o.key)
	m.write(hash, func() {
		if current, _ := m.cache.Get(hash); current != nil && current.state == o.state {
			if next := m.index.addAmended(current, change); next != nil {
				m.set(hash, next)
			}
		}
	})
	m.makeRoom(0)
}

// addVariant enters a stored variant in the marker of its key, and reports whether the key has that marker.
func (m *memory) addVariant(key string, variant *Object) (marked bool) {
	hash, variantHash := m.hash(key), m.hash(variant.key)
	var surplus []uint64
	m.write(hash, func() {
		marker, _ := m.cache.Get(hash)
		marked = marker != nil && marker.key == key && marker.isMarker() && !marker.purged.Load() &&
			slices.Equal(marker.Vary, variant.Vary)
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
		if o := m.at(oldest); o != nil {
			m.remove(o)
		}
	}
	return marked
}

// remove drops an object, but not one that has taken its place.
func (m *memory) remove(o *Object) {
	hash := m.hash(o.key)
	m.write(hash, func() {
		if current, _ := m.cache.Get(hash); current != nil && current.state == o.state {
			m.cache.Del(hash)
		}
	})
}

// makeRoom evicts until the given cost fits, objects that were never hit first.
func (m *memory) makeRoom(cost int64) {
	excess := cost - m.cache.RemainingCost()
	if excess <= 0 {
		return
	}
	// ristretto counts a removal only once it has worked through its queue.
	held := m.index.usage().Bytes
	excess = min(excess, held+cost-m.cache.MaxCost())
	for _, limit := range []struct {
		spareUsed bool
		examine   int64
	}{{true, 1024 + excess/objectOverhead*4}, {false, math.MaxInt64}} {
		var victims []*Object
		m.index.scan(func(chain *link) bool {
			for l := chain; l != nil && excess > 0; l = l.next {
				if !limit.spareUsed || l.object.hits.Load() == 0 && !l.object.isMarker() {
					victims = append(victims, l.object)
					excess -= l.object.cost()
				}
			}
			limit.examine--
			return excess > 0 && limit.examine > 0
		})
		for _, o := range victims {
			m.remove(o)
			if !o.isMarker() {
				m.evictions.Add(o.Asked)
			}
		}
	}
}

func (m *memory) resize(maxMemory int64) {
	m.cache.UpdateMaxCost(maxMemory)
	m.makeRoom(0)
}

func (m *memory) close() {
	for i := range m.stripes {
		stripe := &m.stripes[i]
		stripe.gate.Lock()
		stripe.closed = true
		stripe.gate.Unlock()
	}
	m.cache.Close()
}
