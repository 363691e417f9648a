package cache

import (
	"context"
	"sync"
	"time"

	"github.com/corral/corral/internal/store"
)

const (
	minBackoff = 100 * time.Millisecond
	maxBackoff = time.Minute
)

// refresh has the request's copy revalidated in the background. For a head, that waits until the response is known
// to need no fetch first: such a fetch renews the head too, and the refresh could spend the client's link before it.
func refresh(q *request) {
	if q.found.object.IsPart() {
		q.found.refreshesHead = true
		return
	}
	startRefresh(q)
}

// refreshHead comes just before the response's header is written.
func refreshHead(q *request) {
	if q.found.refreshesHead {
		startRefresh(q)
	}
}

// startRefresh starts one revalidation, unless it is too soon or too many run.
func startRefresh(q *request) {
	c, o := q.cache, q.found.object
	if o.Refreshing() || !refreshDue(q, o) {
		return
	}
	if q.originFailing() && tellsOfOrigin(q.Route, o) {
		probe(q)
		return
	}
	key := q.keyOf(o)
	sender := keysOf(key, q.sender(), q.sender().Credential())
	if predicted, _ := c.predictor.predict(sender, q.now); q.sender().Personal && predicted.scope == shareNever || !o.BeginRefresh() {
		return
	}
	origin, letAnotherBegin := originOf(q.Route, &q.target), sync.OnceFunc(o.EndRefresh)
	if !c.refreshes.take(origin) {
		letAnotherBegin()
		return
	}
	done := func() {
		c.refreshes.giveBack(origin)
		letAnotherBegin()
	}
	seat := c.flights.Join(string(q.withVariant(key, o.Vary)), q.Route.Patience, 0)
	defer seat.Leave()
	// A refresh that ended just now has replaced the object, or begun a backoff.
	if !seat.Leads() || c.store.Current(o) == nil || !refreshDue(q, o) {
		done()
		return
	}
	q.debug("refreshing in the background", nil)
	f := startFetch(q, seat, fetchPlan{
		sender: sender, old: o, background: true, usesFleet: q.Route.Collapse, validates: true, head: o.ForHead, asks: firstSlice(o, q.Route),
		// The page may only be slow, and no client's own fetch will bring it while its stale copy stands in.
		patient: q.found.silentWithin(q.Route.Patience.Timeout), onSilence: letAnotherBegin,
	})
	context.AfterFunc(f.attempt.Context(), done)
}

func refreshDue(q *request, o *store.Object) bool {
	backoff := o.Backoff()
	if backoff == nil {
		return o.Quiet == 0 || q.now.Sub(o.Asked) >= o.Quiet || o.SoftPurgedAt() != nil
	}
	if backoff.Silent {
		return true // the timeout was its pause
	}
	base := max(q.Route.Patience.Delay, minBackoff)
	doubled := min(min(base, maxBackoff)<<min(backoff.Failures-1, 10), maxBackoff)
	return q.now.Sub(backoff.Last) >= max(base, doubled, backoff.RetryAfter)
}
