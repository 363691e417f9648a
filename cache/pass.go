package cache

import (
	"context"
	"io"
	"maps"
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

	silence *time.Timer // set while a stale copy stands by
	failure *failure    // of the origin, whose reply is then dropped
}

type failure struct {
	code  int // 0 without a reply
	pause time.Duration
}

// pass forwards a request whose reply will not be stored.
func (v *visit) pass(reason status.Reason) error {
	v.report.Outcome, v.report.Reason = status.Pass, reason
	v.cache.counters.passes.Add(1)
	p := &passage{ResponseWriter: v.w, visit: v, unsafe: !rules.SafeMethod(v.r.Method)}
	defer v.note()
	var err error
	if v.mayServeStale() {
		err = p.runWithStandby()
	} else {
		_, err = v.Site.Pass(p)
	}
	switch {
	case p.failure != nil:
		v.cache.counters.failures.Add(1)
		v.stale.noteFailure(time.Now(), p.failure.pause)
		return v.serveStale(v.report.Forward, p.failure.code)
	case p.headed:
	case err != nil:
		v.announce()
	default:
		p.silence = nil
		p.begin(http.StatusOK)
	}
	return err
}

// runWithStandby leaves the client's header as it was if the origin fails or stays silent.
func (p *passage) runWithStandby() error {
	v := p.visit
	ctx, cancel := context.WithCancel(v.r.Context())
	defer cancel()
	p.silence = time.AfterFunc(v.Route.Patience.Timeout, cancel)
	defer p.silence.Stop()
	before := p.Header().Clone()
	code, err := v.chain.PassUntil(ctx, p)
	if !p.headed && err != nil {
		if p.noteFailure(code); p.failure != nil {
			p.failure.code = 0
		}
	}
	if p.failure != nil {
		clear(p.Header())
		maps.Copy(p.Header(), before)
	}
	return err
}

func (p *passage) noteFailure(code int) {
	if !p.silence.Stop() {
		p.failure = new(failure)
		return
	}
	x := &rules.Exchange{Status: code, Header: p.Header(), Received: time.Now()}
	p.visit.chain.Label(x)
	if pause, failed := x.Failure(); failed && p.visit.mayServeStale() {
		p.failure = &failure{code, pause}
	}
}

// begin invalidates before the client can see the reply, and so before it can ask again.
// It reports whether the reply goes on to the client.
func (p *passage) begin(code int) bool {
	if p.headed {
		return p.failure == nil
	}
	if p.headed = true; p.silence != nil {
		if p.noteFailure(code); p.failure != nil {
			return false
		}
	}
	if p.unsafe {
		p.visit.invalidateAfter(code, p.Header())
	}
	p.visit.announce()
	return true
}

func (p *passage) WriteHeader(code int) {
	if code < http.StatusOK && code != http.StatusSwitchingProtocols || p.begin(code) {
		p.ResponseWriter.WriteHeader(code)
	}
}

func (p *passage) Write(b []byte) (int, error) {
	if !p.begin(http.StatusOK) {
		return len(b), nil
	}
	return p.ResponseWriter.Write(b)
}

// ReadFrom keeps sendfile within reach.
func (p *passage) ReadFrom(r io.Reader) (int64, error) {
	if !p.begin(http.StatusOK) {
		return io.Copy(io.Discard, r)
	}
	return io.Copy(p.ResponseWriter, r)
}

func (p *passage) FlushError() error {
	if !p.begin(http.StatusOK) {
		return nil
	}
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
	x := t.exchange(code, t.header)
	verdict := t.judge(x)
	report := &t.visit.report
	report.Reason = verdict.Reason
	if verdict.Store {
		t.reply = t.describe(code, t.header)
		t.accept(t.reply)
		if report.Stored, report.Reason = t.reply.Store, t.reply.Reason; t.reply.Store {
			t.body = t.cache.newBody(t.reply)
		}
	} else {
		t.teach(&verdict, x.Received)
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
