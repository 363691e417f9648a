package cache

import (
	"io"
	"net/http"
	"time"

	"github.com/corral/corral/collapse"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/status"
)

// passage is the writer of a request that goes to the origin as it is, on its own goroutine.
type passage struct {
	http.ResponseWriter
	visit  *visit
	unsafe bool
	headed bool
}

// pass forwards a request whose reply will not be stored.
func (v *visit) pass(reason status.Reason) error {
	v.report.Outcome, v.report.Reason = status.Pass, reason
	v.cache.counters.passes.Add(1)
	p := &passage{ResponseWriter: v.w, visit: v, unsafe: !safeMethod(v.r.Method)}
	defer v.note()
	code, err := v.Site.Pass(p)
	switch {
	case p.headed:
	case err != nil && rules.OriginFailure(code) && v.mayServeStale():
		return v.serveStale(v.report.Forward, 0)
	case err != nil:
		v.announce()
	default:
		p.begin(http.StatusOK)
	}
	return err
}

func safeMethod(method string) bool {
	return method == http.MethodGet || method == http.MethodHead || method == http.MethodOptions || method == http.MethodTrace
}

// begin invalidates before the client can see the reply, and so before it can ask again.
func (p *passage) begin(code int) {
	if p.headed {
		return
	}
	p.headed = true
	if p.unsafe {
		p.visit.invalidateAfter(code, p.Header())
	}
	p.visit.announce()
}

func (p *passage) WriteHeader(code int) {
	if code >= http.StatusOK || code == http.StatusSwitchingProtocols {
		p.begin(code)
	}
	p.ResponseWriter.WriteHeader(code)
}

func (p *passage) Write(b []byte) (int, error) {
	p.begin(http.StatusOK)
	return p.ResponseWriter.Write(b)
}

// ReadFrom keeps sendfile within reach.
func (p *passage) ReadFrom(r io.Reader) (int64, error) {
	p.begin(http.StatusOK)
	return io.Copy(p.ResponseWriter, r)
}

func (p *passage) FlushError() error {
	p.begin(http.StatusOK)
	return http.NewResponseController(p.ResponseWriter).Flush()
}

func (p *passage) Unwrap() http.ResponseWriter { return p.ResponseWriter }

// tee is a passage for a key whose replies are not shared. Should this one be storable, it keeps a copy.
type tee struct {
	http.ResponseWriter
	*fill
	visit  *visit
	header http.Header // the origin's alone: the client's holds values made for that client
	headed bool
	reply  *reply
	body   *collapse.Body
}

func (v *visit) passAndStore() error {
	t := &tee{ResponseWriter: v.w, fill: v.newFill(nil, nil, forClient), visit: v, header: make(http.Header)}
	defer v.note()
	defer t.release()
	defer t.dropBody()
	v.report.Outcome = status.Miss
	v.cache.counters.countFetch(forClient, false)
	_, err := v.Site.Pass(t)
	if !t.headed {
		if err != nil {
			v.report.Outcome, v.report.Reason = status.Error, status.OriginError
		}
		mergeHeader(v.w.Header(), t.header)
		v.announce()
		return err
	}
	trailer := rules.Trailers(t.header)
	setTrailer(v.w, trailer)
	if err == nil && t.body != nil && trailer == nil && t.body.Complete() == nil && v.r.Context().Err() == nil {
		t.complete(t.reply, t.body)
	}
	return err
}

func (t *tee) Header() http.Header { return t.header }

func (t *tee) WriteHeader(code int) {
	if t.headed {
		return
	}
	if code < http.StatusOK {
		sendInterim(t.ResponseWriter, code, t.header)
		return
	}
	t.headed = true
	now := time.Now()
	verdict := t.judge(code, t.header, now)
	report := &t.visit.report
	report.Reason = verdict.Reason
	// The origin saw the client's own Accept-Encoding, which may name codings that its variant does not.
	if verdict.Store && rules.AcceptedCodings(t.request.Header).Covers(t.header["Content-Encoding"]) {
		t.reply = t.receive(code, t.header)
		if report.Stored, report.Reason = t.reply.Store, t.reply.Reason; t.reply.Store {
			t.body = t.cache.newBody(t.reply)
		}
	} else {
		t.teach(&verdict, code, now)
	}
	mergeHeader(t.ResponseWriter.Header(), t.header)
	t.visit.announce()
	t.ResponseWriter.WriteHeader(code)
}

func (t *tee) Write(p []byte) (int, error) {
	t.WriteHeader(http.StatusOK)
	n, err := t.ResponseWriter.Write(p)
	t.cache.counters.originBytes.Add(int64(n))
	if t.body != nil {
		_, copyErr := t.body.Write(p)
		if size, whole := t.body.Held(); err != nil || copyErr != nil || !whole || size > t.cache.largestBody() {
			t.dropBody()
		}
	}
	return n, err
}

func (t *tee) dropBody() {
	if t.body != nil {
		t.body.Release()
		t.body = nil
	}
}

func (t *tee) FlushError() error {
	t.WriteHeader(http.StatusOK)
	return http.NewResponseController(t.ResponseWriter).Flush()
}

func (t *tee) Unwrap() http.ResponseWriter { return t.ResponseWriter }
