package caddymodule

import (
	"encoding/json"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/intercept"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy/fastcgi"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/templates"

	"github.com/corral/corral/internal/rules"
)

// addressFields say which site is meant, whether or not the origin names them in Vary.
var addressFields = []string{"Host", "X-Forwarded-Host", "X-Forwarded-Proto"}

// neighbours is what the survey has found of the handlers around one cache.
type neighbours struct {
	places int
	read   []string // every placeholder that any of them reads

	// Before it.
	sources            map[string][]string // the placeholders that each of vars and map is made from
	rewritesBy         []string            // the placeholders that rewrite puts in the URI
	hasPlugins         bool                // one is unknown
	changesRequest     bool                // one may change the Host or a credential
	copiedFields       []string            // from the response to forward_auth
	intercepts         []*caddyhttp.ResponseMatcher
	templates          []*templates.Templates
	encodes            bool
	defersCacheHeaders bool
	readsProxy         bool                          // one reads the placeholders of reverse_proxy
	personalHeaders    map[*headers.HeaderOps]string // header directives whose Cache-Control or Vary goes by the client

	// After it.
	keyPlaceholders   []string // placeholders that the key must hold
	proxyInputs       []string // placeholders of reverse_proxy that they read
	edits             map[string]*fieldEdit
	trusted           [][]netip.Prefix // by each reverse_proxy that has a list of its own
	proxies           bool
	replacesStatus    bool
	choosesOutsideKey bool // by something that the key cannot hold
}

// fieldEdit is what later handlers do to one request header.
type fieldEdit struct {
	inputs, personal  []string // placeholders
	replaces, unknown bool
}

// analyze adds one of the cache's places. A cache in a named route has several.
func (n *neighbours) analyze(at step, earlier, later []neighbour) {
	defined := collectDefinitions(slices.Concat(earlier, later))
	for _, one := range earlier {
		n.analyzeEarlier(one, defined)
	}
	for _, one := range slices.Concat(earlier, later) {
		n.read = slices.Concat(n.read, placeholdersIn(one.handler), one.matchedPlaceholders(0), one.matchedFields())
	}
	for i, one := range later {
		for _, name := range append(placeholdersIn(one.handler), one.matchedPlaceholders(one.shared)...) {
			if isProxyPlaceholder(name) {
				n.proxyInputs = append(n.proxyInputs, name)
			}
		}
		first := !slices.ContainsFunc(later[:i], func(other neighbour) bool { return isOrigin(other.handler) })
		n.analyzeLater(one, laterContext{
			defined: defined, onResponse: one.responses > at.responses,
			certain: first && one.conditions(one.shared) == "",
		})
	}
	if n.places++; n.places > 1 {
		for _, edit := range n.edits {
			edit.replaces = false
		}
	}
	slices.Sort(n.keyPlaceholders)
	n.keyPlaceholders = slices.Compact(n.keyPlaceholders)
}

func (n *neighbours) analyzeEarlier(one neighbour, defined definitions) {
	n.hasPlugins = n.hasPlugins || !isStandard(one.handler)
	n.changesRequest = n.changesRequest || n.hasPlugins
	n.encodes = n.encodes || caddy.GetModuleName(one.handler) == "encode"
	for _, name := range definedBy(one.handler) {
		if n.sources == nil {
			n.sources = map[string][]string{}
		}
		n.sources[name] = slices.Concat(n.sources[name], placeholdersIn(one.handler), one.matchedPlaceholders(one.shared))
	}
	switch h := one.handler.(type) {
	case *rewrite.Rewrite:
		n.rewritesBy = append(n.rewritesBy, placeholdersIn(h)...)
	case *intercept.Intercept:
		for _, response := range h.HandleResponse {
			n.intercepts = append(n.intercepts, response.Match)
		}
	case *templates.Templates:
		n.templates = append(n.templates, h)
	case *headers.Handler:
		for _, field := range fieldsOf(h.Request) {
			n.changesRequest = n.changesRequest || isPattern(field) || field == "Host" || field == "Cookie" || rules.IsCredential(field)
			if one.responses > 0 && !slices.Contains(n.copiedFields, field) {
				n.copiedFields = append(n.copiedFields, field)
			}
		}
		if h.Response != nil {
			n.analyzeOuterHeader(one, h.Response, defined)
		}
	}
}

