package reach

import (
	"cmp"
	"net/http"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/intercept"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"

	"github.com/corral/corral/internal/rules"
)

// ReplacedIn returns the list to which a request's replaced responses are added, or nil if they are not wanted.
type ReplacedIn func(r *http.Request) *[]rules.Head

// capture is a matcher that never matches. First among the routes that replace a response, it records that
// response, which a second reverse_proxy would wipe from the placeholders.
type capture struct {
	prefix string
	list   ReplacedIn
}

// replacingRoutes returns the routes with which a handler replaces a response, and the prefix of that response's placeholders.
func replacingRoutes(h caddyhttp.MiddlewareHandler) (lists []*caddyhttp.RouteList, prefix string) {
	routesOf := func(handlers []caddyhttp.ResponseHandler) (lists []*caddyhttp.RouteList) {
		for i := range handlers {
			lists = append(lists, &handlers[i].Routes)
		}
		return lists
	}
	switch h := h.(type) {
	case *reverseproxy.Handler:
		return routesOf(h.HandleResponse), Known.ProxyPrefix
	case *intercept.Intercept:
		return routesOf(h.HandleResponse), Known.InterceptPrefix
	case *caddyhttp.Subroute:
		if h.Errors != nil {
			return []*caddyhttp.RouteList{&h.Errors.Routes}, Known.ErrorPrefix
		}
	}
	return nil, ""
}

// Replaces reports whether a handler may put another response in place of the one that it gets.
func Replaces(h caddyhttp.MiddlewareHandler) bool {
	lists, _ := replacingRoutes(h)
	return len(lists) > 0
}

// CaptureReplaced has a handler record each response that it replaces. It may be called more than once for one.
func CaptureReplaced(h caddyhttp.MiddlewareHandler, list ReplacedIn) {
	lists, prefix := replacingRoutes(h)
	for _, routes := range lists {
		capture{prefix, list}.prependTo(routes)
	}
}

func (c capture) prependTo(routes *caddyhttp.RouteList) {
	if len(*routes) == 0 {
		return
	}
	if sets := (*routes)[0].MatcherSets; len(sets) == 1 && len(sets[0]) == 1 {
		if _, present := sets[0][0].(capture); present {
			return
		}
	}
	*routes = slices.Concat(caddyhttp.RouteList{{MatcherSets: caddyhttp.MatcherSets{{c}}}}, *routes)
}

// MatchWithError implements caddyhttp.RequestMatcherWithError.
func (c capture) MatchWithError(r *http.Request) (bool, error) {
	list := c.list(r)
	if list == nil {
		return false, nil
	}
	replacer := Replacer(r.Context())
	head := rules.Head{Status: cmp.Or(Status(replacer, c.prefix), http.StatusInternalServerError), Header: http.Header{}}
	for _, field := range rules.LabelFields {
		if value, sent := replacer.GetString(c.prefix + "header." + field); sent {
			head.Header[field] = []string{value}
		}
	}
	*list = append(*list, head)
	return false, nil
}

// Status returns that of the response whose placeholders have this prefix, or 0.
func Status(replacer *caddy.Replacer, prefix string) int {
	value, _ := replacer.Get(prefix + "status_code")
	code, _ := value.(int)
	return code
}

var _ caddyhttp.RequestMatcherWithError = capture{}
