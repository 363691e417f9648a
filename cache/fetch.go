package cache

import (
	"context"
	"errors"
	"io"
	"net/http"
	"runtime"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/corral/corral/collapse"
	"github.com/corral/corral/internal/outage"
	"github.com/corral/corral/internal/queue"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/status"
	"github.com/corral/corral/internal/store"
)

var (
	errPanic    = errors.New("the origin's handler panicked")
	errLostRace = errors.New("another fetch answered first")
)

// fetchPlan is how a fetch asks.
type fetchPlan struct {
	sender     senderKeys
	old        *store.Object // the copy to renew, or nil
	flightKey  string
	credential string
	probe      *outage.Request // its turn, if it probes a failing origin
	background bool
	patient    bool   // it runs for as long as a client would wait, though it is in the background
	onSilence  func() // may be nil
	usesFleet  bool   // its response is expected to be shared widely
	validates  bool   // with the old copy's validators
	guarded    bool   // it has a credential, and its key is not known to be shared
	ranged     bool   // it asks for slices
	mayChange  bool   // a POST whose key has had no answer with a lifetime
}

// fetch is a request that is detached from its client, and the writer that takes its response for a flight.
type fetch struct {
	fill
	flightKey string

	origin Fetch
	asking http.Header // of the request, which the origin takes over when it runs
	header http.Header
	peer   *peer     // nil without a fleet
	slices *firstRun // nil unless it is ranged
	orphan orphanLimit

	headed    bool     // the origin has written a final status
	published *fetched // to the flight
	body      *collapse.Body
	tooLong   bool
	announced int64 // by the origin, or -1
	written   int64 // by the origin
	failed    atomic.Bool
	reported  atomic.Bool // its failure or silence is counted and logged
}

// startFetch asks the origin for the whole object or its first slices, on a goroutine of its own.
func startFetch(q *request, seat *collapse.Seat[*fetched], plan fetchPlan) *fetch {
	f := &fetch{flightKey: plan.flightKey, header: make(http.Header)}
	f.attempt, f.background = seat.Start(q.r.Context()), plan.background
	f.begin(q, plan.sender, plan.old)
	if !plan.mayChange {
		f.place.claim(f.attempt.Context(), q, f.attempt)
	}
	f.place.work.Background = f.background
	f.watch(&plan)
	f.orphan.start(&f.fill, &f.place, plan.patient || !plan.background)
	onSilence := plan.onSilence
	f.attempt.OnSilence(func() {
		f.recordSilence()
		if onSilence != nil {
			onSilence()
		}
	})
	rules.DropConditions(f.request.Header)
	old := f.ticket.Old()
	f.validates = plan.validates && old != nil && !f.request.Post && !rules.VariesByValidators(old.Vary) &&
		!mayHaveChangedUnseen(old, q.now)
	if f.validates {
		// Each 304 that confirms nothing costs a second request.
		_, inVain := q.cache.predictor.get(plan.sender.noValidators(), q.now)
		f.validates = !inVain
	}
	f.ownCodings = plan.guarded && len(f.request.Header["Accept-Encoding"]) > 0 // a signature may cover it
	f.asking = f.requestHeader()
	var w http.ResponseWriter = f
	if f.peer = newPeer(q, f, &plan); f.peer != nil {
		w = f.peer
	}
	ctx := f.attempt.Context()
	if f.ranged = plan.ranged; f.ranged {
		f.slices = askForSlices(f, q.r, w)
		w, ctx = f.slices, f.slices.run.ctx
	}
	f.origin = q.Site.Detach(ctx, f.asking, w)
	f.labeler = labelerOf(f.origin, q.Site)
	q.cache.fetches.add(&f.fill, plan.flightKey, plan.credential)
	go f.run()
	return f
}

func (f *fetch) requestHeader() http.Header {
	header := f.detachedHeader()
	if !f.ownCodings {
		header["Accept-Encoding"] = []string{rules.AcceptedCodings(header).String()}
	}
	if old := f.ticket.Old(); f.validates {
		validators := old.Header.Validators()
		if validators.ETag != "" {
			header["If-None-Match"] = []string{validators.ETag}
		}
		if validators.LastModified != "" && !old.Terms.ByTagOnly {
			header["If-Modified-Since"] = []string{validators.LastModified}
		}
	}
	return header
}

// growStack makes room for reverse_proxy now, while the stack is short and costs little to copy.
// Its frame does that. Using the room would also clear it, which takes as long.
//
//go:noinline
func growStack(use bool) {
	if use {
		var room [10 << 10]byte
		runtime.KeepAlive(&room)
	}
}

