package rules

import (
	"net/http"
	"strings"
	"time"

	"github.com/corral/corral/internal/status"
)

// Request is what the rules know of a request.
type Request struct {
	URL      string // absolute, as the client asked for it
	Header   http.Header
	Identity string // its client certificate and authenticated user; empty without both
	ClientIP string
	Personal bool
}

// Exchange is a request with the head of its reply.
type Exchange struct {
	Request         *Request
	Status          int
	Header          http.Header
	Outer           []string // Cache-Control that handlers outside the cache add
	Asked, Received time.Time
}

// Audience is who may have a reply besides the client whose request fetched it.
type Audience uint8

// The audiences. All but Everyone must also match the reply's Vary.
const (
	LeaderOnly Audience = iota
	Alike               // requests that look like the leader's
	Anonymous           // requests that are not personal
	Matching            // any request
	Everyone
)

// Verdict is what may be done with a reply.
type Verdict struct {
	Audience Audience
	Store    bool
	Reason   status.Reason // why it is not stored, or not shared
	Terms    Terms
	Vary     []string
	Withheld []string // fields for the leader alone
	Groups   []string
}

// Judge applies the sharing and storing rules to a reply.
func (p *Policy) Judge(x *Exchange) Verdict {
	d, targeted := replyDirectives(x.Header)
	if len(x.Outer) > 0 {
		outer := ParseDirectives(x.Outer)
		// A lifetime meant for a site's files must not stick to its errors.
		if !targeted && len(x.Header["Cache-Control"]) == 0 && x.Status < http.StatusBadRequest {
			outer.restrict(d)
			d = outer
		} else {
			d.restrict(outer)
		}
	}
	date, dated := DateField(x.Header, "Date", x.Received)
	if !dated {
		date = x.Received.Truncate(time.Second)
	}
	stated := statedLifetime(x, &d, targeted, date)
	vary, varyReadable := VaryFields(x.Header)
	v := Verdict{Vary: vary, Withheld: d.Withheld, Reason: p.prohibition(x, &d, stated, varyReadable)}
	if v.Reason != status.None {
		return v
	}

	assigned := p.assignedLifetime(x, &d, stated, date)
	lifetime := stated
	if assigned != Unset && !x.Request.Personal {
		lifetime = assigned
	}
	v.Terms = p.terms(x, &d, stated, lifetime, date)
	v.Groups = replyGroups(x, &d)
	switch {
	case d.NoCache:
		v.revalidateAlways(x, &d, status.NoCache)
	case lifetime == 0 && !d.Public:
		v.revalidateAlways(x, &d, status.ZeroLifetime)
	case stated > 0, stated == 0 && d.Public:
		v.Audience, v.Store = Matching, true
	case lifetime != Unset:
		v.Audience, v.Store = Anonymous, true
	case assigned != Unset:
		v.Audience, v.Reason = Alike, status.Personal
	case x.Status >= http.StatusInternalServerError:
		v.Audience, v.Reason = Alike, status.Status
	default:
		v.Audience, v.Reason = Alike, status.NoLifetime
	}
	if (v.Audience == Alike || v.Audience == Anonymous) && x.Status >= http.StatusBadGateway && x.Status <= http.StatusGatewayTimeout {
		v.Audience = Everyone
	}
	return v
}

// prohibition returns why a reply may be neither stored nor shared, if anything forbids it.
func (p *Policy) prohibition(x *Exchange, d *Directives, stated time.Duration, varyReadable bool) status.Reason {
	switch {
	case d.Private:
		return status.Private
	case d.MustUnderstand && http.StatusText(x.Status) == "":
		return status.Status
	case d.NoStore && !d.MustUnderstand:
		return status.NoStore
	case !varyReadable:
		return status.VaryStar
	case strings.HasPrefix(strings.ToLower(trim(first(x.Header, "Content-Type"))), "text/event-stream"):
		return status.EventStream
	case len(x.Request.Header["Authorization"]) > 0 && !d.Public && !d.MustRevalidate && d.SharedMaxAge <= 0:
		return status.Authorization
	case len(x.Header["Set-Cookie"]) > 0 && (stated <= 0 && (stated == Unset || !d.Public) || p.RefuseSetCookie):
		return status.SetCookie
	}
	switch x.Status {
	case http.StatusPartialContent, http.StatusNotModified, http.StatusPreconditionFailed, http.StatusRequestedRangeNotSatisfiable:
		// These answer one request's conditions, not its URL.
		return status.Status
	}
	return status.None
}

// revalidateAlways keeps a reply only to save its transfer: every later use asks the origin first.
func (v *Verdict) revalidateAlways(x *Exchange, d *Directives, reason status.Reason) {
	v.Audience, v.Reason = LeaderOnly, reason
	v.Terms = Terms{Born: v.Terms.Born, AlwaysRevalidate: true, NoTransform: d.NoTransform, Channel: ChannelTerms{MaxAge: Unset}}
	// By a date alone, an origin would confirm one user's copy to another.
	v.Terms.ByTagOnly = !d.Public
	validated := len(x.Header["Etag"]) > 0 || d.Public && len(x.Header["Last-Modified"]) > 0
	v.Store = (d.Public || !x.Request.Personal && len(x.Header["Set-Cookie"]) == 0) && validated && x.Status == http.StatusOK
}

// statedLifetime returns the lifetime that the origin gives a reply, or Unset (RFC 9111 §4.2.1).
func statedLifetime(x *Exchange, d *Directives, targeted bool, date time.Time) time.Duration {
	switch {
	case d.SharedMaxAge != Unset:
		return d.SharedMaxAge
	case d.MaxAge != Unset:
		return d.MaxAge
	case targeted || len(x.Header["Expires"]) == 0:
		return Unset
	}
	expires, readable := DateField(x.Header, "Expires", x.Received)
	if !readable {
		return 0
	}
	return min(max(expires.Sub(date), 0), Forever)
}

// OriginFailure reports whether a status lets a stale copy stand in (RFC 5861 §4).
func OriginFailure(code int) bool {
	return code == http.StatusInternalServerError || code >= http.StatusBadGateway && code <= http.StatusGatewayTimeout
}

// OuterProhibition returns why Cache-Control set outside the cache rules out any stored reply, if it does.
func OuterProhibition(lines []string) status.Reason {
	if len(lines) == 0 {
		return status.None
	}
	switch d := ParseDirectives(lines); {
	case d.Private:
		return status.Private
	case d.NoStore:
		return status.NoStore
	}
	return status.None
}
