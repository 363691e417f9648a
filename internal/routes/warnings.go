package routes

import (
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/corral/corral/internal/rules"
)

// Warning is a mistake in a config that loads.
type Warning struct {
	Problem string
	Cure    string
	Listen  []string // the addresses of the server
	Route   string   // the matchers that lead to the mistake
}

// linter warns of mistakes in the routes of one server.
type linter struct {
	server   *caddyhttp.Server
	warnings *[]Warning
}

func (l linter) warn(at step, problem, cure string) {
	*l.warnings = append(*l.warnings, Warning{Problem: problem, Cure: cure, Listen: l.server.Listen, Route: at.conditions(0)})
}

// checkCache warns of set-ups around a cache that would silently do the wrong thing.
func (l linter) checkCache(at step, found *Neighbours, earlier, later []neighbour) {
	follows := func(is func(caddyhttp.MiddlewareHandler) bool) bool {
		return slices.ContainsFunc(later, func(n neighbour) bool { return is(n.handler) })
	}
	const move = "move collapsed_forwarding into the handle or route block that holds the origin, before the origin"
	if !follows(isOrigin) {
		l.warn(at, "no origin follows collapsed_forwarding, so it caches nothing", l.cureIfAlone(at, move))
	} else if origin, skips := originThatSkips(at, earlier); skips {
		l.warn(origin, "an origin inside a handle or route block answers before collapsed_forwarding, so it is not cached",
			move+"; to leave that origin uncached, put the cache and what it serves in a handle block of their own")
	}
	if follows(isAuthentication) {
		l.warn(at, "authentication runs after collapsed_forwarding, so a hit skips it",
			"put basic_auth or forward_auth before collapsed_forwarding")
	}
	if plugin := pluginBeforeOrigin(later); plugin != "" {
		l.warn(at, "an unknown handler runs after collapsed_forwarding, so a hit skips it",
			"if the handler "+plugin+" checks clients or treats them differently, put it first: with the global option "+
				"`order <its directive> before collapsed_forwarding`, or in a route block")
	}
	if follows(func(h caddyhttp.MiddlewareHandler) bool { return caddy.GetModuleName(h) == "templates" }) {
		l.warn(at, "templates run after collapsed_forwarding, so what they render for one client may go to another",
			"put templates before collapsed_forwarding, or send Cache-Control: private for pages that read the request")
	}
	if found.choosesOutsideKey || found.places > 1 && at.matchesClients(0) {
		l.warn(at, "the origin is chosen after the cache by client IP, cookie or header, so one client may get another's response",
			"give each origin its own handle block with its own collapsed_forwarding, or list the deciding value after include, in the key block")
	}
}

// cureIfAlone has another cure for the only handler of a named route. Of several directives there without a
// matcher, Caddy keeps just the first.
func (l linter) cureIfAlone(at step, otherwise string) string {
	for name, route := range l.server.NamedRoutes {
		if len(route.Handlers) == 1 && route.Handlers[0] == at.handler {
			return "Caddy keeps only the first directive of &(" + name + "), so wrap all that it holds in a route block"
		}
	}
	return otherwise
}

// pluginBeforeOrigin returns the name of an unknown handler that a request can meet on its way to an origin.
func pluginBeforeOrigin(later []neighbour) string {
	for i, plugin := range later {
		leadsOn := func(n neighbour) bool {
			_, reached := plugin.reaches(n.step)
			return reached && isOrigin(n.handler)
		}
		if !isStandard(plugin.handler) && slices.ContainsFunc(later[i+1:], leadsOn) {
			return caddy.GetModuleName(plugin.handler)
		}
	}
	return ""
}

// checkESI warns of what goes wrong around a cache with esi.
func (l linter) checkESI(at step, found *Neighbours) {
	if len(found.templates) == 0 {
		return
	}
	l.warn(at, "templates run before esi, so the text of a fragment is evaluated again with its page",
		"serve the pages that are assembled from a handle block without templates; the fragments may keep it in a block of their own")
}

