package caddymodule

import (
	"slices"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/corral/corral/internal/reach"
	"github.com/corral/corral/internal/routes"
	"github.com/corral/corral/internal/rules"
)

// survey reads the finished config, leaves what it finds in the app and in its handlers, and logs the warnings.
func survey(a *app, log *zap.Logger) {
	loaded, _ := a.ctx.AppIfConfigured("http")
	web, ok := loaded.(*caddyhttp.App)
	if !ok {
		return
	}
	result := routes.Survey(web)
	warned := map[warning]bool{}
	for _, w := range a.warnings {
		if !warned[w] {
			warned[w] = true
			log.Warn(w.problem, zap.String("cure", w.cure))
		}
	}
	for _, w := range result.Warnings {
		log.Warn(w.Problem, zap.String("cure", w.Cure), zap.Strings("listen", w.Listen), zap.String("route", w.Route))
	}
	for _, h := range a.caches {
		h.maps = result.Maps // any may come before a cache that the survey cannot see
	}
	for _, found := range result.Caches {
		if h, ours := found.Handler.(*handler); ours {
			h.applySurvey(found, log)
		}
	}
	guardExits(a, result.Caches)
	labelRoutes(a, result.Caches)
	informPurgers(a, &result)
	if slices.ContainsFunc(a.caches, func(h *handler) bool { return h.neighbours.Encodes && len(h.resolved.route.Encoders) == 0 }) {
		log.Info("encode compresses every hit again, and the cache stores plain bodies",
			zap.String("hint", "add compress to collapsed_forwarding, to compress each once and to store more pages"))
	}
	onlyObserves := len(a.caches) > 0 && !slices.ContainsFunc(a.caches, func(h *handler) bool { return !h.Observe })
	for _, found := range result.Settings {
		var values *settings
		switch h := found.Handler.(type) {
		case *handler:
			values = &h.resolved.settings
		case *settingsHandler:
			values = &h.values
		default:
			continue
		}
		values.setRank(found.Rank)
		// A poll would be a request that the origin does not get without the cache.
		if h, isCache := found.Handler.(*handler); !onlyObserves && (!isCache || !h.Observe) {
			values.channels.value.addTransports(a, web, found.Server)
		}
	}
}

func informPurgers(a *app, result *routes.Result) {
	a.sites = result.Sites
	// Another node may have other sites, and so may a cache among a plugin's routes. Without a cache, no purge can miss.
	a.sites.AnyName = a.sites.AnyName || a.Redis != nil || len(result.Caches) < len(a.caches) || len(a.caches) == 0
	for found, admitted := range result.Purgers {
		if p, ours := found.(*purgeHandler); ours {
			p.admitted = admitted
		}
	}
}

// CacheConfig implements routes.CacheHandler.
func (h *handler) CacheConfig() routes.CacheConfig {
	return routes.CacheConfig{Name: h.Name, KeyInclude: h.Key.Include, ESI: h.ESI != nil, Ignored: h.resolved.route.Policy.Ignored}
}

func (h *handler) applySurvey(found *routes.Cache, log *zap.Logger) {
	route := &h.resolved.route
	route.ID, route.FleetID = found.ID, found.FleetID
	if len(found.Places) == 0 {
		return
	}
	h.neighbours, h.maps = found.Neighbours, found.Maps
	h.setKeyed(found.InKey)
	route.Policy.KeyCookies = keyedCookies(found.Selectors)
	route.Proxies = found.Neighbours.Proxies
	for _, replacer := range found.Replacers {
		reach.CaptureReplaced(replacer, replacedIn)
	}
	for _, place := range found.Places {
		h.require(place, found.Server, log)
		if len(place.KeyPlaceholders) > 0 {
			log.Info("handlers around the cache use these placeholders, so each value has its own copies",
				zap.Strings("placeholders", place.KeyPlaceholders), zap.String("route", place.Route))
		}
	}
	if !route.Query.Equal(rules.QueryShape{}) && !slices.ContainsFunc(h.app.shapes, route.Query.Equal) {
		h.app.shapes = append(h.app.shapes, route.Query)
	}
}

var _ routes.CacheHandler = (*handler)(nil)
