package cache

import (
	"context"
	"errors"
	"hash/maphash"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/corral/corral/collapse"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/status"
)

const (
	// maxRefusals is how many replies that it may not have a request waits through.
	maxRefusals = 2
	// maxRangeLead is how far ahead of a fill a range may start and still wait for it.
	maxRangeLead = 8 << 20
	// maxWaitOnStranger is how long a request waits on one with another credential, unless the key is known to be shared.
	maxWaitOnStranger = 2 * time.Second
)

// errAgain sends a request back to look in the store and choose a flight.
var errAgain = errors.New("look again")

// trip is a visit that needs the origin.
type trip struct {
	*visit
	hintKeys                         senderHints
	credential                       string
	shared                           bool   // the key is known to be
	apart                            string // keeps it off the flights of senders whose replies were of no use
	keepsConditions, skipsValidators bool
	arrived                          time.Time
	refusals                         int
	sharing                          sharing // the narrowest that this request has itself met
	lane                             string  // its flight's key, or "" for a flight of its own
	widely                           bool    // that flight is for any request
	seat                             *collapse.Seat[*reply]
	own                              *fetch // that it leads from that seat
}

// serveFromOrigin boards flights until one gives the request an answer.
func (v *visit) serveFromOrigin() error {
	t := &trip{visit: v, arrived: v.now, credential: v.sender().Credential()}
	t.hintKeys = v.cache.hintsOf(maphash.Bytes(v.cache.store.seed, v.key), v.sender(), t.credential)
	for {
		if err := t.board(); !errors.Is(err, errAgain) {
			return err
		}
		v.now, v.report = time.Now(), status.Report{}
		if served, err := v.serveStored(); served {
			return err
		}
	}
}

// chooseLane returns the key of the flight whose reply is most likely to suit the request.
func (t *trip) chooseLane() (string, sharing) {
	learnt := t.cache.hints.about(t.hintKeys, t.now)
	if recent, known := t.cache.hints.get(hintKey{t.hintKeys.kind.hash, varyFields}, t.now); known {
		t.vary = recent.vary
	}
	mustAskAlone := t.stale != nil && t.stale.terms.AlwaysRevalidate
	t.shared = !mustAskAlone && (t.stale != nil || learnt.shared)
	sharing := max(learnt.sharing, t.sharing)
	if sharing == shareNever || !t.Route.Collapse || t.refusals >= maxRefusals || mustAskAlone {
		return "", sharing
	}
	lane := string(t.appendVariant(t.key, t.vary)) + t.apart
	if sharing == shareAlike {
		lane += t.likeness()
	}
	return lane, sharing
}

// guarded reports whether the request has a credential, on a key that is not known to be shared.
func (t *trip) guarded() bool { return t.credential != "" && !t.shared }

// needsConditions reports whether the origin may depend on the request's own Range and validators.
func (t *trip) needsConditions() bool {
	return rules.HasConditions(t.r.Header) &&
		(t.keepsConditions || t.guarded() || rules.VariesByConditions(t.vary) || rules.SignsConditions(t.r.URL.RawQuery))
}

// board takes a seat and waits on it, or finds that the request is better off without one.
func (t *trip) board() error {
	lane, sharing := t.chooseLane()
	t.lane, t.widely = lane, lane != "" && sharing == shareWidely
	if sharing == shareNever && t.stale == nil && t.r.Method == http.MethodGet {
		return t.passAndStore()
	}
	rest, failing := t.rest()
	if t.resting() {
		return t.serveStale("", 0)
	}
	flights := &t.cache.flights
	switch reason := t.mayNotLead(); {
	case reason != status.None:
		if t.seat = nil; !t.keepsConditions {
			t.seat = flights.Follow(lane)
		}
		if t.seat == nil && reason == status.Precondition && t.stale == nil {
			return t.passAndStore()
		} else if t.seat == nil {
			return t.pass(reason)
		}
	case lane == "":
		t.seat = flights.Alone(t.Route.Patience, 0)
	default:
		t.seat = flights.Join(lane, t.Route.Patience, rest)
	}
	defer func() { t.seat.Leave() }()
	if failing && !t.seat.Leads() && t.mayServeStale() {
		t.seat.Leave()
		return t.serveStale("", 0)
	}
	t.own = nil
	return t.wait()
}

// rest returns how long an origin that failed to renew the request's copy is still left alone.
func (t *trip) rest() (rest time.Duration, failing bool) {
	if t.stale == nil {
		return 0, false
	}
	trouble := t.stale.trouble.Load()
	if trouble == nil {
		return 0, false
	}
	return t.Route.Patience.Delay - time.Since(trouble.last), true
}

