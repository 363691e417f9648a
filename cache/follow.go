package cache

import (
	"errors"
	"hash/maphash"
	"net/http"
	"slices"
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
)

// errAgain sends a request back to look in the store and choose a flight.
var errAgain = errors.New("look again")

// trip is a visit that needs the origin.
type trip struct {
	*visit
	hash     uint64 // of the key
	arrived  time.Time
	refusals int
	sharing  sharing // the narrowest that this request has itself met
	lane     string  // its flight's key, or "" for a flight of its own
	widely   bool    // that flight is for any request
	seat     *collapse.Seat[*reply]
	fetches  []*fetch // that it leads
}

// serveFromOrigin boards flights until one gives the request an answer.
func (v *visit) serveFromOrigin() error {
	t := &trip{visit: v, hash: maphash.Bytes(v.cache.store.seed, v.key), arrived: v.now}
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
	learnt, _ := t.cache.hints.get(hintKey{t.hash, sharingTopic(t.sender().Personal)}, t.now)
	sharing := max(learnt.sharing, t.sharing)
	if sharing == shareNever || !t.Route.Collapse || t.refusals >= maxRefusals ||
		t.stale != nil && t.stale.terms.AlwaysRevalidate {
		return "", sharing
	}
	if recent, known := t.cache.hints.get(hintKey{t.hash, varyFields}, t.now); known {
		t.vary = recent.vary
	}
	lane := string(t.appendVariant(t.key, t.vary))
	if sharing == shareAlike {
		lane += rules.Likeness(t.sender())
	}
	return lane, sharing
}

// board takes a seat and waits on it, or finds that the request is better off without one.
func (t *trip) board() error {
	lane, sharing := t.chooseLane()
	t.lane, t.widely = lane, lane != "" && sharing == shareWidely
	if sharing == shareNever && t.stale == nil && t.r.Method == http.MethodGet {
		return t.passAndStore()
	}
	rest, failing := t.rest()
	if rest > 0 && t.mayServeStale() {
		return t.serveStale("", 0)
	}
	flights := &t.cache.flights
	switch reason := t.mayNotLead(); {
	case reason != status.None:
		if t.seat = flights.Follow(lane); t.seat == nil {
			return t.pass(reason)
		}
	case lane == "":
		t.seat = flights.Alone(t.Route.Patience, 0)
	default:
		t.seat = flights.Join(lane, t.Route.Patience, rest)
	}
	defer t.seat.Leave()
	if failing && !t.seat.Leads() && t.mayServeStale() {
		t.seat.Leave()
		return t.serveStale("", 0)
	}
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

func (t *trip) mayNotLead() status.Reason {
	if t.r.Method == http.MethodHead {
		return status.Head
	}
	if t.stale == nil && rules.RangeStart(t.r.Header.Get("Range")) > maxRangeLead {
		return status.Range
	}
	return status.None
}

// wait acts on each outcome of the seat until one ends the request's stay.
func (t *trip) wait() error {
	for {
		result := t.seat.Wait(t.r.Context())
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
			return t.answer(result)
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
		rest, _ := t.rest()
		if standing.servable() || lane != t.lane || t.stale == stale && rest > 0 && t.mayServeStale() {
			return false
		}
	}
	t.tell("leading a fetch", nil)
	t.fetches = append(t.fetches, t.startFetch(t.seat, t.stale, forClient, t.widely))
	return true
}

func (t *trip) noteSilence(err error) {
	if t.stale != nil && errors.Is(err, collapse.ErrSilent) && t.stale.trouble.Load() == nil {
		t.stale.noteFailure(time.Now())
	}
}

func (t *trip) fail(err error) error {
	t.tell("no reply from the origin", err)
	for _, f := range t.fetches {
		if f.failed.Load() {
			f.origin.Adopt()
		}
	}
	if t.mayServeStale() {
		return t.serveStale(t.report.Forward, 0)
	}
	t.report.Outcome, t.report.Reason = status.Error, status.OriginError
	if errors.Is(err, collapse.ErrSilent) {
		t.report.Reason = status.Timeout
	}
	t.announce()
	return err
}

// answer sends the flight's reply if the request may have it.
func (t *trip) answer(result collapse.Result[*reply]) error {
	reply := result.Reply
	if result.Own {
		reply.origin.Adopt()
	}
	if (rules.OriginFailure(reply.entry.status) || broken(result.Body)) && t.mayServeStale() {
		t.seat.Leave()
		return t.serveStale(t.report.Forward, reply.entry.status)
	}
	if !result.Own && !t.mayHave(reply, result.Late) {
		t.tell("may not have the reply", nil)
		t.regroup(reply, result.Late)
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
		return sameVariant || e.value("Content-Encoding") == ""
	case rules.Matching:
		return sameVariant
	case rules.Anonymous:
		return sameVariant && !t.sender().Personal
	case rules.Alike:
		return sameVariant && rules.Likeness(t.sender()) == reply.fill.likeness()
	case rules.LeaderOnly:
	}
	return false
}

// regroup draws the lesson from a reply that the request may not have.
func (t *trip) regroup(reply *reply, late bool) {
	if late && reply.hasLifetime && reply.entry.timeToLive(reply.Terms.Lifetime, t.arrived) <= 0 {
		reply.fill.attempt.Close()
	}
	t.refusals++
	if !reply.fill.valid() {
		return
	}
	if len(reply.Vary) > 0 && !slices.Equal(reply.Vary, t.vary) {
		t.vary = reply.Vary
		t.cache.hints.set(hintKey{t.hash, varyFields}, hint{vary: reply.Vary}, t.now)
	}
	personal := t.sender().Personal
	switch {
	case reply.Reason == status.Authorization && len(t.r.Header["Authorization"]) == 0:
		// The same reply to a request without credentials may well be shared.
	case reply.Audience == rules.LeaderOnly:
		t.sharing = shareNever
	case reply.Audience == rules.Alike && !late && (personal || reply.Reason != status.Personal),
		reply.Audience == rules.Anonymous && personal:
		t.sharing = shareAlike
		t.cache.hints.set(hintKey{t.hash, sharingTopic(personal)}, hint{sharing: shareAlike}, t.now)
	}
}
