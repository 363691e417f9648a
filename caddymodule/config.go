package caddymodule

import (
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/corral/corral/cache"
	"github.com/corral/corral/collapse"
	"github.com/corral/corral/internal/queue"
	"github.com/corral/corral/internal/rules"
)

// handlerConfig is the JSON form of collapsed_forwarding.
type handlerConfig struct {
	// The settings for an application. Other fields override its values, and add to its lists. Default: none.
	Preset string `json:"preset,omitempty"`

	// Whether simultaneous requests share one fetch. With false the cache still stores. Default: true.
	Collapse *bool `json:"collapse,omitempty"`

	// Whether to cache nothing, and only report what the cache would do and which pages differ between clients. Default: false.
	Observe bool `json:"observe,omitempty"`

	// How long the origin may stay silent before another client's request is tried beside it. A client gives up
	// after retries + 1 times this. Default: 30s.
	Timeout duration `json:"timeout,omitempty"`

	// How many times a failed fetch is retried for the clients that wait on it. Default: 5.
	Retries number `json:"retries,omitempty"`

	// The pause between a failed fetch and its retry. Default: 500ms.
	Delay duration `json:"delay,omitempty"`

	// The route's namespace in the store; routes with one name share entries.
	// Default: derived from the server's addresses and the matchers that lead to the handler.
	Name string `json:"name,omitempty"`

	// Requests that match any of these sets neither read nor fill the cache. Default: none.
	BypassRaw caddyhttp.RawMatcherSets `json:"bypass,omitempty" caddy:"namespace=http.matchers"`

	// Whether a response with Set-Cookie and a stated lifetime is stored without the cookie ("strip"),
	// or not at all ("pass"). Default: "strip", unless the page shows signs of depending on the cookie.
	SetCookie string `json:"set_cookie,omitempty"`

	// Whether requests that look alike share a response that says nothing about caching ("share"), or each
	// makes its own fetch ("pass"), as an origin that decides by client IP needs. Default: "share".
	Unmarked string `json:"unmarked,omitempty"`

	// How long a stale copy is served during its refresh, where the origin names no window. Default: 0.
	StaleWhileRevalidate duration `json:"stale_while_revalidate,omitempty"`

	// Lifetimes where the origin states none; the first match wins. Default: ". 0 10% 1d".
	RefreshPatterns []refreshPattern `json:"refresh_pattern,omitempty"`

	// The lifetime (TTL) where the origin states none and no refresh_pattern matches. Default: none.
	DefaultTTL duration `json:"default_ttl,omitempty"`

	// The longest lifetime (TTL) of any response. Default: none.
	MaxTTL duration `json:"max_ttl,omitempty"`

	// A lifetime that replaces the origin's, except with private, no-store or no-cache. Default: none.
	ForceTTL duration `json:"force_ttl,omitempty"`

	// The lifetime of errors that state none. Default: 0.
	NegativeTTL duration `json:"negative_ttl,omitempty"`

	// The statuses that negative_ttl keeps. Default: 204, 400, 403, 404, 405, 410, 414 and 500 to 504.
	NegativeTTLStatuses []number `json:"negative_ttl_statuses,omitempty"`

	// How long clients may keep a response that may be stored; 0 makes them ask each time. Default: as the origin says.
	BrowserTTL duration `json:"browser_ttl,omitempty"`

	// Lifetimes by path, type and status. For each setting the first rule that holds wins, and then the field of that
	// name; negative_ttl comes before its rules. Default: none.
	TTLRules []ttlRule `json:"ttl_rules,omitempty"`

	// Globs for the names of cookies with which a request neither reads nor fills the cache. Default: none.
	BypassCookies []string `json:"bypass_cookies,omitempty"`

	// Globs for the names of cookies that do not make a request personal. Default: none.
	IgnoreCookies []string `json:"ignore_cookies,omitempty"`

	// Globs for the names of the cookies that make a request personal. A GET or HEAD without any of them loses
	// every cookie that is not in the key. Default: none, and then any cookie makes a request personal.
	SessionCookies []string `json:"session_cookies,omitempty"`

	// Globs for the names of cookies that are removed from a GET or HEAD. Default: none.
	StripCookies []string `json:"strip_cookies,omitempty"`

	// Directives of the origin that do not count, except for a personal request or beside Set-Cookie. Default: none.
	IgnoreDirectives []ignoredDirectives `json:"ignore_directives,omitempty"`

	// Whether to honor a client's no-cache, no-store, max-age, min-fresh and max-stale. Default: false.
	HonorClientCacheControl bool `json:"honor_client_cache_control,omitempty"`

	// The unit in which ranges are fetched and stored, or "off" to fetch whole objects. Default: 1MiB.
	Slice size `json:"slice,omitempty"`

	// Caches requests with these methods too, by their body and Content-Type. Default: none.
	CacheMethods *queriesConfig `json:"cache_methods,omitempty"`

	// Bounds the requests at the origin at once, for this route and all with its name. Default: none.
	OriginLimit *originLimitConfig `json:"origin_limit,omitempty"`

	// Assembles pages from Edge Side Includes. Default: off.
	ESI *esiConfig `json:"esi,omitempty"`

	// Changes to the cache key. Default: none.
	Key keyConfig `json:"key,omitzero"`

	// The encoders that compress a stored body, by preference. An empty list means zstd and gzip. Default: off.
	Compress []string `json:"compress,omitzero"`

	settingsConfig
}

