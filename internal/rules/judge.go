package rules

import (
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/corral/corral/internal/status"
)

// Exchange is a request with the head of its response.
type Exchange struct {
	Request         *Request
	Status          int
	Header          http.Header
	Replaced        []Head   // the responses that handlers after the cache put this one in place of, in order
	Outer           []string // Cache-Control that handlers outside the cache add
	OuterRemoved    []string // and that they take away
	OuterVary       []string
	Renews          *Renewed // if the origin sent a 304, and this is the stored copy with its fields
	Channels        Follower // nil where no channel is followed
	Asked, Received time.Time
}

// Follower knows which cache channels a route follows.
type Follower interface {
	Follows(terms ChannelTerms) bool
}

// Audience is who may have a response besides the client whose request fetched it.
type Audience uint8

// The audiences. All but Everyone must also match the response's Vary.
const (
	LeaderOnly Audience = iota
	Alike               // requests that look like the leader's
	Anonymous           // requests that are not personal
	Matching            // any request
	Everyone
)

// Verdict is what may be done with a response.
type Verdict struct {
	Audience Audience
	Store    bool
	Status   int           // the origin's own, where a handler has hidden an error or a redirect
	Reason   status.Reason // why it is not stored, or not shared
	Terms    Terms
	Vary     []string
	Withheld []string // fields for the leader alone
	Groups   []string
	MaxTTL   time.Duration // that holds for it, if above 0
}

// Judge applies the sharing and storing rules to a response.
func (p *Policy) Judge(x *Exchange) Verdict {
	l := x.labels(p)
	code := l.origin.Status
	v := Verdict{Status: code, Vary: l.vary, Withheld: l.Withheld, Reason: p.prohibition(x, &l)}
	if v.Reason == status.None && x.Request.Post && !x.answersQuery(&l) {
		v.Reason = status.Method
	}
	if v.Reason != status.None {
		return v
	}

	// The config's lifetimes count from now, whatever the origin's clock says.
	skew := l.clockSkew(x)
	subject := &Subject{Paths: x.Request.Paths, Status: code, ContentType: first(x.Header, "Content-Type")}
	assigned, configured := p.assignedLifetime(x, &l, subject)
	if configured {
		assigned += skew
	}
	lifetime := l.stated
	if assigned != Unset && !x.Request.Personal {
		lifetime = assigned
	}
	v.Terms, v.Groups = terms(x, &l, lifetime), l.groups
	if v.MaxTTL = p.ttlFor(MaxTTL, subject); v.MaxTTL > 0 {
		v.Terms.Lifetime, v.Terms.Stated = min(lifetime, v.MaxTTL+skew), min(l.stated, v.MaxTTL+skew)
	}
	switch {
	case l.NoCache:
		v.revalidateAlways(x, &l, status.NoCache)
	case lifetime == 0 && !l.Public:
		v.revalidateAlways(x, &l, status.ZeroLifetime)
	case l.stated > 0, l.stated == 0 && l.Public:
		v.Audience, v.Store = Matching, true
	case lifetime != Unset:
		v.Audience, v.Store = Anonymous, true
	case assigned != Unset:
		v.Audience, v.Reason = Alike, status.Personal
	case code >= http.StatusInternalServerError:
		v.Audience, v.Reason = Alike, status.Status
	case slices.Contains(heuristicStatuses, code):
		v.Audience, v.Reason = Alike, status.NoLifetime
	default:
		// A redirect to a login or a refusal may be meant for one address, or for one use.
		v.Reason = status.NoLifetime
	}
	if v.Audience == Matching {
		v.narrow(x, &l)
	}
	if v.Audience != Matching {
		v.Terms.Stated = Unset
	}
	switch {
	case (v.Audience == Alike || v.Audience == Anonymous) && gatewayFailure(code) && gatewayFailure(x.Status):
		v.Audience = Everyone
	case v.Audience == Alike && p.PassUnmarked:
		v.Audience = LeaderOnly
	}
	return v
}

// narrow keeps from personal requests a response whose stated lifetime may mean less than it says.
func (v *Verdict) narrow(x *Exchange, l *labels) {
	asksEachTime := l.stated == 0 && !v.Terms.grantsStale() && !x.followsNamedChannel(v.Terms.Channel)
	refusal := Refusal(v.Status) || Refusal(x.Status)
	switch {
	case asksEachTime && len(l.setCookie) > 0:
		v.keepToLeader(status.SetCookie)
	case asksEachTime && x.Request.Personal:
		// Frameworks send "public, max-age=0" with any file, behind a login too.
		v.keepToLeader(status.ZeroLifetime)
	case refusal && x.Request.Personal:
		v.keepToLeader(status.Personal)
	case asksEachTime, refusal, x.Renews != nil && x.Renews.ForGuests:
		v.Audience = Anonymous
	}
}

