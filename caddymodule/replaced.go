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

// replacedVar holds the responses that handlers after the cache have replaced.
const replacedVar = "corral.replaced"

// witness is a matcher that never matches. First among the routes that replace a response, it notes that
// response, which a second reverse_proxy would wipe from the placeholders. It is their prefix.
type witness string

const (
	proxyWitness     witness = proxyPrefix
	interceptWitness witness = "http.intercept."
	errorWitness     witness = "http.error."
)

// addWitnesses may be called more than once for a handler.
func addWitnesses(h caddyhttp.MiddlewareHandler) {
	switch h := h.(type) {
	case *reverseproxy.Handler:
		for i := range h.HandleResponse {
			proxyWitness.precede(&h.HandleResponse[i].Routes)
		}
	case *intercept.Intercept:
		for i := range h.HandleResponse {
			interceptWitness.precede(&h.HandleResponse[i].Routes)
		}
	case *caddyhttp.Subroute:
		if h.Errors != nil {
			errorWitness.precede(&h.Errors.Routes)
		}
	}
}

func (w witness) precede(routes *caddyhttp.RouteList) {
	if len(*routes) == 0 {
		return
	}
	if sets := (*routes)[0].MatcherSets; len(sets) == 1 && len(sets[0]) == 1 {
		if _, present := sets[0][0].(witness); present {
			return
		}
	}
	*routes = slices.Concat(caddyhttp.RouteList{{MatcherSets: caddyhttp.MatcherSets{{w}}}}, *routes)
}

// MatchWithError implements caddyhttp.RequestMatcherWithError.
func (w witness) MatchWithError(r *http.Request) (bool, error) {
	vars, _ := r.Context().Value(caddyhttp.VarsCtxKey).(map[string]any)
	if vars[insideVar] == nil {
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
	replaced, _ := vars[replacedVar].([]rules.Head)
	vars[replacedVar] = append(replaced, head)
	return false, nil
}

func (w witness) status(replacer *caddy.Replacer) int {
	value, _ := replacer.Get(string(w) + "status_code")
	code, _ := value.(int)
	return code
}

// labelReplaced adds to an exchange the responses that its own has taken the place of.
func (n *neighbours) labelReplaced(x *rules.Exchange, vars map[string]any, replacer *caddy.Replacer) {
	replaced, _ := vars[replacedVar].([]rules.Head)
	x.Replaced = slices.Clone(replaced)
	if !n.replacesStatus || len(replaced) > 0 {
		return
	}
	for _, w := range []witness{proxyWitness, interceptWitness} {
		if code := w.status(replacer); code != 0 && code != x.Status {
			x.Replaced = append(x.Replaced, rules.Head{Status: code, Header: x.Header})
		}
	}
}

var _ caddyhttp.RequestMatcherWithError = proxyWitness
