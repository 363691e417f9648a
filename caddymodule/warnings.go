package caddymodule

import (
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"go.uber.org/zap"
)

// middleware names the handlers that answer no request themselves. Any other may be an origin.
var middleware = []string{
	"collapsed_forwarding", "corral_settings", "subroute", "invoke", "headers", "rewrite", "vars", "map", "encode",
	"templates", "request_body", "log_append", "tracing", "push", "intercept", "timeouts", "cache_channel_feed",
}

var (
	// clientCondition finds the matchers and placeholders that tell one client from another.
	clientCondition = regexp.MustCompile(
		`\b(remote_ip|client_ip|header|header_regexp)[ (}"]|http\.request\.(header\.|cookie\.|remote|tls\.client)`)
	// upgradeCondition is harmless, as upgrades pass through the cache.
	upgradeCondition = regexp.MustCompile(`header \{("(Connection|Upgrade)":\[[^\]]*\],?)+\}`)
)

func (a *app) warn(server *caddyhttp.Server, at step, problem, cure string) {
	a.log.Warn(problem, zap.String("cure", cure), zap.Strings("listen", server.Listen), zap.String("route", at.conditions(0)))
}

// reviewCache warns of set-ups around a cache that would silently do the wrong thing.
func (a *app) reviewCache(server *caddyhttp.Server, at step, rest []step, firstPlace bool) {
	var hasOrigin, authenticates bool
	chooses := !firstPlace && tellsClientsApart(at.conditions(0))
	for _, later := range rest {
		shared, reached := at.reaches(later)
		if !reached {
			continue
		}
		name, conditions := caddy.GetModuleName(later.handler), later.conditions(shared)
		if isAuthentication(later.handler) {
			authenticates = true
			continue
		}
		isOrigin := !slices.Contains(middleware, name)
		if isOrigin || name == "rewrite" || name == "vars" {
			chooses = chooses || tellsClientsApart(conditions+upstreams(later.handler))
		}
		if hasOrigin = hasOrigin || isOrigin; isOrigin && conditions == "" {
			break
		}
	}
	if !hasOrigin {
		a.warn(server, at, "no origin follows collapsed_forwarding, so it caches nothing",
			"move collapsed_forwarding into the handle or route block that holds the origin, before the origin")
	}
	if authenticates {
		a.warn(server, at, "authentication runs after collapsed_forwarding, so a hit skips it",
			"put basic_auth or forward_auth before collapsed_forwarding")
	}
	if chooses {
		a.warn(server, at, "the origin is chosen after the cache by client IP, cookie or header, so one client may get another's copy",
			"give each origin its own handle block with its own collapsed_forwarding, or add the deciding value with key { include }")
	}
}

func tellsClientsApart(conditions string) bool {
	return clientCondition.MatchString(upgradeCondition.ReplaceAllString(conditions, ""))
}

func isAuthentication(h caddyhttp.MiddlewareHandler) bool {
	// forward_auth adapts to a proxy that rewrites the request and handles the reply itself.
	if proxy, ok := h.(*reverseproxy.Handler); ok {
		return proxy.Rewrite != nil && len(proxy.HandleResponse) > 0
	}
	return caddy.GetModuleName(h) == "authentication"
}

func upstreams(h caddyhttp.MiddlewareHandler) string {
	var dials strings.Builder
	if proxy, ok := h.(*reverseproxy.Handler); ok {
		for _, upstream := range proxy.Upstreams {
			dials.WriteString(upstream.Dial)
		}
	}
	return dials.String()
}

// reviewSetter warns of a stand-alone directive that has no effect.
func (a *app) reviewSetter(server *caddyhttp.Server, s *setter, steps []step) {
	var place step
	for i, at := range steps {
		if candidate, _ := at.handler.(*setter); candidate != s {
			continue
		}
		place = at
		for _, later := range steps[i+1:] {
			_, isCache := later.handler.(*handler)
			if _, reached := at.reaches(later); isCache && reached {
				return
			}
		}
	}
	a.warn(server, place, "no cache reads this refresh_stale_window, max_stale or cache_channel",
		"add collapsed_forwarding to the block, or move the directive to one that has it")
}