// resting reports whether the stale copy stands in while the origin is left alone.
func (t *trip) resting() bool {
	if !t.mayServeStale() {
		return false
	}
	trouble := t.stale.trouble.Load()
	return trouble != nil && time.Since(trouble.last) < max(t.Route.Patience.Delay, trouble.pause)
}

func (t *trip) mayNotLead() status.Reason {
	switch {
	case t.r.Method == http.MethodHead:
		return status.Head
	case t.stale == nil && rules.RangeStart(t.r.Header.Get("Range")) > maxRangeLead:
		return status.Range
	case t.needsConditions():
		return status.Precondition
	}
	return status.None
}

// next waits for the seat's next outcome. It returns false once the request has waited long enough on a stranger.
func (t *trip) next() (collapse.Result[*reply], bool) {
	client := t.r.Context()
	if t.shared || t.own != nil || t.seat.Leads() {
		return t.seat.Wait(client), true
	}
	for {
		ctx, cancel := context.WithTimeout(client, maxWaitOnStranger)
		result := t.seat.Wait(ctx)
		cancel()
		if result.Outcome != collapse.Gone || client.Err() != nil {
			return result, true
		}
		if t.cache.leaders.credential(t.lane) != t.credential {
			return result, false
		}
	}
}

// wait acts on each outcome of the seat until one ends the request's stay.
func (t *trip) wait() error {
	for {
		result, patient := t.next()
		if !patient {
			t.tell("stops waiting on a request with another credential", nil)
			t.apart = "\x00c" + t.credential
			return errAgain
		}
		switch result.Outcome {
		case collapse.Lead:
			if !t.lead() {
				return errAgain
			}
		case collapse.Interim:
			t.sendInterim(result.Reply)
		case collapse.Setback:
			t.tell("the fetch failed or fell silent", result.Err)
			if t.noteSilence(result.Err); t.mayServeStale() {
				t.seat.Leave()
				return t.serveStale(t.report.Forward, 0)
			}
		case collapse.Answered:
			if result.Own || t.mayHave(result.Reply, result.Late) || t.hidesFailure(result) {
				return t.answer(result)
			}
			t.tell("may not have the reply", nil)
			t.regroup(result.Reply, result.Late)
			fallback := t.seat.Decline()
			if fallback == nil {
				return errAgain
			}
			t.seat = fallback
		case collapse.Failed:
			t.seat.Leave()
			t.noteSilence(result.Err)
			return t.fail(result.Err)
		case collapse.Restart:
			return errAgain
		case collapse.Gone:
			t.report.Outcome = status.Gone
			t.note()
			return result.Err
		}
	}
}

// lead starts the flight's fetch, unless one that ended since the last look has changed the picture.
func (t *trip) lead() bool {
	if t.lane != "" {
		stale := t.stale
		t.now = time.Now()
		_, _, standing := t.look()
		lane, _ := t.chooseLane()
		if standing.servable() || lane != t.lane || t.stale == stale && t.resting() || t.needsConditions() {
			return false
		}
	}
	t.tell("leading a fetch", nil)
	t.own = t.startFetch(t.seat, t.stale, fetchPlan{purpose: forClient, widely: t.widely, validates: !t.skipsValidators, guarded: t.guarded()})
	if t.credential != "" && t.lane != "" {
		t.cache.leaders.note(t.lane, t.own)
	}
	return true
}

func (t *trip) noteSilence(err error) {
	if t.stale != nil && errors.Is(err, collapse.ErrSilent) && t.stale.trouble.Load() == nil {
		t.stale.noteFailure(time.Now(), 0)
	}
}

func (t *trip) fail(err error) error {
	t.tell("no reply from the origin", err)
	if t.own != nil && t.own.failed.Load() {
		t.own.origin.Adopt()
	}
	if t.mayServeStale() {
		return t.serveStale(t.report.Forward, 0)
	}
	if t.own != nil && t.own.failed.Load() && !t.own.headed {
		mergeHeader(t.w.Header(), t.own.header)
	}
	t.report.Outcome, t.report.Reason = status.Error, status.OriginError
	if errors.Is(err, collapse.ErrSilent) {
		t.report.Reason = status.Timeout
	}
	t.announce()
	return err
}

// hidesFailure reports whether the request's stale copy is to stand in for the flight's reply.
func (t *trip) hidesFailure(result collapse.Result[*reply]) bool {
	return (result.Reply.failed || broken(result.Body)) && t.mayServeStale()
}

