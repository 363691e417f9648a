package cache

import (
	"net/http"

	"github.com/corral/corral/collapse"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/status"
)

// storingWriter takes the origin's response straight to the client, and keeps a copy should it be storable.
type storingWriter struct {
	http.ResponseWriter
	fill   fill
	client *request
	header http.Header // the origin's alone: the client's holds values made for that client
	got    *fetched    // nil until the header is written
	body   *collapse.Body
}

// passAndStore forwards a request as it is, on a key whose responses are not expected to be shared.
func passAndStore(q *request) step {
	w := &storingWriter{ResponseWriter: q.w, client: q, header: make(http.Header)}
	w.fill.ownCodings = true
	w.fill.begin(q, q.miss.senderKeys, nil)
	defer q.recordOutcome()
	defer w.fill.ticket.Abort()
	defer w.dropBody()
	q.response = response{report: status.Report{Outcome: status.Miss, Forward: q.found.forward()}}
	w.fill.place.claim(q.r.Context(), q, nil)
	_, err := askOrigin(q.cache, fetchCall, passedCall{request: q, w: w}, &w.fill.place, &q.counted)
	if q.response.err = err; w.got == nil {
		if w.fill.place.queued.Load() {
			q.response.report.Outcome, q.response.report.Reason = outcomeInQueue(err)
		} else if err != nil {
			q.response.report.Outcome, q.response.report.Reason = status.Error, status.OriginError
		}
		mergeHeader(q.w.Header(), w.header)
		q.setCacheStatus()
		return stepDone
	}
	trailer := rules.Trailers(w.header)
	writeTrailer(q.w, trailer)
	if err == nil && w.body != nil && trailer == nil && w.body.Complete() == nil && q.r.Context().Err() == nil {
		w.fill.commit(w.got, w.body)
	}
	return stepDone
}

func (w *storingWriter) Header() http.Header { return w.header }

func (w *storingWriter) WriteHeader(code int) {
	if w.got != nil {
		return
	}
	if code < http.StatusOK {
		writeInterim(w.ResponseWriter, code, w.header)
		return
	}
	w.fill.place.leave()
	w.got = w.fill.judge(code, w.header)
	w.fill.noteAnswer(w.got, w.header)
	w.fill.accept(w.got)
	report := &w.client.response.report
	if report.Stored, report.Reason = w.got.Store, w.got.Reason; w.got.Store {
		w.body = w.fill.newBody(w.got)
	}
	mergeHeader(w.ResponseWriter.Header(), w.header)
	w.client.setCacheStatus()
	w.ResponseWriter.WriteHeader(code)
}

func (w *storingWriter) Write(p []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	n, err := w.ResponseWriter.Write(p)
	w.client.cache.counters.originBytes.Add(int64(n))
	w.client.countSent(status.Miss, int64(n))
	if w.body != nil {
		if _, copyErr := w.body.Write(p); err != nil || copyErr != nil || !w.fill.fits(w.body) {
			w.dropBody()
		}
	}
	return n, err
}

func (w *storingWriter) dropBody() {
	if w.body != nil {
		w.body.Release()
		w.body = nil
	}
}

func (w *storingWriter) FlushError() error {
	w.WriteHeader(http.StatusOK)
	return http.NewResponseController(w.ResponseWriter).Flush()
}

func (w *storingWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
