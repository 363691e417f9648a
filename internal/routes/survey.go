// Package routes finds out what the handlers round a cache do. [Survey] reads a provisioned config, and returns the
// identity of each cache, its neighbours, and the warnings.
//
//   - The survey changes nothing and logs nothing. Its caller acts on the result.
//   - An identity depends on a cache's place, and on none of its settings. Stored keys hold it, so its bytes must stay.
//   - So must the order of [Neighbours.KeyPlaceholders], and the digests in [Neighbours.PersonalHeaders].
//   - A placeholder or a matcher that is not known here is taken to tell clients apart.
//   - [Neighbours] never changes after the survey, so requests read it without a lock.
package routes

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	maphandler "github.com/caddyserver/caddy/v2/modules/caddyhttp/map"

	"github.com/corral/corral/internal/reach"
	"github.com/corral/corral/internal/rules"
)

// CacheHandler is the handler behind collapsed_forwarding.
type CacheHandler interface {
	caddyhttp.MiddlewareHandler
	CacheConfig() CacheConfig
}

// CacheConfig is what the survey needs of a cache's own settings.
type CacheConfig struct {
	Name       string
	KeyInclude []string
	ESI        bool
	Ignored    []rules.Ignored
}

// Result is what the survey has found, in the order of the config.
type Result struct {
	Caches   []*Cache
	Settings []Settings
	Maps     []*maphandler.Handler
	Sites    Sites
	Purgers  map[caddyhttp.MiddlewareHandler]Admitted // by each cache_purge
	Warnings []Warning
}

// Cache is what the survey has found of one cache.
type Cache struct {
	Handler CacheHandler
	Server  *caddyhttp.Server

	ID      string // its share of the store
	FleetID string // the same on every node

	// A cache in a named route has a place wherever that is invoked. One in handle_errors has none, as it caches nothing.
	Places     []Place
	Neighbours Neighbours
	// Replacers are the handlers after the cache that may put another response in place of the origin's.
	Replacers []caddyhttp.MiddlewareHandler
	// Maps are the map directives that a request can meet before the cache.
	Maps []*maphandler.Handler
	// Exits are the handlers after the cache at which a request leaves for an origin.
	Exits []Exit
	// InKey are the placeholders that the key holds.
	InKey []string
	// Selectors are all the placeholders that choose a stored response, directly or through vars and map.
	Selectors []string

	position string // the matchers that lead to it, and its number among the caches with the same
}

// Exit is a handler, by its place in its route.
type Exit struct {
	Route   *caddyhttp.Route
	Handler int
}

// Place is one way by which requests come to a cache.
type Place struct {
	Route           string    // the matchers on the way, as the log shows them
	Needs           reach.Set // what the cache must be able to read of Caddy there
	KeyPlaceholders []string  // those that the key holds for the sake of this place and the earlier ones
}

// Settings is a handler that gives refresh_stale_window, max_stale or cache_channel: a cache, or a stand-alone directive.
type Settings struct {
	Handler caddyhttp.MiddlewareHandler
	Server  *caddyhttp.Server
	Rank    Rank
}

type surveyor struct {
	Result
	caches    map[CacheHandler]*Cache
	positions map[string]int // how many unnamed caches have each position, on all servers
}

// Survey reads a config whose modules are all provisioned. It cannot see into the routes of a plugin.
func Survey(web *caddyhttp.App) Result {
	v := surveyor{caches: map[CacheHandler]*Cache{}, positions: map[string]int{}}
	v.Sites = Sites{served: map[string]bool{}, cached: map[string][]cachedSite{}}
	v.Purgers = map[caddyhttp.MiddlewareHandler]Admitted{}
	for _, name := range slices.Sorted(maps.Keys(web.Servers)) {
		server := web.Servers[name]
		v.surveyRoutes(server, server.Routes, mainRoutes)
		if server.Errors != nil {
			v.surveyRoutes(server, server.Errors.Routes, errorRoutes)
		}
	}
	for _, c := range v.Caches {
		v.identify(c)
		c.InKey = slices.Concat(PlaceholdersIn(c.Handler.CacheConfig().KeyInclude), c.Neighbours.KeyPlaceholders)
		c.Selectors = c.Neighbours.withSources(c.InKey)
	}
	return v.Result
}

// A server has two lists of routes. These texts begin the position of a cache in each.
const (
	mainRoutes  = ""
	errorRoutes = "errors"
)

