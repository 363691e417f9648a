package cache

import (
	"context"
	"errors"
	"net/http"
	"runtime"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/corral/corral/collapse"
	"github.com/corral/corral/internal/outage"
	"github.com/corral/corral/internal/queue"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/slice"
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
	asks       rules.Span    // whole slices, or else empty for the whole object
	gap        *gap          // that it fills, or nil
	flightKey  string
	credential string
	probe      *outage.Request // its turn, if it probes a failing origin
	onSilence  func()          // may be nil
	head       bool            // it is a HEAD
	background bool
	patient    bool // it runs for as long as a client would wait, though it is in the background
	usesFleet  bool // its response is expected to be shared widely
	validates  bool // it sends the old copy's validators
	guarded    bool // it has a credential, and its key is not known to be shared
	mayChange  bool // it is a POST whose key has had no answer with a lifetime
}

// fetchState is how far a fetch has got. It leaves asking once, and only storing and relaying follow each other.
type fetchState uint32

const (
	asking   fetchState = iota // it has no response yet
	storing                    // its response is the flight's, and will be stored if it is whole
	relaying                   // its response is the flight's, and will not be stored
	outrun                     // it has a response, but another fetch's came first
	failed                     // it has ended without one
)

// fetch takes one response from a source to a flight and the store. It is detached from the client that leads it.
type fetch struct {
	fill
	flightKey string
	source    source
	origin    originSource // which may never be asked, in a fleet
	slices    *rangedFetch // nil unless it is ranged
	orphan    orphanLimit
	query     *query // the body of its request, or nil

	published *fetched // the response that it has given the flight
	body      *collapse.Body

	failureCounted atomic.Bool
}

// startFetch asks for the whole object or for slices, on a goroutine of its own.
func startFetch(q *request, seat *collapse.Seat[*fetched], plan fetchPlan) *fetch {
	f := &fetch{flightKey: plan.flightKey, query: q.query.hold()}
	f.attempt = seat.Start(q.r.Context())
	f.background, f.ranged = plan.background, plan.asks != rules.Span{}
	f.head = plan.head
	f.open(q, plan.sender, plan.old)
	if !plan.mayChange {
		f.place.claim(f.attempt.Context(), q, f.attempt)
	}
	f.place.work.Background = f.background
	f.watchForSilence(&plan)
	f.prepareOrigin(q, &plan)
	f.source = &f.origin
	if nodes := q.cache.fleet.Load(); nodes != nil && !f.head {
		f.source = sourceInFleet(q, f, nodes, &plan)
	}
	q.cache.fetches.add(&f.fill, plan.flightKey, plan.credential)
	go f.run()
	return f
}

func (f *fetch) watchForSilence(plan *fetchPlan) {
	f.watchForOutage(plan)
	f.orphan.start(&f.fill, &f.place, plan.patient || !plan.background)
	onSilence := plan.onSilence
	f.attempt.OnSilence(func() {
		f.recordSilence()
		if onSilence != nil {
			onSilence()
		}
	})
}

// prepareOrigin copies the client's request now, while its goroutine is the caller.
func (f *fetch) prepareOrigin(q *request, plan *fetchPlan) {
	rules.DropConditions(f.request.Header)
	f.validates = plan.validates && f.mayValidate(q.now)
	f.ownCodings = plan.guarded && namesCoding(f.request.Header) // a signature may cover it
	f.origin = originSource{fetch: f, asking: f.requestHeader(), header: make(http.Header)}
	ctx := f.attempt.Context()
	if f.ranged {
		f.origin.asking["Range"] = []string{slice.RangeField(plan.asks)}
		f.slices = newRangedFetch(f, plan)
		ctx = f.slices.ctx
	}
	if site, can := q.Site.(headDetacher); can && f.head {
		f.origin.call = site.DetachHead(ctx, f.origin.asking, &f.origin)
	} else {
		f.origin.call = q.Site.Detach(ctx, f.origin.asking, &f.origin)
	}
	f.labeler = labelerOf(f.origin.call, q.Site)
}

