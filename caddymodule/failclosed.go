package caddymodule

import (
	"net/http"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/intercept"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"go.uber.org/zap"

	"github.com/corral/corral/internal/reach"
	"github.com/corral/corral/internal/status"
)

// reachesNeeded returns what a cache must be able to read of Caddy, among these handlers.
func reachesNeeded(at step, found *neighbours, earlier, later []neighbour) (needed reach.Set) {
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
	for _, one := range later {
		switch h := one.handler.(type) {
		case *reverseproxy.Handler:
			need(reach.ReplacedResponses, len(h.HandleResponse) > 0)
		case *intercept.Intercept:
			need(reach.ReplacedResponses, len(h.HandleResponse) > 0)
		case *caddyhttp.Subroute:
			need(reach.ReplacedResponses, h.Errors != nil)
		}
	}
	return needed
}

// reportBroken says once why a cache passes everything, if any of the reaches that it needs is among these.
func (h *handler) reportBroken(log *zap.Logger, broken reach.Set, where ...zap.Field) {
	if h.needs&broken == 0 {
		return
	}
	h.notices.brokenReach.Do(func() {
		version, _ := caddy.Version()
		log.Error("this Caddy hides what the cache needs to keep users apart, so the route passes everything",
			append(where, zap.Stringer("cannot_read", h.needs&broken), zap.String("caddy", version),
				zap.String("cure", "upgrade Corral, or build it with the Caddy version in its go.mod"))...)
	})
}

// sawArrival reports whether the recorder has seen the request, or need not have. Only a real request can show that.
func (h *handler) sawArrival(s *site) bool {
	if h.needs&reach.Arrivals == 0 || s.vars[originalHeadersVar] != nil {
		return true
	}
	h.reportBroken(h.app.log, reach.Arrivals)
	return false
}

// passUnread is for a request whose vars or placeholders cannot be read, without which the cache can do nothing.
func passUnread(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	report := status.Report{Forward: status.ForwardBypass, Reason: status.Bypass}
	w.Header().Add("Cache-Status", report.String())
	return next.ServeHTTP(w, r)
}
