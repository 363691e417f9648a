package cache

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/corral/corral/collapse"
	"github.com/corral/corral/internal/queue"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/status"
	"github.com/corral/corral/internal/store"
)

const (
	// maxRangeLead is how far ahead of a fetch a range may start and still wait for it.
	maxRangeLead = 8 << 20
	// maxWaitOnStranger is how long a request waits on one with another credential, unless the key is known to be shared.
	maxWaitOnStranger = 2 * time.Second
	// maxWaitOnFailures ends the retries of a request behind failures that are slow to come, and that it may not have.
	maxWaitOnFailures = 2 * time.Second
)

// miss is a request that needs the origin. It lasts through every flight that the request tries.
type miss struct {
	*request
	sharing
	arrived time.Time

	seat *collapse.Seat[*fetched]
	own  *fetch // that it leads from that seat

	held *store.Object // its stale copy, whose body must outlast an eviction

	failures       int // failed responses that it could not have
	failedAt       time.Time
	lostToFailures time.Duration // after the first, without the delays

	skipsValidators bool      // a 304 has failed to confirm its stale copy
	ranges          rangeMode // as its own flights have shown
}

// obtainFromFlight takes a seat on a flight and waits on it, or finds that the request is better off without one.
func obtainFromFlight(q *request) step {
	if q.miss == nil {
		q.miss = &miss{request: q, sharing: newSharing(q, q.key), arrived: q.now}
	}
	m := q.miss
	q.setWaiting(true)
	m.chooseFlight(q)
	stale, backoff := q.found.stale(), q.found.backoff()
	m.hold(stale)
	q.response.report = status.Report{Forward: q.found.forward()}
	switch {
	case m.expectsRedirect():
		return passWithQuery(q)
	case m.scope == shareNever && stale == nil && q.r.Method == http.MethodGet:
		return stepPassAndKeep
	case q.found.inBackoff(q.Route.Patience.Delay):
		return m.useStale("", 0)
	case q.originFailing() && q.ridesOutOutage():
		probe(q)
		return m.useStale("", 0)
	case q.found.silentWithin(q.Route.Patience.Timeout):
		refresh(q)
		return m.useStale("", 0)
	case q.found.mayHideFailure() && !q.found.outdated && q.meetsQueue():
		return takeStaleCopy(m)
	}

	switch reason := m.whyNotLead(); {
	case reason != status.None:
		if !m.leadsHeads {
			m.seat = q.cache.flights.Follow(m.flightKey)
		}
		if m.seat != nil || reason == status.Head && m.takeHeadSeat(backoff) {
			break
		}
		q.response.report.Reason = reason
		if reason == status.Precondition && stale == nil {
			return stepPassAndKeep
		}
		return stepPass
	case m.flightKey == "":
		m.seat = q.cache.flights.Alone(q.Route.Patience, 0)
	default:
		m.seat = q.cache.flights.Join(m.flightKey, q.Route.Patience, max(m.rest(backoff), q.found.untilNextReload()))
	}
	// While the origin fails, only the request that tries it waits.
	if backoff != nil && !m.seat.Leads() && q.found.mayHideFailure() {
		return m.useStale("", 0)
	}
	m.own = nil
	return m.wait()
}

// rest returns what is left of the delay after the last failure that the request or its stale copy has met.
func (m *miss) rest(backoff *store.Backoff) time.Duration {
	failedAt := m.failedAt
	if backoff != nil && backoff.Last.After(failedAt) {
		failedAt = backoff.Last
	}
	if failedAt.IsZero() {
		return 0
	}
	return m.Route.Patience.Delay - time.Since(failedAt)
}

// hold lets go of the last stale copy, and takes the given one, which may be nil.
func (m *miss) hold(stale *store.Object) {
	last := m.held
	m.held = m.cache.store.HoldCurrent(stale)
	if m.held != nil {
		m.found.object = m.held
	}
	if last != nil {
		last.Release()
	}
}

// whyNotLead returns why the request may follow a fetch of the whole object, but not start one.
func (m *miss) whyNotLead() status.Reason {
	switch {
	case m.r.Method == http.MethodHead:
		return status.Head
	case mustPassRange(m):
		return status.Range
	case m.needsConditions(m.r):
		return status.Precondition
	}
	return status.None
}

