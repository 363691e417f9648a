package channel

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/corral/corral/internal/report"
	"github.com/corral/corral/internal/rules"
)

// Channel is what is known of one feed.
type Channel struct {
	hub      *Hub
	source   Source
	stop     context.CancelFunc
	wanted   atomic.Bool
	coverage atomic.Pointer[rules.Coverage]
	marks    marks

	mu        sync.Mutex // guards all below
	lastErr   error
	events    int64
	announced bool // as connected

	announcing sync.Mutex // keeps announcements in order
}

func newChannel(hub *Hub, source Source, stop context.CancelFunc) *Channel {
	c := &Channel{hub: hub, source: source, stop: stop, marks: marks{zero: time.Now()}}
	c.wanted.Store(true)
	c.coverage.Store(&rules.Coverage{Precision: defaultPrecision, Lifetime: defaultLifetime})
	return c
}

// Coverage returns the time for which every event is known. Read it before LastEvent.
func (c *Channel) Coverage() rules.Coverage { return *c.coverage.Load() }

// LastEvent returns the time of the latest event on any of the locators or groups, or the zero time.
func (c *Channel) LastEvent(locators, groups []string) time.Time {
	return c.marks.latest(locators, groups)
}

func (c *Channel) report() report.Channel {
	coverage, now := c.Coverage(), time.Now()
	c.mu.Lock()
	defer c.mu.Unlock()
	r := report.Channel{
		URL: c.source.URL, State: report.ChannelConnecting, Events: c.events, LastGoodPoll: coverage.AsOf,
		PrecisionSeconds: coverage.Precision.Seconds(), LifetimeSeconds: coverage.Lifetime.Seconds(),
	}
	if c.lastErr != nil {
		r.State, r.LastError = report.ChannelDisconnected, c.lastErr.Error()
	}
	if !coverage.AsOf.IsZero() {
		r.State, r.LagSeconds = report.ChannelDisconnected, now.Sub(coverage.AsOf).Seconds()
	}
	if coverage.Connected(now) {
		r.State = report.ChannelConnected
	}
	return r
}

// notePoll records how a poll ended, and logs a failure unless it repeats the one before.
func (c *Channel) notePoll(events int, err error) {
	c.mu.Lock()
	repeated := err != nil && c.lastErr != nil && err.Error() == c.lastErr.Error()
	c.lastErr = err
	c.events += int64(events)
	c.mu.Unlock()
	if err != nil && !repeated {
		c.hub.config.Load().Log.Warn("a channel's poll failed", zap.String("feed", c.source.URL), zap.Error(err))
	}
}

// announce tells of a change between connected and not.
func (c *Channel) announce() {
	c.announcing.Lock()
	defer c.announcing.Unlock()
	r := c.report()
	connected := r.State == report.ChannelConnected
	c.mu.Lock()
	changed := connected != c.announced
	c.announced = connected
	c.mu.Unlock()
	if changed {
		c.hub.config.Load().OnState(r)
	}
}
