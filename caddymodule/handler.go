package caddymodule

import (
	"crypto/rand"
	"net/http"
	"slices"
	"strings"
	"sync"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	maphandler "github.com/caddyserver/caddy/v2/modules/caddyhttp/map"

	"github.com/corral/corral/cache"
	"github.com/corral/corral/internal/observe"
	"github.com/corral/corral/internal/poll"
	"github.com/corral/corral/internal/reach"
	"github.com/corral/corral/internal/routes"
	"github.com/corral/corral/internal/rules"
)

const (
	// insideVar marks a request that has passed one cache, so that a second lets it through.
	insideVar = "corral.inside"
	// statusClientGone is what Caddy logs for a client that left before its response.
	statusClientGone = 499
	// headerPrefix begins the placeholder of a request header.
	headerPrefix = routes.HeaderPrefix
)

// handler caches responses, and turns simultaneous requests into one fetch.
type handler struct {
	handlerConfig

	resolved  resolved
	app       *app
	observed  observe.Route
	bypass    caddyhttp.MatcherSets
	unlimited caddyhttp.MatcherSets // by origin_limit

	// Each of these is logged once for a config.
	notices struct{ skippedType, plainBodies, brokenReach sync.Once }

	// Set by the survey.
	neighbours       routes.Neighbours
	maps             []*maphandler.Handler // before the cache
	keyedCookies     rules.KeyedCookies
	keyedParameters  []string
	sparedParameters []string // those, and the ones that a rewrite adds
	needs            reach.Set
	exitsGuarded     bool
}

// CaddyModule implements caddy.Module.
func (*handler) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.collapsed_forwarding", New: func() caddy.Module { return new(handler) }}
}

// Provision implements caddy.Provisioner.
func (h *handler) Provision(ctx caddy.Context) (err error) {
	if err := h.expandPreset(); err != nil {
		return err
	}
	if h.resolved, err = h.resolve(); err != nil {
		return err
	}
	if h.resolved.route.Encoders, err = loadEncoders(ctx, h.Compress); err != nil {
		return err
	}
	h.observed = observe.Route{Policy: &h.resolved.route.Policy, Slice: h.resolved.route.Slice, Compresses: h.Compress != nil}
	h.resolved.route.Strips = len(h.SessionCookies)+len(h.StripCookies) > 0 || h.resolved.route.Query.Strips()
	h.setKeyed(routes.PlaceholdersIn(h.Key.Include))
	h.resolved.route.Policy.KeyCookies = h.keyedCookies
	// The survey replaces this, unless the handler sits inside a module that it cannot see into.
	h.resolved.route.ID = rand.Text()
	if h.Name != "" {
		h.resolved.route.ID = routes.NamedID(h.Name)
	}
	h.resolved.route.FleetID = h.resolved.route.ID
	if h.bypass, err = loadMatchers(ctx, "bypass", h.BypassRaw); err != nil {
		return err
	}
	if h.OriginLimit != nil {
		if h.unlimited, err = loadMatchers(ctx, "origin_limit except", h.OriginLimit.ExceptRaw); err != nil {
			return err
		}
	}
	if h.app, err = loadApp(ctx); err != nil {
		return err
	}
	h.app.prepareServer(ctx)
	h.needs = reach.RequestState
	if h.ESI != nil && !h.Observe {
		h.needs |= reach.Arrivals
		recordArrivals(ctx, h.app)
	}
	h.app.caches = append(h.app.caches, h)
	h.app.warnings = append(h.app.warnings, h.resolved.warnings...)
	h.resolved.route.Log = h.app.repeats.Wrap(ctx.Logger())
	return nil
}