type refreshPattern struct {
	// Tried on the path with its query, and on the whole URL.
	Regexp string `json:"regexp"`
	// The lifetime without a Last-Modified. Default: 0.
	Min duration `json:"min,omitempty"`
	// The lifetime as a share of the time since Last-Modified. Default: 0.
	Percent number `json:"percent,omitempty"`
	// The longest lifetime. Default: 1d.
	Max duration `json:"max,omitempty"`
}

type ignoredDirectives struct {
	// Any of max-age (with Expires), no-cache, must-revalidate, no-store and private.
	Directives []string `json:"directives"`
	// The statuses of the responses in which they are ignored. Default: all.
	Statuses []number `json:"statuses,omitempty"`
}

type keyConfig struct {
	// Globs for query parameters that are left out of the key. The origin still sees them.
	IgnoreQuery []string `json:"ignore_query,omitempty"`
	// Globs for query parameters that neither the key nor the origin gets.
	StripQuery []string `json:"strip_query,omitempty"`
	// Globs for the only query parameters that the key and the origin get. A URL with a signature or token keeps all.
	KeepQuery []string `json:"keep_query,omitempty"`
	// Whether the order of query parameters is ignored.
	SortQuery bool `json:"sort_query,omitempty"`
	// Placeholders whose values are added to the key.
	Include []string `json:"include,omitempty"`
}

// shorthand finds the commonest placeholders that only a Caddyfile knows.
var shorthand = regexp.MustCompile(`\{((cookie|header|query|vars|re|labels|path)\.[^{}]+|host|path|query|uri|scheme|remote_host|client_ip)\}`)

// resolved is a handler's config, checked and with its defaults.
type resolved struct {
	route                cache.Route
	staleWhileRevalidate time.Duration
	settings             settings
	originLimit          queue.Limits
	warnings             []warning
}

func (h *handlerConfig) resolve() (resolved, error) {
	var c checker
	r := resolved{
		route: cache.Route{
			Collapse: h.Collapse == nil || *h.Collapse,
			Patience: collapse.Patience{
				Timeout: c.positiveDuration("timeout", h.Timeout, 30*time.Second),
				Delay:   c.duration("delay", h.Delay, 500*time.Millisecond),
				Retries: c.count("retries", h.Retries, 0, 1000, 5),
			},
			Policy:      h.policy(&c),
			Query:       rules.QueryShape{Ignore: h.Key.IgnoreQuery, Strip: h.Key.StripQuery, Keep: h.Key.KeepQuery, Sort: h.Key.SortQuery},
			HonorClient: h.HonorClientCacheControl,
			Slice:       h.slice(&c),
			Queries:     h.CacheMethods.resolve(&c),
		},
		staleWhileRevalidate: c.duration("stale_while_revalidate", h.StaleWhileRevalidate, 0),
		settings:             h.settings(&c),
		originLimit:          h.OriginLimit.resolve(&c),
	}
	c.encoders(h.Compress)
	c.preset(h.Preset)
	c.literal("name", h.Name)
	c.globs("bypass_cookies", h.BypassCookies)
	for _, glob := range h.BypassCookies {
		if strings.ContainsAny(glob, "=;") {
			c.reject("bypass_cookies", glob, "names or globs without values, separated by spaces")
		}
		if strings.Contains(glob, ",") {
			c.warn("bypass_cookies has "+glob+", which is read as one name", "separate names by spaces")
		}
	}
	c.globs("ignore_query", h.Key.IgnoreQuery)
	c.globs("strip_query", h.Key.StripQuery)
	c.globs("keep_query", h.Key.KeepQuery)
	for _, placeholder := range h.Key.Include {
		if !strings.Contains(placeholder, "{") || !strings.Contains(placeholder, "}") {
			c.reject("include", placeholder, "a placeholder, such as {http.request.header.X-Tenant}")
		}
		if shorthand.MatchString(placeholder) {
			c.warn("key include has "+placeholder+", which only a Caddyfile expands, so it keeps no clients apart",
				"in JSON, write it in full, such as {http.request.cookie.lang}")
		}
	}
	r.warnings = c.warnings
	return r, c.err
}

