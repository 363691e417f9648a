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
	RefuseSetCookie  bool
	Patterns         []Pattern
	DefaultTTL       time.Duration
	MaxTTL           time.Duration
	ForceTTL         time.Duration
	NegativeTTL      time.Duration
	NegativeStatuses []int
	IgnoreCookies    Globs
}

// Pattern is a refresh_pattern: a lifetime for replies that state none, by Squid's algorithm.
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

// assignedLifetime returns the lifetime that the config gives a reply, or Unset.
func (p *Policy) assignedLifetime(x *Exchange, d *Directives, stated time.Duration, date time.Time) time.Duration {
	heuristic := slices.Contains(heuristicStatuses, x.Status)
	content := heuristic && x.Status < http.StatusBadRequest && x.Status != http.StatusNoContent
	switch {
	case p.ForceTTL > 0 && content:
		return p.ForceTTL
	case stated != Unset:
		return Unset
	case p.NegativeTTL > 0 && slices.Contains(p.NegativeStatuses, x.Status):
		return p.NegativeTTL
	case !heuristic && !d.Public:
		return Unset
	}
	pattern, configured := p.patternFor(x.Request.URL)
	if !configured && p.DefaultTTL > 0 && content {
		return p.DefaultTTL
	}
	var lifetime time.Duration
	if modified, known := DateField(x.Header, "Last-Modified", x.Received); known && modified.Before(date) {
		lifetime = time.Duration(min(float64(date.Sub(modified))*pattern.Percent/100, float64(pattern.Max)))
	} else if content {
		lifetime = min(pattern.Min, pattern.Max)
	}
	if lifetime <= 0 {
		return Unset
	}
	return lifetime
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

var credentialFields = []string{"Authorization", "X-Api-Key", "Api-Key", "X-Auth-Token", "X-Access-Token"}

// Personal reports whether a request may get a reply that is made for its sender alone.
func (p *Policy) Personal(header http.Header, identity string) bool {
	if identity != "" || slices.ContainsFunc(credentialFields, func(name string) bool { return len(header[name]) > 0 }) {
		return true
	}
	for _, line := range header["Cookie"] {
		for cookie := range strings.SplitSeq(line, ";") {
			name, _, _ := strings.Cut(trim(cookie), "=")
			if trim(cookie) != "" && !p.IgnoreCookies.Match(name) {
				return true
			}
		}
	}
	return false
}
