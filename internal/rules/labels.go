package rules

import (
	"net/http"
	"slices"
	"time"
)

// Head is the status and header of a response.
type Head struct {
	Status int
	Header http.Header
}

// LabelFields are those that the rules read of a response that a handler has replaced.
var LabelFields = []string{
	"Cache-Control", "Cdn-Cache-Control", "Expires", "Date", "Age", "Last-Modified", "Vary", "Set-Cookie", "Retry-After",
	"Surrogate-Control", "X-Accel-Expires",
	"Cache-Groups", "Surrogate-Key", "Cache-Tag", "Link",
	"Cache-Tags", "Purge-Cache-Tags", "X-Cache-Tags", "X-Magento-Tags", "Xkey",
}

// labels is what an exchange says about caching, from the origin and from the handlers round it.
type labels struct {
	Directives
	origin       Head // with the status that decides
	date         time.Time
	stated       time.Duration // by the origin, or Unset
	suggested    time.Duration // by a substitute alone, or removed by an outer handler; or Unset
	vary         []string
	varyReadable bool
	targeted     bool // by a field for shared caches alone
	setCookie    []string
	groups       []string

	// By ignore_directives.
	overruled      bool // a prohibition is lifted
	ignoresExpires bool
	lenient        bool // s-maxage does not imply must-revalidate
}

// labels starts from the origin's own response. What took its place can only make that stricter.
func (x *Exchange) labels(p *Policy) labels {
	sent := x.labelsOf(p, Head{x.Status, x.Header}, x.Outer, x.OuterVary)
	l := sent
	if len(x.Replaced) > 0 {
		l = x.labelsOf(p, x.Replaced[0], nil, nil)
		for _, head := range x.Replaced[1:] {
			l.tighten(x.labelsOf(p, head, nil, nil))
		}
		l.tighten(sent)
	}
	if x.Renews != nil {
		l.vary = sortedSet(slices.Concat(l.vary, x.Renews.Vary))
		// A coding adds one field beyond the limit.
		l.varyReadable = l.varyReadable && len(l.vary) <= maxVaryFields+1
	}
	// What the origin says to shared caches alone is no business of the client's.
	if len(x.OuterRemoved) > 0 && l.SharedMaxAge == Unset && !l.targeted {
		l.withdraw(ParseDirectives(x.OuterRemoved), ParseDirectives(x.Outer))
	}
	// What the origin did not mean to share goes to no personal request.
	if l.overruled && l.stated > 0 {
		l.stated, l.suggested = Unset, l.stated
	}
	return l
}

// withdraw takes away the permissions that outer handlers have removed, and none of the prohibitions.
func (l *labels) withdraw(removed, added Directives) {
	l.Public = l.Public && (!removed.Public || added.Public)
	if removed.MustRevalidate {
		l.MustRevalidate, l.ProxyRevalidate = added.MustRevalidate, true
	}
	if removed.MaxAge > 0 && l.stated > 0 && shorter(added.MaxAge, added.SharedMaxAge) == Unset {
		l.stated, l.suggested = Unset, l.stated
	}
}

func (x *Exchange) labelsOf(p *Policy, head Head, outer, outerVary []string) labels {
	l := labels{origin: head, suggested: Unset, setCookie: head.Header["Set-Cookie"]}
	var dated bool
	if l.date, dated = DateField(head.Header, "Date", x.Received); !dated {
		l.date = x.Received.Truncate(time.Second)
	}
	l.Directives, l.targeted = replyDirectives(head.Header, l.date)
	if len(p.Ignored) > 0 && x.mayIgnore() {
		l.ignore(p)
	}
	if len(outer) > 0 {
		l.Directives = l.withOuter(ParseDirectives(outer), head, l.targeted)
	}
	l.stated = l.statedLifetime(x.Received)
	if p.forAnotherSurrogate(x.Request, head) {
		outerVary = append(slices.Clip(outerVary), CapabilityField)
	}
	l.vary, l.varyReadable = VaryFields(head.Header, outerVary...)
	l.groups = responseGroups(x.Request, head.Header, &l.Directives)
	return l
}

// withOuter adds the Cache-Control that handlers outside the cache give a response.
func (d Directives) withOuter(outer Directives, head Head, targeted bool) Directives {
	// A lifetime meant for a site's files must not stick to its errors.
	grants := head.Status < http.StatusBadRequest
	if !targeted && len(head.Header["Cache-Control"]) == 0 && grants {
		outer.restrict(d)
		return outer
	}
	if d.restrict(outer); targeted {
		return d
	}
	d.ProxyRevalidate = d.ProxyRevalidate || outer.MustRevalidate || outer.ProxyRevalidate
	if d.MaxAge != Unset || grants {
		d.MaxAge = shorter(shorter(d.MaxAge, outer.MaxAge), outer.SharedMaxAge)
	}
	if d.SharedMaxAge != Unset {
		d.SharedMaxAge = shorter(d.SharedMaxAge, outer.SharedMaxAge)
	}
	return d
}

// tighten adds the labels of a response that took this one's place.
func (l *labels) tighten(substitute labels) {
	l.restrict(substitute.Directives)
	l.ProxyRevalidate = l.ProxyRevalidate || substitute.MustRevalidate || substitute.ProxyRevalidate
	switch {
	case substitute.stated == 0:
		l.stated, l.Public = 0, l.Public && substitute.Public
	case l.stated != Unset:
		l.stated = shorter(l.stated, substitute.stated)
	default:
		l.suggested = shorter(l.suggested, substitute.stated)
	}
	// An error at the target of a redirect must not get the lifetime that the config has for the redirect.
	code, first := substitute.origin.Status, l.origin.Status
	if first < http.StatusMultipleChoices || first < http.StatusBadRequest && code >= http.StatusBadRequest || OriginFailure(code) && !OriginFailure(first) {
		l.origin.Status = code
	}
	l.vary, l.varyReadable = sortedSet(append(l.vary, substitute.vary...)), l.varyReadable && substitute.varyReadable
	l.setCookie = slices.Concat(l.setCookie, substitute.setCookie)
	l.overruled = l.overruled || substitute.overruled
	l.groups = sortedSet(slices.Concat(l.groups, substitute.groups))
}

// statedLifetime returns the lifetime that a response gives itself, or Unset (RFC 9111 §4.2.1).
func (l *labels) statedLifetime(now time.Time) time.Duration {
	switch {
	case l.SharedMaxAge != Unset:
		return l.SharedMaxAge
	case l.MaxAge != Unset:
		return l.MaxAge
	case l.targeted || l.ignoresExpires || len(l.origin.Header["Expires"]) == 0:
		return Unset
	}
	expires, readable := DateField(l.origin.Header, "Expires", now)
	if !readable {
		return 0
	}
	return min(max(expires.Sub(l.date), 0), Forever)
}

// shorter compares two lifetimes, either of which may be Unset.
func shorter(a, b time.Duration) time.Duration {
	if a == Unset || b == Unset {
		return max(a, b)
	}
	return min(a, b)
}
