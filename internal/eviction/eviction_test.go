package eviction

import (
	"hash/maphash"
	"math/rand/v2"
	"sync"
	"testing"
)

const (
	kib = 1 << 10
	mib = 1 << 20
)

// cache is a policy with the map that its caller needs.
type cache struct {
	*Policy
	slots  map[int]Slot
	keys   map[Slot]int
	misses int
}

var seed = maphash.MakeSeed()

func newCache(capacity int64) *cache {
	return &cache{Policy: New(capacity), slots: map[int]Slot{}, keys: map[Slot]int{}}
}

func (c *cache) ask(key int, cost int64, wanted bool) {
	if slot := c.slots[key]; slot != 0 {
		c.Hit(slot)
		return
	}
	c.misses++
	slot := c.Add(maphash.Comparable(seed, key), cost, wanted)
	c.slots[key], c.keys[slot] = slot, key
	c.evict(slot)
}

func (c *cache) evict(newcomer Slot) {
	for slot := c.Victim(newcomer); slot != 0; slot = c.Victim(newcomer) {
		c.remove(slot)
		if slot == newcomer {
			newcomer = 0
		}
	}
}

func (c *cache) remove(slot Slot) {
	delete(c.slots, c.keys[slot])
	delete(c.keys, slot)
	c.Remove(slot)
}

// askPages asks for the first n keys, and returns how many were missing.
func (c *cache) askPages(n int) int {
	before := c.misses
	for key := range n {
		c.ask(key, 32*kib, false)
	}
	return c.misses - before
}

// withPopularPages returns a full cache, of which so many pages have proved themselves.
func withPopularPages(capacity int64, pages int) *cache {
	c := newCache(capacity)
	c.askPages(pages)
	c.askPages(pages)
	for key := range int(capacity / kib / 16) {
		c.ask(-1-key, 32*kib, false)
	}
	return c
}

func TestNewObjectGetsATrialAndStaysIfAskedAgain(t *testing.T) {
	c := newCache(32 * mib)
	for range 10 {
		c.askPages(1024)
	}
	const story, other = 5000, 5001
	c.ask(story, 32*kib, false)
	c.ask(other, 32*kib, false)
	c.ask(story, 32*kib, false)
	for key := range 5000 {
		c.ask(-1-key, 32*kib, false)
	}
	if c.slots[story] == 0 || c.slots[other] != 0 {
		t.Errorf("the story that was asked for twice has slot %d, and the other %d", c.slots[story], c.slots[other])
	}
}

func TestRunsOfOtherRequestsLeaveThePages(t *testing.T) {
	const pages = 600
	for name, c := range map[string]struct {
		cost   int64
		asks   int
		wanted bool
	}{
		"a crawler":           {32 * kib, 1, false},
		"downloads":           {4 * mib, 1, false},
		"downloads in ranges": {4 * mib, 8, false},
		"slices":              {mib, 16, true},
	} {
		t.Run(name, func(t *testing.T) {
			full := withPopularPages(32*mib, pages)
			for key := range 3000 {
				for range c.asks {
					full.ask(pages+key, c.cost, c.wanted)
				}
			}
			if lost := full.askPages(pages); lost > 0 {
				t.Errorf("%d of %d pages were lost", lost, pages)
			}
		})
	}
}

func TestObjectTooLargeForATrialGetsInAtItsSecondRequest(t *testing.T) {
	const pages, film = 900, 1000
	c := newCache(32 * mib)
	c.askPages(pages)
	c.askPages(pages)
	c.ask(film, 12*mib, false)
	if lost := c.askPages(pages); lost > 0 {
		t.Errorf("%d pages were lost to one download", lost)
	}
	c.ask(film, 12*mib, false)
	if c.slots[film] == 0 {
		t.Error("its second request has not got it in")
	}
}

func TestSlicesThatAreBeingReadAreFetchedOnce(t *testing.T) {
	const readers, slices, requestsASlice = 4, 12, 16
	for _, c := range []*cache{newCache(16 * mib), withPopularPages(16*mib, 400)} {
		c.misses = 0
		for request := range slices * requestsASlice {
			for reader := range readers {
				c.ask(1000+reader*slices+request/requestsASlice, mib, true)
			}
		}
		// Where slices are all that there is, one may go early.
		if c.misses > readers*slices+1 {
			t.Errorf("%d slices took %d fetches", readers*slices, c.misses)
		}
	}
}

func TestLargeObjectThatIsAskedForAgainAndAgainStays(t *testing.T) {
	c := withPopularPages(32*mib, 600)
	c.misses = 0
	const film, rounds = 1000, 5000
	for i := range rounds {
		c.ask(film, 4*mib, false)
		c.ask(2000+i, 32*kib, false)
	}
	if fetches := c.misses - rounds; fetches > 2 {
		t.Errorf("it was fetched %d times", fetches)
	}
}

func TestCostStaysTrueAndWithinTheCapacity(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	c, costs := newCache(mib), map[int]int64{}
	for step := range 50_000 {
		key, cost := random.IntN(300), int64(1)<<random.IntN(22)
		switch slot := c.slots[key]; {
		case step%1000 == 0:
			c.SetCapacity(mib << random.IntN(3))
			c.evict(0)
		case slot == 0:
			costs[key] = cost
			c.ask(key, cost, random.IntN(4) == 0)
			if kept := c.slots[key] != 0; kept && cost > c.Capacity() || !kept && cost <= c.Capacity()/trialShare {
				t.Fatalf("step %d: an object of %d was kept: %t", step, cost, kept)
			}
		case step%5 == 0:
			c.remove(slot)
		case step%7 == 0:
			costs[key] = cost
			c.SetCost(slot, cost)
			c.evict(slot)
		default:
			c.Hit(slot)
		}
		var sum int64
		for key := range c.slots {
			sum += costs[key]
		}
		if sum != c.Cost() || sum > c.Capacity() {
			t.Fatalf("step %d: the objects cost %d, the policy counts %d, and has room for %d", step, sum, c.Cost(), c.Capacity())
		}
	}
}

func TestHitsNeedNoLockWhileTheSlabGrows(t *testing.T) {
	p := New(1 << 30)
	first := p.Add(1, 1, false)
	var hits sync.WaitGroup
	hits.Go(func() {
		for range 10 * chunkSize {
			p.Hit(first)
		}
	})
	for hash := range uint64(10 * chunkSize) {
		p.Add(2+hash, 1, false)
	}
	hits.Wait()
	p.SetCapacity(100)
	if victim := p.Victim(0); victim == first {
		t.Error("the object that was hit leaves first")
	}
}
