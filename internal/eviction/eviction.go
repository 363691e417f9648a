// Package eviction chooses what a full cache keeps. It knows only hashes and costs, so it also runs without a cache.
//
// It is S3-FIFO (Yang and others, SOSP 2023), with additions for objects of very different sizes.
//
//   - Every new object gets a trial, in a queue of a tenth of the capacity. One that is asked for again there moves on
//     to the main queue. One that is not leaves a ghost, and goes straight to the main queue should it come back soon.
//   - In the main queue each hit buys one more round, up to three.
//   - A large object must be asked for in several rounds of the trial, since one download can be many requests.
//     One that is too large for a trial leaves only its ghost.
//   - The trial makes room for a few large objects that are known to be wanted, such as slices that are being read.
//
// Hit takes no lock, and may be called beside anything. The caller orders all other calls.
package eviction

import "sync/atomic"

const (
	// trialShare is the part of the capacity, as its divisor, that objects on trial hold on to.
	trialShare = 10
	// largeShare is the same where they are large, and have been hit or are wanted.
	largeShare = 3
	// wantedLarge is how many large objects that are wanted it holds on to, within that.
	wantedLarge = 8
	// An object is large if it costs this many times the mean of those that have proved themselves.
	largeFactor = 8
	// largeRounds is in how many rounds of the trial a large object must be hit.
	largeRounds = 3
	maxHits     = 3
)

// Policy holds the order of a cache's objects. The garbage collector finds no pointer for an object in it.
type Policy struct {
	capacity    int64
	entries     slab
	trial, main queue
	ghosts      ghosts
}

// Slot is an object's place in a Policy, until it is removed. No object has slot 0.
type Slot uint32

type entry struct {
	hash         uint64
	cost         int64
	older, newer Slot
	hits         atomic.Uint32
	inMain       bool
	wanted       bool
	rounds       uint8 // of the trial, in which it was hit
}

// New returns an empty policy.
func New(capacity int64) *Policy {
	p := new(Policy)
	p.SetCapacity(capacity)
	return p
}

// SetCapacity changes the limit on the sum of costs. Victim then names what no longer fits.
func (p *Policy) SetCapacity(capacity int64) {
	p.capacity = capacity
	p.ghosts.resize(capacity)
}

// Capacity returns the limit on the sum of costs.
func (p *Policy) Capacity() int64 { return p.capacity }

// Cost returns the sum of the objects' costs.
func (p *Policy) Cost() int64 { return p.trial.cost + p.main.cost }

// GhostBytes returns the memory that does not depend on the number of objects.
func (p *Policy) GhostBytes() int64 { return p.ghosts.bytes() }

// Add enters an object. It is wanted if it is known that it will be asked for again.
func (p *Policy) Add(hash uint64, cost int64, wanted bool) Slot {
	slot := p.entries.take()
	e := p.entries.at(slot)
	e.hash, e.cost, e.wanted, e.rounds = hash, cost, wanted, 0
	e.inMain = p.ghosts.take(hash, p.trial.length+p.main.length)
	e.hits.Store(0)
	if wanted {
		e.hits.Store(1)
	}
	p.queueOf(e).push(&p.entries, slot)
	return slot
}

// Hit counts a use of an object. For a slot that has been removed meanwhile, it may count for another.
func (p *Policy) Hit(slot Slot) {
	if slot == 0 {
		return
	}
	e := p.entries.at(slot)
	// Two hits at once may count as one.
	if hits := e.hits.Load(); hits < maxHits {
		e.hits.Store(hits + 1)
	}
}

// SetCost changes an object's cost, and leaves it its place.
func (p *Policy) SetCost(slot Slot, cost int64) {
	e := p.entries.at(slot)
	p.queueOf(e).cost += cost - e.cost
	e.cost = cost
}

// Remove frees a slot. An object that had proved itself need not do so again if it comes back soon, as after a purge.
func (p *Policy) Remove(slot Slot) {
	e := p.entries.at(slot)
	if !e.inMain || e.hits.Load() > 0 {
		p.ghosts.add(e.hash)
	}
	p.queueOf(e).remove(&p.entries, slot)
	p.entries.giveBack(slot)
}

// Victim returns the object that the caller is to Remove, or 0 if all fit. It spares the newcomer, which may be 0,
// unless there is no room for its trial. After removing the newcomer, the caller passes 0.
func (p *Policy) Victim(newcomer Slot) Slot {
	if p.Cost() <= p.capacity {
		return 0
	}
	if p.crowdsOutMain(newcomer) {
		return newcomer
	}
	if slot := p.victimOnTrial(newcomer); slot != 0 {
		return slot
	}
	if p.crowdsOutMain(newcomer) { // which the trial may just have added to
		return newcomer
	}
	if slot := p.victimInMain(newcomer); slot != 0 {
		return slot
	}
	for slot := p.trial.oldest; slot != 0; slot = p.entries.at(slot).newer {
		if slot != newcomer {
			return slot
		}
	}
	return newcomer
}

// crowdsOutMain reports whether a newcomer's trial would cost objects that have proved themselves more than the trial's share.
func (p *Policy) crowdsOutMain(newcomer Slot) bool {
	if newcomer == 0 {
		return false
	}
	e := p.entries.at(newcomer)
	return !e.inMain && !e.wanted && p.isLarge(e) && e.cost > max(p.capacity/trialShare, p.capacity-p.main.cost)
}

// victimOnTrial looks at each object once at most, and returns 0 if the trial is within its share by then.
func (p *Policy) victimOnTrial(newcomer Slot) Slot {
	for range p.trial.length {
		slot := p.trial.oldest
		e := p.entries.at(slot)
		large := p.isLarge(e)
		share := p.capacity / trialShare
		if large && e.wanted {
			share = max(share, min(wantedLarge*e.cost, p.capacity/largeShare))
		}
		if p.trial.cost <= share || slot == newcomer {
			return 0
		}
		crowds := large && e.rounds+1 < largeRounds && p.trial.cost > p.capacity/largeShare
		if crowds || e.hits.Swap(0) == 0 {
			return slot
		}
		p.trial.remove(&p.entries, slot)
		e.rounds++
		e.inMain = !large || e.rounds >= largeRounds
		p.queueOf(e).push(&p.entries, slot)
	}
	return 0
}

func (p *Policy) isLarge(e *entry) bool {
	return p.main.length > 0 && e.cost > largeFactor*(p.main.cost/int64(p.main.length))
}

func (p *Policy) victimInMain(newcomer Slot) Slot {
	// Hits that keep coming must not keep this going.
	for steps := (maxHits + 1) * p.main.length; steps > 0; steps-- {
		slot := p.main.oldest
		e := p.entries.at(slot)
		hits := e.hits.Load()
		if slot != newcomer && (hits == 0 || steps <= p.main.length) {
			return slot
		}
		e.hits.Store(max(hits, 1) - 1)
		p.main.remove(&p.entries, slot)
		p.main.push(&p.entries, slot)
	}
	return 0
}

func (p *Policy) queueOf(e *entry) *queue {
	if e.inMain {
		return &p.main
	}
	return &p.trial
}
