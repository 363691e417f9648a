// Package channel follows and publishes cache channels: Atom feeds of invalidations
// (draft-nottingham-http-cache-channels). It knows neither Caddy nor the store.
//
//   - A channel has a goroutine that polls, and for a while one that reads its history. Readers take no lock that
//     either holds while it waits.
//   - A poll counts only if it has read everything since the last place. Its events are applied before it counts.
//   - An event after the place applies from when it was first seen. The publisher's clock dates only the history.
//   - History is read only as far back as a stored copy needs.
//   - Where events may have been missed, coverage starts afresh.
//   - Every request, redirects and archives too, goes through the transport that the config gives a source.
package channel

import (
	"cmp"
	"context"
	"maps"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"github.com/corral/corral/internal/report"
	"github.com/corral/corral/internal/rules"
)

// Source is a feed, and the name of the way that it is reached.
type Source struct{ URL, Via string }

// Config is what a hub needs of its surroundings. Any goroutine may call the functions.
type Config struct {
	MaxChannels int
	// Pinned feeds are followed whether or not anything uses them.
	Pinned []Source
	// Transport returns nil for a source that may not be followed.
	Transport func(Source) http.RoundTripper
	// InUse reports whether a stored response belongs to the feed.
	InUse func(feed string) bool
	// Shapes are the forms in which routes key a query. An event on a URL applies to each.
	Shapes []rules.QueryShape
	// OnEvents is told what a poll has newly marked stale.
	OnEvents func(feed string, locators, groups []string)
	// OnState is told when a channel connects or drops.
	OnState func(report.Channel)
	// Places is nil where no copy outlasts the process.
	Places Places
	// MaxBytes bounds what is kept of all feeds together. Zero stands for 32 MiB.
	MaxBytes int64
	Log      *zap.Logger
}

// Hub holds the channels being followed. The zero value follows none until it is configured.
type Hub struct {
	config        atomic.Pointer[era]
	channels      atomic.Pointer[map[Source]*Channel] // replaced, never changed
	fullAt        atomic.Pointer[time.Time]
	pollers       errgroup.Group
	trimming      sync.Mutex
	largeDocument largeDocument

	mu     sync.Mutex // guards closed, and orders the changes to config and channels
	closed bool
}

// era is a config with a context that ends when the next one comes.
type era struct {
	Config
	ctx context.Context
	end context.CancelFunc
}

func (h *Hub) all() map[Source]*Channel {
	if channels := h.channels.Load(); channels != nil {
		return *channels
	}
	return nil
}

// Configure keeps the channels that the config still allows, and moves their polls to its transports.
func (h *Hub) Configure(config Config) {
	h.mu.Lock()
	defer h.mu.Unlock()
	next := &era{Config: config}
	next.ctx, next.end = context.WithCancel(context.Background())
	if h.largeDocument.token == nil {
		h.largeDocument.token = make(chan struct{}, 1)
	}
	previous := h.config.Swap(next)
	if previous != nil {
		previous.end()
	}
	h.fullAt.Store(nil)
	for source, c := range h.all() {
		if config.Transport(source) == nil {
			h.remove(c)
		}
	}
	for _, source := range config.Pinned {
		if h.all()[source] == nil && !h.closed {
			h.add(source)
		}
	}
	for source, c := range h.all() {
		if len(h.all()) > config.MaxChannels && !slices.Contains(config.Pinned, source) {
			h.remove(c)
		}
	}
	if config.Places != nil && !h.closed && (previous == nil || previous.Places != config.Places) {
		h.resume(next)
	}
}

// resume subscribes again to the feeds that stored copies may belong to.
func (h *Hub) resume(era *era) {
	var sources []Source
	era.Places.EachPlace(func(name string, record []byte) {
		if stored := decodePlace(record); stored != nil {
			sources = append(sources, Source{stored.URL, stored.Via})
		} else {
			era.Places.SetPlace(name, nil)
		}
	})
	for _, source := range sources {
		if h.all()[source] == nil && len(h.all()) < era.MaxChannels && era.Transport(source) != nil && era.Places.HoldsCopies() {
			h.add(source)
		}
	}
}

// Following returns the source's channel if it is being followed, or nil.
func (h *Hub) Following(source Source) *Channel {
	c := h.all()[source]
	if c != nil && !c.wanted.Load() {
		c.wanted.Store(true)
	}
	return c
}

// Follow returns the source's channel, subscribing if need be. It returns nil if that is refused.
func (h *Hub) Follow(source Source) *Channel {
	if at := h.fullAt.Load(); at != nil && time.Since(*at) < time.Second {
		return h.Following(source)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	config := h.config.Load()
	if c := h.Following(source); c != nil || h.closed || config == nil || config.Transport(source) == nil {
		return c
	}
	for _, c := range h.all() {
		if len(h.all()) >= config.MaxChannels && config.unused(c) {
			h.remove(c)
		}
	}
	if len(h.all()) >= config.MaxChannels {
		h.fullAt.Store(new(time.Now()))
		config.Log.Warn("too many channels, so this one is refused", zap.String("feed", source.URL),
			zap.Int("max_channels", config.MaxChannels), zap.String("cure", "raise max_channels"))
		return nil
	}
	c := h.add(source)
	c.wanted.Store(true)
	return c
}

func (e *era) unused(c *Channel) bool {
	return !slices.Contains(e.Pinned, c.source) && !e.InUse(c.source.URL)
}

func (h *Hub) add(source Source) *Channel {
	c := newChannel(h, source)
	poller := newPoller(c, h.config.Load().Places)
	channels := map[Source]*Channel{source: c}
	maps.Copy(channels, h.all())
	h.channels.Store(&channels)
	h.pollers.Go(func() error {
		poller.run()
		return nil
	})
	return c
}

func (h *Hub) remove(c *Channel) {
	c.stop()
	if channels := maps.Clone(h.all()); channels[c.source] == c {
		delete(channels, c.source)
		h.channels.Store(&channels)
	}
}

// dropIfIdle ends a channel that nothing stored belongs to, and that nobody has asked for since the last call.
// The disk does not know its copies by feed, so there a channel is in use for as long as it could extend one.
func (h *Hub) dropIfIdle(c *Channel) {
	usedAt := c.lastUsed()
	if c.wanted.Swap(false) {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	era := h.config.Load()
	onDisk := era.Places != nil && era.Places.HoldsCopies() && time.Since(usedAt) < c.Coverage().Lifetime
	if era.unused(c) && !onDisk {
		h.remove(c)
	}
}

// awaitEvent returns once every channel that is connected to one of Corral's own logs has applied an event of it.
func (h *Hub) awaitEvent(ctx context.Context, logID string, number uint64) {
	for _, c := range h.all() {
		c.awaitEvent(ctx, logID, number)
	}
}

// Close ends every channel and waits for its poller.
func (h *Hub) Close() {
	h.mu.Lock()
	h.closed = true
	for _, c := range h.all() {
		h.remove(c)
	}
	h.mu.Unlock()
	_ = h.pollers.Wait() // they return no errors
}

// Report describes every channel, in the order of their URLs.
func (h *Hub) Report() []report.Channel {
	reports := []report.Channel{}
	for _, c := range h.all() {
		reports = append(reports, c.report())
	}
	slices.SortFunc(reports, func(a, b report.Channel) int { return cmp.Compare(a.URL, b.URL) })
	return reports
}
