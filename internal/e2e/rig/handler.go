package rig

import (
	"net/http"
	"sync/atomic"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// goHandler is the directive go_handler, which stands for another plug-in. It has no
// order, so it goes inside a route block.
type goHandler struct{}

func (goHandler) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.go_handler", New: func() caddy.Module { return new(goHandler) }}
}

func (goHandler) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if handle := currentHandler.Load(); handle != nil {
		return (*handle)(w, r, next)
	}
	return next.ServeHTTP(w, r)
}

type Middleware func(http.ResponseWriter, *http.Request, caddyhttp.Handler) error

var currentHandler atomic.Pointer[Middleware]

func init() {
	caddy.RegisterModule(goHandler{})
	httpcaddyfile.RegisterHandlerDirective("go_handler", func(httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
		return goHandler{}, nil
	})
}

// SetHandler says what go_handler does in this test.
func SetHandler(t *testing.T, handle Middleware) {
	currentHandler.Store(&handle)
	t.Cleanup(func() { currentHandler.Store(nil) })
}
