package cache

import (
	"cmp"
	"context"
	"io"
	"maps"
	"net/http"
	"time"

	"github.com/corral/corral/internal/graphql"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/status"
)

// passWriter takes the origin's response straight to the client.
type passWriter struct {
	http.ResponseWriter
	request *request
	changed change
	headed  bool
	place   place
	asked   time.Time
	answer  *graphql.Answer // set while it is open whether the request has changed its URL

	silence *time.Timer  // set while a stale copy stands by
	hangUp  func()       // on the origin, likewise
	failure *passFailure // of the origin, whose response is then dropped
}

type passFailure struct {
	code       int // 0 without a response
	retryAfter time.Duration
}

// pass forwards a request whose response will not be stored. It writes that response itself, unless the
// origin fails and a stale copy takes its place.
func pass(q *request) step {
	if q.failedPass != 0 {
		return repeatFailure(q)
	}
	q.response = response{report: status.Report{Outcome: status.Pass, Forward: q.response.report.Forward, Reason: q.response.report.Reason}}
	q.setWaiting(true)
	w := &passWriter{ResponseWriter: q.w, request: q, asked: time.Now(), changed: changeBy(q.r.Method, q.documentKind())}
	defer func() {
		w.settleAnswer(true) // one that broke off may have had data
		if w.failure == nil {
			q.recordOutcome() // also if the origin's handler panics
		}
	}()
	var err error
	if q.found.mayHideFailure() {
		err = w.askWithStandby()
	} else {
		w.place.claim(q.r.Context(), q, nil)
		_, err = askOrigin(q.cache, passCall, passedCall{request: q, w: w}, &w.place, &q.counted)
	}
	switch {
	case w.place.queued.Load() && w.failure != nil:
		q.response.setStale(&q.found, "", 0)
		q.response.report.Reason = status.OriginBusy
		return stepDeliver
	case w.failure != nil:
		q.failedPass = uint16(cmp.Or(w.failure.code, http.StatusBadGateway))
		q.cache.counters.failures.Add(1)
		q.found.object.RecordFailure(time.Now(), w.failure.retryAfter)
		q.response.setStale(&q.found, q.found.forward(), w.failure.code)
		return stepDeliver
	case w.headed:
	case w.place.queued.Load():
		q.response.report.Outcome, q.response.report.Reason = outcomeInQueue(err)
		q.setCacheStatus()
	case err != nil:
		q.setCacheStatus()
	default:
		w.silence = nil
		w.begin(http.StatusOK)
	}
	q.response.err = err
	return stepDone
}

// repeatFailure is for a request whose stale copy turns out to be of no use. It cannot be passed on again, as the
// handlers after the cache have changed it.
func repeatFailure(q *request) step {
	q.response.setEmpty(int(q.failedPass), status.Report{Outcome: status.Error, Reason: status.OriginError, Forward: status.ForwardStale})
	return stepDeliver
}

// askWithStandby leaves the client's header as it was if the origin fails or stays silent.
func (w *passWriter) askWithStandby() (err error) {
	q := w.request
	ctx, cancel := context.WithCancel(q.r.Context())
	defer cancel()
	w.silence, w.hangUp = time.AfterFunc(q.Route.Patience.Timeout, cancel), cancel
	silence := w.silence
	defer silence.Stop()
	defer q.onOutage(func() {
		if silence.Stop() {
			cancel()
		}
	})()
	before := w.Header().Clone()
	defer func() {
		if w.failure == nil {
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
	code, err := askOrigin(q.cache, passCall, passedCall{q, w, ctx}, &w.place, &q.counted)
	if !w.headed && err != nil {
		if w.detectFailure(code); w.failure != nil {
			w.failure.code = 0
		}
	}
	return err
}

func (w *passWriter) exchange(code int) *rules.Exchange {
	x := &rules.Exchange{Status: code, Header: w.Header(), Received: time.Now()}
	w.request.chain.Label(x)
	return x
}

func (w *passWriter) detectFailure(code int) {
	if !w.silence.Stop() {
		w.failure = new(passFailure)
		return
	}
	if retryAfter, failed := w.exchange(code).Failure(); failed && w.request.found.mayHideFailure() && !(w.headed && isError(w.request.found.object)) {
		w.failure = &passFailure{code, retryAfter}
	}
}

// begin reports whether the response goes on to the client. It invalidates before the client can see the
// response, and so before it can ask again.
func (w *passWriter) begin(code int) bool {
	if w.headed {
		return w.failure == nil
	}
	w.place.leave()
	if w.headed = true; w.silence != nil {
		if w.detectFailure(code); w.failure != nil {
			w.hangUp()
			return false
		}
	}
	if q := w.request; q.cache.outages.AnyInDoubt() && proxied(w.Header()) {
		if _, failed := w.exchange(code).Failure(); !failed {
			q.cache.noteAnswer(q.Route, &q.target, code, w.asked)
		}
	}
	if w.changed != changedNothing {
		w.invalidate(code)
	}
	rules.DropTagFields(w.Header())
	w.request.setCacheStatus()
	return true
}

// invalidate leaves the URL of an unseen document for later, if the body may yet show that nothing was run.
func (w *passWriter) invalidate(code int) {
	q, header := w.request, w.Header()
	if w.changed == changedURLIfRun {
		if w.answer = graphql.Watch(code, header); w.answer == nil {
			w.changed = changedURL
		}
	}
	invalidateAfter(q.cache, q.Route, &q.target, w.changed, code, header)
}

// settleAnswer must come before the client can have the whole answer, and so before it can ask again.
func (w *passWriter) settleAnswer(ran bool) {
	if q := w.request; w.answer != nil && ran {
		invalidateAfter(q.cache, q.Route, &q.target, changedURL, http.StatusOK, nil)
	}
	w.answer = nil
}

func (w *passWriter) WriteHeader(code int) {
	if code < http.StatusOK && code != http.StatusSwitchingProtocols || w.begin(code) {
		w.ResponseWriter.WriteHeader(code)
	}
}

func (w *passWriter) Write(p []byte) (int, error) {
	if !w.begin(http.StatusOK) {
		return len(p), nil
	}
	if w.answer != nil {
		if ran, settled := w.answer.Add(p); settled {
			w.settleAnswer(ran)
		}
	}
	n, err := w.ResponseWriter.Write(p)
	w.request.sent += int64(n)
	return n, err
}

// ReadFrom keeps sendfile within reach.
func (w *passWriter) ReadFrom(r io.Reader) (int64, error) {
	if !w.begin(http.StatusOK) {
		return io.Copy(io.Discard, r)
	}
	if w.answer != nil {
		return io.Copy(struct{ io.Writer }{w}, r)
	}
	n, err := io.Copy(w.ResponseWriter, r)
	w.request.sent += n
	return n, err
}

func (w *passWriter) FlushError() error {
	if !w.begin(http.StatusOK) {
		return nil
	}
	return http.NewResponseController(w.ResponseWriter).Flush()
}

func (w *passWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
