package routes

import (
	"encoding/json"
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

// Neighbours is what the survey has found of the handlers around one cache.
type Neighbours struct {
	places int
	read   []string // every placeholder that any of the handlers reads

	// The handlers before the cache.
	HasPlugins         bool                          // one of them is unknown
	Encodes            bool                          // one of them is encode
	ReadsProxy         bool                          // a deferred header directive reads the placeholders of reverse_proxy
	CopiedFields       []string                      // the request headers that come from the response to forward_auth
	PersonalHeaders    map[*headers.HeaderOps]string // a digest of each header directive whose Cache-Control or Vary goes by the client
	AddedParameters    []string                      // the query parameters that rewrite names
	PlacedBy           []string                      // the placeholders of the client's that choose the rewritten URI or the root
	SetCookies         []string                      // the cookies that request_header puts in place of the client's
	sources            map[string][]string           // the placeholders that each output of vars and map is made from
	rewritesBy         []string                      // the placeholders that rewrite puts in the URI
	changesHost        bool                          // a header directive among them may
	changesRequest     bool                          // one of them may change the Host or a credential
	defersCacheHeaders bool                          // a deferred header directive touches Cache-Control or Vary
	intercepts         []*caddyhttp.ResponseMatcher
	templates          []*templates.Templates

	// The handlers after the cache.
	KeyPlaceholders   []string              // the placeholders that the key must hold, sorted
	ProxyInputs       []string              // the placeholders of reverse_proxy that the handlers read
	Edits             map[string]*FieldEdit // by the name of the request header
	Trusted           [][]netip.Prefix      // the trusted_proxies of each reverse_proxy that has a list of its own
	Proxies           bool                  // one of them is reverse_proxy
	DecodesGzip       bool                  // one of those decodes gzip for a client that names no coding
	replacesStatus    bool                  // one of them has replace_status
	choosesOutsideKey bool                  // the origin is chosen by something that the key cannot hold
}

// FieldEdit is what the handlers after a cache do to one request header.
type FieldEdit struct {
	Inputs   []string // the placeholders that its value is made from
	Personal []string // the inputs that can tell clients apart
	Replaces bool     // the client's own value never reaches the origin
	Unknown  bool     // the value that reaches the origin cannot be worked out beforehand
}

// analyze adds one of the cache's places. A cache in a named route has several.
func (n *Neighbours) analyze(at step, earlier, later []neighbour) {
	defined := collectDefinitions(slices.Concat(earlier, later))
	for _, one := range earlier {
		n.analyzeEarlier(one, defined)
	}
	for _, one := range slices.Concat(earlier, later) {
		n.read = slices.Concat(n.read, PlaceholdersIn(one.handler), one.matchedPlaceholders(0), one.matchedFields())
	}
	for i, one := range later {
		for _, name := range append(PlaceholdersIn(one.handler), one.matchedPlaceholders(one.shared)...) {
			if IsProxyPlaceholder(name) {
				n.ProxyInputs = append(n.ProxyInputs, name)
			}
		}
		first := !slices.ContainsFunc(later[:i], func(other neighbour) bool { return isOrigin(other.handler) })
		n.analyzeLater(one, laterContext{
			defined:    defined,
			onResponse: one.responses > at.responses,
			certain:    first && one.conditions(one.shared) == "",
			codingNamed: slices.ContainsFunc(later[:i], func(other neighbour) bool {
				h, isHeaders := other.handler.(*headers.Handler)
				return isHeaders && setsCoding(h.Request) && other.conditions(other.shared) == ""
			}),
		})
	}
	n.places++
	if n.places > 1 {
		for _, edit := range n.Edits {
			edit.Replaces = false
		}
	}
	slices.Sort(n.KeyPlaceholders)
	n.KeyPlaceholders = slices.Compact(n.KeyPlaceholders)
}

func (n *Neighbours) analyzeEarlier(one neighbour, defined definitions) {
	n.HasPlugins = n.HasPlugins || !isStandard(one.handler)
	n.changesRequest = n.changesRequest || n.HasPlugins
	n.Encodes = n.Encodes || caddy.GetModuleName(one.handler) == "encode"
	for _, name := range definedBy(one.handler) {
		if n.sources == nil {
			n.sources = map[string][]string{}
		}
		n.sources[name] = slices.Concat(n.sources[name], PlaceholdersIn(one.handler), one.matchedPlaceholders(one.shared))
	}
	switch h := one.handler.(type) {
	case *caddyhttp.VarsMiddleware:
		if root, sets := (*h)["root"]; sets {
			n.notePlacement(one, PlaceholdersIn(root), defined)
		}
	case *rewrite.Rewrite:
		n.notePlacement(one, PlaceholdersIn(h), defined)
		n.rewritesBy = append(n.rewritesBy, PlaceholdersIn(h)...)
		n.AddedParameters = append(n.AddedParameters, parametersAddedBy(h)...)
	case *intercept.Intercept:
		for _, response := range h.HandleResponse {
			n.intercepts = append(n.intercepts, response.Match)
		}
	case *templates.Templates:
		n.templates = append(n.templates, h)
	case *headers.Handler:
		n.SetCookies = append(n.SetCookies, cookiesSetBy(h.Request)...)
		for _, field := range fieldsOf(h.Request) {
			n.changesHost = n.changesHost || field == "Host" || strings.Contains(field, "{")
			n.changesRequest = n.changesRequest || isPattern(field) || field == "Host" || field == "Cookie" || rules.IsCredential(field)
			if one.responses > 0 && !slices.Contains(n.CopiedFields, field) {
				n.CopiedFields = append(n.CopiedFields, field)
			}
		}
		if h.Response != nil {
			n.analyzeOuterHeader(one, h.Response, defined)
		}
	}
}

func parametersAddedBy(h *rewrite.Rewrite) (names []string) {
	_, query, _ := strings.Cut(h.URI, "?")
	for pair := range strings.SplitSeq(query, "&") {
		if name, _, _ := strings.Cut(pair, "="); name != "" {
			names = append(names, name)
		}
	}
	if ops := h.Query; ops != nil {
		for _, op := range slices.Concat(ops.Set, ops.Add) {
			names = append(names, op.Key)
		}
		for _, op := range ops.Rename {
			names = append(names, op.Val)
		}
	}
	return names
}

func (n *Neighbours) notePlacement(one neighbour, inputs []string, defined definitions) {
	n.PlacedBy = append(n.PlacedBy, defined.personal(inputs)...)
	if defined.conditional(one) {
		n.PlacedBy = append(n.PlacedBy, rules.Unnameable)
	}
}

func (n *Neighbours) analyzeOuterHeader(one neighbour, response *headers.RespHeaderOps, defined definitions) {
	deferred := response.Deferred || response.Require != nil
	n.ReadsProxy = n.ReadsProxy || deferred && slices.ContainsFunc(PlaceholdersIn(response), IsProxyPlaceholder)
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
		n.KeyPlaceholders = append(n.KeyPlaceholders, slices.DeleteFunc(slices.Clone(inputs), IsProxyPlaceholder)...)
	}
	if len(inputs) > 0 && !deferred || defined.conditional(one) {
		if n.PersonalHeaders == nil {
			n.PersonalHeaders = map[*headers.HeaderOps]string{}
		}
		config, _ := json.Marshal(response)
		n.PersonalHeaders[response.HeaderOps] = Digest(string(config))
	}
}

