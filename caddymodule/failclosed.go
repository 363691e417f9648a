package caddymodule

import (
	"net/http"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/corral/corral/internal/reach"
	"github.com/corral/corral/internal/routes"
	"github.com/corral/corral/internal/status"
)

// require adds what one of the cache's places needs to read of Caddy, and reports it if that is broken.
func (h *handler) require(place routes.Place, server *caddyhttp.Server, log *zap.Logger) {
	h.needs |= place.Needs
	broken := h.app.broken
	if recorder := h.app.recorders[server]; recorder != nil && h.needs&(reach.Arrivals|reach.AfterResponses) != 0 {
		recorder.needed = true
		if recorder.missed {
			broken |= reach.Arrivals
		}
	}
	h.reportBroken(log, broken, zap.Strings("listen", server.Listen), zap.String("route", place.Route))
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