// wait acts on each outcome of the seat until one ends the request's stay on the flight.
func (m *miss) wait() step {
	ctx, stop := m.untilOutage()
	defer stop()
	for {
		result, onStranger := m.nextOutcome(ctx)
		if onStranger {
			m.debug("stops waiting on a request with another credential", nil)
			m.keepToOwnCredential()
			return stepLookup
		}
		switch result.Outcome {
		case collapse.Lead:
			if !m.lead() {
				return stepLookup
			}
		case collapse.Interim:
			if !m.gap.resumes() {
				writeInterim(m.w, result.Reply.Status, result.Reply.leaderOnly)
			}
		case collapse.Setback:
			m.debug("the fetch failed or fell silent", result.Err)
			if m.found.mayHideFailure() {
				return m.useStale(m.found.forward(), 0)
			}
			if errors.Is(result.Err, queue.ErrShed) && m.cache.limits.overdue(m.Route, m.arrived) {
				return m.fail(result.Err)
			}
		case collapse.Answered:
			if next, settled := m.answered(result); settled {
				return next
			}
		case collapse.Failed:
			return m.fail(result.Err)
		case collapse.Restart:
			return stepLookup
		case collapse.Gone:
			if m.r.Context().Err() == nil { // the client is still there, so it is an outage that has ended the wait
				if m.found.mayHideFailure() {
					return m.useStale(m.found.forward(), 0)
				}
				ctx = m.r.Context()
				continue
			}
			m.response.report.Outcome, m.response.err = status.Gone, result.Err
			m.recordOutcome()
			return stepDone
		}
	}
}

// nextOutcome gives up once the request has waited long enough on a fetch with another credential.
func (m *miss) nextOutcome(client context.Context) (result collapse.Result[*fetched], onStranger bool) {
	if m.knownShared || m.own != nil || m.seat.Leads() {
		return m.seat.Wait(client), false
	}
	for {
		ctx, cancel := context.WithTimeout(client, maxWaitOnStranger)
		result = m.seat.Wait(ctx)
		cancel()
		if result.Outcome != collapse.Gone || client.Err() != nil {
			return result, false
		}
		if m.cache.fetches.credentialOn(m.flightKey) != m.credential {
			return result, true
		}
	}
}

// lead starts the flight's fetch, unless one that ended since the last lookup has changed the picture.
func (m *miss) lead() bool {
	switch flightKey, stale := m.flightKey, m.found.stale(); {
	case flightKey == "":
	case m.gap != nil:
		if m.gap.filled(m.request) {
			return false
		}
	default:
		m.now = time.Now()
		m.found = lookup(m.request)
		m.chooseFlight(m.request)
		if m.found.freshness.servable() || m.flightKey != flightKey || m.needsConditions(m.r) ||
			m.found.stale() == stale && m.found.inBackoff(m.Route.Patience.Delay) {
			return false
		}
		m.response.report.Forward = m.found.forward()
		m.hold(m.found.stale())
	}
	m.debug("leading a fetch", nil)
	plan := fetchPlan{
		sender: m.senderKeys, old: m.found.stale(), asks: slicesToAsk(m), gap: m.gap, flightKey: m.flightKey, credential: m.credential,
		usesFleet: (m.flightKey != "" || m.mayChange && m.Route.Collapse) && m.scope == shareWidely && !m.overtakes,
		validates: !m.skipsValidators && !m.lostBody, guarded: m.guarded(), mayChange: m.mayChange, head: m.leadsHeads,
	}
	if m.gap != nil {
		plan.old, plan.validates = m.gap.head, false
	}
	m.own = startFetch(m.request, m.seat, plan)
	return true
}

