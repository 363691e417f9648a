package caddymodule

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/intercept"
	maphandler "github.com/caddyserver/caddy/v2/modules/caddyhttp/map"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"

	"github.com/corral/corral/internal/rules"
)

// step is a handler with the routes that lead to it, outermost first.
type step struct {
	handler   caddyhttp.MiddlewareHandler
	routes    []*caddyhttp.Route
	responses int // how many of them are those of a handle_response
}

// survey reads the finished config: where each of our handlers stands, and what is amiss around it.
func (a *app) survey() {
	loaded, _ := a.ctx.AppIfConfigured("http")
	web, ok := loaded.(*caddyhttp.App)
	if !ok {
		return
	}
	a.places = map[string][]*handler{}
	for _, name := range slices.Sorted(maps.Keys(web.Servers)) {
		server := web.Servers[name]
		a.surveyRoutes(web, server, server.Routes, "")
		if server.Errors != nil {
			a.surveyRoutes(web, server, server.Errors.Routes, "errors")
		}
	}
	// Nodes may listen on different addresses, so in a fleet those count only where nothing else tells two caches apart.
	for place, handlers := range a.places {
		for _, h := range handlers {
			if h.resolved.route.FleetID = digest(place); len(handlers) > 1 {
				h.resolved.route.FleetID = h.resolved.route.ID
			}
		}
	}
}

func (a *app) surveyRoutes(web *caddyhttp.App, server *caddyhttp.Server, routes caddyhttp.RouteList, kind string) {
	steps := flatten(server, routes, nil, 0)
	placed := map[caddyhttp.MiddlewareHandler]bool{}
	twins := map[string]int{}
	for i, s := range steps {
		// A named route stands wherever it is invoked; its first place counts.
		switch h := s.handler.(type) {
		case *handler:
			first := !placed[h]
			if placed[h] = true; first {
				place := kind + s.conditions(0)
				twins[place]++
				h.settle(server, fmt.Sprint(place, twins[place]), s.rank())
				h.resolved.settings.channels.value.place(a, web, server)
			}
			if kind == "" {
				a.surveyCache(server, h, s, steps[:i], steps[i+1:])
			}
		case *setter:
			if !placed[h] {
				placed[h] = true
				h.values.place(s.rank())
				h.values.channels.value.place(a, web, server)
				a.reviewSetter(server, h, steps)
			}
		case *maphandler.Handler:
			a.maps = append(a.maps, h)
			a.mapOutputs = append(a.mapOutputs, h.Destinations...)
		}
	}
}

func (a *app) surveyCache(server *caddyhttp.Server, h *handler, at step, earlier, later []step) {
	next := after(at, later)
	h.neighbours.study(at, before(earlier, at), next)
	for _, n := range next {
		addWitnesses(n.handler)
	}
	if recorder := a.recorders[server]; recorder != nil && h.neighbours.changesRequest {
		recorder.needed = true
	}
	if shape := h.resolved.route.Query; !shape.Equal(rules.QueryShape{}) && !slices.ContainsFunc(a.shapes, shape.Equal) {
		a.shapes = append(a.shapes, shape)
	}
	a.reviewCache(server, at, &h.neighbours, next)
}

// settle gives the handler an identity that depends on its place, and on none of its settings.
func (h *handler) settle(server *caddyhttp.Server, place string, r rank) {
	h.resolved.settings.place(r)
	if h.Name == "" {
		h.resolved.route.ID = digest(addresses(server) + place)
		h.app.places[place] = append(h.app.places[place], h)
	}
}

func addresses(server *caddyhttp.Server) string {
	return strings.Join(slices.Sorted(slices.Values(server.Listen)), " ")
}

func digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return hex.EncodeToString(sum[:8])
}

// flatten lists the handlers of the routes in the order that a request can meet them.
func flatten(server *caddyhttp.Server, routes caddyhttp.RouteList, above []*caddyhttp.Route, responses int) (steps []step) {
	for i := range routes {
		path := append(slices.Clip(above), &routes[i])
		for _, h := range routes[i].Handlers {
			steps = append(steps, step{h, path, responses})
			var handlers []caddyhttp.ResponseHandler
			switch h := h.(type) {
			case *caddyhttp.Subroute:
				steps = append(steps, flatten(server, h.Routes, path, responses)...)
				if h.Errors != nil {
					steps = append(steps, flatten(server, h.Errors.Routes, path, responses)...)
				}
			case *caddyhttp.Invoke:
				if named := server.NamedRoutes[h.Name]; named != nil && !invokes(above, h) {
					steps = append(steps, flatten(server, caddyhttp.RouteList{*named}, path, responses)...)
				}
			case *reverseproxy.Handler:
				handlers = h.HandleResponse
			case *intercept.Intercept:
				handlers = h.HandleResponse
			}
			for _, response := range handlers {
				steps = append(steps, flatten(server, response.Routes, path, responses+1)...)
			}
		}
	}
	return steps
}

// invokes keeps the survey out of named routes that invoke each other in a circle.
func invokes(routes []*caddyhttp.Route, h caddyhttp.MiddlewareHandler) bool {
	return slices.ContainsFunc(routes, func(route *caddyhttp.Route) bool {
		return slices.ContainsFunc(route.Handlers, func(other caddyhttp.MiddlewareHandler) bool {
			invoke, ok := other.(*caddyhttp.Invoke)
			return ok && caddyhttp.MiddlewareHandler(invoke) == h
		})
	})
}

// conditions describes the matchers of the step's routes, from the given depth inwards.
func (s step) conditions(from int) string {
	var text strings.Builder
	for _, route := range s.routes[from:] {
		for _, set := range matcherSets(route) {
			text.WriteString(describe(set))
		}
	}
	return text.String()
}

// describe is stable across loads, though Caddy provisions a set's matchers in random order.
func describe(set caddyhttp.MatcherSet) string {
	var matchers []string
	for _, matcher := range set {
		config, _ := json.Marshal(matcher)
		if not, ok := matcher.(*caddyhttp.MatchNot); ok {
			config = nil
			for _, negated := range not.MatcherSets {
				config = append(config, describe(negated)...)
			}
		}
		matchers = append(matchers, caddy.GetModuleName(matcher)+" "+string(config))
	}
	slices.Sort(matchers)
	return "(" + strings.Join(matchers, ", ") + ")"
}

func (s step) rank() rank {
	sets := matcherSets(s.routes[len(s.routes)-1])
	r := rank{depth: len(s.routes), matched: len(sets) > 0}
	if len(sets) != 1 {
		return r
	}
	for _, matcher := range sets[0] {
		if paths, ok := matcher.(*caddyhttp.MatchPath); ok && len(*paths) == 1 {
			// An exact path is more specific than the prefix of the same length.
			prefix, open := strings.CutSuffix((*paths)[0], "*")
			if r.pathLength = 2*len(prefix) + 1; !open {
				r.pathLength++
			}
		}
	}
	return r
}

// reaches reports whether a request can go from s on to a later step, and how many routes the two share.
func (s step) reaches(later step) (shared int, reached bool) {
	for shared < min(len(s.routes), len(later.routes)) && s.routes[shared] == later.routes[shared] {
		shared++
	}
	left := s.routes[shared:]
	if slices.ContainsFunc(left, func(route *caddyhttp.Route) bool { return route.Terminal }) {
		return shared, false
	}
	rivals := len(left) > 0 && shared < len(later.routes) && left[0].Group != "" && left[0].Group == later.routes[shared].Group
	return shared, !rivals
}
