// Package reach holds what Corral reads of Caddy that Caddy does not promise, and on which privacy depends.
//
// Users build with newer Caddys than Corral was tested on. So [Broken] tries each reach on Caddy's own handlers, and a
// route that needs a broken one must cache nothing.
package reach

import (
	"context"
	"net/http"
	"reflect"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
)

// Names are what Caddy calls the parts that are reached.
type Names struct {
	// Context keys, as interfaces so that a look-up allocates nothing.
	VarsKey, GroupsKey, AfterResponseKey any

	HeadersPackage  string // holds the writer of a deferred header directive
	ChainField      string // holds a server's compiled routes
	MiddlewareField string // holds a route's handlers, ready to be chained

	ProxyPrefix, InterceptPrefix, ErrorPrefix string // begin the placeholders of a response that is being replaced
	UserPlaceholder                           string
}

// Known are the names in use. Only tests change them, to stand for a Caddy that has other names.
var Known = Names{
	VarsKey:          caddyhttp.VarsCtxKey,
	GroupsKey:        caddy.CtxKey("route_group"),
	AfterResponseKey: caddy.CtxKey("reverse_proxy_handle_response_context"),
	HeadersPackage:   reflect.TypeFor[headers.Handler]().PkgPath(),
	ChainField:       "primaryHandlerChain",
	MiddlewareField:  "middleware",
	ProxyPrefix:      "http.reverse_proxy.",
	InterceptPrefix:  "http.intercept.",
	ErrorPrefix:      "http.error.",
	UserPlaceholder:  "http.auth.user.id",
}

// Set is some of the reaches.
type Set uint8

// The reaches.
const (
	RequestState Set = 1 << iota
	RouteGroups
	AfterResponses
	DeferredHeaders
	ReplacedResponses
	Users
	Arrivals
)

var descriptions = [...]string{
	"a request's vars",
	"the handle blocks that a request has used",
	"whether a request has passed forward_auth or another handle_response",
	"what a deferred header directive will do",
	"the response that handle_response or intercept replaces",
	"the authenticated user",
	"a request as it arrived",
}

// String says what the reaches read.
func (s Set) String() string {
	var all []string
	for i, description := range descriptions {
		if s&(1<<i) != 0 {
			all = append(all, description)
		}
	}
	return strings.Join(all, "; ")
}

// Vars returns a request's vars, or nil.
func Vars(ctx context.Context) map[string]any {
	vars, _ := ctx.Value(Known.VarsKey).(map[string]any)
	return vars
}

// Replacer returns a request's placeholders, or nil.
func Replacer(ctx context.Context) *caddy.Replacer {
	replacer, _ := ctx.Value(caddy.ReplacerCtxKey).(*caddy.Replacer)
	return replacer
}

// UsedGroups returns the handle and rewrite groups that a request has used, or nil.
func UsedGroups(ctx context.Context) map[string]struct{} {
	groups, _ := ctx.Value(Known.GroupsKey).(map[string]struct{})
	return groups
}

// AfterResponse reports whether a request goes on after forward_auth, or any handle_response.
func AfterResponse(ctx context.Context) bool { return ctx.Value(Known.AfterResponseKey) != nil }

// User returns the user whom basic_auth or its like has let in.
func User(replacer *caddy.Replacer) (id string, authenticated bool) {
	return replacer.GetString(Known.UserPlaceholder)
}

// WrapRoutes has see called before a server's routes, and reports whether that was possible. It is not until
// Caddy has compiled them.
func WrapRoutes(server *caddyhttp.Server, see func(*http.Request)) bool {
	field := reflect.ValueOf(server).Elem().FieldByName(Known.ChainField)
	if !field.IsValid() || field.Type() != reflect.TypeFor[caddyhttp.Handler]() || field.IsNil() {
		return false
	}
	chain := (*caddyhttp.Handler)(field.Addr().UnsafePointer())
	routes := *chain
	*chain = caddyhttp.HandlerFunc(func(w http.ResponseWriter, r *http.Request) error {
		see(r)
		return routes.ServeHTTP(w, r)
	})
	return true
}

// Guard has enter called just before one handler of a route, and reports whether that was possible. If enter
// fails, the handler does not run.
func Guard(route *caddyhttp.Route, handler int, enter func(*http.Request) error) bool {
	field := reflect.ValueOf(route).Elem().FieldByName(Known.MiddlewareField)
	if !field.IsValid() || field.Type() != reflect.TypeFor[[]caddyhttp.Middleware]() || field.Len() != len(route.Handlers) {
		return false
	}
	// Every copy that Caddy has made of the route shares this list.
	list := *(*[]caddyhttp.Middleware)(field.Addr().UnsafePointer())
	guarded := list[handler]
	list[handler] = func(next caddyhttp.Handler) caddyhttp.Handler {
		return caddyhttp.HandlerFunc(func(w http.ResponseWriter, r *http.Request) error {
			if err := enter(r); err != nil {
				return err
			}
			return guarded(next).ServeHTTP(w, r)
		})
	}
	return true
}

// TrustsProxies reports whether a server has trusted_proxies. On a Caddy where that cannot be read, it says yes.
func TrustsProxies(server *caddyhttp.Server) bool {
	source := reflect.ValueOf(server).Elem().FieldByName("trustedProxies")
	return server.TrustedProxiesUnix || source.Kind() != reflect.Interface || !source.IsNil()
}
