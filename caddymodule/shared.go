package caddymodule

import (
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/corral/corral/cache"
	"github.com/corral/corral/channel"
	"github.com/corral/corral/internal/fleet"
	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/store/disk"
	"github.com/corral/corral/internal/store/memfile"
)

const sharedKey = "corral"

var pool = caddy.NewUsagePool()

// shared is the state that outlives a reload.
type shared struct {
	cache         *cache.Cache
	channels      channel.Hub
	purges        purge.History
	copies        *memfile.FileCache
	feedTransport *http.Transport            // for feeds elsewhere
	disk          atomic.Pointer[disk.Store] // that events reach

	mu   sync.Mutex // guards apps
	apps []*app     // started, oldest first; the first is active
}

func acquireShared(a *app) (*shared, error) {
	value, _, err := pool.LoadOrNew(sharedKey, func() (caddy.Destructor, error) {
		c, err := cache.New(a.limits, a.log)
		if err != nil {
			return nil, err
		}
		s := &shared{cache: c, feedTransport: &http.Transport{
			Proxy: http.ProxyFromEnvironment, ForceAttemptHTTP2: true, IdleConnTimeout: 2 * time.Minute, MaxResponseHeaderBytes: 128 << 10,
		}}
		c.CountFeeds(s.channels.Bytes)
		s.copies = c.TakeOverMemory()
		return s, nil
	})
	s, _ := value.(*shared)
	if err != nil {
		return nil, err
	}
	return s, nil
}

// register adds a started app. It becomes active when the older ones are gone, as until then its load may still fail.
func (s *shared) register(a *app) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.apps = append(s.apps, a)
	if len(s.apps) == 1 {
		s.applyConfig(a)
	}
}

func (s *shared) isActive(a *app) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Index(s.apps, a) == 0
}

func (s *shared) release(a *app) error {
	s.mu.Lock()
	if i := slices.Index(s.apps, a); i >= 0 {
		s.apps = slices.Delete(s.apps, i, i+1)
		if i == 0 && len(s.apps) > 0 {
			s.applyConfig(s.apps[0])
		}
	}
	s.mu.Unlock()
	_, err := pool.Delete(sharedKey)
	return err
}

func (s *shared) applyConfig(a *app) {
	log := a.repeats.Wrap(a.log)
	s.cache.Configure(a.limits, log)
	if a.disk != nil {
		a.disk.Configure(a.diskSize, log)
	}
	s.disk.Store(a.disk)
	s.cache.SetDisk(a.disk)
	s.cache.LimitOrigins(originLimits(a.caches))
	s.cache.OnInvalidate(nil)
	if a.observer != nil {
		s.cache.OnInvalidate(a.observer.Invalidate)
	}
	s.startFleet(a)
	var places channel.Places
	if a.disk != nil {
		places = diskPlaces{a.disk, s}
	}
	s.channels.Configure(channel.Config{
		MaxChannels: a.maxChannels, Pinned: a.pinned, Transport: a.pollTransport, InUse: s.cache.UsesFeed,
		Shapes: a.shapes, OnState: a.emitChannelState, Log: a.log, Places: places, MaxBytes: a.limits.ForFeeds(),
		OnEvents: func(feed string, locators, groups []string) {
			s.cache.Invalidate(&purge.Selector{URLs: locators, Groups: groups, Feed: feed, Soft: true})
		},
	})
}

// diskPlaces keeps the places of cache channels in a disk tier, for as long as their events reach that tier.
type diskPlaces struct {
	*disk.Store
	shared *shared
}

func (p diskPlaces) SetPlace(name string, record []byte) {
	if p.shared.disk.Load() == p.Store {
		p.Store.SetPlace(name, record)
	}
}

func (s *shared) startFleet(a *app) {
	s.cache.SetFleet(a.fleet)
	if a.fleet == nil {
		return
	}
	listener := fleet.Listener{Apply: func(selector *purge.Selector) { s.cache.Invalidate(selector.Widen(a.shapes)) }, Moved: func(string) {}}
	if a.disk != nil {
		listener.Position, listener.Moved = a.disk.Note(), a.disk.SetNote
	}
	a.fleet.Start(listener, a.log)
}

// Destruct implements caddy.Destructor.
func (s *shared) Destruct() error {
	s.channels.Close()
	s.feedTransport.CloseIdleConnections()
	s.cache.Close()
	return nil
}
