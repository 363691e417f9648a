package cache

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/corral/corral/collapse"
)

const (
	// maxOrphans is how many fetches that nobody waits for a route keeps. They are worth keeping, since a page
	// that is slower than its visitors' patience would otherwise never be stored.
	maxOrphans = 16
	// minOrphanLife lets a body that expires at once still be kept, for revalidation.
	minOrphanLife = 5 * time.Second
)

// orphans counts the fetches that nobody waits for.
type orphans struct {
	cancelled atomic.Int64

	mu      sync.Mutex // guards byRoute
	byRoute map[string]int
}

// add changes a route's count, unless that would pass the limit.
func (o *orphans) add(route string, n int) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	switch count := o.byRoute[route] + n; {
	case count > maxOrphans:
		return false
	case count == 0:
		delete(o.byRoute, route)
	default:
		o.byRoute[route] = count
	}
	return true
}

func (o *orphans) count() (total int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, count := range o.byRoute {
		total += count
	}
	return total
}

// orphanLimit is one fetch's collapse.OrphanLimit. Background refreshes have a limit of their own, so they only expire.
type orphanLimit struct {
	fill    *fill
	place   *place       // of the request to the origin
	expires atomic.Int64 // the time after fill.asked
	counted bool         // among its route's orphans; guarded by the flight
}

// start gives a patient fetch as long to answer as a client would have waited, and another one timeout.
func (l *orphanLimit) start(f *fill, p *place, patient bool) {
	patience := f.route.Patience.Timeout
	if patient {
		patience *= time.Duration(min(int64(f.route.Patience.Retries+1), int64(time.Duration(1<<62)/patience)))
	}
	l.fill, l.place = f, p
	l.expires.Store(int64(patience))
	f.attempt.LimitOrphan(l)
}

// answered gives the body until its response could no longer be served without the origin.
func (l *orphanLimit) answered(got *fetched) {
	f, o, now := l.fill, got.object, time.Now()
	life := max(o.TTL(o.Terms.Lifetime, now)+o.Terms.WhileRevalidating(f.leniency), minOrphanLife)
	if f.background || o.Feed != "" {
		life = max(life, f.route.Patience.Timeout)
	}
	l.expires.Store(int64(now.Sub(f.asked) + life))
}

func (l *orphanLimit) countIfCancelled() {
	if !l.fill.background && !l.place.queued.Load() && errors.Is(context.Cause(l.fill.attempt.Context()), collapse.ErrOrphan) {
		l.fill.cache.orphans.cancelled.Add(1)
	}
}

// Enter refuses a fetch that is still in the queue: the origin has spent nothing on it.
func (l *orphanLimit) Enter() bool {
	if l.fill.background || l.place.queued.Load() {
		return l.fill.background
	}
	l.counted = l.fill.cache.orphans.add(l.fill.route.ID, 1)
	return l.counted || l.fill.watched.Witness()
}

func (l *orphanLimit) Leave() {
	if l.counted {
		l.counted = false
		l.fill.cache.orphans.add(l.fill.route.ID, -1)
	}
}

func (l *orphanLimit) Expires() time.Time { return l.fill.asked.Add(time.Duration(l.expires.Load())) }
