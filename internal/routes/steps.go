package routes

import (
	"encoding/json"
	"slices"
	"sort"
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
	runs      []*caddyhttp.Route // for each of those, the first of the siblings in a row that exclude others as it does
	responses int                // how many of the routes belong to a handle_response
}

// neighbour is a handler that a request can meet before or after a cache.
type neighbour struct {
	step
	shared int // how many of its routes lead to the cache too
}

// flatten lists the handlers of the routes in the order that a request can meet them.
func flatten(server *caddyhttp.Server, routes caddyhttp.RouteList, above step) (steps []step) {
	var run *caddyhttp.Route
	for i := range routes {
		route := &routes[i]
		if run == nil || run.Terminal != route.Terminal || run.Group != route.Group {
			run = route
		}
		inside := step{routes: append(slices.Clip(above.routes), route), runs: append(slices.Clip(above.runs), run), responses: above.responses}
		for index, h := range route.Handlers {
			inside.handler, inside.index = h, index
			steps = append(steps, inside)
			var handlers []caddyhttp.ResponseHandler
			switch h := h.(type) {
			case *caddyhttp.Subroute:
				steps = append(steps, flatten(server, h.Routes, inside)...)
				if h.Errors != nil {
					steps = append(steps, flatten(server, h.Errors.Routes, inside)...)
				}
			case *caddyhttp.Invoke:
				if named := server.NamedRoutes[h.Name]; named != nil && !invokes(above.routes, h) {
					steps = append(steps, flatten(server, caddyhttp.RouteList{*named}, inside)...)
				}
			case *reverseproxy.Handler:
				handlers = h.HandleResponse
			case *intercept.Intercept:
				handlers = h.HandleResponse
			}
			for _, response := range handlers {
				replacing := inside
				replacing.responses++
				steps = append(steps, flatten(server, response.Routes, replacing)...)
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
	return shared, !s.endsBeyond(shared) && !s.rivals(later, shared)
}

// endsBeyond reports whether one of the step's routes, from the given depth inwards, is terminal.
func (s step) endsBeyond(depth int) bool {
	return slices.ContainsFunc(s.routes[depth:], func(route *caddyhttp.Route) bool { return route.Terminal })
}

// rivals reports whether two steps part into routes of one group, such as handle blocks. A request takes only one.
func (s step) rivals(other step, shared int) bool {
	return shared < min(len(s.routes), len(other.routes)) && s.routes[shared].Group != "" && s.routes[shared].Group == other.routes[shared].Group
}

// lengthOfRun returns how many steps lie in the same run of routes as the first, beside those that lead to a cache.
// It lets the survey of one site step over thousands of others.
func lengthOfRun(steps []step, at step, shared int) int {
	return sort.Search(len(steps), func(i int) bool {
		alike, _ := steps[i].reaches(at)
		return alike != shared || len(steps[i].runs) <= shared || steps[i].runs[shared] != steps[0].runs[shared]
	})
}

// before returns the steps that a request can meet on its way to a cache.
func before(steps []step, at step) (way []neighbour) {
	for len(steps) > 0 {
		earlier, passed := steps[0], 1
		shared, reached := earlier.reaches(at)
		if reached {
			way = append(way, neighbour{earlier, shared})
		} else if earlier.routes[shared].Terminal || earlier.rivals(at, shared) {
			passed = lengthOfRun(steps, at, shared)
		}
		steps = steps[passed:]
	}
	return way
}

// after returns the steps that can follow a cache, up to the first handler that is sure to answer.
func after(at step, steps []step) (way []neighbour) {
	for len(steps) > 0 {
		later := steps[0]
		shared, reached := at.reaches(later)
		if !reached && at.endsBeyond(shared) {
			break
		}
		if !reached {
			steps = steps[lengthOfRun(steps, at, shared):]
			continue
		}
		way, steps = append(way, neighbour{later, shared}), steps[1:]
		if later.responses <= at.responses && later.conditions(shared) == "" && alwaysResponds(later.handler) {
			break
		}
	}
	return way
}
