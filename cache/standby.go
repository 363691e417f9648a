package cache

import (
	"cmp"
	"context"
	"maps"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/corral/corral/internal/status"
)

// standby is a stale copy that waits to take the place of a passed request's response, should the origin fail.
type standby struct {
	decided atomic.Bool // by the origin's answer, or by its silence
	hangUp  func()      // on the origin

	failed     bool // the origin has, so its response is dropped
	code       int  // of that response, or 0 without one
	retryAfter time.Duration
}

// tookOver is false for a nil standby.
func (s *standby) tookOver() bool { return s != nil && s.failed }

// askWithStandby leaves the client's header as it was if the origin fails or stays silent.
func (w *passWriter) askWithStandby() (code int, err error) {
	q := w.request
	ctx, cancel := context.WithCancel(q.r.Context())
	defer cancel()
	standby := &standby{hangUp: cancel}
	w.standby = standby
	found := q.found
	giveUp := func() {
		// The copy may have been purged meanwhile, or have passed max_stale.
		if found.mayHideFailure() && !standby.decided.Swap(true) {
			cancel()
		}
	}
	defer time.AfterFunc(q.Route.Patience.Timeout, giveUp).Stop()
	defer q.onOutage(giveUp)()
	before := w.Header().Clone()
	defer func() {
		if !standby.failed {
			return
		}
		// A proxy aborts when the body that is being dropped breaks off.
		if cause := recover(); cause != nil && cause != any(http.ErrAbortHandler) {
			panic(cause)
		}
		clear(w.Header())
		maps.Copy(w.Header(), before)
	}()
	w.place.claim(ctx, q, nil)
	code, err = askOrigin(q.cache, passCall, passedCall{q, w, ctx}, &w.place, &q.counted)
	if !w.hasStatus && err != nil && w.detectFailure(code) {
		standby.code = 0
	}
	return code, err
}

// detectFailure reports whether the stale copy takes over.
func (w *passWriter) detectFailure(code int) bool {
	s, found := w.standby, &w.request.found
	if s.decided.Swap(true) {
		s.failed = true
		return true
	}
	retryAfter, failed := w.exchange(code).Failure()
	hidesAnswer := w.hasStatus && isError(found.object)
	if failed && found.mayHideFailure() && !hidesAnswer {
		s.failed, s.code, s.retryAfter = true, code, retryAfter
	}
	return s.failed
}

func (w *passWriter) useStaleCopy() step {
	q := w.request
	if w.place.queued.Load() {
		q.response.setStale(&q.found, "", 0)
		q.response.report.Reason = status.OriginBusy
		return stepDeliver
	}
	q.failedPass = uint16(cmp.Or(w.standby.code, http.StatusBadGateway))
	q.cache.counters.failures.Add(1)
	q.found.object.RecordFailure(time.Now(), w.standby.retryAfter)
	q.response.setStale(&q.found, q.found.forward(), w.standby.code)
	return stepDeliver
}

// repeatFailure is for a request whose stale copy turns out to be of no use. It cannot be passed on again, as the
// handlers after the cache have changed it.
func repeatFailure(q *request) step {
	q.response.setEmpty(int(q.failedPass), status.Report{Outcome: status.Error, Reason: status.OriginError, Forward: status.ForwardStale})
	return stepDeliver
}