// run ends the flight's attempt in one of five ways, once the source has written all that it has.
func (f *fetch) run() {
	growStack(false)
	defer f.cache.fetches.remove(&f.fill, f.flightKey)
	defer f.ticket.Abort()
	defer f.watched.End()
	defer f.orphan.countIfCancelled()
	defer f.place.leave() // another node may have answered
	if f.ranged {
		defer f.slices.run.finish(nil)
	}
	defer func() {
		if cause := recover(); cause != nil {
			err := f.logPanic(cause)
			f.attempt.Fail(err)
			f.attempt.Finish(err)
		}
	}()
	source := f.runOrigin
	if f.peer != nil {
		source = f.peer.run
	}
	switch code, err := source(); {
	case f.published != nil:
		f.finish(err)
	case f.headed:
		f.attempt.Finish(err) // it lost the race
	case errors.Is(err, errEachAlone):
		f.sendBack()
	case f.definite(code, err):
		f.answerWithout(code, err)
	default:
		f.fail(err)
	}
}

// runOrigin runs the origin's handlers, which write to the fetch. No server stands above them to catch a panic.
func (f *fetch) runOrigin() (code int, err error) {
	defer func() {
		switch cause := recover(); cause {
		case nil:
		case http.ErrAbortHandler:
			code, err = http.StatusBadGateway, http.ErrAbortHandler
		default:
			code, err = http.StatusInternalServerError, f.logPanic(cause)
		}
	}()
	kind := fetchCall
	if f.attempt.Successor() {
		kind = retryCall
	} else if f.background {
		kind = refreshCall
	}
	switch code, err = askOrigin(f.cache, kind, watchedCall{f.origin, f.watched}, &f.place, &f.counted); {
	case err == nil && !f.headed && f.published == nil:
		return http.StatusNotFound, ErrUnhandled
	case err == nil && f.body != nil && f.written < f.announced:
		// file_server, for one, returns no error when its copy fails.
		return code, io.ErrUnexpectedEOF
	}
	return code, err
}

// definite reports whether an error without a response is an answer, such as a missing file's, and no failure.
func (f *fetch) definite(code int, err error) bool {
	return errors.Is(err, ErrUnhandled) || code < http.StatusInternalServerError && f.attempt.Context().Err() == nil
}

// Header implements http.ResponseWriter.
func (f *fetch) Header() http.Header { return f.header }

// WriteHeader publishes the response to the flight.
func (f *fetch) WriteHeader(code int) {
	if got := f.receive(code); got != nil {
		f.publish(got)
	}
}

// receive judges the origin's final status and header. It returns nil for an interim one, or a second.
func (f *fetch) receive(code int) *fetched {
	if f.headed {
		return nil
	}
	if code < http.StatusOK {
		f.attempt.Inform(&fetched{Verdict: rules.Verdict{Status: code}, leaderOnly: f.header.Clone()})
		return nil
	}
	f.headed = true
	f.place.leave()
	var got *fetched
	if f.ranged {
		got = f.slices.judge(code)
	} else {
		got = f.judge(code, f.header)
	}
	if f.request.Post && !got.hasLifetime {
		invalidateAfter(f.cache, f.route, &f.target, changeBy(http.MethodPost, f.document), code, f.header)
	}
	if f.announced = got.length; got.failed && !f.reported.Swap(true) {
		f.cache.counters.failures.Add(1)
	}
	if f.attempt.Context().Err() == nil { // a handler that is cancelled writes a status of its own
		f.noteAnswer(got, f.header)
	}
	return got
}

func (f *fetch) claim() bool {
	if !f.attempt.Claim() {
		return false
	}
	f.answered.Store(true)
	f.place.queued.Store(false) // another node may have answered
	f.origin.Answered()
	return true
}

// publish answers the flight, and reports whether this fetch was the first to.
func (f *fetch) publish(got *fetched) bool {
	if !f.claim() {
		return false
	}
	f.accept(got)
	f.orphan.answered(got)
	f.published, got.origin = got, f.origin
	if got.hasLifetime && got.object.TTL(got.Terms.Lifetime, time.Now()) > 0 {
		f.attempt.Move(got.object.Key())
	} else {
		f.attempt.Close()
	}
	if got.revalidated || got.length == 0 {
		f.commit(got, nil)
	} else if f.body = f.newBody(got); !got.Store {
		f.attempt.Discard()
	}
	if f.ranged {
		f.slices.park(got)
	}
	if f.attempt.Publish(got, f.body); f.ranged && f.slices.parked {
		f.attempt.Finish(nil)
	}
	return true
}