func (n *neighbours) analyzeOuterHeader(one neighbour, response *headers.RespHeaderOps, defined definitions) {
	deferred := response.Deferred || response.Require != nil
	n.readsProxy = n.readsProxy || deferred && slices.ContainsFunc(placeholdersIn(response), isProxyPlaceholder)
	if !touchesCacheHeaders(response.HeaderOps) {
		return
	}
	n.defersCacheHeaders = n.defersCacheHeaders || deferred
	var inputs []string
	for _, field := range fieldsOf(response.HeaderOps) {
		if isCacheHeader(field) {
			inputs = append(inputs, defined.personal(inputsOf(response.HeaderOps, field))...)
		}
	}
	if deferred {
		n.keyPlaceholders = append(n.keyPlaceholders, slices.DeleteFunc(slices.Clone(inputs), isProxyPlaceholder)...)
	}
	if len(inputs) > 0 && !deferred || defined.conditional(one) {
		if n.personalHeaders == nil {
			n.personalHeaders = map[*headers.HeaderOps]string{}
		}
		config, _ := json.Marshal(response)
		n.personalHeaders[response.HeaderOps] = digest(string(config))
	}
}

func isProxyPlaceholder(name string) bool { return strings.HasPrefix(name, proxyPrefix) }

type laterContext struct {
	defined    definitions
	onResponse bool // the handler runs once an origin has answered
	certain    bool // every request that passes the cache meets it
}

func (n *neighbours) analyzeLater(one neighbour, c laterContext) {
	if slices.Contains(transparentHandlers, caddy.GetModuleName(one.handler)) {
		return
	}
	var inputs []string
	decides := true
	switch h := one.handler.(type) {
	case *reverseproxy.Handler:
		inputs = n.analyzeProxy(h, c)
	case *intercept.Intercept:
		n.replacesStatus = n.replacesStatus || replacesStatus(h.HandleResponse)
	case *headers.Handler:
		inputs, decides = n.analyzeEdits(h.Request, c, true, c.defined.conditional(one))
		if h.Response != nil {
			inputs, decides = append(inputs, responseInputs(h.Response.HeaderOps)...), true
		}
	default:
		inputs = handlerInputs(h)
	}
	switch {
	case !decides:
	case one.matchesClients(one.shared):
		n.choosesOutsideKey = n.choosesOutsideKey || !isAuthentication(one.handler)
	default:
		inputs = append(inputs, one.matchedPlaceholders(one.shared)...)
	}
	if c.onResponse {
		inputs = slices.DeleteFunc(inputs, isProxyPlaceholder)
	}
	n.keyPlaceholders = append(n.keyPlaceholders, c.defined.personal(inputs)...)
}

// handlerInputs leaves out FrankenPHP's env, as analyzeProxy does that of FastCGI.
func handlerInputs(h caddyhttp.MiddlewareHandler) []string {
	if caddy.GetModuleName(h) == frankenPHP {
		var fields map[string]json.RawMessage
		if config, err := json.Marshal(h); err == nil && json.Unmarshal(config, &fields) == nil {
			return placeholdersIn(fields["root"])
		}
	}
	return placeholdersIn(h)
}

