package routes

import (
	"encoding/json"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	maphandler "github.com/caddyserver/caddy/v2/modules/caddyhttp/map"

	"github.com/corral/corral/internal/rules"
)

// The beginnings of the names of placeholders.
const (
	ProxyPrefix  = "http.reverse_proxy."
	HeaderPrefix = "http.request.header."
	CookiePrefix = "http.request.cookie."
)

var (
	// placeholderName also finds ${1}, so that it can be left out.
	placeholderName = regexp.MustCompile(`\$?\{([A-Za-z_][^{}"\s:;,]*)\}`)
	// clientExpression finds the functions and placeholders that plainly tell one client from another.
	clientExpression = regexp.MustCompile(
		`\b(remote_ip|client_ip|header|header_regexp)[ (}"]|\bvars(_regexp)?\(|http\.request\.(header\.|cookie\.|remote|tls\.client)`)

	// impersonalPrefixes begin the placeholders that follow from the key, or have nothing to do with the client.
	impersonalPrefixes = []string{
		"env.", "file.", "system.", "time.", "corral.", "http.request.uuid", "http.request.duration", "http.shutting_down",
		"http.request.host", "http.request.port", "http.request.local", "http.request.scheme", "http.request.method",
		"http.request.uri", "http.request.orig_", "http.matchers.file.", "http.response.", "http.intercept.", "http.error",
		ProxyPrefix + "upstream.", ProxyPrefix + "duration", ProxyPrefix + "retries",
	}
	// keyableMatchers go by the URL, or by placeholders that their config names.
	keyableMatchers = []string{"host", "path", "path_regexp", "url_pattern", "query", "method", "protocol", "file", "vars", "vars_regexp", "tls"}
)

// PlaceholdersIn returns the names of the placeholders in a module's config.
func PlaceholdersIn(config any) (names []string) {
	text, _ := json.Marshal(config) // a config that cannot be marshalled shows no placeholders
	for _, match := range placeholderName.FindAllSubmatch(text, -1) {
		if match[0][0] != '$' {
			names = append(names, string(match[1]))
		}
	}
	return names
}

// IsProxyPlaceholder reports whether reverse_proxy sets a placeholder.
func IsProxyPlaceholder(name string) bool { return strings.HasPrefix(name, ProxyPrefix) }

// FieldsBehind returns the request headers that a key's placeholders are read from, with rules.Unnameable for any
// other value of the client's.
func FieldsBehind(placeholders []string) (fields []string) {
	for _, name := range placeholders {
		field, isField := strings.CutPrefix(name, HeaderPrefix)
		switch {
		case isField:
			fields = append(fields, http.CanonicalHeaderKey(field))
		case strings.HasPrefix(name, CookiePrefix):
			fields = append(fields, "Cookie")
		case !slices.ContainsFunc(impersonalPrefixes, func(prefix string) bool { return strings.HasPrefix(name, prefix) }):
			fields = append(fields, rules.Unnameable)
		}
	}
	return fields
}

// changesEachTime reports whether a placeholder has a new value for every request.
func changesEachTime(name string) bool {
	return strings.HasPrefix(name, "time.") || name == "http.request.uuid" || strings.HasPrefix(name, "http.request.duration")
}

// matchers returns the matchers of the step's routes, from the given depth inwards. It includes those inside a not.
func (s step) matchers(from int) (all []any) {
	var add func(sets []caddyhttp.MatcherSet)
	add = func(sets []caddyhttp.MatcherSet) {
		for _, matcher := range slices.Concat(sets...) {
			if not, negates := matcher.(*caddyhttp.MatchNot); negates {
				add(not.MatcherSets)
			} else {
				all = append(all, matcher)
			}
		}
	}
	for _, route := range s.routes[from:] {
		add(matcherSets(route))
	}
	return all
}

