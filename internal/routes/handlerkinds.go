package routes

import (
	"net/http"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/fileserver"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
)

// The names of handler modules.
const (
	settingsModule = "corral_settings"
	feedModule     = "cache_channel_feed"
	purgeModule    = "cache_purge"
	frankenPHP     = "php" // behind FrankenPHP's php and php_server
)

var (
	// transparentHandlers change neither what the origin is asked nor what it is seen to answer.
	transparentHandlers = []string{
		"collapsed_forwarding", settingsModule, feedModule, purgeModule, "subroute", "invoke", "encode", "request_body",
		"log_append", "tracing", "push", "timeouts",
	}
	// middleware names the handlers that answer no request themselves. Any other may be an origin.
	middleware = append([]string{"headers", "rewrite", "vars", "map", "templates", "intercept", "copy_response_headers"}, transparentHandlers...)
	// otherKnownHandlers may answer a request, and Corral knows what they do.
	otherKnownHandlers = []string{
		"reverse_proxy", "file_server", "static_response", "error", "authentication", "copy_response", "metrics", "acme_server", frankenPHP,
	}
)

func isCache(h caddyhttp.MiddlewareHandler) bool {
	_, is := h.(CacheHandler)
	return is
}

func isOrigin(h caddyhttp.MiddlewareHandler) bool {
	return !slices.Contains(middleware, caddy.GetModuleName(h)) && !isAuthentication(h)
}

// leavesCaddy reports whether a handler has an application answer, as a plugin may.
func leavesCaddy(h caddyhttp.MiddlewareHandler) bool {
	name := caddy.GetModuleName(h)
	return name == "reverse_proxy" || name == frankenPHP || !isStandard(h)
}

func alwaysResponds(h caddyhttp.MiddlewareHandler) bool {
	switch h := h.(type) {
	case *reverseproxy.Handler:
		return !goesOnAfterResponse(h)
	case *fileserver.FileServer:
		return !h.PassThru
	}
	return isOrigin(h) && isStandard(h)
}

// goesOnAfterResponse reports whether a handler is a proxy that may hand the request to others once it has a response.
func goesOnAfterResponse(h caddyhttp.MiddlewareHandler) bool {
	proxy, proxies := h.(*reverseproxy.Handler)
	return proxies && slices.ContainsFunc(proxy.HandleResponse, func(response caddyhttp.ResponseHandler) bool { return len(response.Routes) > 0 })
}

// isStandard reports whether Corral knows what a handler does.
func isStandard(h caddyhttp.MiddlewareHandler) bool {
	name := caddy.GetModuleName(h)
	return slices.Contains(middleware, name) || slices.Contains(otherKnownHandlers, name)
}

func isAuthentication(h caddyhttp.MiddlewareHandler) bool {
	// forward_auth adapts to a proxy that rewrites the request and goes on to other handlers after a 2xx.
	if proxy, ok := h.(*reverseproxy.Handler); ok {
		return proxy.Rewrite != nil && slices.ContainsFunc(proxy.HandleResponse, func(response caddyhttp.ResponseHandler) bool {
			return len(response.Routes) > 0 && (response.Match == nil || response.Match.Match(http.StatusOK, nil))
		})
	}
	return caddy.GetModuleName(h) == "authentication"
}
