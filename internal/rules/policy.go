package rules

import (
	"net/http"
	"regexp"
	"slices"
	"strings"
	"time"
)

// Policy is a route's configured part of the storing rules.
type Policy struct {
	ESI              ESI
	ESITypes         Globs // or none, for markup
	RefuseSetCookie  bool
	StripSetCookie   bool // even where the page shows signs of depending on it
	KeyCookies       KeyedCookies
	PassUnmarked     bool // look-alikes do not share a response without a lifetime
	Patterns         []Pattern
	DefaultTTL       time.Duration
	MaxTTL           time.Duration
	ForceTTL         time.Duration
	NegativeTTL      time.Duration
	NegativeStatuses []int
	IgnoreCookies    Globs
	Cookies          CookieFilter
	Ignored          []Ignored
	TTLRules         []TTLRule
	TellsBrowsers    bool     // one of those is for browser_ttl
	KeyFields        []string // the request headers whose values the key holds, or Unnameable
}

// Queries are the requests that are cached by their body too.
type Queries struct {
	Methods []string // POST, QUERY or both
	MaxBody int64
}

// Pattern is a refresh_pattern: a lifetime for responses that state none, by Squid's algorithm.
type Pattern struct {
	Match    *regexp.Regexp
	Min, Max time.Duration
	Percent  float64
}

var defaultPattern = Pattern{Percent: 10, Max: 24 * time.Hour}

// DefaultNegativeStatuses are those that negative_ttl keeps unless told otherwise.
var DefaultNegativeStatuses = []int{204, 400, 403, 404, 405, 410, 414, 500, 501, 502, 503, 504}

// heuristicStatuses may be stored without a stated lifetime (RFC 9110 §15.1).
var heuristicStatuses = []int{200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501}

// contentStatus reports whether a status is one that default_ttl and force_ttl apply to.
func contentStatus(code int) bool {
	return slices.Contains(heuristicStatuses, code) && code < http.StatusBadRequest && code != http.StatusNoContent
}

// Guesses reports whether a stored response's lifetime comes from nothing but the built-in Last-Modified rule.
func (p *Policy) Guesses(t *Terms, code int, url string) bool {
	if t.Stated != Unset || (p.ForceTTL > 0 || p.DefaultTTL > 0) && contentStatus(code) ||
		p.NegativeTTL > 0 && slices.Contains(p.NegativeStatuses, code) {
		return false
	}
	_, configured := p.patternFor(url)
	return !configured
}

// assignedLifetime returns the lifetime that a response gets where it states none, or in place of that; or Unset.
// It reports whether that comes from the config.
func (p *Policy) assignedLifetime(x *Exchange, l *labels, s *Subject) (lifetime time.Duration, configured bool) {
	code, date := l.origin.Status, l.date
	if forced := p.ttlFor(ForceTTL, s); forced > 0 {
		return forced, true
	}
	negative := p.ttlFor(NegativeTTL, s)
	switch {
	case l.stated != Unset:
		return Unset, false
	case l.suggested != Unset && !OriginFailure(code):
		return l.suggested, false
	case negative > 0:
		return negative, true
	}
	pattern, configured := p.patternFor(x.Request.URL)
	guessable := slices.Contains(heuristicStatuses, code) || l.Public
	switch standard := p.ttlFor(DefaultTTL, s); {
	case configured && guessable:
	case standard > 0:
		return standard, true
	case standard == 0, !guessable:
		return Unset, false
	}
	if modified, known := DateField(l.origin.Header, "Last-Modified", x.Received); known && modified.Before(date) {
		lifetime = time.Duration(min(float64(date.Sub(modified))*pattern.Percent/100, float64(pattern.Max)))
	} else if contentStatus(code) {
		lifetime = min(pattern.Min, pattern.Max)
	}
	if lifetime <= 0 {
		return Unset, false
	}
	return lifetime, configured
}

// patternFor tries each pattern on the whole URL, as Squid does, and on its path and query.
func (p *Policy) patternFor(url string) (pattern Pattern, configured bool) {
	_, rest, _ := strings.Cut(url, "://")
	uri := rest[len(HostOf(rest)):]
	for _, pattern := range p.Patterns {
		if pattern.Match.MatchString(uri) || pattern.Match.MatchString(url) {
			return pattern, true
		}
	}
	return defaultPattern, false
}

// Personal reports whether a request may get a response that is made for its sender alone.
func (p *Policy) Personal(header http.Header, identity string) bool {
	if identity != "" {
		return true
	}
	if anyCookie(header["Cookie"], p.personalCookie) {
		return true
	}
	for name, lines := range header {
		if len(lines) > 0 && IsCredential(name) {
			return true
		}
	}
	return false
}

// personalCookie can take any other cookie for harmless beside session cookies, since only those in the key are left.
func (p *Policy) personalCookie(name string) bool {
	if len(p.Cookies.Session) > 0 {
		return p.Cookies.Session.Match(name)
	}
	return !p.IgnoreCookies.Match(name)
}

// Ignores reports whether the route ignores one of the origin's directives in a response with this status.
func (p *Policy) Ignores(directive string, code int) bool {
	return slices.ContainsFunc(p.Ignored, func(i Ignored) bool {
		return slices.Contains(i.Directives, directive) && (len(i.Statuses) == 0 || slices.Contains(i.Statuses, code))
	})
}
