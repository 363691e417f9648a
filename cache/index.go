package cache

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
)

// index finds entries and fills by URL and by group. Hits never touch it.
type index struct {
	epoch atomic.Uint64 // counts invalidations; changes under mu

	mu      sync.Mutex // guards all below, each entry's links and each fill's group state
	byURL   chains
	byGroup chains
	byFeed  map[string]int64 // counts
	fills   map[*fill]struct{}
	orders  map[string]*fillOrder // by key, while it has fills
	begun   uint64
	entries int64 // without markers
	bytes   int64
}

// chains holds one doubly linked list of entries a name, so that removal costs the same at any length.
type chains map[string]*link

type link struct {
	name       string
	entry      *entry
	prev, next *link
}

func (c chains) add(l *link) {
	if l.next = c[l.name]; l.next != nil {
		l.next.prev = l
	}
	c[l.name] = l
}

// remove leaves no pointer to the link's entry or from it, in a map key either.
func (c chains) remove(l *link) {
	if l.next != nil {
		l.next.prev = l.prev
	}
	switch {
	case l.prev != nil:
		l.prev.next = l.next
	case l.next != nil:
		c[l.next.name] = l.next
	default:
		delete(c, l.name)
	}
	*l = link{}
}

func (l *link) appendChain(entries []*entry) []*entry {
	for ; l != nil; l = l.next {
		entries = append(entries, l.entry)
	}
	return entries
}

func newIndex() *index {
	return &index{byURL: chains{}, byGroup: chains{}, byFeed: map[string]int64{}, fills: map[*fill]struct{}{}, orders: map[string]*fillOrder{}}
}

// add indexes an entry, unless it has been invalidated.
func (x *index) add(e *entry, valid func() bool) bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	if !valid() || e.purged.Load() {
		return false
	}
	x.addLocked(e)
	return true
}

// addAmended indexes a changed copy of an entry. It returns nil if the entry has gone.
func (x *index) addAmended(e *entry, change func(next *entry)) *entry {
	x.mu.Lock()
	defer x.mu.Unlock()
	if e.links == nil || e.purged.Load() {
		return nil
	}
	next := *e
	change(&next)
	x.addLocked(&next)
	return &next
}

func (x *index) addLocked(e *entry) {
	e.soleLink, e.links = [1]link{}, e.soleLink[:0]
	if count := len(e.locators) + len(e.groups); count > 1 {
		e.links = make([]link, 0, count)
	}
	for _, names := range [...][]string{e.locators, e.groups} {
		for _, name := range names {
			e.links = append(e.links, link{name: name, entry: e})
		}
	}
	x.eachLink(e, chains.add)
	x.count(e, 1)
}

// remove reports whether the entry was indexed.
func (x *index) remove(e *entry) bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	if e.links == nil {
		return false
	}
	x.eachLink(e, chains.remove)
	e.links = nil
	x.count(e, -1)
	return true
}

func (x *index) eachLink(e *entry, do func(chains, *link)) {
	for i := range e.links {
		if i < len(e.locators) {
			do(x.byURL, &e.links[i])
		} else {
			do(x.byGroup, &e.links[i])
		}
	}
}

func (x *index) count(e *entry, sign int64) {
	x.bytes += sign * e.cost()
	if !e.isMarker() {
		x.entries += sign
	}
	if e.feed != "" {
		if x.byFeed[e.feed] += sign; x.byFeed[e.feed] == 0 {
			delete(x.byFeed, e.feed)
		}
	}
}

func (x *index) holds(e *entry) bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	return e.links != nil
}

func (x *index) size() (entries, bytes int64, groups int) {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.entries, x.bytes, len(x.byGroup)
}

// scan visits the URLs in random order until visit returns false. It calls visit under the lock, and
// lets fetches in between batches.
func (x *index) scan(visit func(locator string, chain *link) bool) {
	const batch = 512
	x.mu.Lock()
	defer x.mu.Unlock()
	visited := 0
	for locator, chain := range x.byURL {
		if !visit(locator, chain) {
			return
		}
		if visited++; visited%batch == 0 {
			x.mu.Unlock()
			x.mu.Lock()
		}
	}
}

func (x *index) addFill(f *fill) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.fills[f] = struct{}{}
	if f.order = x.orders[f.key]; f.order == nil {
		f.order = new(fillOrder)
		x.orders[f.key] = f.order
	}
	x.begun++
	f.order.active, f.number = f.order.active+1, x.begun
	// A copy purged since it was looked up must not come back through a 304.
	if f.old != nil && f.old.purged.Load() {
		f.old = nil
	}
}

func (x *index) removeFill(f *fill) {
	x.mu.Lock()
	defer x.mu.Unlock()
	delete(x.fills, f)
	if f.order.active--; f.order.active == 0 {
		delete(x.orders, f.key)
	}
}

func (x *index) activeFills() []*fill {
	x.mu.Lock()
	defer x.mu.Unlock()
	return slices.Collect(maps.Keys(x.fills))
}
