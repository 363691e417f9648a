package cache

import (
	"context"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/corral/corral/internal/graphql"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/status"
)

// passWriter takes the origin's response straight to the client.
type passWriter struct {
	http.ResponseWriter
	request   *request
	place     place
	asked     time.Time
	paths     []bool // for browser_ttl, as matched before the origin's handlers could rewrite
	hasStatus bool   // the origin has written a final one

	changed change
	answer  *graphql.Answer // set while it is open whether the request has changed its URL
	copy    *passCopy       // nil unless the response is kept
	standby *standby        // nil unless a stale copy may hide a failure
}

// pass sends the client's own request to the origin, on the client's goroutine, and writes the response itself.
// With a copy it also keeps that response. If the origin fails, a stale copy may take its place.
func pass(q *request, kept *passCopy) step {
	w := &passWriter{ResponseWriter: q.w, request: q, asked: time.Now(), copy: kept}
	report := status.Report{Outcome: status.Pass, Forward: q.response.report.Forward, Reason: q.response.report.Reason}
	if q.Route.Policy.TellsBrowsers {
		w.paths = q.Route.Policy.MatchPaths(q.r)
	}
	kind := passCall
	if kept != nil {
		defer kept.close()
		report, kind = status.Report{Outcome: status.Miss, Forward: q.found.forward()}, fetchCall
	} else {
		w.changed = changeBy(q.r.Method, q.documentKind())
	}
	if q.failedPass != 0 {
		return repeatFailure(q)
	}
	q.response = response{report: report}
	q.setWaiting(true)
	q.cache.passes.add(&w.place, listedPass{method: q.r.Method, host: q.target.clientHost(), uri: q.target.uri, reason: report.Reason, asked: w.asked})
	defer func() {
		if !w.hasStatus {
			q.cache.passes.remove(&w.place)
		}
		w.settleAnswer(true) // one that broke off may have had data
		if !w.standby.tookOver() {
			q.recordOutcome() // also if the origin's handler panics
		}
	}()
	var code int
	var err error
	if kept == nil && q.found.mayHideFailure() {
		code, err = w.askWithStandby()
	} else {
		w.place.claim(q.r.Context(), q, nil)
		code, err = askOrigin(q.cache, kind, passedCall{request: q, w: w}, &w.place, &q.counted)
	}
	if w.standby.tookOver() {
		return w.useStaleCopy()
	}
	w.finish(code, err)
	return stepDone
}

// finish completes the client's response once the origin's handlers have returned. The code is that of their error.
func (w *passWriter) finish(code int, err error) {
	q, report := w.request, &w.request.response.report
	q.response.err = err
	switch {
	case w.hasStatus && w.copy != nil:
		writeTrailer(q.w, rules.Trailers(w.copy.header))
		if err == nil && q.r.Context().Err() == nil {
			w.copy.finish()
		}
		return
	case w.hasStatus:
		return
	case w.place.queued.Load():
		report.Outcome, report.Reason = outcomeInQueue(err)
	case err != nil && w.copy != nil:
		report.Outcome, report.Reason = status.Error, status.OriginError
	case err == nil && w.copy == nil:
		w.standby = nil
		w.begin(http.StatusOK)
		return
	}
	if err == nil {
		code = http.StatusOK // as the server answers when nothing is written
	}
	w.completeHeader(code)
}

// begin reports whether the response goes on to the client. It invalidates before the client can see the
// response, and so before it can ask again.
func (w *passWriter) begin(code int) bool {
	if w.hasStatus {
		return !w.standby.tookOver()
	}
	w.hasStatus = true
	w.place.leave()
	w.request.cache.passes.remove(&w.place)
	if w.standby != nil && w.detectFailure(code) {
		w.standby.hangUp()
		return false
	}
	q := w.request
	if w.copy != nil {
		got := w.copy.begin(code)
		q.response.report.Stored, q.response.report.Reason = got.Store, got.Reason
	} else if q.cache.outages.AnyInDoubt() && proxied(w.Header()) {
		if _, failed := w.exchange(code).Failure(); !failed {
			q.cache.noteGoodAnswer(q.Route, &q.target, code, w.asked)
		}
	}
	if w.changed != changedNothing {
		w.invalidate(code)
	}
	w.completeHeader(code)
	return true
}

func (w *passWriter) completeHeader(code int) {
	header := w.ResponseWriter.Header()
	if w.copy != nil {
		mergeHeader(header, w.copy.header)
	}
	if w.request.Route.Policy.TellsBrowsers {
		w.tellBrowser(header, code)
	}
	if w.hasStatus {
		rules.DropTagFields(header)
	}
	q := w.request
	q.response.code = code
	q.leftPass = errors.Is(q.r.Context().Err(), context.Canceled)
	q.setCacheStatus()
}

func (w *passWriter) exchange(code int) *rules.Exchange {
	x := &rules.Exchange{Status: code, Header: w.Header(), Received: time.Now()}
	w.request.chain.Label(x)
	return x
}

// invalidate leaves the URL of an unseen document for later, if the body may yet show that nothing was run.
func (w *passWriter) invalidate(code int) {
	q, header := w.request, w.Header()
	if w.changed == changedURLIfRun {
		w.answer = graphql.Watch(code, header)
		if w.answer == nil {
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

func (w *passWriter) Header() http.Header {
	if w.copy != nil {
		return w.copy.header
	}
	return w.ResponseWriter.Header()
}

func (w *passWriter) WriteHeader(code int) {
	interim := code < http.StatusOK && code != http.StatusSwitchingProtocols
	switch {
	case w.copy != nil && w.hasStatus:
	case w.copy != nil && interim:
		writeInterim(w.ResponseWriter, code, w.copy.header)
	case interim, w.begin(code):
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
	if w.copy != nil {
		w.request.cache.counters.originBytes.Add(int64(n))
		if err != nil {
			w.copy.dropBody()
		}
		w.copy.write(p)
	}
	return n, err
}

// ReadFrom keeps sendfile within reach, where nothing has to see the bytes.
func (w *passWriter) ReadFrom(r io.Reader) (int64, error) {
	if w.copy != nil {
		return io.Copy(struct{ io.Writer }{w}, r)
	}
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
