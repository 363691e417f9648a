package store

import (
	"hash/maphash"
	"math"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/dgraph-io/ristretto/v2"

	"github.com/corral/corral/internal/eviction"
	"github.com/corral/corral/internal/store/evictions"
)

const (
	gates = 64
	// maxVariants bounds the variants of one key. A further one replaces the oldest.
	maxVariants = 64
	// lookupBatch is how many look-ups ristretto gathers for counts that nothing reads.
	lookupBatch = 1024
)

// reserved holds a key in ristretto until its object is put there. ristretto adds a key in the background, but
// replaces and deletes at once. So only reserving needs a wait, and all else happens under the index's lock.
var reserved = &Object{state: new(state)}

// memory keeps objects in ristretto, which has no limit and so evicts nothing. The policy chooses what leaves.
// Whenever the index's lock is free, those two and the index hold the same objects.
type memory struct {
	cache     *ristretto.Cache[uint64, *Object]
	index     *index
	seed      maphash.Seed
	evictions evictions.Counter
	bytes     atomic.Int64 // the policy's cost, for those without the lock
	gates     [gates]gate

	// Guarded by the index.
	policy *eviction.Policy
	closed bool
}

// gate keeps calls from running beside ristretto's Close, which would panic.
type gate struct {
	sync.RWMutex
	closed bool
	_      [64]byte // keeps neighbours off this cache line
}

