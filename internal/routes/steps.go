package routes

import (
	"encoding/json"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/intercept"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
)

// step is a handler with the routes that lead to it, outermost first.
type step struct {
	handler   caddyhttp.MiddlewareHandler
	index     int // among the handlers of its route
	routes    []*caddyhttp.Route
	responses int // how many of the routes belong to a handle_response
}

// neighbour is a handler that a request can meet before or after a cache.
type neighbour struct {
	step
	shared int // how many of its routes lead to the cache too
}

// flatten lists the handlers of the routes in the order that a request can meet them.
func flatten(server *caddyhttp.Server, routes caddyhttp.RouteList, above []*caddyhttp.Route, responses int) (steps []step) {
	for i := range routes {
		path := append(slices.Clip(above), &routes[i])
		for index, h := range routes[i].Handlers {
			steps = append(steps, step{h, index, path, responses})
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

// AddedMatcher is a matcher that Corral has put first in a route. It is no part of the config, so the survey skips it.
type AddedMatcher interface{ AddedByCorral() }

// matcherSets returns a route's matchers as the config gave them.
func matcherSets(route *caddyhttp.Route) caddyhttp.MatcherSets {
	if sets := route.MatcherSets; len(sets) > 0 && len(sets[0]) > 0 {
		if _, added := sets[0][0].(AddedMatcher); added {
			return sets[1:]
		}
	}
	return route.MatcherSets
}

// conditions describes the matchers of the step's routes, from the given depth inwards.
func (s step) conditions(from int) string {
	var text strings.Builder
	for _, route := range s.routes[from:] {
		for _, set := range matcherSets(route) {
			text.WriteString(describeMatchers(set))
		}
	}
	return text.String()
}

// describeMatchers is stable across loads, though Caddy provisions a set's matchers in random order.
func describeMatchers(set caddyhttp.MatcherSet) string {
	var matchers []string
	for _, matcher := range set {
		matchers = append(matchers, describeMatcher(matcher))
	}
	slices.Sort(matchers)
	return "(" + strings.Join(matchers, ", ") + ")"
}

func describeMatcher(matcher any) string {
	config, _ := json.Marshal(matcher)
	if not, ok := matcher.(*caddyhttp.MatchNot); ok {
		config = nil
		for _, negated := range not.MatcherSets {
			config = append(config, describeMatchers(negated)...)
		}
	}
	return caddy.GetModuleName(matcher) + " " + string(config)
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
	// Of the routes in one group, such as handle blocks, a request takes only one.
	rivals := len(left) > 0 && shared < len(later.routes) && left[0].Group != "" && left[0].Group == later.routes[shared].Group
	return shared, !rivals
}

// before returns the steps that a request can meet on its way to a cache.
func before(steps []step, at step) (way []neighbour) {
	for _, earlier := range steps {
		if shared, reached := earlier.reaches(at); reached {
			way = append(way, neighbour{earlier, shared})
		}
	}
	return way
}

// after returns the steps that can follow a cache, up to the first handler that is sure to answer.
func after(at step, steps []step) (way []neighbour) {
	for _, later := range steps {
		shared, reached := at.reaches(later)
		if !reached {
			continue
		}
		way = append(way, neighbour{later, shared})
		if later.responses <= at.responses && later.conditions(shared) == "" && alwaysResponds(later.handler) {
			break
		}
	}
	return way
}