// originThatSkips finds an origin that a cache for a whole block seems to cover, but that Caddy runs first because it
// stands in an inner block. Files that are served apart in this way are taken to be meant so.
func originThatSkips(at step, earlier []neighbour) (origin step, found bool) {
	depth := len(at.routes)
	if at.conditions(depth-1) != "" {
		return step{}, false
	}
	for i, n := range earlier {
		name := caddy.GetModuleName(n.handler)
		costly := name == frankenPHP || name == "reverse_proxy" && !isAuthentication(n.handler) ||
			name == "file_server" && n.conditions(n.shared) == "" && alwaysResponds(n.handler)
		cached := slices.ContainsFunc(earlier[:i], func(other neighbour) bool {
			_, reached := other.reaches(n.step)
			return reached && isCache(other.handler)
		})
		inInnerBlock := n.shared >= depth-1 && len(n.routes) > depth
		if costly && !cached && inInnerBlock && n.responses <= at.responses {
			return n.step, true
		}
	}
	return step{}, false
}

// checkIgnored warns where a route overrules the origin's word that a page is not to be shared.
func (l linter) checkIgnored(at step, lines []rules.Ignored) {
	if slices.ContainsFunc(lines, func(line rules.Ignored) bool {
		return (slices.Contains(line.Directives, "no-store") || slices.Contains(line.Directives, "private")) &&
			(len(line.Statuses) == 0 || slices.Min(line.Statuses) < http.StatusBadRequest)
	}) {
		l.warn(at, "ignore_directives overrules no-store or private, so a page made for one guest may go to another",
			"limit it to error statuses, or bypass the pages that differ between guests")
	}
}

// warnOfUnreadSettings is for a stand-alone directive that has no effect.
func (l linter) warnOfUnreadSettings(place step) {
	l.warn(place, "no cache reads this refresh_stale_window, max_stale or cache_channel",
		l.cureIfAlone(place, "add collapsed_forwarding to the block, or move the directive to one that has it"))
}

// checkFeed warns of a feed whose requests an earlier handler always answers.
func (l linter) checkFeed(at step, earlier []step) {
	if slices.ContainsFunc(earlier, func(other step) bool { return shadows(other, at) }) {
		l.warn(at, "no request reaches this cache_channel_feed, as an earlier route answers first",
			"in a Caddyfile, put it in a handle block of its own; in JSON, insert its route before that one, with PUT to routes/0 and not POST")
	}
}

// shadows reports whether a step takes every request that is meant for a later one.
func shadows(first, later step) bool {
	shared, reached := first.reaches(later)
	if shared == len(first.routes) || first.responses > later.responses {
		return shared == len(first.routes) && alwaysResponds(first.handler)
	}
	// A terminal route ends the request, whatever is inside it. So does a handle block for its rivals.
	deciding := first.routes[shared:]
	if !reached {
		deciding = deciding[:1]
	} else if !alwaysResponds(first.handler) {
		return false
	}
	own := later.conditions(shared)
	// A route that is added after a Caddyfile's sites is meant for them, though it names no host.
	forEverySite := shared == 0 && !later.routes[0].Terminal && !strings.Contains(own, "host [")
	// A matcher is implied if every request for the later step meets it.
	implied := func(matcher any) bool {
		_, isHost := matcher.(*caddyhttp.MatchHost)
		return isHost && forEverySite || strings.Contains(own, describeMatcher(matcher))
	}
	allImplied := func(set caddyhttp.MatcherSet) bool {
		return !slices.ContainsFunc(set, func(matcher any) bool { return !implied(matcher) })
	}
	for _, route := range deciding {
		if sets := matcherSets(route); len(sets) > 0 && !slices.ContainsFunc(sets, allImplied) {
			return false
		}
	}
	return true
}
