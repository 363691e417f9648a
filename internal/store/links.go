package store

import (
	"hash/maphash"

	"github.com/corral/corral/internal/eviction"
)

var chainSeed = maphash.MakeSeed()

// chains finds objects by a name, such as a URL or a group. It holds one doubly linked list for each name's hash, so
// that removal costs the same at any length. It has no pointers, which were a third of the garbage collector's work.
type chains struct {
	first map[uint64]linkID
	links []link // the first is unused
	free  linkID // the first of a list through sibling
}

// linkID is an index into links, or 0 for none.
type linkID uint32

type link struct {
	name       uint64
	object     eviction.Slot
	prev, next linkID
	sibling    linkID // the same object's next
}

func newChains() chains { return chains{first: map[uint64]linkID{}, links: make([]link, 1)} }

// add enters an object under its names, and returns what remove needs.
func (c *chains) add(object eviction.Slot, names []string) (siblings linkID) {
	for _, name := range names {
		id := c.free
		if id != 0 {
			c.free = c.links[id].sibling
		} else {
			id = linkID(len(c.links))
			c.links = append(c.links, link{})
		}
		hash := maphash.String(chainSeed, name)
		next := c.first[hash]
		c.links[id] = link{name: hash, object: object, next: next, sibling: siblings}
		c.links[next].prev = id
		c.first[hash] = id
		siblings = id
	}
	return siblings
}

func (c *chains) remove(siblings linkID) {
	for id := siblings; id != 0; {
		l := c.links[id]
		c.links[l.next].prev = l.prev
		switch {
		case l.prev != 0:
			c.links[l.prev].next = l.next
		case l.next != 0:
			c.first[l.name] = l.next
		default:
			delete(c.first, l.name)
		}
		c.links[id].sibling = c.free
		c.free = id
		id = l.sibling
	}
}

// each visits the objects under a name, and those under any other name with its hash.
func (c *chains) each(name string, visit func(eviction.Slot)) {
	for id := c.first[maphash.String(chainSeed, name)]; id != 0; id = c.links[id].next {
		visit(c.links[id].object)
	}
}