func (v *surveyor) surveyRoutes(server *caddyhttp.Server, routes caddyhttp.RouteList, list string) {
	steps := flatten(server, routes, step{})
	lint := linter{server, &v.Warnings}
	// A named route stands wherever it is invoked. Its first place gives the identity and the rank.
	met, isRead := map[caddyhttp.MiddlewareHandler]bool{}, map[caddyhttp.MiddlewareHandler]bool{}
	var directives []step
	isFirst := func(s step) bool {
		first := !met[s.handler]
		met[s.handler] = true
		return first
	}
	alike := map[string]int{}
	for i, s := range steps {
		switch h := s.handler.(type) {
		case CacheHandler:
			if isFirst(s) {
				matchers := list + s.conditions(0)
				alike[matchers]++
				v.addCache(server, h, fmt.Sprint(matchers, alike[matchers]))
				v.Settings = append(v.Settings, Settings{h, server, s.rank()})
			}
			earlier := before(steps[:i], s)
			for _, one := range earlier {
				if caddy.GetModuleName(one.handler) == settingsModule {
					isRead[one.handler] = true
				}
			}
			if list == mainRoutes {
				v.caches[h].addPlace(s, earlier, after(s, steps[i+1:]), lint)
				v.Sites.addCache(s, v.caches[h])
			}
		case *maphandler.Handler:
			v.Maps = append(v.Maps, h)
		}
		switch name := caddy.GetModuleName(s.handler); {
		case name == settingsModule && isFirst(s):
			v.Settings = append(v.Settings, Settings{s.handler, server, s.rank()})
			directives = append(directives, s)
		case name == feedModule && isFirst(s):
			lint.checkFeed(s, steps[:i])
		case name == purgeModule && list == mainRoutes:
			v.addPurger(server, s, steps[:i])
		case leavesCaddy(s.handler):
			v.Sites.addApplication(s)
		}
	}
	for _, directive := range directives {
		if !isRead[directive.handler] {
			lint.warnOfUnreadSettings(directive)
		}
	}
}

// addCache is called twice for a named route that handle_errors invokes too. The later position counts.
func (v *surveyor) addCache(server *caddyhttp.Server, h CacheHandler, position string) {
	c := v.caches[h]
	if c == nil {
		c = &Cache{Handler: h, Server: server}
		v.caches[h] = c
		v.Caches = append(v.Caches, c)
	}
	c.position = position
	if h.CacheConfig().Name == "" {
		v.positions[position]++
	}
}

func (c *Cache) addPlace(at step, earlier, later []neighbour, lint linter) {
	c.Neighbours.analyze(at, earlier, later)
	needs := reachesNeeded(at, &c.Neighbours, earlier)
	for _, one := range earlier {
		if m, maps := one.handler.(*maphandler.Handler); maps && !slices.Contains(c.Maps, m) {
			c.Maps = append(c.Maps, m)
		}
	}
	for _, one := range later {
		if reach.Replaces(one.handler) {
			c.Replacers = append(c.Replacers, one.handler)
			needs |= reach.ReplacedResponses
		}
		if leavesCaddy(one.handler) {
			c.Exits = append(c.Exits, Exit{one.routes[len(one.routes)-1], one.index})
		}
	}
	c.Places = append(c.Places, Place{Route: at.conditions(0), Needs: needs, KeyPlaceholders: slices.Clone(c.Neighbours.KeyPlaceholders)})

	config := c.Handler.CacheConfig()
	lint.checkCache(at, &c.Neighbours, earlier, later)
	lint.checkIgnored(at, config.Ignored)
	if config.ESI {
		lint.checkESI(at, &c.Neighbours)
	}
}

// reachesNeeded returns what a cache must be able to read of Caddy, for the sake of the handlers before it.
func reachesNeeded(at step, found *Neighbours, earlier []neighbour) (needed reach.Set) {
	need := func(reaches reach.Set, condition bool) {
		if condition {
			needed |= reaches
		}
	}
	need(reach.DeferredHeaders, found.defersCacheHeaders)
	need(reach.Arrivals, found.changesRequest)
	for _, one := range append(slices.Clip(earlier), neighbour{step: at}) {
		need(reach.RouteGroups, slices.ContainsFunc(one.routes, func(route *caddyhttp.Route) bool { return route.Group != "" }))
		need(reach.AfterResponses, goesOnAfterResponse(one.handler))
		need(reach.Users, caddy.GetModuleName(one.handler) == "authentication")
	}
	return needed
}

func (v *surveyor) identify(c *Cache) {
	if name := c.Handler.CacheConfig().Name; name != "" {
		c.ID = NamedID(name)
		c.FleetID = c.ID
		return
	}
	c.ID = Digest(Addresses(c.Server) + c.position)
	// Nodes may listen on different addresses, so in a fleet those count only where nothing else tells two caches apart.
	c.FleetID = Digest(c.position)
	if v.positions[c.position] > 1 {
		c.FleetID = c.ID
	}
}

// NamedID returns the identity of the caches with this name.
func NamedID(name string) string { return "=" + name }

// Addresses returns those that a server listens on, as one text that does not depend on their order.
func Addresses(server *caddyhttp.Server) string {
	return strings.Join(slices.Sorted(slices.Values(server.Listen)), " ")
}

// Digest returns a short name for a part of a config.
func Digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return hex.EncodeToString(sum[:8])
}
