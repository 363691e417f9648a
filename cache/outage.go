package cache

import (
	"cmp"
	"context"
	"errors"
	"hash/maphash"
	"net/http"
	"slices"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/corral/corral/internal/outage"
	"github.com/corral/corral/internal/report"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/store"
)

// maxListedOutages bounds the failing origins that Stats lists.
const maxListedOutages = 100

var errOvertaken = errors.New("a later request to the failing origin takes the place of this one")

func originOf(route *Route, t *target) outage.Origin {
	return outage.Origin{Route: route.ID, Host: rules.NormalHost(cmp.Or(t.ForwardedHost, t.clientHost()))}
}

// sectionOf names the first segment of a URI's path.
func sectionOf(uri string) uint64 {
	path, _, _ := strings.Cut(strings.TrimPrefix(uri, "/"), "?")
	segment, _, _ := strings.Cut(path, "/")
	return maphash.String(predictorSeed, segment)
}

// outageKey is the same for all variants of a page, so that one broken page is no outage.
func outageKey(t *target, o *store.Object) outage.Key {
	return outage.Key{Page: maphash.String(predictorSeed, o.Locators[0]), Section: sectionOf(t.uri)}
}

// tellsOfOrigin reports whether the renewal of a copy, which may be nil, shows how its origin is. That of one of
// Caddy's own files or feeds does not. Where the origin runs inside Caddy, only their fields tell those apart.
func tellsOfOrigin(route *Route, o *store.Object) bool {
	return o != nil && (o.Proxied || !route.Proxies && o.Header.Get("Accept-Ranges") == "" && !o.IsPart() &&
		!strings.HasPrefix(o.Header.Get("Content-Type"), "application/atom+xml"))
}

// isError reports whether a copy is one that must not hide what a failing origin has to say.
func isError(o *store.Object) bool { return o.Status >= http.StatusBadRequest }

// ridesOutOutage reports whether the request is to have its stale copy at once while its origin is failing.
func (q *request) ridesOutOutage() bool {
	return q.found.mayHideFailure() && tellsOfOrigin(q.Route, q.found.object) && !isError(q.found.object)
}

// originFailing reports whether the origin is in an outage. For a copy that a channel's event has ended, only errors count.
func (q *request) originFailing() bool {
	return q.cache.outages.AnyFailing() && q.cache.outages.Failing(originOf(q.Route, &q.target), sectionOf(q.target.uri)) >= q.sufficientTrouble()
}

func (q *request) sufficientTrouble() outage.Trouble {
	if !q.found.endedAt.IsZero() {
		return outage.Errors
	}
	return outage.Silence
}

// onOutage calls wake if the request's stale copy is to end its wait.
func (q *request) onOutage(wake func()) (stop func()) {
	if !q.ridesOutOutage() {
		return func() {}
	}
	return q.cache.outages.Notify(originOf(q.Route, &q.target), sectionOf(q.target.uri), q.sufficientTrouble(), wake)
}

// probe renews the request's copy in the background, if it is its turn at the failing origin.
func probe(q *request) {
	o, patience, sender := q.found.object, q.Route.Patience, q.sender()
	credential := sender.Credential()
	client := maphash.String(predictorSeed, sender.ClientIP+credential+sender.Cookies())
	origin := originOf(q.Route, &q.target)
	asking := outage.Turn{Key: outageKey(&q.target, o), Client: client, Failed: o.Backoff() != nil}
	turn := q.cache.outages.Probe(origin, asking, patience.Timeout, max(patience.Delay, minBackoff))
	if turn == nil {
		return
	}
	if q.cache.limits.busy(q.Route) {
		q.cache.freePlace(origin)
	}
	// The key's own flight, and its lease in the fleet, may be held by a request that the origin has lost.
	seat := q.cache.flights.Alone(patience, 0)
	defer seat.Leave()
	q.debug("probing the failing origin", nil)
	f := startFetch(q, seat, fetchPlan{
		sender: keysOf(q.keyOf(o), sender, credential), old: o, probe: turn, background: true, patient: true, validates: true,
		head: o.ForHead, asks: firstSlice(o, q.Route),
	})
	turn.OnDisplace(func() { f.attempt.Fail(errOvertaken) })
}

