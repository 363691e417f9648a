package channel

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/corral/corral/internal/rules"
)

const (
	// eventBatch is how many events OnEvents is told of at once.
	eventBatch = 4096
	// stuckAfter is how long an archive may keep failing before it is taken for a gap.
	stuckAfter = time.Minute
	// fullPage is how many events make it likely that a feed without archives holds only its latest.
	fullPage = 10
)

// reading is a new current page on its way to becoming the place. It outlasts a poll that fails among its archives.
type reading struct {
	page    *page
	place   place
	asOf    time.Time
	history *history // of a subscription that begins or resumes with this page
	afresh  bool     // it begins

	trail    trail    // back to the last place
	applied  []uint64 // the ids of its new events
	overlaps bool     // with the events there
	caughtUp bool
	gap      error
	movedAt  time.Time
}

// begin applies the events of a new current page.
func (p *poller) begin(era *era, got *page, asOf time.Time) (*reading, error) {
	defer got.release()
	now, coverage := time.Now(), p.Coverage()
	r := &reading{page: got, asOf: asOf, movedAt: now, trail: trail{next: got.archive}}
	r.place = place{At: now, Archive: got.archive, Events: newIDSet(got.events), Sliding: p.place.Sliding}
	if !got.isOwn(p.source.URL) {
		return nil, fmt.Errorf("the feed's self link names another feed, %.200q", got.self)
	}
	if err := p.hub.keepIDs(p.Channel, r.place.Events); err != nil {
		return nil, err
	}
	for _, e := range got.events {
		if at := got.clock.localTime(e, now); at.After(r.place.Newest) {
			r.place.Newest = at
		}
	}
	kept := got.lifetime
	if !p.place.At.IsZero() {
		kept = min(kept, coverage.Lifetime)
	}
	past := &history{Channel: p.Channel, clock: got.clock, earliest: now.Add(-kept)}
	if p.place.At.IsZero() || now.Sub(coverage.AsOf) > kept {
		p.stopHistory()
		past.next, past.ends, past.from = got.archive, now, now
		past.partial = p.place.Sliding || got.archive == "" && got.logID == "" && len(got.events) >= fullPage
		r.place.Sliding = past.partial
		past.add(got.events)
		// An event that may have only just happened must reach fetches in progress too.
		p.invalidate(era, slices.DeleteFunc(got.events, func(e event) bool { return got.clock.localTime(e, now).Before(now) }))
		r.history, r.afresh, r.caughtUp = past, true, true
	} else {
		if coverage.Resuming {
			past.next, past.ends, past.from = p.place.Archive, p.place.At, p.place.At
			r.history = past
		}
		known := p.applyNew(era, r, got.events)
		r.place.Sliding = r.place.Sliding || got.archive == "" && known < p.place.Events.size()
	}
	got.events = nil
	return r, nil
}

// applyNew applies the events after the place, whatever dates they bear. It returns how many the place had.
func (p *poller) applyNew(era *era, r *reading, events []event) (known int) {
	var fresh, old []event
	for _, e := range events {
		if p.place.Events.has(e) {
			old = append(old, e)
		} else if p.recent.has(e.id) {
			r.overlaps = true
		} else {
			fresh = append(fresh, e)
		}
	}
	r.overlaps = r.overlaps || len(old) > 0
	if r.history != nil {
		r.history.add(old)
	}
	now := time.Now()
	for _, e := range fresh {
		r.applied = append(r.applied, e.id)
		locators, groups := e.names(era.Shapes)
		p.mark(locators, groups, now)
		p.checkHost(era, locators)
	}
	p.invalidate(era, fresh)
	p.countEvents(len(fresh))
	return len(old)
}

func (p *poller) invalidate(era *era, events []event) {
	for batch := range slices.Chunk(events, eventBatch) {
		var allLocators, allGroups []string
		for _, e := range batch {
			locators, groups := e.names(era.Shapes)
			allLocators, allGroups = append(allLocators, locators...), append(allGroups, groups...)
		}
		if len(allGroups) > 0 {
			era.OnEvents(p.source.URL, allLocators, allGroups)
		}
	}
}

