package cache

import (
	"context"
	"time"
)

const (
	minBackoff = 100 * time.Millisecond
	maxBackoff = time.Minute
)

// refresh starts one revalidation of the entry in the background, unless it is too soon or too many run.
func (v *visit) refresh(e *entry) {
	if e.refreshing.Load() || !v.mayRefresh(e) || !e.refreshing.CompareAndSwap(false, true) {
		return
	}
	if !v.cache.refreshes.TryAcquire(1) {
		e.refreshing.Store(false)
		return
	}
	done := func() {
		v.cache.refreshes.Release(1)
		e.refreshing.Store(false)
	}
	seat := v.cache.flights.Join(string(v.appendVariant(v.key, e.vary)), v.Route.Patience, 0)
	defer seat.Leave()
	// A refresh that ended just now has replaced the entry, or left it in trouble.
	if !seat.Leads() || v.cache.store.current(e) == nil || !v.mayRefresh(e) {
		done()
		return
	}
	v.tell("refreshing in the background", nil)
	f := v.startFetch(seat, e, fetchPlan{purpose: inBackground, widely: v.Route.Collapse, validates: true})
	context.AfterFunc(f.attempt.Context(), func() {
		f.noteSilence()
		done()
	})
}

func (v *visit) mayRefresh(e *entry) bool {
	if sender := v.sender(); sender.Personal {
		keys := v.cache.hintsOf(v.cache.store.hash(string(v.key)), sender, sender.Credential())
		if v.cache.hints.about(keys, v.now).sharing == shareNever {
			return false
		}
	}
	trouble := e.trouble.Load()
	if trouble == nil {
		return e.rest == 0 || v.now.Sub(e.asked) >= e.rest || e.expiredAt.Load() != nil
	}
	base := max(v.Route.Patience.Delay, minBackoff)
	backoff := max(base, min(min(base, maxBackoff)<<min(trouble.failures-1, 10), maxBackoff))
	return v.now.Sub(trouble.last) >= max(backoff, trouble.pause)
}
