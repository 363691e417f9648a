package store

import (
	"time"

	"github.com/corral/corral/internal/purge"
)

func (x *index) addTicket(t *Ticket) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.tickets[t] = struct{}{}
	if t.order = x.orders[t.key]; t.order == nil {
		t.order = new(writeOrder)
		x.orders[t.key] = t.order
	}
	x.begun++
	t.order.tickets, t.number = t.order.tickets+1, x.begun
	if t.old != nil && t.old.Purged() {
		t.old = nil
	}
}

func (x *index) removeTicket(t *Ticket) {
	x.mu.Lock()
	defer x.mu.Unlock()
	delete(x.tickets, t)
	if t.order.tickets--; t.order.tickets == 0 {
		delete(x.orders, t.key)
	}
}

// setGroups reports whether one of the ticket's pending invalidations turns out to apply.
func (x *index) setGroups(t *Ticket, groups []string, feed string) bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	pending := t.pending
	t.groups, t.feed, t.groupsKnown, t.pending = groups, feed, true, nil
	for _, i := range pending {
		if i.CoversFeed(feed) && i.Matches(t.locators, groups) {
			t.invalidatedAt.Store(i.epoch)
			return true
		}
	}
	return false
}

// invalidateTickets begins a new epoch, and returns the tickets that the selector newly applies to.
func (x *index) invalidateTickets(s *purge.Selector) (reached []*Ticket) {
	x.mu.Lock()
	defer x.mu.Unlock()
	next := invalidation{s, x.epoch.Add(1)}
	for t := range x.tickets {
		if t.consider(next) {
			reached = append(reached, t)
		}
	}
	return reached
}

// invalidateObjects marks what the selector matches, so that lookups refuse it from this moment, and returns it.
func (x *index) invalidateObjects(s *purge.Selector, now time.Time) (reached []*Object) {
	mark := func(o *Object) {
		if o.softPurge == s || o.Purged() || !s.CoversFeed(o.Feed) {
			return
		}
		reached = append(reached, o)
		if s.Soft {
			o.softPurge = s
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
		x.eachIn(x.byGroup, group, func(o *Object) {
			if s.CoversHost(o.Locators) {
				visit(o)
			}
		})
	}
}