// matchesClients reports whether the step's matchers go by the client in a way that no placeholder stands for.
func (s step) matchesClients(from int) bool {
	return slices.ContainsFunc(s.matchers(from), func(matcher any) bool {
		switch matcher := matcher.(type) {
		case *caddyhttp.MatchExpression:
			return clientExpression.MatchString(matcher.Expr)
		case *caddyhttp.MatchHeader:
			// Upgrades pass through the cache.
			fields := slices.Collect(maps.Keys(*matcher))
			return slices.ContainsFunc(fields, func(field string) bool { return field != "Connection" && field != "Upgrade" })
		}
		keyable := slices.Contains(keyableMatchers, caddy.GetModuleName(matcher))
		return !keyable || slices.ContainsFunc(PlaceholdersIn(matcher), clientExpression.MatchString)
	})
}

// matchedPlaceholders returns the placeholders that the step's matchers read.
func (s step) matchedPlaceholders(from int) (names []string) {
	addVar := func(name string) {
		if !strings.HasPrefix(name, "{") {
			names = append(names, "http.vars."+name)
		}
	}
	for _, matcher := range s.matchers(from) {
		names = append(names, PlaceholdersIn(matcher)...)
		switch matcher := matcher.(type) {
		case *caddyhttp.VarsMatcher:
			for name := range *matcher {
				addVar(name)
			}
		case *caddyhttp.MatchVarsRE:
			for name := range *matcher {
				addVar(name)
			}
		}
	}
	return names
}

// matchedFields returns the request headers that the step's matchers read, as placeholders.
func (s step) matchedFields() (names []string) {
	for _, matcher := range s.matchers(0) {
		var fields []string
		switch matcher := matcher.(type) {
		case *caddyhttp.MatchHeader:
			fields = slices.Collect(maps.Keys(*matcher))
		case *caddyhttp.MatchHeaderRE:
			fields = slices.Collect(maps.Keys(*matcher))
		}
		for _, field := range fields {
			names = append(names, HeaderPrefix+field)
		}
	}
	return names
}

// definitions says of each placeholder that the config defines whether two clients of one URL can differ in it.
type definitions map[string]bool

// collectDefinitions reads the vars, maps and regular expressions on the way to a cache and after it.
func collectDefinitions(way []neighbour) definitions {
	d := definitions{"http.vars.fs": false, "http.regexp.": false}
	for _, n := range way {
		names := definedBy(n.handler)
		personal := len(names) > 0 && (d.conditional(n) || len(d.personal(PlaceholdersIn(n.handler))) > 0)
		for _, name := range names {
			d[name] = d[name] || personal
		}
		for _, matcher := range n.matchers(0) {
			name := caddy.GetModuleName(matcher)
			d["http.regexp."] = d["http.regexp."] || name == "header_regexp" || name == "vars_regexp" || name == "expression"
		}
	}
	d["http.vars.root"] = false // always in the key
	return d
}

// definedBy returns the placeholders that a vars or map handler gives a value.
func definedBy(h caddyhttp.MiddlewareHandler) (names []string) {
	switch h := h.(type) {
	case *caddyhttp.VarsMiddleware:
		for name := range *h {
			names = append(names, "http.vars."+name)
		}
	case *maphandler.Handler:
		names = h.Destinations
	}
	return names
}

// personal returns those of the placeholders that can tell clients apart. An unknown one can.
func (d definitions) personal(names []string) []string {
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool {
		if strings.HasPrefix(name, "http.regexp.") {
			name = "http.regexp."
		}
		if personal, defined := d[name]; defined {
			return !personal
		}
		return slices.ContainsFunc(impersonalPrefixes, func(prefix string) bool { return strings.HasPrefix(name, prefix) })
	})
}

// conditional reports whether a handler runs for some of a URL's clients and not for others.
func (d definitions) conditional(n neighbour) bool {
	return n.matchesClients(n.shared) || len(d.personal(n.matchedPlaceholders(n.shared))) > 0
}

// readsField reports whether any of the placeholders is taken from a request header.
func readsField(names []string, field string) bool {
	return slices.ContainsFunc(names, func(name string) bool {
		read, isHeader := strings.CutPrefix(name, HeaderPrefix)
		return isHeader && http.CanonicalHeaderKey(read) == field || field == "Cookie" && strings.HasPrefix(name, CookiePrefix)
	})
}