func (h *handlerConfig) slice(c *checker) int64 {
	if h.Slice == "off" {
		return 0
	}
	var own checker
	unit := own.size("slice", h.Slice, 1<<10, 1<<20)
	if own.err != nil || unit > 64<<20 {
		c.reject("slice", string(h.Slice), "a size from 1KiB to 64MiB, or off")
	}
	return unit
}

func (h *handlerConfig) check() error {
	_, err := h.resolve()
	return err
}

func (h *handlerConfig) policy(c *checker) rules.Policy {
	p := rules.Policy{
		RefuseSetCookie: h.SetCookie == "pass",
		StripSetCookie:  h.SetCookie == "strip",
		PassUnmarked:    h.Unmarked == "pass",
		DefaultTTL:      c.duration("default_ttl", h.DefaultTTL, 0),
		MaxTTL:          c.duration("max_ttl", h.MaxTTL, 0),
		ForceTTL:        c.duration("force_ttl", h.ForceTTL, 0),
		NegativeTTL:     c.duration("negative_ttl", h.NegativeTTL, 0),
		IgnoreCookies:   h.IgnoreCookies,
		Cookies:         rules.CookieFilter{Session: h.SessionCookies, Strip: h.StripCookies},
	}
	p.ESI, p.ESITypes = h.ESI.resolve(c)
	if h.SetCookie != "" && h.SetCookie != "strip" && h.SetCookie != "pass" {
		c.reject("set_cookie", h.SetCookie, "strip or pass")
	}
	if h.Unmarked != "" && h.Unmarked != "share" && h.Unmarked != "pass" {
		c.reject("unmarked", h.Unmarked, "share or pass")
	}
	c.globs("ignore_cookies", h.IgnoreCookies)
	c.globs("session_cookies", h.SessionCookies)
	c.globs("strip_cookies", h.StripCookies)
	if len(h.IgnoreCookies) > 0 && len(h.SessionCookies) > 0 {
		c.warn("ignore_cookies has no effect beside session_cookies, which takes all other cookies from a guest",
			"remove ignore_cookies; for a cookie that the origin must see, use include in the key block")
	}
	if h.MaxTTL != "" && p.MaxTTL == 0 {
		c.warnOfZeroMaxTTL()
	}
	p.TTLRules = h.ttlRules(c)
	p.TellsBrowsers = slices.ContainsFunc(p.TTLRules, func(r rules.TTLRule) bool { return r.Setting == rules.BrowserTTL })
	for _, ignored := range h.IgnoreDirectives {
		p.Ignored = append(p.Ignored, ignored.resolve(c))
	}
	p.NegativeStatuses = c.statuses(negativeTTL, h.NegativeTTLStatuses)
	if p.NegativeStatuses == nil {
		p.NegativeStatuses = rules.DefaultNegativeStatuses
	}
	for _, pattern := range h.RefreshPatterns {
		p.Patterns = append(p.Patterns, pattern.resolve(c))
	}
	return p
}

func (p refreshPattern) resolve(c *checker) rules.Pattern {
	pattern := rules.Pattern{
		Min: c.duration("refresh_pattern min", p.Min, 0),
		Max: c.duration("refresh_pattern max", p.Max, 24*time.Hour),
	}
	c.literal("refresh_pattern", p.Regexp)
	var err error
	pattern.Match, err = regexp.Compile(p.Regexp)
	if err != nil || p.Regexp == "" {
		c.reject("refresh_pattern", p.Regexp, `an RE2 regular expression, such as \.css$`)
	}
	if p.Percent != "" {
		pattern.Percent, err = strconv.ParseFloat(string(p.Percent), 64)
		if err != nil || !(pattern.Percent >= 0) || math.IsInf(pattern.Percent, 0) {
			c.reject("refresh_pattern percent", string(p.Percent), "a percentage of 0 or more, such as 10%")
		}
	}
	if pattern.Min > pattern.Max {
		c.reject("refresh_pattern min", string(p.Min), "a duration no longer than its max")
	}
	return pattern
}

func (i ignoredDirectives) resolve(c *checker) rules.Ignored {
	ignored, accepted := rules.Ignored{Directives: i.Directives}, "one or more of "+strings.Join(rules.IgnorableDirectives, ", ")
	if len(i.Directives) == 0 {
		c.reject("ignore_directives", "", accepted)
	}
	for _, name := range i.Directives {
		if !slices.Contains(rules.IgnorableDirectives, name) {
			c.reject("ignore_directives", name, accepted)
		}
	}
	ignored.Statuses = c.statuses("ignore_directives", i.Statuses)
	return ignored
}
