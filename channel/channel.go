package channel

import (
	"context"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/corral/corral/internal/report"
	"github.com/corral/corral/internal/rules"
)

// maxHosts is how many hosts of a channel's copies are remembered, to warn of events that name none of them.
const maxHosts = 16

// Channel is what is known of one feed.
type Channel struct {
	hub      *Hub
	source   Source
	ctx      context.Context
	stop     context.CancelFunc
	wanted   atomic.Bool
	coverage atomic.Pointer[rules.Coverage]
	marks    marks

	// The oldest copies met: fetched by this process, and from a tier below.
	neededByOwn, neededByStored earliest
	needed                      chan struct{}

	awaited chan struct{} // tells the poller not to pause, as a publisher waits for it

	hosts atomic.Pointer[[]string] // replaced, never changed; nil once there is nothing to warn of

	mu        sync.Mutex // guards all below, and orders the changes to coverage
	lastErr   error
	events    int64
	announced bool // as connected
	usedAt    time.Time
	ids       idSet         // of its current page, for the account of memory
	logID     string        // if the feed is Corral's own
	position  uint64        // the last event of that log that is applied
	moved     chan struct{} // closed when the coverage next changes; nil while nobody waits

	announcing sync.Mutex // keeps announcements in order
}

func newChannel(hub *Hub, source Source) *Channel {
	now := time.Now()
	c := &Channel{hub: hub, source: source, marks: marks{zero: now}, needed: make(chan struct{}, 1), usedAt: now}
	c.awaited = make(chan struct{}, 1)
	c.ctx, c.stop = context.WithCancel(context.Background())
	c.hosts.Store(new([]string))
	c.coverage.Store(&rules.Coverage{Since: now, From: now, Precision: defaultPrecision, Lifetime: defaultLifetime})
	return c
}

// Coverage returns the time for which every event is known. Read it before LastEvent.
func (c *Channel) Coverage() rules.Coverage { return *c.coverage.Load() }

func (c *Channel) updateCoverage(change func(*rules.Coverage)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	next := c.Coverage()
	change(&next)
	c.coverage.Store(&next)
	if c.moved != nil {
		close(c.moved)
		c.moved = nil
	}
}

// LastEvent returns the time of the latest event on any of the locators or groups, or the zero time.
func (c *Channel) LastEvent(locators, groups []string) time.Time {
	c.noteHosts(locators)
	return c.marks.latest(locators, groups)
}

// NeedHistory has the feed's archives read back to when a copy was fetched. It does not wait for that.
func (c *Channel) NeedHistory(since time.Time, stored bool) {
	need := &c.neededByOwn
	if stored {
		need = &c.neededByStored
	}
	if time.Since(since) < c.coverage.Load().Lifetime && need.lower(since) {
		signal(c.needed)
	}
}

func signal(to chan<- struct{}) {
	select {
	case to <- struct{}{}:
	default:
	}
}

// earliest is a time that only goes back. The zero value is later than any.
type earliest struct{ before atomic.Int64 }

func (e *earliest) time() time.Time { return time.Unix(0, math.MaxInt64-e.before.Load()) }

func (e *earliest) lower(to time.Time) bool {
	for next := math.MaxInt64 - to.UnixNano(); ; {
		last := e.before.Load()
		if next <= last || e.before.CompareAndSwap(last, next) {
			return next > last
		}
	}
}

func (c *Channel) mark(locators, groups []string, at time.Time) {
	if c.marks.add(locators, groups, at) {
		c.hub.trimMarks()
	}
}

func (c *Channel) noteHosts(locators []string) {
	for _, locator := range locators {
		hosts, host := c.hosts.Load(), rules.HostOf(locator)
		switch {
		case hosts == nil:
			return
		case len(*hosts) == maxHosts:
			c.hosts.Store(nil)
		case !slices.Contains(*hosts, host):
			c.hosts.CompareAndSwap(hosts, new(append(slices.Clip(*hosts), string([]byte(host)))))
		}
	}
}

// checkHost warns if the first event with a URL is for none of the hosts that use the channel.
func (c *Channel) checkHost(era *era, locators []string) {
	hosts := c.hosts.Load()
	if hosts == nil || len(*hosts) == 0 || len(locators) == 0 {
		return
	}
	c.hosts.Store(nil)
	if !slices.ContainsFunc(locators, func(locator string) bool { return slices.Contains(*hosts, rules.HostOf(locator)) }) {
		era.Log.Warn("an event names a host that has no response on its channel",
			zap.String("feed", c.source.URL), zap.String("event", locators[0][:min(len(locators[0]), 200)]), zap.Strings("hosts", *hosts),
			zap.String("cure", "publish whole URLs as clients see them; a path stands for a URL on the feed's own host"))
	}
}

// awaitEvent returns once an event of one of Corral's own logs is applied, if the channel is connected to that log.
func (c *Channel) awaitEvent(ctx context.Context, logID string, number uint64) {
	for {
		c.mu.Lock()
		coverage := c.Coverage()
		awaited := c.logID == logID && c.position < number && coverage.Connected(time.Now())
		if awaited && c.moved == nil {
			c.moved = make(chan struct{})
		}
		moved := c.moved
		c.mu.Unlock()
		if !awaited {
			return
		}
		signal(c.awaited)
		select {
		case <-moved:
		case <-time.After(time.Until(coverage.AsOf.Add(coverage.Precision)) + time.Millisecond):
		case <-c.ctx.Done():
			return
		case <-ctx.Done():
			return
		}
	}
}

// lastUsed returns when a copy last asked for the channel, to within a poll.
func (c *Channel) lastUsed() time.Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.wanted.Load() {
		c.usedAt = time.Now()
	}
	return c.usedAt
}

func (c *Channel) report() report.Channel {
	coverage, now := c.Coverage(), time.Now()
	c.mu.Lock()
	defer c.mu.Unlock()
	r := report.Channel{
		URL: c.source.URL, State: report.ChannelConnecting, Events: c.events, LastGoodPoll: coverage.AsOf,
		PrecisionSeconds: coverage.Precision.Seconds(), LifetimeSeconds: coverage.Lifetime.Seconds(),
	}
	if !coverage.AsOf.IsZero() {
		r.LagSeconds = now.Sub(coverage.AsOf).Seconds()
	}
	if c.lastErr != nil {
		r.State, r.LastError = report.ChannelDisconnected, c.lastErr.Error()
	}
	switch {
	case coverage.AsOf.IsZero(), coverage.Resuming:
	case coverage.Connected(now):
		r.State = report.ChannelConnected
	case c.lastErr == nil:
		r.State, r.LastError = report.ChannelDisconnected, "no poll has been answered within the feed's precision"
	}
	return r
}

func (c *Channel) countEvents(n int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.events += int64(n)
}

// notePoll records how a poll ended, and logs a failure unless it repeats the one before.
func (c *Channel) notePoll(err error) {
	c.mu.Lock()
	repeated := err != nil && c.lastErr != nil && err.Error() == c.lastErr.Error()
	c.lastErr = err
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
