package caddymodule

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"

	"github.com/caddyserver/caddy/v2"
)

// adminAPI serves /corral/ on Caddy's admin endpoint.
type adminAPI struct{}

// CaddyModule implements caddy.Module.
func (*adminAPI) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "admin.api.corral", New: func() caddy.Module { return new(adminAPI) }}
}

// Routes implements caddy.AdminRouter.
func (*adminAPI) Routes() []caddy.AdminRoute {
	return []caddy.AdminRoute{
		adminRoute(http.MethodGet, "/corral/stats", (*app).serveStats),
	}
}

// adminRoute finds the app on each call, because admin routes are set up before any app.
func adminRoute(method, pattern string, serve func(*app, http.ResponseWriter, *http.Request) error) caddy.AdminRoute {
	return caddy.AdminRoute{Pattern: pattern, Handler: caddy.AdminHandlerFunc(func(w http.ResponseWriter, r *http.Request) error {
		if r.Method != method {
			w.Header().Set("Allow", method)
			return caddy.APIError{HTTPStatus: http.StatusMethodNotAllowed, Err: fmt.Errorf("method not allowed; accepted: %s", method)}
		}
		loaded, _ := caddy.ActiveContext().AppIfConfigured("corral")
		a, running := loaded.(*app)
		if !running {
			return caddy.APIError{HTTPStatus: http.StatusNotFound, Err: errors.New("the running config has no collapsed_forwarding")}
		}
		return serve(a, w, r)
	})}
}

func writeJSON[T any](w http.ResponseWriter, value T) error {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	return json.NewEncoder(w).Encode(value)
}

func (a *app) serveStats(w http.ResponseWriter, _ *http.Request) error {
	return writeJSON(w, a.shared.cache.Stats())
}

var _ caddy.AdminRouter = (*adminAPI)(nil)