// catchUp follows the archives back to the last place.
func (p *poller) catchUp(ctx context.Context, era *era, fetcher fetcher) error {
	for r := p.reading; !r.caughtUp; {
		next := r.trail.next
		known := next == p.place.Archive || p.recent.has(maphash.String(seed, next))
		// Pages that turn by the clock may be empty, and then there is nothing to find again.
		if next == "" || known && (r.overlaps || p.place.Events.size() == 0) {
			r.caughtUp = true
			break
		}
		err := r.trail.step(ctx, fetcher, func(events []event) { p.applyNew(era, r, events) })
		if err != nil && !errors.Is(err, errTrailEnds) && !r.isStuck(ctx) {
			return err
		}
		r.movedAt = time.Now()
		r.caughtUp = err != nil || known || r.overlaps
		if !r.overlaps {
			r.gap = err
		}
	}
	return nil
}

func (r *reading) isStuck(ctx context.Context) bool {
	return ctx.Err() == nil && time.Since(r.movedAt) >= stuckAfter
}

// lostEvents reports whether the events of the last place have all left the feed too soon. Later ones may have too.
func (p *poller) lostEvents(r *reading) bool {
	// Our time for an event can be late by the allowance, the rounding of Date and the feed's Age.
	kept := min(r.page.lifetime, p.Coverage().Lifetime) - 2*clockAllowance - r.page.precision
	return !r.overlaps && p.place.Events.size() > 0 && r.place.At.Sub(p.place.Newest) < kept
}

// finish reads what lies between the last place and the page in hand, and then moves the coverage on.
func (p *poller) finish(ctx context.Context, era *era, fetcher fetcher) error {
	r := p.reading
	if err := p.catchUp(ctx, era, fetcher); err != nil {
		return err
	}
	if r.afresh {
		// The response that began the subscription is then extended from the start.
		if err := cmp.Or(r.history.read(ctx, fetcher, nearArchives, func() {}), r.history.loop()); err != nil {
			if !r.isStuck(ctx) {
				return err
			}
			r.history.giveUp(err)
		}
	} else if r.gap == nil && p.lostEvents(r) {
		r.gap = errors.New("events that were in the feed have left it before their lifetime")
	}
	if r.gap != nil {
		p.stopHistory()
		r.history = nil
		era.Log.Warn("a channel may have missed events, so all that was fetched before now is revalidated",
			zap.String("feed", p.source.URL), zap.String("cause", r.gap.Error()))
	}
	if r.history != nil && !r.afresh {
		r.history.partial = r.place.Sliding
	}
	p.updateCoverage(func(c *rules.Coverage) {
		c.Precision, c.Lifetime, c.Resuming = r.page.precision, r.page.lifetime, false
		c.AsOf = later(c.AsOf, r.asOf)
		switch {
		case r.gap != nil:
			c.From, c.Gap = r.place.At, r.place.At
		case r.history != nil:
			c.From = r.history.reach()
		}
		if r.afresh {
			c.Applied, c.Resumed = r.place.At, time.Time{}
		}
		if r.afresh && !p.place.At.IsZero() {
			// The feed was out of reach for longer than it keeps its events.
			c.Gap = later(c.Gap, r.history.earliest)
		}
		p.logID, p.position = r.page.logID, r.page.position
	})
	if r.history != nil {
		p.startHistory(r.history)
	}
	for _, id := range slices.Backward(r.applied[:min(len(r.applied), maxRecent-1)]) {
		p.recent.add(id)
	}
	if r.place.Archive != p.place.Archive {
		p.recent.add(maphash.String(seed, p.place.Archive))
	}
	p.last, p.place, p.reading = r.page, r.place, nil
	return nil
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}
