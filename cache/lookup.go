package cache

import (
	"net/http"
	"slices"
	"time"

	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/status"
	"github.com/corral/corral/internal/store"
)

// reloadInterval is how often clients' reloads may revalidate one copy.
const reloadInterval = time.Second

// freshness is what a stored copy can do for a request.
type freshness uint8

// Those before expired are served at once.
const (
	absent freshness = iota
	fresh
	extended             // past its lifetime, but its channel keeps it fresh
	nearExpiry           // serve it, and refresh it
	staleWhileRevalidate // the same, past its lifetime
	staleAllowedByClient
	expired
	tooOldForClient // fresh, but the client reloads, or asks for fresher
	tooShort        // fresh, but the client asks for bytes past its end, and the file may have grown
	incomplete      // a head whose slices are missing; only deliver can tell
)

func (f freshness) servable() bool { return f != absent && f < expired }

// found is the result of a lookup.
type found struct {
	object     *store.Object // nil if absent
	freshness  freshness
	vary       []string // of the key, if its responses have any
	eachAsks   bool     // it is absent, but the guests' copy shows that the origin answers each user apart
	at         time.Time
	ttl        time.Duration
	confirmed  time.Time // when a channel last vouched for an extended copy
	endedAt    time.Time // by an event, if it was
	outdated   bool      // an event has ended it, or may have
	unfollowed status.Unfollowed
	onError    time.Duration // how far past its lifetime the copy may hide a failing origin

	refreshesHead bool // unless its slices turn out to be missing
}

// lookup finds the request's copy and says how fresh it is. It changes nothing in the request, and no copy.
func lookup(q *request) (f found) {
	f = lookupAt(q, q.key)
	if !f.freshness.servable() && q.r.Method == http.MethodHead {
		return lookupForHead(q, &f)
	}
	return f
}

func lookupAt(q *request, key store.Key) (f found) {
	o, vary := q.cache.store.Lookup(key, q.now, q.withVariant)
	if o == nil && vary != nil {
		o = borrowCoded(q, key, vary)
	}
	f.vary, f.at = vary, q.now
	if o == nil || o.IsPart() && q.Route.Slice == 0 {
		return f
	}
	lifetime := lifetimeFor(q, o)
	if lifetime == rules.Unset {
		f.eachAsks = o.Terms.Lifetime == 0
		return f
	}
	word := consult(q.Channels, &q.Route.Policy, o, q.now)
	f.object, f.ttl, f.onError = o, o.TTL(lifetime, q.now), staleTerms(q, o).OnError(q.Leniency)
	f.freshness = freshnessOf(q, o, lifetime, f.ttl, &word)
	f.endedAt, f.outdated, f.unfollowed = word.EndedAt, word.needsOrigin(), word.unfollowed
	if f.ttl <= 0 || f.freshness == expired {
		f.ttl = word.ttl(f.ttl, q.now)
		if f.freshness == extended || f.freshness == nearExpiry {
			f.confirmed = word.AsOf
		}
	}
	return f
}

// borrowCoded finds a copy in a coding that the client accepts, stored for one with another Accept-Encoding.
func borrowCoded(q *request, key store.Key, vary []string) *store.Object {
	accepted := rules.AcceptedCodings(q.r.Header)
	if !slices.Contains(vary, "Accept-Encoding") {
		return nil
	}
	for other := range rules.AllCodings + 1 {
		if other == accepted || other&accepted == 0 {
			continue
		}
		o := q.cache.store.Find(rules.AppendVariantFor(key, vary, &q.facts, other), q.now)
		if o != nil && !o.IsPart() && rules.MayBorrow(&q.facts, o.Header.Only("Content-Encoding")) {
			return o
		}
	}
	return nil
}

// staleTerms returns the terms that say how stale a copy the request may have.
func staleTerms(q *request, o *store.Object) *rules.Terms {
	if p := &q.Route.Policy; len(p.Ignored) > 0 && p.Ignores("must-revalidate", o.WholeStatus()) &&
		o.TTL(min(o.Terms.Lifetime, o.Terms.Stated), q.now) <= 0 && q.sender().Personal {
		return o.Terms.AsStated(o.CloneHeader())
	}
	return &o.Terms
}

// lifetimeFor returns Unset if the request may not use the object at all.
func lifetimeFor(q *request, o *store.Object) time.Duration {
	if o.Terms.Lifetime != o.Terms.Stated && q.sender().Personal {
		return o.Terms.Stated
	}
	return o.Terms.Lifetime
}

