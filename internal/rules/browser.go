package rules

import (
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Unnameable stands, among the fields that a key is made from, for a value of the client's that is no field.
const Unnameable = "*"

// Told is what browser_ttl needs to know of the copy that a client is sent.
type Told struct {
	Subject
	Age       time.Duration
	Lifetime  time.Duration
	Stale     bool
	ForGuests bool
}

// TellBrowser gives a response's header the lifetime that browser_ttl has for it, if it has one.
func (p *Policy) TellBrowser(header http.Header, sent *Told) {
	rule := p.firstRule(BrowserTTL, &sent.Subject)
	if rule == nil {
		return
	}
	var maxAge time.Duration
	if rule.TTL > 0 && !sent.Stale {
		maxAge = max(sent.Age, 0).Truncate(time.Second) + min(rule.TTL, Forever)
	}
	// A short outage is not to last for a day in browsers.
	if len(rule.Statuses) == 0 && !contentStatus(sent.Status) {
		maxAge = min(maxAge, sent.Lifetime)
	}
	// A lifetime that only Corral was given may be for a page behind a login, which a cache in front would skip.
	p.setMaxAge(header, maxAge, sent.ForGuests || sharedLifetime(header) <= 0)
}

// ShortenForBrowser applies browser_ttl to a 304 or 206 that is passed on, where it shortens a lifetime for any cache.
func (p *Policy) ShortenForBrowser(header http.Header, paths []bool) {
	ttl := p.ruleFor(BrowserTTL, &Subject{Paths: paths, Status: http.StatusOK, ContentType: header.Get("Content-Type")})
	maxAge := ParseDirectives(header["Cache-Control"]).MaxAge
	if ttl != Unset && ttl < sharedLifetime(header) && (maxAge == Unset || ttl <= maxAge) {
		p.setMaxAge(header, ttl, false)
	}
}

// sharedLifetime returns how long a header lets a cache in front share its response. Without a lifetime, it is not positive.
func sharedLifetime(header http.Header) time.Duration {
	switch d := ParseDirectives(header["Cache-Control"]); {
	case d.Private || d.NoStore || d.NoCache:
		return 0
	case d.SharedMaxAge != Unset:
		return d.SharedMaxAge
	case d.MaxAge != Unset:
		return d.MaxAge
	}
	expires, _ := http.ParseTime(header.Get("Expires")) // one that is unreadable is in the past
	return time.Until(expires)
}

func (p *Policy) setMaxAge(header http.Header, maxAge time.Duration, private bool) {
	private = private || len(header["Set-Cookie"]) > 0 || !p.varyCoversKey(header)
	var members []string
	for member := range Members(header["Cache-Control"]) {
		name, _, _ := strings.Cut(strings.ToLower(member), "=")
		if name != "max-age" && name != "s-maxage" && (name != "public" || !private) {
			members = append(members, member)
		}
	}
	add := func(member string) {
		if !slices.ContainsFunc(members, func(given string) bool { return strings.EqualFold(given, member) }) {
			members = append(members, member)
		}
	}
	if private {
		add("private")
	}
	if maxAge <= 0 {
		add("no-cache")
	} else {
		add("max-age=" + strconv.FormatInt(int64(min(maxAge, Forever)/time.Second), 10))
	}
	header["Cache-Control"] = []string{strings.Join(members, ", ")}
	delete(header, "Expires")
	delete(header, "Pragma")
}

// varyCoversKey reports whether a cache downstream would keep apart all the clients that the key does.
func (p *Policy) varyCoversKey(header http.Header) bool {
	if len(p.KeyFields) == 0 {
		return true
	}
	vary, _ := VaryFields(header)
	return !slices.ContainsFunc(p.KeyFields, func(field string) bool { return !slices.Contains(vary, field) })
}
