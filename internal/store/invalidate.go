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
	x.eachAtURL(s, mark)
	for _, group := range s.Groups {
		x.eachIn(x.byGroup, group, func(o *Object) {
			if s.CoversHost(o.Locators) {
				mark(o)
			}
		})
	}
	return reached
}
