package store

import (
	"slices"
	"sync/atomic"

	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/store/record"
)

// Watcher is told, with no lock held, when an invalidation reaches its ticket.
type Watcher interface{ Invalidated() }

// Ticket is the right to store one response under a key, with its slices. It lasts until Abort, which must follow Commit too.
type Ticket struct {
	store    *Store
	key      string
	locators []string
	old      *Object
	watcher  Watcher
	order    *writeOrder
	number   uint64 // of its beginning, among all tickets
	epoch    uint64 // the invalidations before it began

	invalidatedAt atomic.Uint64 // the epoch of the first invalidation that applies

	// Guarded by the index.
	groups      []string
	feed        string
	groupsKnown bool
	events      []invalidation // for its URL while its feed is not known: the first of each feed
}

// invalidation is a selector with its epoch.
type invalidation struct {
	*purge.Selector
	epoch uint64
}

// Old returns the copy being renewed. It is nil if that was purged before Begin, so a 304 cannot bring it back.
func (t *Ticket) Old() *Object { return t.old }

// Valid reports whether no invalidation has reached the ticket.
func (t *Ticket) Valid() bool { return t.invalidatedAt.Load() == 0 }

// InvalidatedAsOf reports whether one of the invalidations up to an epoch has reached the ticket.
func (t *Ticket) InvalidatedAsOf(epoch uint64) bool {
	at := t.invalidatedAt.Load()
	return at != 0 && at <= epoch
}

// NewObject returns an object for one variant of the ticket's key. Its header is names and values in turn.
func (t *Ticket) NewObject(variant string, groups, vary, header []string) *Object {
	return newObject(t.key+variant, Names{t.locators, groups, vary}, header)
}

// Variant returns the name of the variant that an object is of the ticket's key.
func (t *Ticket) Variant(o *Object) string { return o.key[len(t.key):] }

// Import is NewObject for another node's record, whose key is the name of its variant.
func (t *Ticket) Import(r record.Record) *Object {
	r.Key, r.Locators, r.Feed = t.key+r.Key, t.locators, ""
	o := FromRecord(&r)
	o.Tier = rules.FromFleet
	return o
}

// SetGroups settles the invalidations that came while the ticket's groups were not known.
func (t *Ticket) SetGroups(groups []string, feed string) {
	if t.store.index.setGroups(t, groups, feed) {
		t.watcher.Invalidated()
	}
}

// consider reports whether an invalidation newly applies to the ticket. The caller holds the index's lock.
func (t *Ticket) consider(i invalidation) bool {
	switch {
	case !t.Valid():
	case i.CoversFeed(t.feed) && i.Matches(t.locators, t.groups):
		t.invalidatedAt.Store(i.epoch)
		return true
	case !t.groupsKnown && i.Feed != "" && i.MatchesURL(t.locators):
		if !slices.ContainsFunc(t.events, func(first invalidation) bool { return first.Feed == i.Feed }) {
			t.events = append(t.events, i)
		}
	}
	return false
}

// SetBody gives an object its body. It must then be committed.
func (t *Ticket) SetBody(o *Object, body []byte) {
	o.content, o.Size = t.store.large.content(body, true), int64(len(body))
}

// Commit stores an object in every tier, unless it is invalidated or a later ticket has stored its variant.
// A popular object is one that several clients want already. Commit reports whether any tier took it.
func (t *Ticket) Commit(o *Object, popular bool) bool {
	s, variant := t.store, t.Variant(o)
	// A slice's key names its version, so no slice is older than another.
	isSlice := o.IsPart() && o.Size > 0
	if !isSlice {
		t.order.stores(t.number, variant)
	}
	// Each tier asks under its own lock, so that nothing comes between the answer and the write.
	valid := func() bool { return t.Valid() && (isSlice || !t.order.outdated(t.number, variant)) }
	terms := admission{valid: valid, wanted: popular || o.IsPart()}
	if len(o.Vary) > 0 {
		terms.marks = t.key
	}
	defer s.large.spool()
	defer o.content.endDraft()
	onDisk := !o.ForHead && t.putOnDisk(o, valid) && (terms.marks == "" || t.putOnDisk(newMarker(t.key, o), valid))
	if o.OnlyOnDisk() && !onDisk {
		return false
	}
	// A renewed body may have been evicted and spooled since the ticket began.
	held := o.heldContent()
	if !held.keep() {
		return onDisk
	}
	defer held.countStored(-1)
	return s.memory.admit(o, terms) || onDisk
}

// putOnDisk reports whether the tier took the object. It may set the object's file, so it comes before memory.
func (t *Ticket) putOnDisk(o *Object, valid func() bool) bool {
	tier := t.store.disk.Load()
	if tier == nil {
		return false
	}
	r, body := o.Record(), o.content.bytes()
	r.Size, r.Trailer = o.Size, flatten(o.Trailer)
	if o.Size > 0 && (o.file == nil || !o.file.Describe(tier, r)) {
		if body == nil && o.packed() != nil {
			body, _ = o.ReadAll()
		}
		if body == nil {
			return false
		}
		o.file = tier.NewBody(body)
		o.file.Describe(tier, r)
	}
	return tier.Put(r, body, valid)
}

// Abort ends the ticket. What it has committed stays.
func (t *Ticket) Abort() {
	t.store.index.removeTicket(t)
	if t.old != nil {
		t.old.Release()
	}
}
