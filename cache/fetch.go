package cache

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"runtime"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/corral/corral/collapse"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/status"
)

var (
	errPanic    = errors.New("the origin's handler panicked")
	errLostRace = errors.New("another fetch answered first")
)

// fetch is a detached request, and the writer that takes its reply for a flight.
type fetch struct {
	*fill
	origin  Fetch
	asking  http.Header // of the request, which the origin takes over when it runs
	header  http.Header
	sibling *sibling // nil without a fleet
	guarded bool
	resumption

	headed    bool // the origin has written a final status
	reply     *reply
	body      *collapse.Body
	tooLong   bool
	announced int64       // by the origin, or -1
	written   int64       // by the origin
	refused   bool        // a write of the origin's has failed
	shareable bool        // with the fleet, but for its size
	heard     atomic.Bool // a reply or an error came before the fetch was given up
	failed    atomic.Bool
}

// fetchPlan is how a fetch asks.
type fetchPlan struct {
	purpose   purpose
	widely    bool // its reply is expected to be shared widely, so it involves the fleet
	validates bool // with the old copy's validators
	guarded   bool // it has a credential, and its key is not known to be shared
}

// startFetch asks the origin for the whole object, on a goroutine of its own.
func (v *visit) startFetch(seat *collapse.Seat[*reply], old *entry, plan fetchPlan) *fetch {
	attempt := seat.Start(v.r.Context())
	f := &fetch{fill: v.newFill(old, attempt, plan.purpose), header: make(http.Header), guarded: plan.guarded}
	rules.DropConditions(f.request.Header)
	// A signature may cover it.
	f.ownCodings = plan.guarded && len(f.request.Header["Accept-Encoding"]) > 0
	f.validates = plan.validates && f.old != nil && !rules.VariesByConditions(f.old.vary)
	f.asking = f.requestHeader()
	f.origin = v.Site.Detach(attempt.Context(), f.asking, f)
	f.labeler = labelerOf(f.origin, v.Site)
	if plan.widely {
		f.sibling = v.newSibling(f.fill)
	}
	go f.run()
	return f
}

func (f *fetch) requestHeader() http.Header {
	header := f.request.Header.Clone()
	delete(header, "Content-Length")
	delete(header, "Expect")
	if !f.ownCodings {
		header["Accept-Encoding"] = []string{rules.AcceptedCodings(header).String()}
	}
	if f.validates {
		validators := f.old.validators()
		if validators.ETag != "" {
			header["If-None-Match"] = []string{validators.ETag}
		}
		if validators.LastModified != "" && !f.old.terms.ByTagOnly {
			header["If-Modified-Since"] = []string{validators.LastModified}
		}
	}
	return header
}

// growStack makes room for reverse_proxy now, while the stack is short and costs little to copy.
//
//go:noinline
func growStack() {
	var room [10 << 10]byte
	runtime.KeepAlive(&room)
}

func (f *fetch) run() {
	growStack()
	defer f.release()
	defer func() {
		if cause := recover(); cause != nil {
			err := f.logPanic(cause)
			f.endLease(err)
			f.attempt.Fail(err)
			f.attempt.Finish(err)
		}
	}()
	code, err := f.call()
	switch {
	case f.reply != nil:
		f.finish(err)
	case f.headed:
		f.endLease(errLostRace)
		f.attempt.Finish(err)
	case err == nil:
		f.answerWithout(http.StatusNotFound, ErrUnhandled)
	case code < http.StatusInternalServerError && f.attempt.Context().Err() == nil:
		f.answerWithout(code, err)
	default:
		f.endLease(err)
		f.fail(err)
	}
}

// call runs the origin's handlers. No server stands above this goroutine to catch their panics.
func (f *fetch) call() (code int, err error) {
	defer func() {
		switch cause := recover(); cause {
		case nil:
		case http.ErrAbortHandler:
			code, err = http.StatusBadGateway, http.ErrAbortHandler
		default:
			code, err = http.StatusInternalServerError, f.logPanic(cause)
		}
	}()
	if f.sibling != nil {
		if supplied, err := f.askFleet(); supplied {
			return http.StatusBadGateway, err
		}
		if f.reply != nil {
			// A 304 could not continue the body that another node began.
			delete(f.asking, "If-None-Match")
			delete(f.asking, "If-Modified-Since")
		}
	}
	f.cache.counters.countFetch(f.purpose, f.attempt.Successor())
	return f.origin.Run()
}

func (f *fetch) logPanic(cause any) error {
	err := fmt.Errorf("%w: %v", errPanic, cause)
	f.route.Log.Error("panic in a fetch", zap.String("url", f.request.URL), zap.Error(err), zap.Stack("stack"))
	return err
}

func (f *fetch) fail(err error) {
	if f.attempt.Context().Err() == nil {
		f.heard.Store(true)
		f.noteFailure(err)
	}
	f.origin.Answered()
	f.failed.Store(true)
	f.attempt.Fail(err)
}

