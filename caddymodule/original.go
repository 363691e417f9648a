package caddymodule

import (
	"net/http"
	"slices"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/corral/corral/internal/reach"
	"github.com/corral/corral/internal/routes"
	"github.com/corral/corral/internal/rules"
)

const originalHeadersVar = "corral.arrival"

// originalHeaders is what a client sent that handlers before the cache may change. Caddy keeps no copy.
type originalHeaders struct {
	host        string
	credentials http.Header // Cookie too
	inside      inside      // in the vars from the start, as forward_auth passes the request on before the cache does
}

// recorder sees each request of one server before any handler does. It also holds requests back until the
// survey is done, which therefore may change the routes.
type recorder struct {
	app     *app
	matches bool // as a matcher, it leaves the outcome of its route as it was
	missed  bool // it came too late to be put first
	needed  bool // set by the survey
	esi     bool // a cache of the server needs whole requests, for fragments
}

// install puts the recorder first. As a matcher it takes no stack from a hit, but that comes too late for a
// cache in a named route, which Caddy provisions after it has compiled the others.
func (rec *recorder) install(server *caddyhttp.Server) {
	if !reach.WrapRoutes(server, rec.record) && len(server.Routes) > 0 {
		// Caddy drops the config of each route's handlers once it has provisioned them.
		rec.missed = !slices.ContainsFunc(server.Routes, func(route caddyhttp.Route) bool { return route.HandlersRaw != nil })
		first := &server.Routes[0]
		rec.matches = len(first.MatcherSets) == 0
		first.MatcherSets = slices.Insert(first.MatcherSets, 0, caddyhttp.MatcherSet{rec})
	}
}

// AddedByCorral implements routes.AddedMatcher.
func (*recorder) AddedByCorral() {}

// MatchWithError implements caddyhttp.RequestMatcherWithError.
func (rec *recorder) MatchWithError(r *http.Request) (bool, error) {
	rec.record(r)
	return rec.matches, nil
}

func (rec *recorder) record(r *http.Request) {
	_ = rec.app.ensureStarted() // Start reports it
	if rec.esi {
		recordArrival(r)
	}
	if !rec.needed && !slices.ContainsFunc(r.Header["Connection"], routes.NamesFields) {
		return
	}
	sent := &originalHeaders{host: r.Host}
	for name, lines := range r.Header {
		if name == "Cookie" || rules.IsCredential(name) {
			if sent.credentials == nil {
				sent.credentials = http.Header{}
			}
			sent.credentials[name] = slices.Clone(lines)
		}
	}
	caddyhttp.SetVar(r.Context(), originalHeadersVar, sent)
	caddyhttp.SetVar(r.Context(), insideVar, &sent.inside)
}

var (
	_ caddyhttp.RequestMatcherWithError = (*recorder)(nil)
	_ routes.AddedMatcher               = (*recorder)(nil)
)
