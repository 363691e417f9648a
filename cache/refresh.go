package cache

import (
	"context"
	"time"

	"github.com/corral/corral/collapse"
	"github.com/corral/corral/internal/store"
)

const (
	minBackoff = 100 * time.Millisecond
	maxBackoff = time.Minute
)

// refresh starts one revalidation of the request's copy in the background, unless it is too soon or too many run.
func refresh(q *request) {
	c, o := q.cache, q.found.object
	if o.Refreshing() || !refreshDue(q, o) {
		return
	}
	sender := keysOf(q.key, q.sender(), q.sender().Credential())
	if predicted, _ := c.predictor.predict(sender, q.now); q.sender().Personal && predicted.scope == shareNever || !o.BeginRefresh() {
		return
	}
	if !c.refreshes.TryAcquire(1) {
		o.EndRefresh()
		return
	}
	done := func() {
		c.refreshes.Release(1)
		o.EndRefresh()
	}
	seat := c.flights.Join(string(q.withVariant(q.key, o.Vary)), q.Route.Patience, 0)
	defer seat.Leave()
	// A refresh that ended just now has replaced the object, or begun a backoff.
	if !seat.Leads() || c.store.Current(o) == nil || !refreshDue(q, o) {
		done()
		return
	}
	q.debug("refreshing in the background", nil)
	f := startFetch(q, seat, fetchPlan{sender: sender, old: o, background: true, usesFleet: q.Route.Collapse, validates: true, ranged: o.IsPart()})
	context.AfterFunc(f.attempt.Context(), func() {
		if !f.heard.Load() {
			f.recordFailure(collapse.ErrSilent)
		}
		done()
	})
}

func refreshDue(q *request, o *store.Object) bool {
	backoff := o.Backoff()
	if backoff == nil {
		return o.Quiet == 0 || q.now.Sub(o.Asked) >= o.Quiet || o.SoftPurgedAt() != nil
	}
	base := max(q.Route.Patience.Delay, minBackoff)
	doubled := min(min(base, maxBackoff)<<min(backoff.Failures-1, 10), maxBackoff)
	return q.now.Sub(backoff.Last) >= max(base, doubled, backoff.RetryAfter)
}