// laterContext is what the place of a handler after the cache says about it.
type laterContext struct {
	defined     definitions
	onResponse  bool // the handler runs once an origin has answered
	certain     bool // every request that passes the cache meets it
	codingNamed bool // every request that meets it has had Accept-Encoding set since the cache
}

func (n *Neighbours) analyzeLater(one neighbour, c laterContext) {
	if slices.Contains(transparentHandlers, caddy.GetModuleName(one.handler)) {
		return
	}
	var inputs []string
	decides := true // whether the response depends on the handler having run
	switch h := one.handler.(type) {
	case *reverseproxy.Handler:
		inputs = n.analyzeProxy(h, c)
	case *intercept.Intercept:
		n.replacesStatus = n.replacesStatus || replacesStatus(h.HandleResponse)
	case *headers.Handler:
		inputs, decides = n.analyzeEdits(h.Request, c, true, c.defined.conditional(one))
		if h.Response != nil {
			inputs = append(inputs, responseInputs(h.Response.HeaderOps)...)
			decides = true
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
		inputs = slices.DeleteFunc(inputs, IsProxyPlaceholder)
	}
	n.KeyPlaceholders = append(n.KeyPlaceholders, c.defined.personal(inputs)...)
}

// handlerInputs leaves out FrankenPHP's env, as analyzeProxy does that of FastCGI.
func handlerInputs(h caddyhttp.MiddlewareHandler) []string {
	if caddy.GetModuleName(h) == frankenPHP {
		var fields map[string]json.RawMessage
		if config, err := json.Marshal(h); err == nil && json.Unmarshal(config, &fields) == nil {
			return PlaceholdersIn(fields["root"])
		}
	}
	return PlaceholdersIn(h)
}

func (n *Neighbours) analyzeProxy(proxy *reverseproxy.Handler, c laterContext) (inputs []string) {
	n.Proxies = true
	named := c.codingNamed || proxy.Headers != nil && setsCoding(proxy.Headers.Request)
	if transport, isHTTP := proxy.Transport.(*reverseproxy.HTTPTransport); isHTTP && !named && (transport.Compression == nil || *transport.Compression) {
		n.DecodesGzip = true
	}
	n.replacesStatus = n.replacesStatus || replacesStatus(proxy.HandleResponse)
	inputs = slices.Concat(PlaceholdersIn(proxy.Upstreams), PlaceholdersIn(proxy.DynamicUpstreams), PlaceholdersIn(proxy.Rewrite))
	// The variables of FastCGI are like header_up, and no Vary can name them.
	if php, is := proxy.Transport.(*fastcgi.Transport); is {
		inputs = append(inputs, PlaceholdersIn(php.Root)...)
	} else {
		inputs = append(inputs, PlaceholdersIn(proxy.Transport)...)
	}
	if proxy.Headers != nil {
		edited, _ := n.analyzeEdits(proxy.Headers.Request, c, false, false)
		inputs = append(inputs, edited...)
		if proxy.Headers.Response != nil {
			inputs = append(inputs, slices.DeleteFunc(responseInputs(proxy.Headers.Response.HeaderOps), IsProxyPlaceholder)...)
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
		n.Trusted = append(n.Trusted, trusted)
	}
	return inputs
}

// analyzeEdits records what request_header or header_up does. It returns the inputs of the fields that
// matter without a Vary, and whether there are any such fields.
func (n *Neighbours) analyzeEdits(ops *headers.HeaderOps, c laterContext, seenByHandlers, conditional bool) (inputs []string, decides bool) {
	for _, field := range fieldsOf(ops) {
		own := inputsOf(ops, field)
		read := readsField(n.read, field)
		if strings.Contains(field, "{") {
			own = PlaceholdersIn(ops)
		}
		if isPattern(field) || slices.Contains(addressFields, field) || seenByHandlers && read {
			inputs = append(inputs, own...)
			decides = true
			continue
		}
		unknown := conditional || slices.ContainsFunc(own, func(name string) bool {
			return changesEachTime(name) || c.onResponse && IsProxyPlaceholder(name)
		})
		own = slices.DeleteFunc(own, func(name string) bool {
			return changesEachTime(name) || strings.HasPrefix(name, ProxyPrefix+"upstream.")
		})
		// A Vary from a handler may mean the client's own value, and encode goes by that too.
		replaces := c.certain && !read && field != "Cookie" && field != "Accept-Encoding" && replacesField(ops, field)
		if len(own) == 0 && !unknown && !replaces {
			continue
		}
		edit := n.editOf(field)
		edit.Inputs = append(edit.Inputs, own...)
		edit.Personal = append(edit.Personal, c.defined.personal(own)...)
		edit.Replaces = edit.Replaces || replaces
		edit.Unknown = edit.Unknown || unknown
	}
	return inputs, decides
}

// editOf returns the record of a request header, which it adds if there is none.
func (n *Neighbours) editOf(field string) *FieldEdit {
	if n.Edits == nil {
		n.Edits = map[string]*FieldEdit{}
	}
	if n.Edits[field] == nil {
		n.Edits[field] = new(FieldEdit)
	}
	return n.Edits[field]
}

// withSources returns all that chooses a copy: the key's placeholders, those in the rewritten URI or in a field
// that Vary may name, and those that they are made from.
func (n *Neighbours) withSources(inKey []string) []string {
	names := slices.Concat(inKey, n.rewritesBy)
	for _, edit := range n.Edits {
		names = append(names, edit.Inputs...)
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

func replacesStatus(responses []caddyhttp.ResponseHandler) bool {
	return slices.ContainsFunc(responses, func(response caddyhttp.ResponseHandler) bool { return response.StatusCode != "" })
}
