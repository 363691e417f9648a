package store

import (
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/corral/corral/internal/eviction"
	"github.com/corral/corral/internal/purge"
)

// scanBatch is how many objects a long job takes in hand before it lets others have the index's lock.
const scanBatch = 512

// index finds objects and tickets by URL and by group. Hits never touch it.
type index struct {
	epoch atomic.Uint64 // counts invalidations; changes under mu

	mu       sync.Mutex   // guards all below and each ticket's group state, and orders all changes to memory
	entries  []indexEntry // by slot
	byURL    chains       // by locator, and by queryStart
	byGroup  chains
	byFeed   map[string]int64 // counts
	objects  int64            // without markers
	tickets  map[*Ticket]struct{}
	orders   map[string]*writeOrder // by key, while it has tickets
	groupLog groupLog
	begun    uint64
}

type indexEntry struct {
	object       *Object // nil while the slot is free
	urls, groups linkID
}

func newIndex() *index {
	return &index{
		byURL: newChains(), byGroup: newChains(), byFeed: map[string]int64{},
		tickets: map[*Ticket]struct{}{}, orders: map[string]*writeOrder{},
	}
}

// add, swap and remove need the lock.
func (x *index) add(slot eviction.Slot, o *Object) {
	for int(slot) >= len(x.entries) {
		x.entries = append(x.entries, indexEntry{})
	}
	urls := append(make([]string, 0, 8), o.Locators...)
	for _, locator := range o.Locators {
		if start := queryStart(locator); start != "" && !slices.Contains(urls, start) {
			urls = append(urls, start)
		}
	}
	x.entries[slot] = indexEntry{o, x.byURL.add(slot, urls), x.byGroup.add(slot, o.Groups)}
	x.count(o, 1)
}

// queryStart returns a locator or a prefix up to and with its first question mark, or "" if it has none.
// The index finds all the queries of one path under that name.
func queryStart(locator string) string { return locator[:strings.IndexByte(locator, '?')+1] }

// swap puts an object in the place of another. They may share a body, so the new one counts first.
func (x *index) swap(slot eviction.Slot, o *Object) {
	old := x.entries[slot]
	x.add(slot, o)
	x.unlink(old)
}

func (x *index) remove(slot eviction.Slot) {
	x.unlink(x.entries[slot])
	x.entries[slot] = indexEntry{}
}

func (x *index) unlink(e indexEntry) {
	x.byURL.remove(e.urls)
	x.byGroup.remove(e.groups)
	x.count(e.object, -1)
}

func (x *index) count(o *Object, sign int64) {
	o.content.countStored(int(sign))
	for _, coded := range o.coded {
		coded.content.countStored(int(sign))
	}
	if !o.isMarker() {
		x.objects += sign
	}
	if o.Feed != "" {
		x.byFeed[o.Feed] += sign
		if x.byFeed[o.Feed] == 0 {
			delete(x.byFeed, o.Feed)
		}
	}
}

// scan visits every object under the lock, and lets writes in between batches.
func (x *index) scan(visit func(*Object)) {
	x.mu.Lock()
	defer x.mu.Unlock()
	for slot := 0; slot < len(x.entries); slot++ {
		if o := x.entries[slot].object; o != nil {
			visit(o)
		}
		if slot%scanBatch == scanBatch-1 {
			x.mu.Unlock()
			x.mu.Lock()
		}
	}
}

// eachInGroup visits the objects of a group under the lock.
func (x *index) eachInGroup(group string, visit func(*Object)) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.byGroup.each(group, func(slot eviction.Slot) {
		o := x.entries[slot].object
		if _, member := slices.BinarySearch(o.Groups, group); member {
			visit(o)
		}
	})
}

// eachAtURL visits, under the lock, the objects at a selector's URLs and prefixes. One may come twice.
func (x *index) eachAtURL(s *purge.Selector, visit func(*Object)) {
	for _, url := range s.URLs {
		x.eachUnder(url, func(locator string) bool { return locator == url }, visit)
	}
	if !s.Scans() {
		return
	}
	s = s.Sorted()
	selected := func(locator string) bool { return s.MatchesPrefix(locator) && s.Filter.MayPassURL(locator) }
	if s.All || slices.ContainsFunc(s.Prefixes, func(prefix string) bool { return queryStart(prefix) == "" }) {
		x.scan(func(o *Object) {
			if slices.ContainsFunc(o.Locators, selected) {
				visit(o)
			}
		})
		return
	}
	for _, prefix := range s.Prefixes {
		x.eachUnder(queryStart(prefix), selected, visit)
	}
}

// eachUnder visits, under the lock, the objects with a name in byURL that have a selected locator.
func (x *index) eachUnder(name string, selected func(locator string) bool, visit func(*Object)) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.byURL.each(name, func(slot eviction.Slot) {
		if o := x.entries[slot].object; slices.ContainsFunc(o.Locators, selected) {
			visit(o)
		}
	})
}

func (x *index) usesFeed(feed string) bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.byFeed[feed] > 0 {
		return true
	}
	for t := range x.tickets {
		if t.feed == feed {
			return true
		}
	}
	return false
}
