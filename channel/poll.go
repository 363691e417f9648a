package channel

import (
	"context"
	"fmt"
	"time"

	"github.com/corral/corral/internal/rules"
)

const (
	minPause     = 20 * time.Millisecond // between the starts of two polls
	minInterval  = 100 * time.Millisecond
	maxInterval  = 5 * time.Minute
	firstRetry   = 250 * time.Millisecond
	maxHold      = 30 * time.Second
	idleInterval = time.Second // the least time between two looks at whether a channel is still used
)

// poller is a channel's goroutine.
type poller struct {
	*Channel
	place   place
	last    *page    // of that place, without its events; nil after a restart
	reading *reading // nil unless a poll has failed among the archives
	recent  recentIDs

	failing bool
	took    time.Duration // until the last good poll had its answer
	holds   bool
	backoff time.Duration

	stopHistory func()
	places      Places // where the place was last saved
	savedAt     time.Time
}

// newPoller goes on from the source's stored place, if it has one.
func newPoller(c *Channel, places Places) *poller {
	p := &poller{Channel: c, stopHistory: func() {}, places: places}
	if places == nil {
		return p
	}
	if stored := decodePlace(places.Place(c.source.placeName())); stored != nil {
		p.place = stored.place
		c.usedAt, c.logID = stored.Used, stored.Log
		c.updateCoverage(func(c *rules.Coverage) {
			c.AsOf, c.Precision, c.Lifetime = stored.AsOf, stored.Precision, stored.Lifetime
			c.Gap, c.Applied, c.Resumed, c.Resuming = stored.Gap, stored.Applied, stored.At, true
		})
	}
	return p
}

func (p *poller) run() {
	ctx := p.ctx
	lapse := time.AfterFunc(defaultPrecision, p.announce)
	defer lapse.Stop()
	for looked := time.Now(); ctx.Err() == nil; {
		era, began := p.hub.config.Load(), time.Now()
		got, err := p.poll(ctx, era)
		if err != nil && (ctx.Err() != nil || era.ctx.Err() != nil) {
			continue
		}
		p.failing = err != nil
		p.notePoll(err)
		if err == nil {
			coverage := p.Coverage()
			lapse.Reset(time.Until(coverage.AsOf.Add(coverage.Precision)) + time.Millisecond)
			p.save(era, got.document != nil)
			p.announce()
		}
		pause := time.NewTimer(p.pause(got, time.Since(began)) - time.Since(began))
		select {
		case <-pause.C:
		case <-p.awaited:
		case <-era.ctx.Done():
		case <-ctx.Done():
		}
		pause.Stop()
		if time.Since(looked) >= idleInterval {
			looked = time.Now()
			p.hub.dropIfIdle(p.Channel)
		}
	}
}

// interval keeps a channel connected through one lost poll.
func (p *poller) interval(age time.Duration) time.Duration {
	return min(max((p.Coverage().Precision-age)/3, minInterval), maxInterval)
}

// pause returns the time from one poll's start to the next one's. The page is nil after a failure.
func (p *poller) pause(got *page, took time.Duration) time.Duration {
	switch {
	case got == nil:
		p.backoff = min(max(2*p.backoff, firstRetry), p.interval(0))
	case !got.holds:
		p.backoff = 0
		return p.interval(got.age)
	case got.document != nil || took >= min(p.interval(0), maxHold)/2:
		p.backoff = minPause
	default:
		// It said that it would hold the poll, and did not.
		p.backoff = min(max(2*p.backoff, minPause), p.interval(got.age))
	}
	return p.backoff
}

// nextPoll says how to ask. A poll that follows a good one is given up while there is still time for another.
func (p *poller) nextPoll() poll {
	next := poll{hold: min(p.interval(0), maxHold)}
	if p.failing || p.last == nil {
		return next
	}
	precision := p.Coverage().Precision
	next.known, next.maxAge, next.patience = p.last, precision/3, precision/3
	if p.holds {
		next.patience = next.hold + precision/6
	}
	next.patience = max(next.patience, p.took*3/2, firstRetry)
	return next
}

// poll reads what is new in the feed, and if it has read all of that, moves the coverage on.
func (p *poller) poll(ctx context.Context, era *era) (*page, error) {
	ctx, fetcher, done, err := p.newFetcher(ctx, era)
	if err != nil {
		return nil, err
	}
	defer done()
	if era.Places != p.places {
		// The copies there have not had the events so far.
		p.places = era.Places
		p.updateCoverage(func(c *rules.Coverage) { c.Applied, c.Resumed = time.Now(), time.Time{} })
	}
	if p.reading != nil {
		if err := p.finish(ctx, era, fetcher); err != nil {
			return nil, err
		}
	}
	began := time.Now()
	got, err := fetcher.current(ctx, p.source.URL, p.nextPoll())
	if err != nil {
		return nil, err
	}
	p.took, p.holds = got.answeredAt.Sub(began), got.holds
	asOf := began.Add(-got.age)
	if got.document == nil {
		p.place.At = time.Now()
		p.updateCoverage(func(c *rules.Coverage) { c.AsOf = later(c.AsOf, asOf) })
	} else {
		if p.reading, err = p.begin(era, got, asOf); err != nil {
			return nil, err
		}
		if err := p.finish(ctx, era, fetcher); err != nil {
			return nil, err
		}
	}
	if got.age >= p.Coverage().Precision {
		return nil, fmt.Errorf("the feed came from a cache, with an Age of %v, which is not within its precision", got.age)
	}
	return got, nil
}

// save stores the place. A long one is stored less often while only its times change.
func (p *poller) save(era *era, moved bool) {
	// A newer config may have another disk, and this one would then miss events.
	if era.Places == nil || era.ctx.Err() != nil || !moved && time.Since(p.savedAt) < time.Duration(p.place.Events.size())*time.Millisecond {
		return
	}
	c := p.Coverage()
	record := placeRecord{
		URL: p.source.URL, Via: p.source.Via, Log: p.logID, place: p.place, Used: p.lastUsed(),
		AsOf: c.AsOf, Gap: c.Gap, Applied: c.Applied, Precision: c.Precision, Lifetime: c.Lifetime,
	}
	era.Places.SetPlace(p.source.placeName(), record.encode())
	p.savedAt = time.Now()
}

func (p *poller) startHistory(h *history) {
	if h.isOver() {
		return
	}
	ctx, cancel := context.WithCancel(p.ctx)
	ended := make(chan struct{})
	p.stopHistory = func() {
		cancel()
		<-ended
	}
	p.hub.pollers.Go(func() error {
		defer close(ended)
		h.follow(ctx)
		return nil
	})
}