// freePlace makes room for a probe under origin_limit, by cancelling the newest request that nobody waits for.
func (c *Cache) freePlace(origin outage.Origin) {
	var newest *fill
	for _, f := range c.unansweredFetches(origin) {
		if !f.place.queued.Load() && (newest == nil || f.asked.After(newest.asked)) && f.attempt.Seats() == 0 {
			newest = f
		}
	}
	if newest != nil {
		newest.attempt.Fail(errOvertaken)
	}
}

func (c *Cache) unansweredFetches(origin outage.Origin) []*fill {
	return slices.DeleteFunc(c.fetches.all(), func(f *fill) bool { return f.state() != asking || originOf(f.route, &f.target) != origin })
}

// watchForOutage makes the fetch count towards an outage, if it renews a copy of the origin's.
func (f *fetch) watchForOutage(plan *fetchPlan) {
	f.watched = plan.probe
	if old := plan.old; f.watched == nil && tellsOfOrigin(f.route, old) {
		f.watched = f.cache.outages.Track(originOf(f.route, &f.target), outageKey(&f.target, old), f.route.Patience.Timeout, old.Terms.Born.Sub(old.Asked))
	}
}

// reportToOutages tells the outage table what the origin's response shows.
func (f *fill) reportToOutages(got *fetched, header http.Header) {
	if got.failed && got.Status != http.StatusTooManyRequests {
		f.watched.Fail()
		return
	}
	if !got.failed && (f.watched != nil || proxied(header)) && f.cache.outages.AnyInDoubt() {
		f.cache.noteGoodAnswer(f.route, &f.target, got.Status, f.asked)
	}
	f.watched.End()
}

// proxied reports whether a response has come through reverse_proxy.
func proxied(header http.Header) bool { return len(header["Via"]) > 0 }

// noteGoodAnswer ends an outage on a good answer. The origin has probably lost the requests that were sent before the
// one that it answered, so no client is to wait for those alone.
func (c *Cache) noteGoodAnswer(route *Route, t *target, code int, asked time.Time) {
	origin := originOf(route, t)
	if code >= http.StatusInternalServerError || !c.outages.Answered(origin, sectionOf(t.uri)) {
		return
	}
	for _, f := range c.unansweredFetches(origin) {
		switch {
		case !f.asked.Before(asked):
		case f.background && f.attempt.Seats() == 0:
			f.attempt.Fail(errOvertaken)
		default:
			f.failLeases()
			f.attempt.Relieve()
		}
	}
}

func (f *fill) failLeases() {
	leases := f.heldLeases.Load()
	if leases == nil {
		return
	}
	for _, lease := range leases {
		if lease != nil {
			lease.Fail()
		}
	}
}

// untilOutage returns the client's context, which also ends when the request's stale copy is to end its wait.
func (q *request) untilOutage() (ctx context.Context, stop func()) {
	if !q.ridesOutOutage() {
		return q.r.Context(), func() {}
	}
	ctx, cancel := context.WithCancel(q.r.Context())
	stopWaking := q.onOutage(cancel)
	return ctx, func() {
		stopWaking()
		cancel()
	}
}

func (c *Cache) logOutage(o outage.Outage, change outage.Change) {
	log := c.log.Load().With(zap.String("host", o.Host), zap.String("route", routeName(o.Route)))
	switch change {
	case outage.Began:
		log.Warn("the origin is failing, so stale copies are served at once")
	case outage.Recovered:
		log.Info("the origin is back", zap.Duration("outage", time.Since(o.Since)))
	case outage.Lapsed:
		log.Info("the origin is no longer taken for failing, as nothing has failed lately", zap.Duration("outage", time.Since(o.Since)))
	}
}

func (c *Cache) reportOutages() (listed []report.FailingOrigin, count int) {
	all := c.outages.Outages()
	listed = []report.FailingOrigin{}
	for _, o := range all[:min(len(all), maxListedOutages)] {
		listed = append(listed, report.FailingOrigin{Route: routeName(o.Route), Host: o.Host, Seconds: time.Since(o.Since).Seconds(), Probes: o.Probes})
	}
	return listed, len(all)
}
