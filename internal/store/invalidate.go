package store

import (
	"time"

	"github.com/corral/corral/internal/purge"
)

func (x *index) addTicket(t *Ticket) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.tickets[t] = struct{}{}
	t.order = x.orders[t.key]
	if t.order == nil {
		t.order = new(writeOrder)
		x.orders[t.key] = t.order
	}
	x.begun++
	t.epoch = x.epoch.Load()
	t.order.tickets, t.number = t.order.tickets+1, x.begun
	if t.old != nil && t.old.Purged() {
		t.old = nil
	}
}

func (x *index) removeTicket(t *Ticket) {
	x.mu.Lock()
	defer x.mu.Unlock()
	delete(x.tickets, t)
	if len(x.tickets) == 0 {
		x.groupLog = groupLog{}
	}
	t.order.tickets--
	if t.order.tickets == 0 {
		delete(x.orders, t.key)
	}
}

// setGroups reports whether the ticket, valid until now, turns out to have been invalidated since it began.
func (x *index) setGroups(t *Ticket, groups []string, feed string) bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	events, wasKnown := t.events, t.groupsKnown
	t.groups, t.feed, t.groupsKnown, t.events = groups, feed, true, nil
	if wasKnown {
		return false
	}
	first := x.groupLog.firstFor(t)
	for _, event := range events {
		if event.Feed == feed {
			first = earlier(first, event.epoch)
		}
	}
	wasValid := t.Valid()
	t.invalidatedAt.Store(earlier(first, t.invalidatedAt.Load()))
	return wasValid && !t.Valid()
}

// invalidateTickets begins a new epoch, and returns the tickets that the selector newly applies to.
func (x *index) invalidateTickets(s *purge.Selector) (reached []*Ticket) {
	s = s.Sorted()
	x.mu.Lock()
	defer x.mu.Unlock()
	next := invalidation{s, x.epoch.Add(1)}
	oldest, newest, undecided := next.epoch, uint64(0), false
	for t := range x.tickets {
		if t.consider(next) {
			reached = append(reached, t)
		} else if !t.groupsKnown {
			oldest, newest = min(oldest, t.epoch), max(newest, t.epoch)
			undecided = undecided || s.DependsOnGroups(t.locators)
		}
	}
	if undecided {
		x.groupLog.add(next, oldest, newest)
	}
	return reached
}

// invalidateObjects marks what the selector matches, so that lookups refuse it from this moment, and returns it.
func (x *index) invalidateObjects(s *purge.Selector, now time.Time) (reached []*Object) {
	// An object keeps this for long, so it must not hold on to the names.
	thisPurge := new(purge.Selector)
	mark := func(o *Object) {
		if o.softPurge == thisPurge || o.Purged() || !s.CoversFeed(o.Feed) {
			return
		}
		reached = append(reached, o)
		if s.Soft {
			o.softPurge = thisPurge
			o.expiredAt.CompareAndSwap(nil, &now)
		} else {
			o.purged.Store(true)
		}
	}
	if s.Filter == nil {
		x.eachNamed(s, mark)
		return reached
	}
	// A pattern may be slow, so it runs without the lock. An object amended meanwhile shares its candidate's state.
	var candidates []*Object
	x.eachNamed(s, func(o *Object) { candidates = append(candidates, o) })
	for _, o := range candidates {
		if s.Filter.Passes(o.Locators, o.Groups) && s.Filter.PassesType(o.Header.All) {
			x.mu.Lock()
			mark(o)
			x.mu.Unlock()
		}
	}
	return reached
}

// eachNamed visits, under the lock, the objects that a selector matches before its filter. One may come twice.
func (x *index) eachNamed(s *purge.Selector, visit func(*Object)) {
	x.eachAtURL(s, visit)
	for _, group := range s.Groups {
		x.eachInGroup(group, func(o *Object) {
			if s.CoversHost(o.Locators) {
				visit(o)
			}
		})
	}
}