// Write adds to the flight's body.
func (f *fetch) Write(p []byte) (int, error) {
	f.WriteHeader(http.StatusOK)
	return f.writeThrough(p, f.appendBody)
}

// writeThrough counts the origin's bytes on their way to a sink.
func (f *fetch) writeThrough(p []byte, sink func([]byte) error) (int, error) {
	if f.published == nil {
		return 0, context.Cause(f.attempt.Context())
	}
	f.written += int64(len(p))
	if err := sink(p); err != nil {
		return 0, err
	}
	f.cache.counters.originBytes.Add(int64(len(p)))
	return len(p), nil
}

func (f *fetch) appendBody(p []byte) error {
	if f.body == nil {
		return http.ErrBodyNotAllowed
	}
	_, err := f.body.Write(p)
	if !f.tooLong && !f.fits(f.body) {
		f.tooLong = true
		f.attempt.Discard()
	}
	return err
}

// Flush has nothing to push: readers see each write at once.
func (f *fetch) Flush() { f.WriteHeader(http.StatusOK) }

// finish stores the response if it is whole, and only then lets its readers see the end.
func (f *fetch) finish(err error) {
	if f.body == nil {
		f.attempt.Finish(nil)
		return
	}
	if err == nil {
		err = f.body.Complete()
	}
	if got := f.published; err == nil {
		got.object.Trailer = rules.Trailers(f.header)
		for name := range rules.LeaderFields(got.object.Trailer, got.Withheld) {
			delete(got.object.Trailer, name)
		}
		f.commit(got, f.body)
	} else if got.Store && !f.tooLong && f.ticket.Valid() && !f.givenUp() && !errors.Is(err, queue.ErrShed) {
		f.recordFailure(err)
	}
	f.attempt.Finish(err)
}

// givenUp reports whether the fetch was stopped through no fault of the origin's.
func (f *fetch) givenUp() bool {
	cause := context.Cause(f.attempt.Context())
	return errors.Is(cause, errLostRace) || errors.Is(cause, errOvertaken) || errors.Is(cause, collapse.ErrOrphan)
}

// answerWithout publishes a definite answer that is not a response.
func (f *fetch) answerWithout(code int, err error) {
	defer f.attempt.Finish(nil)
	if !f.claim() {
		return
	}
	f.validates = false
	got := f.judge(code, f.header)
	f.noteAnswer(got, f.header)
	got.origin, got.err, got.Store, got.hasLifetime = f.origin, err, false, false
	got.Audience = min(got.Audience, rules.Alike)
	if f.accept(got); errors.Is(err, ErrUnhandled) {
		got.Reason = status.Unhandled
	} else if got.Reason == status.None {
		got.Reason = status.Status
	}
	f.attempt.Publish(got, nil)
}

// sendBack has every client of the flight ask for itself at once, rather than wait for a response to one of them.
func (f *fetch) sendBack() {
	f.cache.predictor.set(f.sender.kind, prediction{scope: shareNever}, time.Now())
	if f.attempt.Claim() {
		f.attempt.Publish(&fetched{err: errEachAlone}, nil)
	}
	f.attempt.Finish(nil)
}

func (f *fetch) fail(err error) {
	if f.attempt.Context().Err() == nil && !errors.Is(err, queue.ErrShed) {
		f.recordFailure(err)
		f.watched.Fail()
	}
	f.origin.Answered()
	f.failed.Store(true)
	f.attempt.Fail(err)
}

func (f *fetch) recordFailure(err error) {
	if old := f.ticket.Old(); old != nil {
		old.RecordFailure(time.Now(), 0)
	}
	if !f.reported.Swap(true) {
		f.cache.counters.failures.Add(1)
		f.logFailure(err)
	}
}

// recordSilence runs under the flight's lock.
func (f *fetch) recordSilence() {
	if old := f.ticket.Old(); old != nil {
		old.RecordSilence(time.Now())
	}
	if !f.reported.Swap(true) {
		f.cache.counters.failures.Add(1)
		go f.logFailure(collapse.ErrSilent)
	}
}

// logFailure is for one that a stale copy may hide from every client, and so from the server's own log.
func (f *fetch) logFailure(err error) {
	if f.ticket.Old() != nil {
		f.route.Log.Warn("cannot renew a stored copy", zap.String("url", f.request.URL), zap.Error(err))
	}
}
