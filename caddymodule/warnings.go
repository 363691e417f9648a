package caddymodule

import (
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"go.uber.org/zap"
)

func (a *app) warn(server *caddyhttp.Server, at step, problem, cure string) {
	a.log.Warn(problem, zap.String("cure", cure), zap.Strings("listen", server.Listen), zap.String("route", at.conditions(0)))
}

// reviewCache warns of set-ups around a cache that would silently do the wrong thing.
func (a *app) reviewCache(server *caddyhttp.Server, at step, found *neighbours, later []neighbour) {
	follows := func(is func(caddyhttp.MiddlewareHandler) bool) bool {
		return slices.ContainsFunc(later, func(n neighbour) bool { return is(n.handler) })
	}
	if !follows(isOrigin) {
		a.warn(server, at, "no origin follows collapsed_forwarding, so it caches nothing",
			"move collapsed_forwarding into the handle or route block that holds the origin, before the origin")
	}
	if follows(isAuthentication) {
		a.warn(server, at, "authentication runs after collapsed_forwarding, so a hit skips it",
			"put basic_auth or forward_auth before collapsed_forwarding")
	}
	if follows(func(h caddyhttp.MiddlewareHandler) bool { return caddy.GetModuleName(h) == "templates" }) {
		a.warn(server, at, "templates run after collapsed_forwarding, so what they render for one client may go to another",
			"put templates before collapsed_forwarding, or send Cache-Control: private for pages that read the request")
	}
	if found.choosesUnseen || found.places > 1 && at.matchesClients(0) {
		a.warn(server, at, "the origin is chosen after the cache by client IP, cookie or header, so one client may get another's copy",
			"give each origin its own handle block with its own collapsed_forwarding, or add the deciding value with key { include }")
	}
	if len(found.choices) > 0 {
		a.log.Info("handlers round the cache use these placeholders, so each value has its own copies",
			zap.Strings("placeholders", found.choices), zap.String("route", at.conditions(0)))
	}
}

func isAuthentication(h caddyhttp.MiddlewareHandler) bool {
	// forward_auth adapts to a proxy that rewrites the request and handles the reply itself.
	if proxy, ok := h.(*reverseproxy.Handler); ok {
		return proxy.Rewrite != nil && len(proxy.HandleResponse) > 0
	}
	return caddy.GetModuleName(h) == "authentication"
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
