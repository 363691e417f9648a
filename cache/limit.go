package cache

import (
	"cmp"
	"context"
	"errors"
	"math"
	"net/http"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/corral/corral/collapse"
	"github.com/corral/corral/internal/queue"
	"github.com/corral/corral/internal/report"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/status"
	"github.com/corral/corral/internal/traffic"
)

// originQueue is the origin limit of the routes with one ID.
type originQueue struct {
	queue.Queue
	waits  waitHistogram
	coming atomic.Int64 // requests that have claimed a place, and not yet entered
}

// originLimits holds the queues by route ID.
type originLimits struct {
	queues atomic.Pointer[map[string]*originQueue] // replaced, never changed
}

func (l *originLimits) all() map[string]*originQueue {
	if queues := l.queues.Load(); queues != nil {
		return *queues
	}
	return nil
}

// configure keeps the state of the queues that stay, and lets through all that waits in the others.
func (l *originLimits) configure(limits map[string]queue.Limits) {
	last, next := l.all(), map[string]*originQueue{}
	for id, limit := range limits {
		next[id] = cmp.Or(last[id], new(originQueue))
		next[id].Configure(limit)
	}
	l.queues.Store(&next)
	for id, gone := range last {
		if next[id] == nil {
			gone.Configure(queue.Limits{Places: math.MaxInt})
		}
	}
}

// busy reports whether a request to the route's origin would have to wait.
func (l *originLimits) busy(route *Route) bool {
	q := l.all()[route.ID]
	if q == nil {
		return false
	}
	usage := q.Usage()
	return usage.InUse+int(q.coming.Load()) >= usage.Places
}

// overdue reports whether a request has waited for as long as one may in the route's queue.
func (l *originLimits) overdue(route *Route, arrived time.Time) bool {
	q := l.all()[route.ID]
	return q != nil && time.Since(arrived) >= q.Usage().Wait
}

func (l *originLimits) report() (all []report.OriginLimit) {
	for id, q := range l.all() {
		usage := q.Usage()
		one := report.OriginLimit{Route: routeName(id), Limit: usage.Places, InUse: usage.InUse, Queued: usage.Waiting, Shed: usage.Shed}
		one.Waits, one.WaitSeconds = q.waits.read()
		all = append(all, one)
	}
	slices.SortFunc(all, func(a, b report.OriginLimit) int { return cmp.Compare(a.Route, b.Route) })
	return all
}

// place is one request's claim on its origin's limit. The zero value never waits.
type place struct {
	queue    *originQueue
	work     queue.Work
	ctx      context.Context
	flight   *collapse.Attempt[*fetched] // whose clients wait for it, if any
	turn     *queue.Turn
	log      *zap.Logger
	onAnswer func()      // may be nil
	queued   atomic.Bool // from the claim until it has a place
	coming   atomic.Bool

	stopwatch traffic.Stopwatch // runs while the request is at the origin, with or without a limit
}

// claim must come before take. Only reads wait, so that no checkout is shed and no upload holds a place.
func (p *place) claim(ctx context.Context, q *request, flight *collapse.Attempt[*fetched]) {
	limited := q.cache.limits.all()[q.Route.ID]
	reads := rules.ReadsOnly(q.r.Method) || q.isQuery && (flight != nil || q.r.Method != http.MethodPost)
	if limited == nil || !reads || rules.Upgrades(q.r.Header) || q.chain.SkipsLimit() {
		return
	}
	_, clientIP := q.Site.Sender()
	p.queue, p.ctx, p.flight, p.work.Hold = limited, ctx, flight, q.Route.Patience.Timeout
	p.log, p.work.Host = q.Route.Log, originOf(q.Route, &q.target).Host
	p.work.Client, _ = netip.ParseAddr(clientIP) // clients without one share a turn
	p.queued.Store(true)
	p.coming.Store(true)
	limited.coming.Add(1)
}

// take waits for the place.
func (p *place) take() error {
	if p.queue == nil {
		return nil
	}
	if p.flight != nil {
		own := 1
		if p.work.Background {
			own = 0
		}
		p.work.Followers = func() int { return max(p.flight.Seats()-own, 0) }
	}
	began := time.Now()
	p.turn = p.queue.Enter(p.work)
	p.arrive()
	if p.flight != nil && p.turn.Waits() {
		defer p.flight.Pause()()
	}
	err := p.turn.Wait(p.ctx)
	if err == nil {
		p.queued.Store(false)
		p.queue.waits.count(time.Since(began))
	}
	if errors.Is(err, queue.ErrShed) && time.Since(began) >= p.queue.Usage().Wait {
		p.log.Warn("a request waited in vain for a place under origin_limit", zap.String("hint",
			"if pages call the site's own URLs while they render, name those in origin_limit's except, such as: except /api/*"))
	}
	return err
}

// waive gives up a claim that was never taken.
func (p *place) waive() {
	p.arrive()
	p.queued.Store(false)
	p.queue = nil
}

func (p *place) arrive() {
	if p.queue != nil && p.coming.Swap(false) {
		p.queue.coming.Add(-1)
	}
}

// leave is for when the response's header has come, or none will.
func (p *place) leave() {
	if p.onAnswer != nil {
		p.onAnswer()
	}
	p.stopwatch.Stop()
	p.arrive()
	if p.turn != nil {
		p.turn.Leave()
	}
}

// meetsQueue reports whether the renewal of the request's stale copy would have to wait.
func (q *request) meetsQueue() bool {
	return q.cache.limits.busy(q.Route) && tellsOfOrigin(q.Route, q.found.object) && !q.chain.SkipsLimit()
}

// overtakesQueue reports whether the request must not wait for another's fetch, which may be in the queue.
func (q *request) overtakesQueue() bool { return q.cache.limits.busy(q.Route) && q.chain.SkipsLimit() }

// takeStaleCopy spares a request the queue, and leaves a refresh there in its place.
func takeStaleCopy(m *miss) step {
	refresh(m.request)
	next := m.useStale("", 0)
	m.response.report.Reason = status.OriginBusy
	return next
}

// failureReason says why a request got no response.
func failureReason(err error) status.Reason {
	switch {
	case errors.Is(err, collapse.ErrSilent):
		return status.Timeout
	case errors.Is(err, queue.ErrShed):
		return status.Shed
	}
	return status.OriginError
}

// outcomeInQueue is for a passed request that never got a place.
func outcomeInQueue(err error) (status.Outcome, status.Reason) {
	if errors.Is(err, queue.ErrShed) {
		return status.Error, status.Shed
	}
	return status.Gone, status.None
}
