// Package store keeps responses by key, in memory and on disk. It knows nothing of requests in flight.
//
//   - An Object never changes once stored. A revalidation stores a new one that shares the body.
//   - Without a disk tier, Lookup takes no lock that a write or an invalidation holds.
//   - A write takes a Ticket before the origin is asked, so an invalidation finds either the ticket or its object.
//   - Commit alone decides that an object is neither invalidated nor older than the one stored.
//   - Every large body has an owner with a budget: the store, or the clients that still read it.
//   - A key whose responses have Vary holds a marker, which names the fields that choose among its variants.
//
// Locks nest in the order index, then write order or large bodies. The disk tier's lock comes before
// the write order.
package store

import (
	"encoding/binary"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/corral/corral/internal/heap"
	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/report"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/store/disk"
	"github.com/corral/corral/internal/store/memfile"
)

const (
	// touchInterval is how often the disk tier hears that an object is still in use.
	touchInterval = time.Second
	// copiesShare is the part of the memory limit that the copies of popular bodies may take beside it.
	copiesShare = 16
)

// Key names an object: parts that each carry their length, and after them the name of a variant, if any.
type Key []byte

// Append adds a part.
func (k Key) Append(part string) Key {
	return append(binary.AppendUvarint(k, uint64(len(part))), part...)
}

// Rest returns the key without its first part.
func (k Key) Rest() Key {
	length, prefix := binary.Uvarint(k)
	return k[prefix+int(length):]
}

// Limits bound what a store holds, in bytes.
type Limits struct {
	Memory     int64
	ObjectSize int64 // of a body in memory
	FileSize   int64 // of a body on disk
	Sending    int64 // large bodies that clients keep alive
	Moving     int64 // bodies being copied into memory
	Queued     int64 // responses that wait for a lower tier

	// Spool writes an evicted body to a file. If it returns nil, the body's readers fail.
	Spool func(body []byte) SpoolFile
}

// Store is the memory tier, with the disk tier beneath it if there is one.
type Store struct {
	// Copies are for the kernel to send popular bodies from.
	Copies memfile.FileCache

	limits atomic.Pointer[Limits]
	memory *memory
	index  *index
	disk   atomic.Pointer[disk.Store]
	large  largeBodies
	moving moving
	pacer  atomic.Pointer[heap.Pacer]

	invalidations atomic.Int64 // in progress
}

// New returns an empty store.
func New(limits Limits) (*Store, error) {
	s := &Store{index: newIndex()}
	s.large.limits, s.large.evicted = &s.limits, map[*largeBody]struct{}{}
	s.moving.shares = semaphore.NewWeighted(movingShares)
	var err error
	if s.memory, err = newMemory(limits.Memory, s.index); err != nil {
		return nil, err
	}
	s.Configure(limits)
	return s, nil
}

// Configure changes the limits, and keeps as much as fits them.
func (s *Store) Configure(limits Limits) {
	s.limits.Store(&limits)
	s.memory.resize(limits.Memory)
	s.Copies.Resize(limits.Memory / copiesShare)
	s.SetDisk(s.disk.Load())
}

// SetPacer has large allocations make room on the heap first.
func (s *Store) SetPacer(pacer *heap.Pacer) { s.pacer.Store(pacer) }

// SetDisk puts a tier below memory, or with nil takes it away.
func (s *Store) SetDisk(tier *disk.Store) {
	s.disk.Store(tier)
	if tier != nil {
		tier.SetStagingLimit(s.limits.Load().Queued)
	}
}

// Close frees the memory tier, which from then on holds nothing.
func (s *Store) Close() {
	s.memory.close()
	s.Copies.Resize(0)
	s.pacer.Load().Stop()
}

// Limits returns the limits in force.
func (s *Store) Limits() *Limits { return s.limits.Load() }

// LargestBody returns the size of the largest body that some tier takes.
func (s *Store) LargestBody() int64 {
	limits := s.limits.Load()
	if tier := s.disk.Load(); tier != nil {
		return max(limits.ObjectSize, min(tier.Largest(), limits.FileSize))
	}
	return limits.ObjectSize
}

// Lookup returns the object under a key, or nil. If the key's responses vary, it returns the fields too, and
// has withVariant add to the key the name of the variant that they select.
func (s *Store) Lookup(key Key, now time.Time, withVariant func(key Key, vary []string) Key) (o *Object, vary []string) {
	o = s.Find(key, now)
	if o != nil && o.isMarker() {
		s.memory.noteHit(o)
		return s.Find(withVariant(key, o.Vary), now), o.Vary
	}
	return o, nil
}

