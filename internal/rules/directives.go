package rules

import (
	"math"
	"net/http"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"
)

const (
	// Unset marks a duration that the message does not give.
	Unset time.Duration = -1
	// unmeasured is a stale-while-revalidate without a number, as Next.js sends it.
	unmeasured time.Duration = -2
	// Forever is the largest delta-seconds; greater values are read as this (RFC 9111 §1.2.2).
	Forever = (math.MaxInt32 + 1) * time.Second
)

// maxWithheld bounds the fields that private and no-cache may name. With more, they cover the whole response.
const maxWithheld = 64

// Directives is a parsed Cache-Control field, of a request or a response.
type Directives struct {
	Public, Private, NoStore, NoCache, NoTransform bool
	MustRevalidate, ProxyRevalidate                bool
	MustUnderstand, OnlyIfCached                   bool

	MaxAge, SharedMaxAge               time.Duration
	StaleWhileRevalidate, StaleIfError time.Duration
	MinFresh, MaxStale                 time.Duration
	ChannelMaxAge                      time.Duration

	Withheld []string // fields named by a qualified private or no-cache
	Channels []string
	Groups   []string

	garbled bool // a lifetime could not be read
}

// ParseDirectives reads the lines of a Cache-Control field. Of two values for one directive, the stricter wins.
func ParseDirectives(lines []string) Directives {
	d := Directives{
		MaxAge: Unset, SharedMaxAge: Unset, StaleWhileRevalidate: Unset, StaleIfError: Unset,
		MinFresh: Unset, MaxStale: Unset, ChannelMaxAge: Unset,
	}
	for member := range Members(lines) {
		name, raw, hasValue := strings.Cut(member, "=")
		value, wellFormed := unquote(raw)
		if httpguts.ValidHeaderFieldName(name) && (wellFormed || !hasValue) {
			d.set(strings.ToLower(name), value, hasValue)
		} else {
			d.salvage(strings.ToLower(member))
		}
	}
	d.distrust(d.garbled)
	return d
}

func (d *Directives) set(name, value string, hasValue bool) {
	switch name {
	case "public":
		d.Public = d.Public || !hasValue
	case "must-understand":
		d.MustUnderstand = d.MustUnderstand || !hasValue
	case "private":
		d.Private = !d.withhold(value) || d.Private
	case "no-cache":
		d.NoCache = !d.withhold(value) || d.NoCache
	case "no-store":
		d.NoStore = true
	case "no-transform":
		d.NoTransform = true
	case "must-revalidate":
		// Only the well-formed directive permits sharing a response to an authorized request.
		d.MustRevalidate = d.MustRevalidate || !hasValue
		d.ProxyRevalidate = d.ProxyRevalidate || hasValue
	case "proxy-revalidate":
		d.ProxyRevalidate = true
	case "only-if-cached":
		d.OnlyIfCached = true
	case "max-age":
		d.distrust(!lower(&d.MaxAge, value))
	case "s-maxage":
		d.distrust(!lower(&d.SharedMaxAge, value))
	case "stale-while-revalidate":
		if hasValue {
			lower(&d.StaleWhileRevalidate, value)
		} else if d.StaleWhileRevalidate == Unset {
			d.StaleWhileRevalidate = unmeasured
		}
	case "stale-if-error":
		lower(&d.StaleIfError, value)
	case "min-fresh":
		seconds, _ := deltaSeconds(value)
		d.MinFresh = max(d.MinFresh, seconds)
	case "max-stale":
		lowerOrUnlimited(&d.MaxStale, value, hasValue)
	case "channel-maxage":
		lowerOrUnlimited(&d.ChannelMaxAge, value, hasValue)
	case "channel":
		d.Channels = append(d.Channels, value)
	case "group":
		d.Groups = append(d.Groups, value)
	}
}

// distrust cancels public beside an unreadable lifetime. That counts as zero, and "public, max-age=0"
// may be shared and served stale where a bare "public" may not.
func (d *Directives) distrust(garbled bool) {
	if garbled {
		d.garbled, d.Public = true, false
	}
}

// salvage obeys whatever restriction a malformed member mentions, as in "max-age=60; private".
func (d *Directives) salvage(member string) {
	for _, name := range []string{"private", "no-store", "no-cache", "no-transform", "proxy-revalidate", "max-age", "s-maxage"} {
		if strings.Contains(member, name) {
			d.set(name, "", false)
		}
	}
	// must-revalidate would also permit sharing a response to an authorized request.
	d.ProxyRevalidate = d.ProxyRevalidate || strings.Contains(member, "must-revalidate")
}

// withhold records the fields of a qualified directive, and reports whether the list was usable.
func (d *Directives) withhold(fields string) bool {
	named := false
	for field := range Members([]string{fields}) {
		if !httpguts.ValidHeaderFieldName(field) || len(d.Withheld) == maxWithheld {
			return false
		}
		field = http.CanonicalHeaderKey(field)
		// A copy without one of these would be misread, so such a response counts as unqualified.
		if field == "Content-Encoding" || field == "Cache-Control" || field == "Vary" {
			return false
		}
		d.Withheld = append(d.Withheld, field)
		named = true
	}
	return named
}

// lower sets a limit, or tightens one already set. An unreadable value is zero.
func lower(limit *time.Duration, value string) (readable bool) {
	seconds, readable := deltaSeconds(value)
	if *limit < 0 || seconds < *limit {
		*limit = seconds
	}
	return readable
}

func lowerOrUnlimited(limit *time.Duration, value string, hasValue bool) {
	if hasValue {
		lower(limit, value)
	} else if *limit == Unset {
		*limit = Forever
	}
}

func deltaSeconds(s string) (time.Duration, bool) {
	var seconds int64
	for i := range len(s) {
		if s[i] < '0' || s[i] > '9' {
			return 0, false
		}
		seconds = min(seconds*10+int64(s[i]-'0'), int64(Forever/time.Second))
	}
	return time.Duration(seconds) * time.Second, s != ""
}

// restrict adds the prohibitions of other, and none of its permissions.
func (d *Directives) restrict(other Directives) {
	d.distrust(other.garbled)
	d.Withheld = append(d.Withheld, other.Withheld...)
	d.Private = d.Private || other.Private
	d.NoCache = d.NoCache || other.NoCache
	d.NoTransform = d.NoTransform || other.NoTransform
	if other.NoStore {
		d.NoStore, d.MustUnderstand = true, false
	}
}
