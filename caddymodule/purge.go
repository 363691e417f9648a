package caddymodule

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/corral/corral/internal/access"
	"github.com/corral/corral/internal/poll"
	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/purgeproto"
	"github.com/corral/corral/internal/report"
	"github.com/corral/corral/internal/routes"
	"github.com/corral/corral/internal/rules"
)

// purgeHandler answers the PURGE, BAN and PURGEKEYS requests that applications send to Varnish.
// It passes other methods on, and needs no cache beside it.
type purgeHandler struct {
	// The client IP ranges that may purge. Takes private_ranges. Default: loopback, or with a token any.
	From []string `json:"from,omitempty"`

	// The bearer token that a purge must carry. Takes {env.*} and {file.*}. Default: none.
	Token string `json:"token,omitempty"`

	// The hosts that every purge applies to, or * for any. Default: the site that the request's Host names.
	Hosts []string `json:"hosts,omitempty"`

	// Whether a purge of one URL reaches its path with every query, or none. Default: only with the query given.
	AnyQuery bool `json:"any_query,omitempty"`

	app      *app
	access   access.Purge
	hosts    []string        // empty for *
	admitted routes.Admitted // set by the survey
	secret   string          // the token with its placeholders filled in, to keep it out of the latest purges
}

// CaddyModule implements caddy.Module.
func (*purgeHandler) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.cache_purge", New: func() caddy.Module { return new(purgeHandler) }}
}

func (p *purgeHandler) resolve() error {
	p.hosts = nil
	if !slices.Equal(p.Hosts, []string{"*"}) {
		for _, host := range p.Hosts {
			if _, err := rules.ParseLocator(host); err != nil || strings.ContainsAny(host, "*/?#@") {
				return fmt.Errorf("hosts: bad value %q; accepted: hosts such as example.com or example.com:8443, or * alone", host)
			}
			p.hosts = append(p.hosts, rules.NormalHost(host))
		}
	}
	return p.access.SetRanges(p.From)
}

// Provision implements caddy.Provisioner.
func (p *purgeHandler) Provision(ctx caddy.Context) (err error) {
	if err := cmp.Or(p.resolve(), p.access.SetToken(p.Token)); err != nil {
		return err
	}
	p.secret = strings.TrimSpace(caddy.NewReplacer().ReplaceKnown(p.Token, ""))
	p.app, err = loadApp(ctx)
	return err
}

// ServeHTTP implements caddyhttp.MiddlewareHandler. It writes its refusals itself, since handle_errors
// could send the purge on to the origin.
func (p *purgeHandler) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if !purgeproto.IsPurge(r.Method) {
		return next.ServeHTTP(w, r)
	}
	if err := p.checkSender(r); err != nil {
		p.note(r, nil, 0, err)
		http.Error(w, err.Error(), http.StatusForbidden)
		return nil
	}
	_ = p.app.ensureStarted() // Start reports it
	var result report.Purged
	selectors, err := p.parse(r)
	if err == nil {
		result = p.purge(selectors)
	}
	p.note(r, selectors, result.Purged, err)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return nil
	}
	_ = writeJSON(w, result) // many clients hang up without reading it
	return nil
}

// checkSender returns why a request may not purge, or nil.
func (p *purgeHandler) checkSender(r *http.Request) error {
	if r.RemoteAddr == poll.RemoteAddr {
		return errors.New("a poll may not purge")
	}
	if fragmentOf(r) != nil {
		return errors.New("an ESI fragment may not purge")
	}
	return p.access.Check(r)
}

// note names a request by its URL if it has no selectors.
func (p *purgeHandler) note(r *http.Request, selectors []*purge.Selector, purged int, refusal error) {
	var targets []string
	for _, selector := range selectors {
		targets = append(targets, selector.Describe())
	}
	target := r.Method + " " + cmp.Or(strings.Join(targets, "; "), r.Host+originalURI(r))
	clientIP, _ := caddyhttp.GetVar(r.Context(), caddyhttp.ClientIPVarKey).(string)
	sender := cmp.Or(clientIP, senderAt(r.RemoteAddr))
	p.app.notePurge(report.Purge{Via: "cache_purge", Sender: sender, Target: target, Purged: purged}, refusal, p.secret)
}

func (p *purgeHandler) parse(r *http.Request) ([]*purge.Selector, error) {
	request := purgeproto.Request{Method: r.Method, Host: r.Host, Target: r.URL.RequestURI(), Header: r.Header}
	request.HasBody = r.ContentLength > 0 || len(r.TransferEncoding) > 0
	// Responses are stored under the URL that they had before any rewrite.
	if original, ok := r.Context().Value(caddyhttp.OriginalRequestCtxKey).(http.Request); ok {
		request.Target = original.URL.RequestURI()
	}
	asked, err := purgeproto.Parse(request)
	if err != nil {
		return nil, err
	}
	hosts := p.hosts
	if len(p.Hosts) == 0 {
		if hosts, err = p.hostsOfRequest(r, asked.NamesSite); err != nil {
			return nil, err
		}
	}
	return asked.Selectors(hosts, p.AnyQuery)
}

func (p *purgeHandler) purge(selectors []*purge.Selector) (total report.Purged) {
	for _, selector := range selectors {
		result := p.app.shared.cache.Purge(selector.Widen(p.app.shapes))
		total.Purged += result.Purged
		if result.LocalOnly {
			total.LocalOnly, total.Warning = true, result.Warning
		}
	}
	return total
}

func parsePurge(h httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
	p := new(purgeHandler)
	return p, p.UnmarshalCaddyfile(h.Dispenser)
}

// UnmarshalCaddyfile reads the directive:
//
//	cache_purge [<matcher>] {
//		from <IP range>...
//		token <secret>
//		hosts <host>...|*
//		any_query
//	}
func (p *purgeHandler) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	if d.NextArg() {
		return d.Errf("cache_purge: bad value %q; accepted: a matcher, and a block with from, token, hosts or any_query", d.Val())
	}
	return grammar{
		"from":      list("<IP range>...", &p.From),
		"token":     one("<secret>", &p.Token),
		"hosts":     list("<host>...|*", &p.Hosts),
		"any_query": flag(&p.AnyQuery),
	}.parseBlock(d, p.resolve)
}

var (
	_ caddy.Provisioner           = (*purgeHandler)(nil)
	_ caddyhttp.MiddlewareHandler = (*purgeHandler)(nil)
	_ caddyfile.Unmarshaler       = (*purgeHandler)(nil)
)
