package cache

import (
	"cmp"
	"context"
	"errors"
	"hash/maphash"
	"net/http"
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

var errOvertaken = errors.New("the origin has answered a later request")

func originOf(route *Route, t *target) outage.Origin {
	return outage.Origin{Route: route.ID, Host: rules.NormalHost(cmp.Or(t.ForwardedHost, t.clientHost()))}
}

// tellsOfOrigin reports whether the renewal of a copy, which may be nil, shows how its origin is. That of one of
// Caddy's own files or feeds does not. Those lack the Via and the Server that a proxied response has.
func tellsOfOrigin(o *store.Object) bool {
	return o != nil && (o.Proxied || o.Header.Get("Accept-Ranges") == "" && !o.IsPart() &&
		!strings.HasPrefix(o.Header.Get("Content-Type"), "application/atom+xml"))
}

// isError reports whether a copy is one that must not hide what a failing origin has to say.
func isError(o *store.Object) bool { return o.Status >= http.StatusBadRequest }

// ridesOutOutage reports whether the request is to have its stale copy at once while its origin is failing.
func (q *request) ridesOutOutage() bool {
	return q.found.mayHideFailure() && tellsOfOrigin(q.found.object) && !isError(q.found.object)
}

func (q *request) originFailing() bool {
	return q.cache.outages.AnyFailing() && q.cache.outages.Failing(originOf(q.Route, &q.target))
}

// onOutage calls wake if the request's stale copy is to end its wait.
func (q *request) onOutage(wake func()) (stop func()) {
	if !q.ridesOutOutage() {
		return func() {}
	}
	return q.cache.outages.Notify(originOf(q.Route, &q.target), wake)
}

// probe renews the request's copy in the background, if it is its turn at the failing origin.
func probe(q *request) {
	o, patience, sender := q.found.object, q.Route.Patience, q.sender()
	credential := sender.Credential()
	client := maphash.String(predictorSeed, sender.ClientIP+credential+sender.Cookies())
	turn := q.cache.outages.Probe(originOf(q.Route, &q.target), keyHash(o), client, patience.Timeout, max(patience.Delay, minBackoff))
	if turn == nil {
		return
	}
	// The key's own flight, and its lease in the fleet, may be held by a request that the origin has lost.
	seat := q.cache.flights.Alone(patience, 0)
	defer seat.Leave()
	q.debug("probing the failing origin", nil)
	f := startFetch(q, seat, fetchPlan{
		sender: keysOf(q.key, sender, credential), old: o, probe: turn, background: true, patient: true, validates: true, ranged: o.IsPart(),
	})
	turn.OnDisplace(func() { f.attempt.Fail(errOvertaken) })
}

// keyHash is the same for all variants of a page, so that one broken page is no outage.
func keyHash(o *store.Object) uint64 { return maphash.String(predictorSeed, o.Locators[0]) }

// watch makes the fetch count towards an outage, if it renews a copy of the origin's.
func (f *fetch) watch(plan *fetchPlan) {
	if f.watched = plan.probe; f.watched == nil && tellsOfOrigin(plan.old) {
		f.watched = f.cache.outages.Track(originOf(f.route, &f.target), keyHash(plan.old), f.route.Patience.Timeout)
	}
}

// noteAnswer tells the outage table what the origin's response shows.
func (f *fill) noteAnswer(got *fetched, header http.Header) {
	if got.failed && got.Status != http.StatusTooManyRequests {
		f.watched.Fail()
		return
	}
	if !got.failed && (f.watched != nil || proxied(header)) {
		f.cache.noteAnswer(originOf(f.route, &f.target), got.Status, f.asked)
	}
	f.watched.End()
}

// proxied reports whether a response has come through reverse_proxy.
func proxied(header http.Header) bool { return len(header["Via"]) > 0 }

// noteAnswer ends an outage on a good answer. The origin has probably lost the requests that were sent before the
// one that it answered, so no client is to wait for those alone.
func (c *Cache) noteAnswer(origin outage.Origin, code int, asked time.Time) {
	if code >= http.StatusInternalServerError || code == http.StatusTooManyRequests || !c.outages.Answered(origin) {
		return
	}
	for _, f := range c.fetches.all() {
		switch {
		case !f.asked.Before(asked) || f.answered.Load() || originOf(f.route, &f.target) != origin:
		case f.background && f.attempt.Seats() == 0:
			f.attempt.Fail(errOvertaken)
		default:
			f.attempt.Relieve()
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
