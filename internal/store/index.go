package store

import (
	"hash/maphash"
	"sync"
	"sync/atomic"

	"github.com/corral/corral/internal/purge"
)

// index finds objects and tickets by URL and by group. Hits never touch it.
type index struct {
	epoch atomic.Uint64 // counts invalidations; changes under mu

	mu       sync.Mutex // guards all below, each object's links and each ticket's group state
	byURL    chains
	byGroup  chains
	byFeed   map[string]int64 // counts
	tickets  map[*Ticket]struct{}
	orders   map[string]*writeOrder // by key, while it has tickets
	groupLog groupLog
	begun    uint64
	objects  int64 // without markers
	bytes    int64
	offered  int64 // the part of bytes that ristretto has yet to admit, and whose makers still account for it
}

// chains holds one doubly linked list of objects a name, so that removal costs the same at any length. It goes by
// the name's hash: following a pointer to each name was a third of the garbage collector's work on a full store.
type chains map[uint64]*link

var chainSeed = maphash.MakeSeed()

func chainOf(name string) uint64 { return maphash.String(chainSeed, name) }

type link struct {
	name       string
	object     *Object
	prev, next *link
}

func (c chains) add(l *link) {
	chain := chainOf(l.name)
	l.next = c[chain]
	if l.next != nil {
		l.next.prev = l
	}
	c[chain] = l
}

// remove leaves no pointer to the link's object or from it.
func (c chains) remove(l *link) {
	if l.next != nil {
		l.next.prev = l.prev
	}
	switch {
	case l.prev != nil:
		l.prev.next = l.next
	case l.next != nil:
		c[chainOf(l.name)] = l.next
	default:
		delete(c, chainOf(l.name))
	}
	*l = link{}
}

func newIndex() *index {
	return &index{byURL: chains{}, byGroup: chains{}, byFeed: map[string]int64{}, tickets: map[*Ticket]struct{}{}, orders: map[string]*writeOrder{}}
}

// add indexes an object, unless it has been invalidated.
func (x *index) add(o *Object, valid func() bool) bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	if !valid() || o.purged.Load() {
		return false
	}
	x.addLocked(o)
	return true
}

// addAmended indexes a changed copy of an object. It returns nil if the object has gone.
func (x *index) addAmended(o *Object, change func(next *Object)) *Object {
	x.mu.Lock()
	defer x.mu.Unlock()
	if o.links == nil || o.purged.Load() {
		return nil
	}
	next := *o
	change(&next)
	x.addLocked(&next)
	return &next
}

func (x *index) addLocked(o *Object) {
	o.soleLink, o.links = [1]link{}, o.soleLink[:0]
	if count := len(o.Locators) + len(o.Groups); count > 1 {
		o.links = make([]link, 0, count)
	}
	for _, names := range [...][]string{o.Locators, o.Groups} {
		for _, name := range names {
			o.links = append(o.links, link{name: name, object: o})
		}
	}
	x.eachLink(o, chains.add)
	x.count(o, 1)
	o.onOffer = true
	x.offered += o.cost()
}

// remove reports whether the object was indexed.
func (x *index) remove(o *Object) bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	if o.links == nil {
		return false
	}
	x.eachLink(o, chains.remove)
	o.links = nil
	x.endOffer(o)
	x.count(o, -1)
	return true
}

func (x *index) eachLink(o *Object, do func(chains, *link)) {
	for i := range o.links {
		if i < len(o.Locators) {
			do(x.byURL, &o.links[i])
		} else {
			do(x.byGroup, &o.links[i])
		}
	}
}

func (x *index) count(o *Object, sign int64) {
	x.bytes += sign * o.cost()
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

// admitted is called once ristretto has judged an object, and reports whether that is still indexed.
func (x *index) admitted(o *Object) bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.endOffer(o)
	return o.links != nil
}

func (x *index) endOffer(o *Object) {
	if o.onOffer {
		o.onOffer = false
		x.offered -= o.cost()
	}
}

func (x *index) usage() Usage {
	x.mu.Lock()
	defer x.mu.Unlock()
	return Usage{Objects: x.objects, Bytes: x.bytes - x.offered, Groups: len(x.byGroup), Tickets: len(x.tickets)}
}

func (x *index) groupLogBytes() int64 {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.groupLog.bytes()
}

// scan visits the URLs in random order until visit returns false. It calls visit under the lock, and
// lets writes in between batches.
func (x *index) scan(visit func(chain *link) bool) {
	const batch = 512
	x.mu.Lock()
	defer x.mu.Unlock()
	visited := 0
	for _, chain := range x.byURL {
		if !visit(chain) {
			return
		}
		visited++
		if visited%batch == 0 {
			x.mu.Unlock()
			x.mu.Lock()
		}
	}
}

// eachIn visits, under the lock, the objects of one URL or group.
func (x *index) eachIn(c chains, name string, visit func(*Object)) {
	x.mu.Lock()
	defer x.mu.Unlock()
	for l := c[chainOf(name)]; l != nil; l = l.next {
		if l.name == name {
			visit(l.object)
		}
	}
}

// eachAtURL visits, under the lock, the objects at a selector's URLs and prefixes. One may come twice.
func (x *index) eachAtURL(s *purge.Selector, visit func(*Object)) {
	for _, locator := range s.URLs {
		x.eachIn(x.byURL, locator, visit)
	}
	if !s.Scans() {
		return
	}
	x.scan(func(chain *link) bool {
		for l := chain; l != nil; l = l.next {
			if s.MatchesPrefix(l.name) && s.Filter.MayPassURL(l.name) {
				visit(l.object)
			}
		}
		return true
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