func (f *fetch) noteFailure(err error) {
	f.cache.counters.failures.Add(1)
	if f.old != nil {
		f.old.noteFailure(time.Now(), 0)
		// A stale copy may hide this from every client, and so from the server's own log.
		f.route.Log.Warn("cannot renew a stored copy", zap.String("url", f.request.URL), zap.Error(err))
	}
}

// noteSilence records a background fetch that was given up unanswered.
func (f *fetch) noteSilence() {
	if !f.heard.Load() {
		f.noteFailure(collapse.ErrSilent)
	}
}

func (f *fetch) claim() bool {
	if !f.attempt.Claim() {
		return false
	}
	f.heard.Store(true)
	f.origin.Answered()
	return true
}

// answerWithout publishes a definite answer that is not a reply, such as a missing file's error.
func (f *fetch) answerWithout(code int, err error) {
	defer f.attempt.Finish(nil)
	f.endLease(nil)
	if !f.claim() {
		return
	}
	f.validates = false
	r := f.describe(code, f.header)
	r.origin, r.err, r.Store, r.hasLifetime = f.origin, err, false, false
	r.Audience = min(r.Audience, rules.Alike)
	f.accept(r)
	if errors.Is(err, ErrUnhandled) {
		r.Reason = status.Unhandled
	} else if r.Reason == status.None {
		r.Reason = status.Status
	}
	f.attempt.Publish(r, nil)
}

// Header implements http.ResponseWriter.
func (f *fetch) Header() http.Header { return f.header }

// WriteHeader publishes the reply to the flight.
func (f *fetch) WriteHeader(code int) {
	if f.headed {
		return
	}
	if code < http.StatusOK {
		f.attempt.Inform(&reply{entry: &entry{status: code}, leaderOnly: f.header.Clone()})
		return
	}
	f.headed = true
	r := f.describe(code, f.header)
	if r.failed {
		f.cache.counters.failures.Add(1)
	}
	f.announced = r.length
	if f.begin(r); f.reply != nil {
		f.offer(r)
	}
}

// begin publishes a reply to the flight, or has it continue the one published. It reports whether its body is wanted.
func (f *fetch) begin(r *reply) bool {
	if f.reply != nil {
		return f.body == nil || f.resume(r)
	}
	if !f.claim() {
		return false
	}
	f.accept(r)
	f.reply, r.origin = r, f.origin
	if r.hasLifetime && r.entry.timeToLive(r.Terms.Lifetime, time.Now()) > 0 {
		f.attempt.Move(r.entry.key)
	} else {
		f.attempt.Close()
	}
	switch {
	case r.revalidated:
		f.complete(r, nil)
	case r.length == 0:
		r.entry.setBody(nil)
		f.complete(r, nil)
	default:
		f.body = f.cache.newBody(r)
	}
	if !r.Store && f.body != nil {
		f.attempt.Discard()
	}
	f.attempt.Publish(r, f.body)
	return true
}

// Write adds to the flight's body.
func (f *fetch) Write(p []byte) (int, error) {
	f.WriteHeader(http.StatusOK)
	if f.reply == nil {
		return 0, context.Cause(f.attempt.Context())
	}
	lease := f.lease()
	if f.written += int64(len(p)); lease != nil {
		lease.Write(p)
	}
	if err := f.deliver(p); err != nil && (lease == nil || f.diverged == nil) {
		f.refused = true
		return 0, err
	}
	f.cache.counters.originBytes.Add(int64(len(p)))
	return len(p), nil
}

func (f *fetch) feed(p []byte) error {
	if f.body == nil {
		return http.ErrBodyNotAllowed
	}
	_, err := f.body.Write(p)
	if size, whole := f.body.Held(); !f.tooLong && (!whole || size > f.cache.largestBody()) {
		f.tooLong = true
		f.attempt.Discard()
	}
	return err
}

// Flush has nothing to push: readers see each write at once.
func (f *fetch) Flush() { f.WriteHeader(http.StatusOK) }

// finish stores the reply if it is whole, and only then lets its readers see the end.
func (f *fetch) finish(err error) {
	// file_server, for one, returns no error when its copy fails.
	if err == nil && f.written < f.announced && f.body != nil {
		err = io.ErrUnexpectedEOF
	}
	f.learnSize(err)
	if f.endLease(err); f.body == nil {
		f.attempt.Finish(nil)
		return
	}
	// A second source may have written nothing, or less than the first.
	if err == nil && (f.toRepeat > 0 || f.sourceLost) {
		err = errDiverged
	}
	if err == nil {
		err = f.body.Complete()
	}
	if err == nil {
		f.reply.entry.trailer = rules.Trailers(f.header)
		for name := range rules.LeaderFields(f.reply.entry.trailer, f.reply.Withheld) {
			delete(f.reply.entry.trailer, name)
		}
		f.complete(f.reply, f.body)
	} else if f.reply.Store && !f.tooLong && f.valid() && !errors.Is(context.Cause(f.attempt.Context()), errLostRace) {
		f.noteFailure(err)
	}
	f.attempt.Finish(err)
}
