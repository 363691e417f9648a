package channel

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"go.uber.org/zap"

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
	last    *page // the feed as of the last good poll, without its events
	failing bool  // polls have failed since
	seen    seenEvents
	newest  time.Time // of the events seen, by our clock
	backoff time.Duration
}

func (p *poller) run(ctx context.Context) {
	lapse := time.AfterFunc(defaultPrecision, p.announce)
	defer lapse.Stop()
	for looked := time.Now(); ctx.Err() == nil; {
		era, began := p.hub.config.Load(), time.Now()
		got, err := p.poll(ctx, era, began)
		if err != nil && (ctx.Err() != nil || era.ctx.Err() != nil) {
			continue
		}
		if p.failing = err != nil; p.failing {
			p.notePoll(0, err)
		} else {
			coverage := p.Coverage()
			lapse.Reset(time.Until(coverage.AsOf.Add(coverage.Precision)) + time.Millisecond)
			p.announce()
		}
		pause := time.NewTimer(p.pause(got, time.Since(began)) - time.Since(began))
		select {
		case <-pause.C:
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

// poll reads what is new in the feed, and if it has read all of that, moves the coverage on.
func (p *poller) poll(ctx context.Context, era *era, began time.Time) (*page, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(era.ctx, cancel)()
	transport := era.Transport(p.source)
	if transport == nil {
		return nil, errors.New("the config no longer allows this feed")
	}
	coverage := p.Coverage()
	fetcher := fetcher{
		client:  &http.Client{Transport: transport},
		timeout: min(max(coverage.Precision, 2*time.Second), 15*time.Second),
	}
	known := p.last
	if p.failing {
		known = nil
	}
	got, err := fetcher.current(ctx, p.source.URL, known, min(p.interval(0), maxHold))
	if err != nil {
		return nil, err
	}
	fresh := 0
	if got.document != nil {
		if !got.isOwn(p.source.URL) {
			return nil, fmt.Errorf("the feed's self link names another feed, %.200q", got.self)
		}
		history, err := p.readHistory(ctx, fetcher, got)
		if err != nil {
			return nil, err
		}
		fresh = p.apply(era, got, history.events)
		if history.from.After(coverage.From) {
			coverage.From = history.from
		}
		if history.gap != "" {
			coverage.From = time.Now()
			era.Log.Warn("a channel may have missed events, so it extends nothing fetched before now",
				zap.String("feed", p.source.URL), zap.String("cause", history.gap))
		}
		coverage.Precision, coverage.Lifetime = got.precision, got.lifetime
		p.last, got.events = got, nil
	}
	if asOf := began.Add(-got.age); asOf.After(coverage.AsOf) {
		coverage.AsOf = asOf
	}
	if got.age >= coverage.Precision {
		err = fmt.Errorf("the feed came from a cache, with an Age of %v, which is not within its precision", got.age)
	}
	p.coverage.Store(&coverage)
	if err != nil {
		return nil, err
	}
	p.notePoll(fresh, nil)
	return got, nil
}

// apply marks what the events not seen before name, and returns how many those were.
func (p *poller) apply(era *era, got *page, events []event) (fresh int) {
	now, subscribing := time.Now(), p.last == nil
	var allLocators, allGroups []string
	for _, e := range events {
		seen := p.seen.has(e)
		if p.seen.add(e); seen {
			continue
		}
		fresh++
		at := got.localTime(e, now)
		if at.After(p.newest) {
			p.newest = at
		}
		locators, groups := e.names()
		locators = rules.ShapedLocators(locators, era.Shapes)
		// An event that may have only just happened must reach fetches in progress too.
		if !subscribing || at.Equal(now) {
			at, allLocators, allGroups = now, append(allLocators, locators...), append(allGroups, groups...)
		}
		p.marks.add(locators, groups, at)
	}
	if len(allGroups) > 0 {
		era.OnEvents(p.source.URL, allLocators, allGroups)
	}
	return fresh
}

// names returns what an event applies to. Any of its links may be a URL, a group or both.
func (e event) names() (locators, groups []string) {
	for _, uri := range e.uris {
		if locator, err := rules.ParseLocator(uri); err == nil {
			locators = append(locators, locator)
		}
	}
	return locators, append(e.written, e.uris...)
}
