package cache

import (
	"errors"
	"time"

	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/status"
)

// reloadInterval is how often clients' reloads may revalidate one copy.
const reloadInterval = time.Second

// standing is what the store can do for a request.
type standing int

const (
	absent       standing = iota
	fresh                 // serve it
	extended              // past its lifetime, but its channel keeps it fresh
	nearExpiry            // serve it, and refresh it
	renewing              // stale, but served while it is refreshed
	tolerated             // stale, but the client accepts that
	expired               // ask the origin
	unacceptable          // fresh, but not fresh enough for the client
)

// serveStored answers from the store if it can. Otherwise it leaves in the visit what it found.
func (v *visit) serveStored() (served bool, err error) {
	e, ttl, standing := v.look()
	report := status.Report{Outcome: status.Hit, TTL: ttl}
	switch standing {
	case absent, expired, unacceptable:
		return false, nil
	case fresh:
	case extended:
		report.Reason = status.Channel
	case nearExpiry:
		v.refresh(e)
	case renewing:
		report.Outcome, report.Reason = status.Stale, status.StaleWhileRevalidate
		v.refresh(e)
	case tolerated:
		report.Outcome, report.Reason = status.Stale, status.MaxStale
	}
	v.report = report
	if err := v.sendStored(e); !errors.Is(err, errAgain) {
		return true, err
	}
	v.report = status.Report{Forward: status.ForwardURIMiss}
	return false, nil
}

func (s standing) servable() bool { return s != absent && s < expired }

// look finds the request's copy and says how it stands.
func (v *visit) look() (*entry, time.Duration, standing) {
	v.stale, v.reloads, v.confirmed, v.report.Forward = nil, false, time.Time{}, status.ForwardURIMiss
	e := v.find(v.key)
	if e != nil && e.isMarker() {
		v.vary, v.report.Forward = e.vary, status.ForwardVaryMiss
		e = v.find(v.appendVariant(v.key, e.vary))
	}
	if e == nil {
		return nil, 0, absent
	}
	lifetime := v.lifetimeOf(e)
	if lifetime == rules.Unset {
		return nil, 0, absent
	}
	ttl := e.timeToLive(lifetime, v.now)
	word := consult(v.Channels, &v.Route.Policy, e, v.now)
	standing := v.standingOf(e, lifetime, ttl, word)
	if standing == extended || standing == expired {
		ttl = extendedTTL(ttl, word, v.now)
	}
	switch standing {
	case extended:
		v.confirmed = word.AsOf
	case expired:
		v.stale, v.staleTTL, v.report.Forward = e, ttl, status.ForwardStale
	case unacceptable:
		v.stale, v.staleTTL, v.report.Forward = e, ttl, status.ForwardRequest
	default:
	}
	return e, ttl, standing
}

// lifetimeOf returns Unset if the request may not use the entry at all.
func (v *visit) lifetimeOf(e *entry) time.Duration {
	if e.terms.Lifetime != e.terms.Stated && v.sender().Personal {
		return e.terms.Stated
	}
	return e.terms.Lifetime
}

func (v *visit) standingOf(e *entry, lifetime, ttl time.Duration, word rules.ChannelWord) standing {
	if e.terms.AlwaysRevalidate || word.Marked {
		return expired
	}
	if v.Route.HonorClient {
		wishes := v.wishes()
		tooOld := wishes.NoCache || wishes.MaxAge != rules.Unset && v.now.Sub(e.terms.Born) > wishes.MaxAge ||
			wishes.MinFresh != rules.Unset && ttl < wishes.MinFresh
		switch {
		case tooOld && ttl > 0:
			return unacceptable
		case tooOld:
			return expired
		case ttl <= 0 && !extends(word, v.now) && -ttl < e.terms.OnRequest(wishes.MaxStale, v.Leniency):
			return tolerated
		}
	}
	if v.reloads = ttl > 0 && e.terms.Stated == rules.Unset && v.overrulesGuess(e); v.reloads {
		return unacceptable
	}
	switch {
	case ttl > min(v.RefreshWindow, lifetime/2), ttl > 0 && extends(word, v.now):
		return fresh
	case extends(word, v.now):
		return extended
	case ttl > 0:
		return nearExpiry
	case -ttl < e.terms.WhileRevalidating(v.Leniency):
		return renewing
	}
	return expired
}

// overrulesGuess reports whether the client reloads a copy whose lifetime nobody chose.
func (v *visit) overrulesGuess(e *entry) bool {
	if len(v.r.Header["Cache-Control"])+len(v.r.Header["Pragma"]) == 0 || e.reloaded && v.now.Sub(e.asked) < reloadInterval {
		return false
	}
	if trouble := e.trouble.Load(); trouble != nil && v.now.Sub(trouble.last) < reloadInterval {
		return false
	}
	wishes := v.wishes()
	return (wishes.NoCache || wishes.MaxAge == 0) && v.Route.Policy.Guesses(&e.terms, e.status, v.url())
}

// mayServeStale reports whether the request's copy may stand in for a failing origin now.
func (v *visit) mayServeStale() bool {
	if v.stale == nil || v.stale.purged.Load() || v.stale.terms.AlwaysRevalidate {
		return false
	}
	overdue := time.Since(v.now) - v.staleTTL
	return overdue < v.stale.terms.OnError(v.Leniency)
}

// serveStale sends the copy in place of the origin's reply. The code is 0 if there was none.
func (v *visit) serveStale(forward status.Forward, code int) error {
	v.report = status.Report{
		Outcome: status.Stale, Reason: status.StaleIfError,
		Forward: forward, OriginStatus: code, TTL: v.staleTTL,
	}
	v.now = time.Now()
	return v.sendStored(v.stale)
}
