package caddymodule

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	maphandler "github.com/caddyserver/caddy/v2/modules/caddyhttp/map"
	"go.uber.org/zap"

	"github.com/corral/corral/internal/reach"
	"github.com/corral/corral/internal/rules"
)

// surveyor reads a finished config: where each of our handlers stands, and what is wrong around it.
type surveyor struct {
	app    *app
	web    *caddyhttp.App
	log    *zap.Logger
	places map[string][]*handler // unnamed caches, by the matchers that lead to them
}

// survey leaves what it finds in the app and in its handlers, and logs its warnings.
func survey(a *app, log *zap.Logger) {
	loaded, _ := a.ctx.AppIfConfigured("http")
	web, ok := loaded.(*caddyhttp.App)
	if !ok {
		return
	}
	v := surveyor{app: a, web: web, log: log, places: map[string][]*handler{}}
	for _, name := range slices.Sorted(maps.Keys(web.Servers)) {
		server := web.Servers[name]
		v.surveyRoutes(server, server.Routes, "")
		if server.Errors != nil {
			v.surveyRoutes(server, server.Errors.Routes, "errors")
		}
	}
	// Nodes may listen on different addresses, so in a fleet those count only where nothing else tells two caches apart.
	for place, handlers := range v.places {
		for _, h := range handlers {
			if h.resolved.route.FleetID = digest(place); len(handlers) > 1 {
				h.resolved.route.FleetID = h.resolved.route.ID
			}
		}
	}
}

func (v *surveyor) surveyRoutes(server *caddyhttp.Server, routes caddyhttp.RouteList, kind string) {
	steps := flatten(server, routes, nil, 0)
	placed := map[caddyhttp.MiddlewareHandler]bool{}
	seen := map[string]int{}
	for i, s := range steps {
		// A named route stands wherever it is invoked; its first place counts.
		switch h := s.handler.(type) {
		case *handler:
			first := !placed[h]
			if placed[h] = true; first {
				place := kind + s.conditions(0)
				seen[place]++
				v.assignID(server, h, fmt.Sprint(place, seen[place]), s.rank())
				h.resolved.settings.channels.value.addTransports(v.app, v.web, server)
			}
			if kind == "" {
				v.surveyCache(server, h, s, steps[:i], steps[i+1:])
			}
		case *settingsHandler:
			if !placed[h] {
				placed[h] = true
				h.values.setRank(s.rank())
				h.values.channels.value.addTransports(v.app, v.web, server)
				linter{v.log, server}.checkSettings(h, steps)
			}
		case *feed:
			if !placed[h] {
				placed[h] = true
				linter{v.log, server}.checkFeed(s, steps[:i])
			}
		case *maphandler.Handler:
			v.app.maps = append(v.app.maps, h)
			v.app.mapOutputs = append(v.app.mapOutputs, h.Destinations...)
		}
	}
}

func (v *surveyor) surveyCache(server *caddyhttp.Server, h *handler, at step, earlier, later []step) {
	previous, next := before(earlier, at), after(at, later)
	h.neighbours.analyze(at, previous, next)
	h.resolved.route.Proxies = h.neighbours.proxies
	inKey := slices.Concat(placeholdersIn(h.Key.Include), h.neighbours.keyPlaceholders)
	h.keyedCookies = keyedCookies(inKey)
	h.resolved.route.Policy.KeyCookies = keyedCookies(h.neighbours.withSources(inKey))
	for _, n := range next {
		reach.CaptureReplaced(n.handler, replacedIn)
	}
	h.needs |= reachesNeeded(at, &h.neighbours, previous, next)
	broken := v.app.broken
	if recorder := v.app.recorders[server]; recorder != nil && h.needs&(reach.Arrivals|reach.AfterResponses) != 0 {
		if recorder.needed = true; recorder.missed {
			broken |= reach.Arrivals
		}
	}
	h.reportBroken(v.log, broken, zap.Strings("listen", server.Listen), zap.String("route", at.conditions(0)))
	if shape := h.resolved.route.Query; !shape.Equal(rules.QueryShape{}) && !slices.ContainsFunc(v.app.shapes, shape.Equal) {
		v.app.shapes = append(v.app.shapes, shape)
	}
	linter{v.log, server}.checkCache(at, &h.neighbours, previous, next)
	linter{v.log, server}.checkIgnored(at, h.resolved.route.Policy.Ignored)
	if h.ESI != nil && len(h.neighbours.templates) > 0 {
		linter{v.log, server}.warnOfTemplatesBeforeESI(at)
	}
}

// assignID gives the handler an identity that depends on its place, and on none of its settings.
func (v *surveyor) assignID(server *caddyhttp.Server, h *handler, place string, r rank) {
	h.resolved.settings.setRank(r)
	if h.Name == "" {
		h.resolved.route.ID = digest(addresses(server) + place)
		v.places[place] = append(v.places[place], h)
	}
}

func addresses(server *caddyhttp.Server) string {
	return strings.Join(slices.Sorted(slices.Values(server.Listen)), " ")
}

func digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return hex.EncodeToString(sum[:8])
}