// answer sends a flight's reply that the request may have.
func (t *trip) answer(result collapse.Result[*reply]) error {
	reply := result.Reply
	if result.Own {
		reply.origin.Adopt()
	} else if t.own != nil {
		t.own.attempt.Fail(errLostRace)
	}
	switch {
	case t.hidesFailure(result):
		t.seat.Leave()
		return t.serveStale(t.report.Forward, reply.originStatus())
	case reply.unusable:
		t.skipsValidators = true
		return errAgain
	case !result.Own && !t.mayHave(reply, result.Late):
		return errAgain // the stale copy has just run out
	case result.Own && rules.HasConditions(t.r.Header) &&
		(rules.VariesByConditions(reply.Vary) || t.credential != "" && rules.Refusal(reply.Status)):
		// The origin turns out to depend on what the fetch left out.
		t.keepsConditions = true
		return errAgain
	}
	t.now = time.Now()
	t.report.Reason = reply.reason()
	if t.report.Forward == status.ForwardStale || t.report.Forward == status.ForwardRequest || reply.revalidated {
		t.report.OriginStatus = reply.originStatus()
	}
	switch {
	case reply.source == fromSharedCopy:
		t.report = status.Report{Outcome: status.Hit, TTL: reply.entry.timeToLive(reply.Terms.Lifetime, t.now)}
		if t.report.TTL <= 0 {
			t.report.Reason = status.Channel
		}
	case !result.Own, reply.source == fromSibling:
		t.report.Outcome = status.Collapsed
	case reply.revalidated:
		t.report.Outcome, t.report.Stored = status.Revalidated, reply.Store
	default:
		t.report.Outcome, t.report.Stored = status.Miss, reply.Store
	}
	return t.sendReply(reply, result)
}

func broken(body *collapse.Reader) bool {
	if body == nil {
		return false
	}
	_, err := body.Filled()
	return err != nil
}

// mayHave decides whether a follower may have the reply to another client's request.
func (t *trip) mayHave(reply *reply, late bool) bool {
	if spoiledAt := reply.fill.spoiledAt.Load(); spoiledAt != 0 && spoiledAt <= t.epoch {
		return false
	}
	e := reply.entry
	if late && (!reply.hasLifetime || e.timeToLive(t.lifetimeOf(e), t.arrived) <= 0) {
		return false
	}
	sameVariant := string(t.appendVariant(nil, reply.Vary)) == reply.variant
	switch reply.Audience {
	case rules.Everyone:
		return sameVariant || len(reply.Vary) == 1 && reply.Vary[0] == "Accept-Encoding" && e.value("Content-Encoding") == ""
	case rules.Matching:
		return sameVariant
	case rules.Anonymous:
		return sameVariant && !t.sender().Personal
	case rules.Alike:
		return sameVariant && t.likeness() == reply.fill.likeness()
	case rules.LeaderOnly:
	}
	return false
}

// regroup draws the lesson from a reply that the request may not have.
func (t *trip) regroup(reply *reply, late bool) {
	if late && reply.hasLifetime && reply.entry.timeToLive(reply.Terms.Lifetime, t.arrived) <= 0 {
		reply.fill.attempt.Close()
	}
	if reply.unusable && !t.skipsValidators {
		t.skipsValidators = true
		return
	}
	t.refusals++
	if !reply.fill.valid() {
		return
	}
	if len(reply.Vary) > 0 && !slices.Equal(reply.Vary, t.vary) {
		t.vary = reply.Vary
		t.cache.hints.set(hintKey{t.hintKeys.kind.hash, varyFields}, hint{vary: reply.Vary}, t.now)
	}
	personal, leaderPersonal := t.sender().Personal, reply.fill.request.Personal
	switch {
	case reply.Audience <= rules.Alike && leaderPersonal && !personal:
		// Guests may well share a reply, so they wait on no other user.
		t.apart = "\x00a"
	case reply.Audience == rules.LeaderOnly:
		if reply.concerns == t.hintKeys.kind || reply.concerns == t.hintKeys.own || !leaderPersonal && !rules.Refusal(reply.Status) {
			t.sharing = shareNever
		}
	case reply.Audience == rules.Alike && !late, reply.Audience == rules.Anonymous && personal:
		t.sharing = shareAlike
		t.cache.hints.set(t.hintKeys.kind, hint{sharing: shareAlike}, t.now)
	}
}

// leaders knows, by flight, the last fetch in progress that has a credential.
type leaders struct{ fetches sync.Map }

func (l *leaders) note(lane string, f *fetch) {
	l.fetches.Store(lane, f)
	context.AfterFunc(f.attempt.Context(), func() { l.fetches.CompareAndDelete(lane, f) })
}

func (l *leaders) credential(lane string) string {
	value, _ := l.fetches.Load(lane)
	if f, led := value.(*fetch); led {
		return f.credential
	}
	return ""
}
