package caddymodule

import (
	"net/http"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/intercept"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"

	"github.com/corral/corral/internal/rules"
)

// responseCapture is a matcher that never matches. First among the routes that replace a response, it
// records that response, which a second reverse_proxy would wipe from the placeholders. Its value is their prefix.
type responseCapture string

const (
	proxyCapture     responseCapture = proxyPrefix
	interceptCapture responseCapture = "http.intercept."
	errorCapture     responseCapture = "http.error."
)

// addCaptures may be called more than once for a handler.
func addCaptures(h caddyhttp.MiddlewareHandler) {
	switch h := h.(type) {
	case *reverseproxy.Handler:
		for i := range h.HandleResponse {
			proxyCapture.prependTo(&h.HandleResponse[i].Routes)
		}
	case *intercept.Intercept:
		for i := range h.HandleResponse {
			interceptCapture.prependTo(&h.HandleResponse[i].Routes)
		}
	case *caddyhttp.Subroute:
		if h.Errors != nil {
			errorCapture.prependTo(&h.Errors.Routes)
		}
	}
}

func (w responseCapture) prependTo(routes *caddyhttp.RouteList) {
	if len(*routes) == 0 {
		return
	}
	if sets := (*routes)[0].MatcherSets; len(sets) == 1 && len(sets[0]) == 1 {
		if _, present := sets[0][0].(responseCapture); present {
			return
		}
	}
	*routes = slices.Concat(caddyhttp.RouteList{{MatcherSets: caddyhttp.MatcherSets{{w}}}}, *routes)
}

// MatchWithError implements caddyhttp.RequestMatcherWithError.
func (w responseCapture) MatchWithError(r *http.Request) (bool, error) {
	vars, _ := r.Context().Value(caddyhttp.VarsCtxKey).(map[string]any)
	inside := insideCache(vars)
	if inside == nil {
		return false, nil
	}
	replacer, _ := r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer)
	head := rules.Head{Header: http.Header{}}
	if head.Status = w.status(replacer); head.Status == 0 {
		head.Status = http.StatusInternalServerError
	}
	for _, field := range rules.LabelFields {
		if value, sent := replacer.GetString(string(w) + "header." + field); sent {
			head.Header[field] = []string{value}
		}
	}
	inside.replaced = append(inside.replaced, head)
	return false, nil
}

func (w responseCapture) status(replacer *caddy.Replacer) int {
	value, _ := replacer.Get(string(w) + "status_code")
	code, _ := value.(int)
	return code
}

// addReplaced adds to an exchange the responses that its own has taken the place of.
func (n *neighbours) addReplaced(x *rules.Exchange, replaced []rules.Head, replacer *caddy.Replacer) {
	x.Replaced = slices.Clone(replaced)
	if !n.replacesStatus || len(replaced) > 0 {
		return
	}
	for _, w := range []responseCapture{proxyCapture, interceptCapture} {
		if code := w.status(replacer); code != 0 && code != x.Status {
			x.Replaced = append(x.Replaced, rules.Head{Status: code, Header: x.Header})
		}
	}
}

var _ caddyhttp.RequestMatcherWithError = proxyCapture