// Find returns what is under exactly this key, or nil.
func (s *Store) Find(key Key, now time.Time) *Object {
	o, tier := s.memory.get(key), s.disk.Load()
	if tier == nil {
		return o
	}
	if o == nil {
		o = s.load(tier, key)
		if o == nil {
			return nil
		}
	}
	if now := now.UnixNano(); now-o.touchedAt.Load() > int64(touchInterval) {
		o.touchedAt.Store(now)
		tier.Touch(o.key)
	}
	return o
}

// load brings an object's head into memory, where it lives like any other. It stays out if an invalidation
// may have passed memory and not yet the disk.
func (s *Store) load(tier *disk.Store, key Key) *Object {
	epoch := s.Epoch()
	quiet := s.invalidations.Load() == 0
	r, bytes := tier.Get(string(key))
	if r == nil {
		return nil
	}
	loaded := func() *Object {
		o := FromRecord(r)
		o.Tier = rules.FromDisk
		o.content, o.file = s.large.content(bytes, false), tier.BodyOf(r)
		return o
	}
	offered := loaded()
	s.memory.admit(offered, admission{ifAbsent: true, valid: func() bool { return quiet && s.Epoch() == epoch }})
	s.large.spool()
	// Clients that load it side by side share one object, and so one check of its file.
	if first := s.memory.get(key); first != nil {
		return first
	}
	return loaded() // the one that memory turned away has lost its body
}

// Begin must come before the origin is asked. The old object is the copy being renewed, or nil.
func (s *Store) Begin(key Key, locators []string, old *Object, watcher Watcher) *Ticket {
	t := &Ticket{store: s, key: string(key), locators: locators, old: old, watcher: watcher}
	s.index.addTicket(t)
	t.old = s.HoldCurrent(t.old)
	return t
}

// Current returns an object as memory now holds it, with any copies added since, or nil if it is gone.
func (s *Store) Current(o *Object) *Object { return s.memory.current(o) }

// Full reports whether memory is so near its limit that a smaller object makes room for another.
func (s *Store) Full() bool { return s.memory.bytes.Load() > s.limits.Load().Memory/4*3 }

// NoteHit counts a use of an object towards its staying in memory.
func (s *Store) NoteHit(o *Object) { s.memory.noteHit(o) }

// Drop removes an object from every tier, but not one that has taken its place.
func (s *Store) Drop(o *Object) {
	if tier := s.disk.Load(); tier != nil {
		tier.Drop(o.key, o.Asked)
	}
	o.purged.Store(true)
	s.memory.remove(o)
}

// Epoch counts the invalidations that have begun.
func (s *Store) Epoch() uint64 { return s.index.epoch.Load() }

// Invalidate applies a selector to every object and ticket. It returns how many stored responses it reached.
func (s *Store) Invalidate(selector *purge.Selector) int {
	s.invalidations.Add(1)
	defer s.invalidations.Add(-1)
	now := time.Now()
	for _, t := range s.index.invalidateTickets(selector) {
		t.watcher.Invalidated()
	}
	reached := s.index.invalidateObjects(selector, now)
	onDisk, tier := map[disk.ID]bool{}, s.disk.Load()
	if tier != nil {
		tier.Invalidate(selector, now, func(id disk.ID) { onDisk[id] = true })
	}
	count := len(onDisk)
	for _, o := range reached {
		if !selector.Soft {
			s.memory.remove(o)
		}
		if !o.isMarker() && (tier == nil || !onDisk[disk.IDOf(o.key)]) {
			count++
		}
	}
	return count
}

// UsesFeed reports whether an object in memory, or on its way there, belongs to the feed.
func (s *Store) UsesFeed(feed string) bool { return s.index.usesFeed(feed) }

// Held returns the store's part of the account of memory.
func (s *Store) Held() report.Held {
	held := report.Held{
		Stored: s.memory.bytes.Load(), Moving: s.moving.bytes.Load(), Sending: s.large.sending.Load(),
		Copies: s.Copies.Bytes(), Tables: s.memory.tableBytes(),
	}
	if tier := s.disk.Load(); tier != nil {
		held.Moving += tier.StagedBytes()
	}
	return held
}

// Usage is what a store holds.
type Usage struct {
	Objects, Bytes, Evictions int64    // in memory
	EvictionAge               *float64 // in seconds; nil unless it has evicted lately
	Groups, Tickets           int
	Disk                      *report.Disk
}

// Usage returns the sizes and counters as they are now.
func (s *Store) Usage() Usage {
	u := s.memory.usage()
	u.Evictions, u.EvictionAge = s.memory.evictions.Read()
	if tier := s.disk.Load(); tier != nil {
		u.Disk = tier.Stats()
	}
	return u
}
