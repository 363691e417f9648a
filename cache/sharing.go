package cache

import (
	"net/http"
	"slices"
	"time"

	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/store"
)

// maxUnusable is how many responses that it may not have a request waits through.
const maxUnusable = 2

// sharing is a miss's choice of the flight whose response is most likely to suit it.
type sharing struct {
	flightsAt  store.Key // the request's key, or that of its HEADs
	leadsHeads bool
	senderKeys senderKeys
	credential string

	// What the request has learnt from the flights that it tried.
	vary      []string
	narrowest scope
	apart     string // keeps it off the flights of senders whose responses were of no use
	unusable  int

	// Set by chooseFlight.
	flightKey   string // or "" for a flight of its own
	scope       scope
	knownShared bool
	knownApart  bool // the response will be the request's own
	overtakes   bool // it is exempt from an origin limit that others wait for
	mayChange   bool // two equal POSTs may be two orders
}

func newSharing(q *request, key store.Key) sharing {
	credential := q.sender().Credential()
	return sharing{flightsAt: key, senderKeys: keysOf(key, q.sender(), credential), credential: credential, overtakes: q.overtakesQueue()}
}

// chooseFlight goes by the request's last lookup, the predictor, and what the request has met itself.
func (s *sharing) chooseFlight(q *request) {
	predicted, vary := q.cache.predictor.predict(s.senderKeys, q.now)
	if vary != nil {
		s.vary = vary
	} else if q.found.vary != nil {
		s.vary = q.found.vary
	}
	stale := q.found.stale()
	asksAlone := stale != nil && stale.Terms.AlwaysRevalidate
	s.knownShared = !asksAlone && (stale != nil || q.gap != nil || predicted.shared)
	s.knownApart = q.found.eachAsks
	s.scope, s.flightKey = max(predicted.scope, s.narrowest), ""
	s.mayChange = q.isQuery && q.r.Method == http.MethodPost && !s.knownShared
	if s.scope == shareNever || s.mayChange || !q.Route.Collapse || s.unusable >= maxUnusable || asksAlone {
		return
	}
	s.flightKey = string(q.withVariant(s.flightsAt, s.vary)) + s.apart
	if s.scope == shareAlike {
		s.flightKey += q.likeness()
	}
	s.flightKey += q.gap.flightName()
	if s.overtakes {
		s.flightKey += "\x00x"
	}
}

// guarded reports whether the request has a credential, on a key that is not known to be shared.
func (s *sharing) guarded() bool { return s.credential != "" && !s.knownShared }

// needsConditions reports whether the origin may depend on the request's own Range and validators, or
// nothing is gained without them.
func (s *sharing) needsConditions(r *http.Request) bool {
	return rules.HasConditions(r.Header) &&
		(s.guarded() || s.knownApart || rules.VariesByConditions(s.vary, r.Header) || rules.SignsConditions(r.Header, r.URL.RawQuery))
}

func (s *sharing) keepToOwnCredential() { s.apart = "\x00c" + s.credential }

// learnVary remembers a response's Vary, so that the next request joins the right flight.
func (s *sharing) learnVary(q *request, vary []string) {
	if len(vary) > 0 && !slices.Equal(vary, s.vary) {
		s.vary = vary
		q.cache.predictor.set(s.senderKeys.vary(), prediction{vary: vary}, q.now)
	}
}

// regroup narrows the next choice after a response that the request may not have.
func (s *sharing) regroup(q *request, got *fetched, late bool, arrived time.Time) {
	if late && got.hasLifetime && got.object.TTL(got.Terms.Lifetime, arrived) <= 0 {
		got.fill.attempt.Close()
	}
	s.unusable++
	if !got.fill.ticket.Valid() {
		return
	}
	s.learnVary(q, got.Vary)
	personal, leaderPersonal := q.sender().Personal, got.fill.request.Personal
	switch {
	case got.Audience <= rules.Alike && leaderPersonal && !personal:
		// Guests may well share a response, so they wait on no other user.
		s.apart = "\x00a"
	case got.Audience == rules.LeaderOnly:
		if got.concerns == s.senderKeys.kind || got.concerns == s.senderKeys.own ||
			(!leaderPersonal || q.gap != nil) && !rules.Refusal(got.Status) {
			s.narrowest = shareNever
		}
	case got.Audience == rules.Alike && !late, got.Audience == rules.Anonymous && personal:
		s.narrowest = shareAlike
		q.cache.predictor.set(s.senderKeys.kind, prediction{scope: shareAlike}, q.now)
	}
}
