package cache

import (
	"context"
	"io"
	"net/http"

	"github.com/corral/corral/internal/rules"
)

// originSource is a fetch's own request to the origin, and the writer that the origin's handlers write to.
type originSource struct {
	fetch  *fetch
	call   Fetch
	asking http.Header // of the request; the origin's handlers own it once they run
	header http.Header // of the response
	to     sink

	hasStatus bool  // the origin has written a final one
	announced int64 // the length of the body, or -1
	written   int64
}

// feed turns a panic into an error, as no server stands above the handlers to catch it.
func (o *originSource) feed(to sink) (code int, err error) {
	f := o.fetch
	defer func() {
		switch cause := recover(); cause {
		case nil:
		case http.ErrAbortHandler:
			code, err = http.StatusBadGateway, http.ErrAbortHandler
		default:
			code, err = http.StatusInternalServerError, f.logPanic(cause)
		}
	}()
	o.to = to
	code, err = askOrigin(f.cache, o.kind(), o, &f.place, &f.counted)
	switch {
	case err == nil && !o.hasStatus && f.published == nil:
		return http.StatusNotFound, ErrUnhandled
	case err == nil && f.body != nil && o.written < o.announced:
		// file_server, for one, returns no error when its copy fails.
		return code, io.ErrUnexpectedEOF
	}
	return code, err
}

func (o *originSource) kind() callKind {
	switch {
	case o.fetch.attempt.Successor():
		return retryCall
	case o.fetch.background:
		return refreshCall
	}
	return fetchCall
}

// Run implements originCall.
func (o *originSource) Run() (int, error) { return o.call.Run() }

// Sent implements originCall. The origin's silence counts from here, after any wait in the queue.
func (o *originSource) Sent() { o.fetch.watched.Sent() }

// AtExit implements originCall.
func (o *originSource) AtExit(take func() error) bool {
	guard, guards := o.call.(exitGuard)
	return guards && guard.AtExit(take)
}

// Header implements http.ResponseWriter.
func (o *originSource) Header() http.Header { return o.header }

// WriteHeader judges the origin's final status and header, and gives them to the sink.
func (o *originSource) WriteHeader(code int) {
	f := o.fetch
	if o.hasStatus {
		return
	}
	if code < http.StatusOK {
		f.attempt.Inform(&fetched{Verdict: rules.Verdict{Status: code}, leaderOnly: o.header.Clone()})
		return
	}
	o.hasStatus = true
	f.place.leave()
	got := o.judge(code)
	o.announced = got.length
	if f.request.Post && !got.hasLifetime {
		invalidateAfter(f.cache, f.route, &f.target, changeBy(http.MethodPost, f.document), code, o.header)
	}
	if got.failed {
		f.countFailure()
	}
	// A handler that is cancelled writes a status of its own.
	if f.attempt.Context().Err() == nil {
		f.reportToOutages(got, o.header)
	}
	o.to.begin(got)
}

func (o *originSource) judge(code int) *fetched {
	if o.fetch.ranged {
		return o.fetch.slices.judge(code, o.header)
	}
	return o.fetch.judge(code, o.header)
}

// Write implements http.ResponseWriter.
func (o *originSource) Write(p []byte) (int, error) {
	f := o.fetch
	o.WriteHeader(http.StatusOK)
	if f.published == nil {
		return 0, context.Cause(f.attempt.Context())
	}
	o.written += int64(len(p))
	if err := o.to.write(p); err != nil {
		return 0, err
	}
	f.cache.counters.originBytes.Add(int64(len(p)))
	return len(p), nil
}

// Flush has nothing to push: readers see each write at once.
func (o *originSource) Flush() { o.WriteHeader(http.StatusOK) }