func freshnessOf(q *request, o *store.Object, lifetime, ttl time.Duration, word *channelWord) freshness {
	if o.Terms.AlwaysRevalidate || word.needsOrigin() {
		return expired
	}
	left, window := word.left(o, lifetime, ttl, q.RefreshWindow, q.now)
	if q.hasCacheControl() {
		if asked := freshnessForClient(q, o, ttl, left > 0); asked != absent {
			return asked
		}
	}
	switch {
	case left > 0 && o.Terms.Stated != o.Terms.Lifetime && mayHaveGrown(q, o):
		return tooShort
	case left > window && ttl > 0:
		return fresh
	case left > max(window, 0):
		return extended
	case left > 0:
		return nearExpiry
	case -left < staleTerms(q, o).WhileRevalidating(q.Leniency):
		return staleWhileRevalidate
	}
	return expired
}

// freshnessForClient returns absent where the client's Cache-Control makes no difference.
func freshnessForClient(q *request, o *store.Object, ttl time.Duration, isExtended bool) freshness {
	asked := q.clientCacheControl()
	if !q.Route.HonorClient {
		if ttl > 0 && (asked.NoCache || asked.MaxAge == 0) && reloadCounts(q, o) {
			return tooOldForClient
		}
		return absent
	}
	tooOld := asked.NoCache || asked.MaxAge != rules.Unset && q.now.Sub(o.Terms.Born) > asked.MaxAge ||
		asked.MinFresh != rules.Unset && ttl < asked.MinFresh
	switch {
	case tooOld && ttl > 0:
		return tooOldForClient
	case tooOld:
		return expired
	case ttl <= 0 && !isExtended && -ttl < staleTerms(q, o).OnRequest(asked.MaxStale, q.Leniency):
		return staleAllowedByClient
	}
	return absent
}

// reloadCounts reports whether a reload revalidates the object: its lifetime is a guess, and none did just now.
func reloadCounts(q *request, o *store.Object) bool {
	if backoff := o.Backoff(); backoff != nil && q.now.Sub(backoff.Last) < reloadInterval || o.Reloaded && q.now.Sub(o.Asked) < reloadInterval {
		return false
	}
	policy := &q.Route.Policy
	return policy.Guesses(&o.Terms, o.WholeStatus(), q.target.url()) && !policy.AssignsByRule(new(subjectOf(o, policy.MatchPaths(q.r))))
}

// stale returns the copy if it needs the origin's word, and otherwise nil.
func (f *found) stale() *store.Object {
	if f.freshness.servable() {
		return nil
	}
	return f.object
}

// forward returns why the request needs the origin.
func (f *found) forward() status.Forward {
	switch {
	case f.freshness == expired:
		return status.ForwardStale
	case f.freshness == tooOldForClient, f.freshness == tooShort:
		return status.ForwardRequest
	case f.freshness == incomplete:
		return status.ForwardPartial
	case f.vary != nil:
		return status.ForwardVaryMiss
	}
	return status.ForwardURIMiss
}

// mayHideFailure reports whether the stale copy may stand in for a failing origin now.
func (f *found) mayHideFailure() bool {
	o := f.stale()
	return o != nil && !o.Purged() && !o.Terms.AlwaysRevalidate && time.Since(f.at)-f.ttl < f.onError
}

// backoff returns nil unless the origin has failed to renew the stale copy, and since any event that ended it.
func (f *found) backoff() *store.Backoff {
	o := f.stale()
	if o == nil {
		return nil
	}
	if backoff := o.Backoff(); backoff != nil && !backoff.Last.Before(f.endedAt) {
		return backoff
	}
	return nil
}

// inBackoff reports whether the stale copy stands in while a failing origin is left alone.
func (f *found) inBackoff(delay time.Duration) bool {
	backoff := f.backoff()
	return backoff != nil && time.Since(backoff.Last) < max(delay, backoff.RetryAfter) && f.mayHideFailure()
}

// silentWithin reports whether the stale copy stands in for a renewal that has lately gone unanswered.
func (f *found) silentWithin(timeout time.Duration) bool {
	backoff := f.backoff()
	return backoff != nil && backoff.Silent && time.Since(backoff.Last) < timeout && f.mayHideFailure()
}