// answered decides what the flight's response does for the request. It is not settled if the request is to
// wait on, for a fetch of its own that is still under way.
func (m *miss) answered(result collapse.Result[*fetched]) (next step, settled bool) {
	got := result.Reply
	switch {
	case errors.Is(got.err, errEachAlone):
		m.unusable++
	case m.gap.resumes() && (result.Own || m.mayHave(got, result.Late)):
		m.response.setFetched(result, m.found.forward(), m.now)
		return stepDeliver, true
	case (got.failed || broken(result.Body)) && m.found.mayHideFailure():
		adopt(result)
		return m.useStale(m.found.forward(), got.originStatus()), true
	case got.unconfirmed && (result.Own || !m.skipsValidators):
		m.skipsValidators = true
	case result.Own && rules.VariesByConditions(got.Vary, m.r.Header):
		// The origin turns out to depend on what the fetch left out.
		m.learnVary(m.request, got.Vary)
	case result.Own && missesRange(m, got):
		m.ranges = passed
		m.cache.predictor.set(m.senderKeys.ranges(), prediction{ranges: passed}, m.now)
	case got.ranges != inSlices && (result.Own && !holdsRange(m.request, got) || !result.Own && got.narrowed):
		m.unusable++
		if result.Own {
			m.ranges = got.ranges
		}
	case result.Own || m.mayHave(got, result.Late):
		adopt(result)
		return m.use(result), true
	case got.failed && !got.hasLifetime && m.triesAgain(got):
		// A failure says nothing about the next response, so the herd stays together.
	default:
		m.debug("may not have the response", nil)
		m.regroup(m.request, got, result.Late, m.arrived)
	}
	m.seat = m.seat.Decline()
	return stepLookup, m.seat == nil
}

// triesAgain counts a failure that the request may not have, and reports whether it is to wait for another's again.
func (m *miss) triesAgain(got *fetched) bool {
	patience, now := m.Route.Patience, time.Now()
	if m.failures > 0 {
		m.lostToFailures += now.Sub(m.failedAt) - patience.Delay
	}
	// A second 429 is probably about the one client who keeps asking.
	if m.failures >= patience.Retries || m.lostToFailures >= maxWaitOnFailures || m.failures > 0 && got.Status == http.StatusTooManyRequests {
		return false
	}
	m.failures++
	m.failedAt = now
	return true
}

func adopt(result collapse.Result[*fetched]) {
	if result.Own {
		result.Reply.origin.Adopt()
	}
}

// mayHave decides whether a follower may have the response to another client's request.
func (m *miss) mayHave(got *fetched, late bool) bool {
	o := got.object
	if got.fill.ticket.InvalidatedAsOf(m.epoch) || late && (!got.hasLifetime || o.TTL(lifetimeFor(m.request, o), m.arrived) <= 0) {
		return false
	}
	// Its own route may be of another config than the leader's.
	if o.IsPart() && m.Route.Slice == 0 {
		return false
	}
	sameVariant := string(m.withVariant(nil, got.Vary)) == got.variant ||
		got.hasLifetime && !o.IsPart() && rules.MayBorrow(&m.facts, o.Header.Only("Content-Encoding")) &&
			string(rules.AppendVariantFor(nil, got.Vary, &m.facts, rules.AcceptedCodings(got.fill.request.Header))) == got.variant
	switch got.Audience {
	case rules.Everyone:
		return sameVariant || len(got.Vary) == 1 && got.Vary[0] == "Accept-Encoding" && o.Header.Get("Content-Encoding") == ""
	case rules.Matching:
		return sameVariant
	case rules.Anonymous:
		return sameVariant && !m.sender().Personal
	case rules.Alike:
		return sameVariant && m.likeness() == got.fill.likeness()
	case rules.LeaderOnly:
	}
	return false
}

// use makes the flight's response the request's own.
func (m *miss) use(result collapse.Result[*fetched]) step {
	m.now = time.Now()
	response := &m.response
	response.setFetched(result, m.found.forward(), m.now)
	if !result.Own {
		m.cache.counters.followerWaits.count(m.now.Sub(m.arrived))
		if m.own != nil {
			m.own.attempt.Fail(errLostRace)
		}
	}
	if response.live == nil || response.isPart {
		return stepDeliver
	}
	return placeInBody(m, result)
}

func (m *miss) useStale(forward status.Forward, code int) step {
	m.leaveFlight()
	m.response.setStale(&m.found, forward, code)
	return stepDeliver
}

func (m *miss) fail(err error) step {
	m.debug("no response from the origin", err)
	var fields http.Header
	if m.own != nil && m.own.state() == failed {
		m.own.origin.call.Adopt()
		fields = m.own.origin.header
	}
	if m.found.mayHideFailure() {
		return m.useStale(m.found.forward(), 0)
	}
	m.leaveFlight()
	m.response = response{err: err, ownFields: fields, report: status.Report{Outcome: status.Error, Reason: failureReason(err), Forward: m.found.forward()}}
	return stepDeliver
}

func broken(body *collapse.Reader) bool {
	if body == nil {
		return false
	}
	_, err := body.Filled()
	return err != nil
}