// setKeyed is given the placeholders that the key holds. What they read is not stripped.
func (h *handler) setKeyed(placeholders []string) {
	h.keyedCookies, h.keyedParameters = keyedCookies(placeholders), keyedParameters(placeholders)
	h.sparedParameters = slices.Concat(h.keyedParameters, h.neighbours.AddedParameters)
	h.resolved.route.Policy.KeyFields = routes.FieldsBehind(slices.Concat(placeholders, h.neighbours.PlacedBy))
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	s := newSite(h, w, r, next)
	outer := insideCache(s.vars)
	// An error page depends on the error, which is no part of the key.
	if outer != nil && (h.Observe || !outer.observed) || r.RemoteAddr == poll.RemoteAddr || r.Context().Value(caddyhttp.ErrorCtxKey) != nil {
		return next.ServeHTTP(w, r)
	}
	_ = h.app.ensureStarted() // Start reports it
	switch {
	case h.Observe && (h.app.observer == nil || h.needs&h.app.broken != 0):
		return next.ServeHTTP(w, r)
	case h.Observe:
		return serveObserved(s)
	case h.app.broken&reach.RequestState != 0:
		return passUnread(w, r, next)
	}
	var request cache.Request
	if err := h.describe(s, &request); err != nil {
		return err
	}
	arrived := h.sawArrival(s)
	request.Bypass = request.Bypass || !arrived || h.needs&h.app.broken != 0
	if h.resolved.route.Strips {
		defer s.unstrip()
	}
	request.OriginalURI, request.KeyExtra = originalURI(s.r), h.keyExtra(s)
	// Fragments are asked for with the request as it arrived.
	if h.ESI != nil && arrived {
		return serveAssembled(s, &request)
	}
	return s.caddyError(h.app.shared.cache.Serve(w, s.r, request))
}

// describe fills in what the route and the handlers before it decide about a request.
func (h *handler) describe(s *site, request *cache.Request) (err error) {
	ambiguous := h.neighbours.UsesConnectionFields(s.r.Header)
	if !ambiguous && rules.ReadsOnly(s.r.Method) {
		rules.DropConnectionFields(s.r.Header) // before bypass and the key read them
	}
	nearest := h.resolved.settings
	if passed, set := s.vars[settingsVar].(*settings); set {
		nearest = nearest.overriddenBy(passed)
	}
	*request = cache.Request{
		Route: &h.resolved.route, Site: s,
		RefreshWindow: nearest.refreshWindow.value,
		Leniency:      rules.Leniency{MaxStale: nearest.maxStale.value, StaleWhileRevalidate: h.resolved.staleWhileRevalidate},
	}
	if channels := nearest.channels.value; channels != nil {
		request.Channels = channels
	}
	request.Bypass = ambiguous || len(h.BypassCookies) > 0 && h.hasBypassCookie(s)
	if len(h.bypass) > 0 && !request.Bypass {
		request.Bypass, err = s.matchesAside(h.bypass)
	}
	return err
}

// hasBypassCookie also counts one that a handler has removed, as that may have told the origin of its user.
func (h *handler) hasBypassCookie(s *site) bool {
	cookies := &h.resolved.route.Policy.Cookies
	sent, recorded := s.vars[originalHeadersVar].(*originalHeaders)
	return cookies.Bypasses(s.r.Header["Cookie"], h.BypassCookies) || recorded && cookies.Bypasses(sent.credentials["Cookie"], h.BypassCookies)
}

func originalURI(r *http.Request) string {
	original, _ := r.Context().Value(caddyhttp.OriginalRequestCtxKey).(http.Request)
	switch {
	case strings.HasPrefix(original.RequestURI, "/"):
		return original.RequestURI
	case original.URL != nil:
		return original.URL.RequestURI()
	}
	return r.URL.RequestURI()
}

// keyExtra holds the root too, since a matcher before the cache may have chosen it for this client.
func (h *handler) keyExtra(s *site) string {
	root, _ := s.vars["root"].(string)
	if len(h.Key.Include) == 0 {
		return root
	}
	var extra []byte
	for _, placeholder := range h.Key.Include {
		extra = appendValue(extra, s.replacer.ReplaceKnown(placeholder, ""))
	}
	if lookalikes := h.keyedCookies.Lookalikes(s.r.Header["Cookie"]); lookalikes != "" {
		extra = appendValue(extra, lookalikes)
	}
	return string(extra) + root
}

var (
	_ caddy.Provisioner           = (*handler)(nil)
	_ caddyhttp.MiddlewareHandler = (*handler)(nil)
	_ caddyfile.Unmarshaler       = (*handler)(nil)
)