func (f *fetch) mayValidate(now time.Time) bool {
	old := f.ticket.Old()
	if !f.renews(old) || f.request.Post || rules.VariesByValidators(old.Vary) || mayHaveChangedUnseen(old, now) {
		return false
	}
	// Each 304 that confirms nothing costs a second request.
	_, inVain := f.cache.predictor.get(f.sender.noValidators(), now)
	return !inVain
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

// run has the source feed the fetch, which calls begin and write. Then it ends the flight's attempt.
func (f *fetch) run() {
	growStack(false)
	defer f.cache.fetches.remove(&f.fill, f.flightKey)
	defer f.query.release()
	defer f.ticket.Abort()
	defer f.watched.End()
	defer f.orphan.countIfCancelled()
	defer f.place.leave() // another node may have answered
	if f.ranged {
		defer f.slices.end(errPanic) // unless it has ended
	}
	defer func() {
		if cause := recover(); cause != nil {
			err := f.logPanic(cause)
			f.attempt.Fail(err)
			f.attempt.Finish(err)
		}
	}()
	code, err := f.source.feed(f)
	if f.ranged {
		f.slices.end(err)
	}
	switch state := f.state(); {
	case state == storing, state == relaying:
		f.finish(err)
	case state == outrun:
		f.attempt.Finish(err)
	case errors.Is(err, errEachAlone):
		f.sendEachAlone()
	case f.isAnswer(code, err):
		f.answerWithError(code, err)
	default:
		f.fail(err)
	}
}

// isAnswer reports whether an error without a response is an answer, such as a missing file's, and no failure.
func (f *fetch) isAnswer(code int, err error) bool {
	return errors.Is(err, ErrUnhandled) || code < http.StatusInternalServerError && f.attempt.Context().Err() == nil
}

// win makes this the fetch that answers the flight, unless another came first.
func (f *fetch) win() bool {
	if !f.attempt.Claim() {
		f.moveTo(outrun)
		return false
	}
	f.moveTo(relaying)
	f.place.queued.Store(false) // another node may have answered
	f.origin.call.Answered()
	return true
}

// begin implements sink. It publishes the response to the flight, which wakes every client that waits.
func (f *fetch) begin(got *fetched) bool {
	if !f.win() {
		return false
	}
	if got.knownHead {
		f.ticket.SetGroups(got.Groups, got.object.Feed)
	} else {
		f.accept(got)
	}
	if got.Store {
		f.moveTo(storing)
	}
	f.orphan.answered(got)
	f.published = got
	got.origin = f.origin.call
	if got.hasLifetime && got.object.TTL(got.Terms.Lifetime, time.Now()) > 0 {
		f.attempt.Move(got.object.Key())
	} else {
		f.attempt.Close()
	}
	if got.object.IsPart() && got.part.Size > 0 {
		f.slices.startRun(got)
	} else if f.ranged {
		f.slices.keeper.releaseLease()
	}
	switch {
	case got.knownHead:
	case got.revalidated, got.length == 0:
		f.commit(got, nil)
	default:
		f.body = f.newBody(got)
		if !got.Store {
			f.attempt.Discard()
		}
	}
	f.attempt.Publish(got, f.body)
	if got.run != nil && f.attempt.Seats() == 0 {
		f.attempt.Finish(nil)
	}
	return true
}

// write implements sink. The flight's clients read each piece at once.
func (f *fetch) write(p []byte) error {
	if run := f.published.run; run != nil {
		_, err := run.Write(p)
		return err
	}
	if f.head {
		return nil
	}
	if f.body == nil {
		return http.ErrBodyNotAllowed
	}
	_, err := f.body.Write(p)
	if f.state() == storing && !f.fits(f.body) {
		f.moveTo(relaying)
		f.attempt.Discard()
	}
	return err
}

// finish stores the response if it is whole, and only then lets its readers see the end.
func (f *fetch) finish(err error) {
	if f.published.run != nil {
		return // its attempt ends with its last seat, which may have yet to open the run
	}
	if f.body == nil {
		f.attempt.Finish(nil)
		return
	}
	if err == nil {
		err = f.body.Complete()
	}
	if got := f.published; err == nil {
		got.object.Trailer = rules.Trailers(f.origin.header)
		for name := range rules.LeaderFields(got.object.Trailer, got.Withheld) {
			delete(got.object.Trailer, name)
		}
		f.commit(got, f.body)
	} else if f.state() == storing && f.ticket.Valid() && !f.givenUp() && !errors.Is(err, queue.ErrShed) && !errors.Is(err, errDiverged) {
		f.recordFailure(err)
	}
	f.attempt.Finish(err)
}

// givenUp reports whether the fetch was stopped through no fault of the origin's.
func (f *fetch) givenUp() bool {
	cause := context.Cause(f.attempt.Context())
	return errors.Is(cause, errLostRace) || errors.Is(cause, errOvertaken) || errors.Is(cause, collapse.ErrOrphan)
}

// answerWithError publishes an answer that is not a response.
func (f *fetch) answerWithError(code int, err error) {
	defer f.attempt.Finish(nil)
	if !f.win() {
		return
	}
	f.validates = false
	got := f.judge(code, f.origin.header)
	f.reportToOutages(got, f.origin.header)
	got.origin, got.err = f.origin.call, err
	got.Store, got.hasLifetime = false, false
	got.Audience = min(got.Audience, rules.Alike)
	f.accept(got)
	if errors.Is(err, ErrUnhandled) {
		got.Reason = status.Unhandled
	} else if got.Reason == status.None {
		got.Reason = status.Status
	}
	f.attempt.Publish(got, nil)
}

// sendEachAlone has every client of the flight ask for itself at once, rather than wait for a response to one of them.
func (f *fetch) sendEachAlone() {
	f.cache.predictor.set(f.sender.kind, prediction{scope: shareNever}, time.Now())
	if f.attempt.Claim() {
		f.attempt.Publish(&fetched{err: errEachAlone}, nil)
	}
	f.attempt.Finish(nil)
}

// fail ends a fetch that got no response.
func (f *fetch) fail(err error) {
	if f.attempt.Context().Err() == nil && !errors.Is(err, queue.ErrShed) {
		f.recordFailure(err)
		f.watched.Fail()
	}
	f.origin.call.Answered()
	f.moveTo(failed)
	f.attempt.Fail(err)
}

func (f *fetch) recordFailure(err error) {
	if old := f.ticket.Old(); old != nil {
		old.RecordFailure(time.Now(), 0)
	}
	if f.countFailure() {
		f.logFailure(err)
	}
}

// recordSilence runs under the flight's lock.
func (f *fetch) recordSilence() {
	if old := f.ticket.Old(); old != nil {
		old.RecordSilence(time.Now())
	}
	if f.countFailure() {
		go f.logFailure(collapse.ErrSilent)
	}
}

// countFailure counts a fetch once, though it may fall silent and then fail. It reports whether this was the time.
func (f *fetch) countFailure() bool {
	first := !f.failureCounted.Swap(true)
	if first {
		f.cache.counters.failures.Add(1)
	}
	return first
}

// logFailure is for one that a stale copy may hide from every client, and so from the server's own log.
func (f *fetch) logFailure(err error) {
	if f.ticket.Old() != nil {
		f.route.Log.Warn("cannot renew a stored copy", zap.String("url", f.request.URL), zap.Error(err))
	}
}