func (n *neighbours) analyzeProxy(proxy *reverseproxy.Handler, c laterContext) (inputs []string) {
	n.proxies = true
	n.replacesStatus = n.replacesStatus || replacesStatus(proxy.HandleResponse)
	inputs = slices.Concat(placeholdersIn(proxy.Upstreams), placeholdersIn(proxy.DynamicUpstreams), placeholdersIn(proxy.Rewrite))
	// The variables of FastCGI are like header_up, and no Vary can name them.
	if php, is := proxy.Transport.(*fastcgi.Transport); is {
		inputs = append(inputs, placeholdersIn(php.Root)...)
	} else {
		inputs = append(inputs, placeholdersIn(proxy.Transport)...)
	}
	if proxy.Headers != nil {
		edited, _ := n.analyzeEdits(proxy.Headers.Request, c, false, false)
		if inputs = append(inputs, edited...); proxy.Headers.Response != nil {
			inputs = append(inputs, slices.DeleteFunc(responseInputs(proxy.Headers.Response.HeaderOps), isProxyPlaceholder)...)
		}
	}
	if len(proxy.Upstreams) > 1 || proxy.DynamicUpstreams != nil {
		policy := caddy.GetModuleName(proxy.LoadBalancing.SelectionPolicy)
		n.choosesOutsideKey = n.choosesOutsideKey || slices.Contains([]string{"header", "cookie", "ip_hash", "client_ip_hash"}, policy)
	}
	var trusted []netip.Prefix
	for _, text := range proxy.TrustedProxies {
		if prefix, err := caddyhttp.CIDRExpressionToPrefix(text); err == nil {
			trusted = append(trusted, prefix)
		}
	}
	if trusted != nil {
		n.trusted = append(n.trusted, trusted)
	}
	return inputs
}

// analyzeEdits records what request_header or header_up does. It returns the inputs of the fields that
// matter without a Vary, and whether there are any such fields.
func (n *neighbours) analyzeEdits(ops *headers.HeaderOps, c laterContext, seenByHandlers, conditional bool) (inputs []string, decides bool) {
	for _, field := range fieldsOf(ops) {
		own, read := inputsOf(ops, field), readsField(n.read, field)
		if strings.Contains(field, "{") {
			own = placeholdersIn(ops)
		}
		if isPattern(field) || slices.Contains(addressFields, field) || seenByHandlers && read {
			inputs, decides = append(inputs, own...), true
			continue
		}
		unknown := conditional || slices.ContainsFunc(own, func(name string) bool { return changesEachTime(name) || c.onResponse && isProxyPlaceholder(name) })
		own = slices.DeleteFunc(own, func(name string) bool {
			return changesEachTime(name) || strings.HasPrefix(name, proxyPrefix+"upstream.")
		})
		// A Vary from a handler may mean the client's own value, and encode goes by that too.
		replaces := c.certain && !read && field != "Cookie" && field != "Accept-Encoding" && replacesField(ops, field)
		if len(own) == 0 && !unknown && !replaces {
			continue
		}
		if n.edits == nil {
			n.edits = map[string]*fieldEdit{}
		}
		edit := n.edits[field]
		if edit == nil {
			edit = new(fieldEdit)
			n.edits[field] = edit
		}
		edit.inputs, edit.personal = append(edit.inputs, own...), append(edit.personal, c.defined.personal(own)...)
		edit.replaces, edit.unknown = edit.replaces || replaces, edit.unknown || unknown
	}
	return inputs, decides
}

// withSources returns all that chooses a copy: the key's placeholders, those in the rewritten URI or in a field
// that Vary may name, and those that they are made from.
func (n *neighbours) withSources(inKey []string) []string {
	names := slices.Concat(inKey, n.rewritesBy)
	for _, edit := range n.edits {
		names = append(names, edit.inputs...)
	}
	for i := 0; i < len(names); i++ {
		for _, source := range n.sources[names[i]] {
			if !slices.Contains(names, source) {
				names = append(names, source)
			}
		}
	}
	return names
}

// usesConnectionFields reports whether a request's Connection names a field that a handler reads or sets. That
// handler and the origin would then see different requests.
func (n *neighbours) usesConnectionFields(header http.Header) bool {
	for named := range rules.Members(header["Connection"]) {
		if !namesFields(named) || strings.EqualFold(named, "upgrade") {
			continue
		}
		if field := http.CanonicalHeaderKey(named); n.edits[field] != nil || readsField(n.read, field) {
			return true
		}
	}
	return false
}

func replacesStatus(responses []caddyhttp.ResponseHandler) bool {
	return slices.ContainsFunc(responses, func(response caddyhttp.ResponseHandler) bool { return response.StatusCode != "" })
}