func newMemory(maxMemory int64, index *index) (*memory, error) {
	m := &memory{index: index, seed: maphash.MakeSeed(), policy: eviction.New(maxMemory)}
	var err error
	m.cache, err = ristretto.NewCache(&ristretto.Config[uint64, *Object]{
		NumCounters: 1 << 12, MaxCost: math.MaxInt64, BufferItems: lookupBatch, IgnoreInternalCost: true,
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
	gate := &m.gates[hash%gates]
	gate.RLock()
	defer gate.RUnlock()
	if gate.closed {
		return nil
	}
	o, _ := m.cache.Get(hash)
	return o
}

func (m *memory) noteHit(o *Object) { m.policy.Hit(eviction.Slot(o.slot.Load())) }

// stored returns the object that has a hash, or nil. It needs the lock.
func (m *memory) stored(hash uint64) *Object {
	if m.closed {
		return nil
	}
	if o, _ := m.cache.Get(hash); o != reserved {
		return o
	}
	return nil
}

// admission is the terms on which an object is offered to memory.
type admission struct {
	valid    func() bool // asked under the index's lock
	wanted   bool        // it is known that it will be asked for again
	ifAbsent bool        // it may be older than what is there
	marks    string      // the key whose marker is to lead to it, if it is a variant
}

// admit reports whether hits now find the object.
func (m *memory) admit(o *Object, terms admission) bool {
	// A reservation is lost if the key is removed meanwhile, or if ristretto's queue is full.
	const tries = 4
	for try := 1; ; try++ {
		stored, settled := m.tryToAdmit(o, &terms, try == tries)
		if settled {
			return stored
		}
		gate := &m.gates[0]
		gate.RLock()
		if !gate.closed {
			m.cache.Wait()
		}
		gate.RUnlock()
	}
}

// tryToAdmit is not settled if it has had to reserve a key.
func (m *memory) tryToAdmit(o *Object, terms *admission, lastTry bool) (stored, settled bool) {
	hashes := make([]uint64, 1, 2)
	hashes[0] = m.hash(o.key)
	if terms.marks != "" {
		hashes = append(hashes, m.hash(terms.marks))
	}
	cost := o.cost()
	m.index.mu.Lock()
	defer m.index.mu.Unlock()
	if m.closed {
		return false, true
	}
	old := m.stored(hashes[0])
	stored = terms.ifAbsent && old != nil
	admissible := !stored && terms.valid() && !o.purged.Load() && cost <= m.policy.Capacity()
	if admissible && !m.reserve(hashes, !lastTry) {
		admissible = false
		if !lastTry {
			return false, false
		}
	}
	if !admissible {
		m.cancelReservations(hashes)
		return stored, true
	}
	slot := m.put(hashes[0], o, cost, terms.wanted)
	if terms.marks != "" {
		m.mark(hashes[1], terms, o, hashes[0])
	}
	m.evict(slot, math.MaxInt)
	return m.index.entries[slot].object == o, true
}

// reserve reports whether ristretto has every key. It may ask for those that it lacks.
func (m *memory) reserve(hashes []uint64, ask bool) bool {
	all := true
	for _, hash := range hashes {
		if _, present := m.cache.Get(hash); !present {
			all = false
			if ask {
				m.cache.Set(hash, reserved, 1)
			}
		}
	}
	return all
}

func (m *memory) cancelReservations(hashes []uint64) {
	for _, hash := range hashes {
		if o, _ := m.cache.Get(hash); o == reserved {
			m.cache.Del(hash)
		}
	}
}

// put stores an object under a key that ristretto has. One that replaces another takes its place in the policy.
func (m *memory) put(hash uint64, o *Object, cost int64, wanted bool) (slot eviction.Slot) {
	if old := m.stored(hash); old != nil {
		slot = eviction.Slot(old.slot.Load())
		m.policy.SetCost(slot, cost)
		m.index.swap(slot, o)
		if old.state != o.state {
			m.policy.Hit(slot)
		}
	} else {
		slot = m.policy.Add(hash, cost, wanted)
		m.index.add(slot, o)
	}
	o.slot.Store(uint32(slot))
	m.cache.Set(hash, o, 1)
	return slot
}

// mark makes sure that a key has a marker which leads to a variant.
func (m *memory) mark(hash uint64, terms *admission, variant *Object, variantHash uint64) {
	marker := m.stored(hash)
	if marker == nil || marker.key != terms.marks || !marker.isMarker() || marker.purged.Load() || !slices.Equal(marker.Vary, variant.Vary) {
		marker = newMarker(terms.marks, variant)
		m.put(hash, marker, marker.cost(), terms.wanted)
	}
	// Codings are too few to need counting.
	if len(marker.Vary) == 1 && marker.Vary[0] == "Accept-Encoding" {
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
		if oldest := m.stored(variants[0]); oldest != nil {
			m.drop(oldest)
		}
		variants = slices.Delete(variants, 0, 1)
	}
	*marker.variants = append(variants, variantHash)
}

// amend replaces a stored object with a changed copy, so that its new cost counts.
func (m *memory) amend(o *Object, change func(next *Object)) {
	hash := m.hash(o.key)
	m.index.mu.Lock()
	defer m.index.mu.Unlock()
	if current := m.stored(hash); current != nil && current.state == o.state && !o.purged.Load() {
		next := *current
		change(&next)
		m.evict(m.put(hash, &next, next.cost(), false), math.MaxInt)
	}
}

// remove drops an object, but not one that has taken its place.
func (m *memory) remove(o *Object) {
	hash := m.hash(o.key)
	m.index.mu.Lock()
	defer m.index.mu.Unlock()
	if current := m.stored(hash); current != nil && current.state == o.state {
		m.drop(current)
	}
}

// drop needs the lock, and an object that is stored.
func (m *memory) drop(o *Object) {
	slot := eviction.Slot(o.slot.Load())
	m.cache.Del(m.hash(o.key))
	m.index.remove(slot)
	m.policy.Remove(slot)
	m.bytes.Store(m.policy.Cost())
}

// evict drops up to so many objects, and reports whether the rest fit. It needs the lock.
func (m *memory) evict(newcomer eviction.Slot, most int) (fit bool) {
	for range most {
		slot := m.policy.Victim(newcomer)
		if slot == 0 {
			m.bytes.Store(m.policy.Cost())
			return true
		}
		if slot == newcomer {
			newcomer = 0
		}
		victim := m.index.entries[slot].object
		m.drop(victim)
		if !victim.isMarker() {
			m.evictions.Add(victim.Asked)
		}
	}
	return false
}

func (m *memory) resize(maxMemory int64) {
	for fit := false; !fit; {
		m.index.mu.Lock()
		m.policy.SetCapacity(maxMemory)
		fit = m.evict(0, scanBatch)
		m.index.mu.Unlock()
	}
}

func (m *memory) usage() Usage {
	x := m.index
	x.mu.Lock()
	defer x.mu.Unlock()
	return Usage{Objects: x.objects, Bytes: m.policy.Cost(), Groups: len(x.byGroup.first), Tickets: len(x.tickets)}
}

func (m *memory) tableBytes() int64 {
	m.index.mu.Lock()
	defer m.index.mu.Unlock()
	return m.policy.GhostBytes() + m.index.groupLog.bytes()
}

func (m *memory) close() {
	m.index.mu.Lock()
	m.closed = true
	for slot, e := range m.index.entries {
		if e.object != nil {
			m.index.remove(eviction.Slot(slot))
			m.policy.Remove(eviction.Slot(slot))
		}
	}
	m.bytes.Store(0)
	m.index.mu.Unlock()
	for i := range m.gates {
		gate := &m.gates[i]
		gate.Lock()
		gate.closed = true
		gate.Unlock()
	}
	m.cache.Close()
}