func (v *Verdict) keepToLeader(reason status.Reason) {
	v.Audience, v.Store, v.Reason = LeaderOnly, false, reason
}

func (x *Exchange) followsNamedChannel(terms ChannelTerms) bool {
	return terms.Named && x.Channels != nil && x.Channels.Follows(terms)
}

// answersQuery reports whether the origin itself, with no help from the config, says that a response may be used again.
func (x *Exchange) answersQuery(l *labels) bool {
	own := x.labelsOf(new(Policy), Head{l.origin.Status, l.origin.Header}, nil, nil)
	return own.stated > 0 && l.stated > 0 && !own.NoCache && !l.NoCache &&
		(own.origin.Status == http.StatusOK || own.origin.Status == http.StatusNonAuthoritativeInfo || Withdrawn(own.origin.Status))
}

func gatewayFailure(code int) bool {
	return code >= http.StatusBadGateway && code <= http.StatusGatewayTimeout
}

// prohibition returns why a response may be neither stored nor shared, if anything forbids it.
func (p *Policy) prohibition(x *Exchange, l *labels) status.Reason {
	switch {
	case l.Private:
		return status.Private
	case l.MustUnderstand && http.StatusText(x.Status) == "":
		return status.Status
	case l.NoStore && !l.MustUnderstand:
		return status.NoStore
	case !l.varyReadable, slices.ContainsFunc(l.vary, func(field string) bool { return x.Request.Edits[field].Unknown }):
		return status.VaryStar
	case strings.HasPrefix(strings.ToLower(trim(first(x.Header, "Content-Type"))), "text/event-stream"):
		return status.EventStream
	case x.Request.Authorized() && !l.Public && !l.MustRevalidate && l.SharedMaxAge <= 0:
		return status.Authorization
	case p.cookieForbids(x, l):
		return status.SetCookie
	}
	if AnswersConditions(x.Status) {
		return status.Status
	}
	return status.None
}

// AnswersConditions reports whether a status answers one request's conditions and not its URL, and so is never stored.
func AnswersConditions(code int) bool {
	switch code {
	case http.StatusPartialContent, http.StatusNotModified, http.StatusPreconditionFailed, http.StatusRequestedRangeNotSatisfiable:
		return true
	}
	return false
}

// revalidateAlways keeps a guest's response only to save its transfer: every later use asks the origin first.
func (v *Verdict) revalidateAlways(x *Exchange, l *labels, reason status.Reason) {
	v.Audience, v.Reason = LeaderOnly, reason
	v.Terms = Terms{Born: v.Terms.Born, AlwaysRevalidate: true, NoTransform: l.NoTransform, Channel: ChannelTerms{MaxAge: Unset}}
	// By a date alone, an origin would confirm one user's copy to another.
	v.Terms.ByTagOnly = !l.Public
	validated := len(x.Header["Etag"]) > 0 || l.Public && len(x.Header["Last-Modified"]) > 0
	v.Store = !x.Request.Personal && len(l.setCookie) == 0 && validated && x.Status == http.StatusOK && v.Status == http.StatusOK
}

// OriginFailure reports whether a status lets a stale copy stand in: those of RFC 5861 §4, and 429.
func OriginFailure(code int) bool {
	return code == http.StatusInternalServerError || code == http.StatusTooManyRequests || gatewayFailure(code)
}

// Failure reports whether the origin failed, even if a handler has hidden that, and the pause that it asks for.
func (x *Exchange) Failure() (pause time.Duration, failed bool) {
	for _, head := range x.Replaced {
		if OriginFailure(head.Status) {
			return retryAfter(head.Header, x.Received), true
		}
	}
	if OriginFailure(x.Status) {
		return retryAfter(x.Header, x.Received), true
	}
	return 0, false
}

// Withdrawn reports whether a status says that the page is gone.
func Withdrawn(code int) bool { return code == http.StatusNotFound || code == http.StatusGone }

// Refusal reports whether a status turns the request's sender away.
func Refusal(code int) bool {
	return code == http.StatusUnauthorized || code == http.StatusForbidden || code == http.StatusProxyAuthRequired
}

// retryAfter returns the pause that a failing origin asks for, up to a minute, or 0.
func retryAfter(header http.Header, now time.Time) time.Duration {
	pause, readable := deltaSeconds(trim(first(header, "Retry-After")))
	if until, dated := DateField(header, "Retry-After", now); !readable && dated {
		pause = until.Sub(now)
	}
	return min(max(pause, 0), time.Minute)
}

// OuterProhibition returns why Cache-Control set outside the cache rules out any stored response, if it does.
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
