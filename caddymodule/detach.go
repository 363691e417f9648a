package caddymodule

import (
	"context"
	"io"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/corral/corral/cache"
	"github.com/corral/corral/internal/reach"
	"github.com/corral/corral/internal/routes"
	"github.com/corral/corral/internal/rules"
)

const uuidVar = "uuid"

// detached is a request that may outlive its client.
type detached struct {
	leader   *site
	w        http.ResponseWriter
	r        *http.Request
	vars     map[string]any
	inside   inside
	outer    routes.OuterHeaders
	replacer *caddy.Replacer
	own      caddy.Replacer // the placeholders that the fetch itself has set
	view     caddy.Replacer // the fetch's placeholders, safe to read while it runs
	uuid     any            // as made by the fetch
}

// Detach implements cache.Site.
func (s *site) Detach(ctx context.Context, header http.Header, w http.ResponseWriter) cache.Fetch {
	return s.detach(ctx, http.MethodGet, header, w)
}

// DetachHead is Detach for a HEAD.
func (s *site) DetachHead(ctx context.Context, header http.Header, w http.ResponseWriter) cache.Fetch {
	return s.detach(ctx, http.MethodHead, header, w)
}

func (s *site) detach(ctx context.Context, method string, header http.Header, w http.ResponseWriter) *detached {
	template := *s.r
	template.Method, template.Header = method, header
	template.Body, template.GetBody, template.ContentLength, template.TransferEncoding = http.NoBody, nil, 0, nil
	if query, isQuery := s.r.Body.(interface{ Reopen() *io.SectionReader }); isQuery {
		body := query.Reopen()
		template.Method = s.r.Method
		if body.Size() > 0 {
			template.Body, template.ContentLength = io.NopCloser(body), body.Size()
		}
		header.Set("Content-Length", strconv.FormatInt(body.Size(), 10))
	}
	template.Trailer, template.Form, template.PostForm = nil, nil, nil
	d := s.copyRequest(caddyhttp.ContextWithIdleTimeouts(ctx, nil, nil), &template, w)
	d.outer = s.handler.neighbours.ReadOuterHeaders(s.w)
	d.inside.active = true
	return d
}

// copyRequest gives the template copies of the request's vars, groups and placeholders. Caddy's per-request maps have
// no locks, and a write to one beside any other use kills the process.
func (s *site) copyRequest(ctx context.Context, template *http.Request, w http.ResponseWriter) *detached {
	client := s.r.Context()
	// PrepareRequest records these three as the original request's.
	if original, ok := client.Value(caddyhttp.OriginalRequestCtxKey).(http.Request); ok && original.URL != nil {
		template.URL, template.RequestURI, template.RemoteAddr = original.URL, original.RequestURI, original.RemoteAddr
	}
	replacer := caddy.NewReplacer()
	r := caddyhttp.PrepareRequest(template.WithContext(ctx), replacer, w, s.server())
	r.URL, r.RequestURI, r.RemoteAddr = new(*s.r.URL), s.r.RequestURI, s.r.RemoteAddr
	d := &detached{leader: s, w: w, r: r, vars: reach.Vars(r.Context()), replacer: replacer, own: *replacer}

	if s.vars[uuidVar] != nil {
		// The id is made on first use; after that both requests only read it.
		s.replacer.Get("http.request.uuid")
	}
	maps.Copy(d.vars, s.vars)
	d.vars[insideVar] = &d.inside
	maps.Copy(reach.UsedGroups(r.Context()), reach.UsedGroups(client))

	s.copyMapOutputs(r, replacer)
	earlier, fromAuth := s.replacer.WithoutFile(), s.authPlaceholders()
	replacer.Map(func(key string) (any, bool) {
		// The client's map outputs would read the client's request.
		// Once the origin has answered, forward_auth's response is forgotten, as it is without the cache.
		if s.handler.isMapOutput(key) || routes.IsProxyPlaceholder(key) && reach.Status(&d.own, routes.ProxyPrefix) != 0 {
			return nil, false
		}
		// The fetch has a request of its own, and the client's gets back what was stripped from it.
		if strings.HasPrefix(key, routes.CookiePrefix) || strings.HasPrefix(key, "http.request.orig_") {
			return nil, false
		}
		if value, kept := fromAuth[key]; kept {
			return value, true
		}
		return earlier.Get(key)
	})
	d.view = *replacer
	return d
}

func (h *handler) isMapOutput(placeholder string) bool {
	for _, m := range h.maps {
		if slices.Contains(m.Destinations, placeholder) {
			return true
		}
	}
	return false
}

// copyMapOutputs gives the fetch the outputs of the map directives that the client has passed.
func (s *site) copyMapOutputs(r *http.Request, replacer *caddy.Replacer) {
	for _, m := range s.handler.maps {
		for _, output := range m.Destinations {
			value, passed := s.replacer.Get(output)
			if !passed {
				continue
			}
			if strings.Contains(m.Source, "{http.reverse_proxy.") || strings.Contains(m.Source, "{http.response.") {
				// Its input does not exist yet.
				_ = m.ServeHTTP(nil, r, caddyhttp.HandlerFunc(func(http.ResponseWriter, *http.Request) error { return nil }))
				break
			}
			replacer.Set(output, value)
		}
	}
}

// Run implements cache.Fetch.
func (d *detached) Run() (int, error) { return withStatus(d.leader.next.ServeHTTP(d.w, d.r)) }

// Label describes the fetch's response.
func (d *detached) Label(x *rules.Exchange) {
	d.leader.handler.neighbours.AddReplaced(x, d.inside.replaced, d.replacer)
	d.outer.Apply(x, d.replacer)
}

// Answered implements cache.Fetch.
func (d *detached) Answered() { d.uuid = d.vars[uuidVar] }

// Adopt implements cache.Fetch.
func (d *detached) Adopt() {
	s := d.leader
	s.reachedOrigin = true
	if _, proxied := d.own.Get(routes.ProxyPrefix + "upstream.hostport"); proxied {
		s.forgetAuthPlaceholders()
	}
	s.replacer.Map(func(key string) (any, bool) {
		if routes.IsProxyPlaceholder(key) {
			return d.view.Get(key)
		}
		return nil, false
	})
	if d.uuid != nil && s.vars[uuidVar] == nil {
		s.vars[uuidVar] = d.uuid
		// Reading it adds it to the access log.
		s.replacer.Get("http.request.uuid")
	}
}
