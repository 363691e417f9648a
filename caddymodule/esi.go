package caddymodule

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"strings"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/corral/corral/cache"
	"github.com/corral/corral/internal/esi"
	"github.com/corral/corral/internal/routes"
	"github.com/corral/corral/internal/rules"
)

type esiConfig struct {
	// Whether any response of those types is assembled, and not only what has Surrogate-Control: content="ESI/1.0".
	// Default: false.
	Always bool `json:"always,omitempty"`

	// Globs for the content types that are assembled. Default: HTML, XML, or no type.
	Types []string `json:"types,omitempty"`

	// What a failed fragment does where its tag does not say: "abort" or "continue". Default: "abort".
	OnError string `json:"on_error,omitempty"`
}

func (e *esiConfig) resolve(c *checker) (rules.ESI, rules.Globs) {
	if e == nil {
		return rules.ESIOff, nil
	}
	if e.OnError != "" && e.OnError != "abort" && e.OnError != "continue" {
		c.reject("on_error", e.OnError, "abort or continue")
	}
	for _, glob := range e.Types {
		if (rules.Globs{glob}).Validate() != nil || !strings.ContainsAny(glob, "/*") || strings.ContainsAny(glob, "; ,") {
			c.reject("types", glob, "a content type without parameters, or a glob, such as text/html or application/*json")
		}
	}
	if e.Always {
		return rules.ESIAlways, e.Types
	}
	return rules.ESIMarked, e.Types
}

func (h *handlerConfig) parseESI(d *caddyfile.Dispenser) error {
	args := d.RemainingArgs()
	if len(args) > 1 || len(args) == 1 && args[0] != "always" {
		return d.Errf("esi: bad value %q; accepted: esi [always]", strings.Join(args, " "))
	}
	h.ESI = &esiConfig{Always: len(args) == 1}
	return grammar{
		"types":    list("<glob>...", &h.ESI.Types),
		"on_error": one("abort|continue", &h.ESI.OnError),
	}.parseBlock(d, h.check)
}

// serveAssembled is Cache.Serve on a route with esi. It returns an error of Caddy's.
func serveAssembled(s *site, request *cache.Request) error {
	// What handle_errors or an outer intercept asks of an origin afterwards is not assembled.
	defer restoreFields(s.r.Header, rules.CapabilityField, "Connection", "Accept-Encoding")()
	if rules.Upgrades(s.r.Header) {
		delete(s.r.Header, rules.CapabilityField)
		return s.caddyError(s.handler.app.shared.cache.Serve(s.w, s.r, *request))
	}
	esi.Announce(s.r.Header)
	if s.r.Method == methodQuery {
		// Its body cannot be sent twice, and the whole response is always a right answer.
		rules.DropConditions(s.r.Header)
	}
	if rules.ReadsOnly(s.r.Method) && rules.HasConditions(s.r.Header) {
		// Only the response tells whether the conditions were about a template. Only a pass changes the request.
		header, again := s.w.Header().Clone(), func() *site { return s }
		s.beforePass = func() { again = checkpoint(s) }
		if withheld, err := serveOnce(s, request, true); !withheld {
			return s.caddyError(err)
		}
		clear(s.w.Header())
		maps.Copy(s.w.Header(), header)
		s.beforePass = nil
		s = again()
		request.Site = s
		rules.DropConditions(s.r.Header)
	}
	_, err := serveOnce(s, request, false)
	return s.caddyError(err)
}

// restoreFields returns a function that gives the fields the values that they have now.
func restoreFields(header http.Header, names ...string) (restore func()) {
	values := make([][]string, len(names))
	for i, name := range names {
		values[i] = header[name]
	}
	return func() {
		for i, name := range names {
			header[name] = values[i]
			if values[i] == nil {
				delete(header, name)
			}
		}
	}
}

func serveOnce(s *site, request *cache.Request, conditional bool) (withheld bool, err error) {
	w := &esi.Writer{
		ResponseWriter: s.w, Policy: &request.Route.Policy, Request: s.r, Conditional: conditional,
		ContinueOnError: s.handler.ESI.OnError == "continue",
		Document:        func() *esi.Document { return documentOf(s) },
	}
	defer w.Stop()
	err = s.handler.app.shared.cache.Serve(w, s.r, *request)
	if contentType := w.SkippedType(); contentType != "" {
		s.handler.warnOfSkippedType(contentType, s.r)
	}
	if broken := w.Finish(err); broken != nil {
		return false, errors.Join(cache.ErrBroken, broken)
	}
	return w.Withheld(), err
}

func (h *handler) warnOfSkippedType(contentType string, r *http.Request) {
	h.notices.skippedType.Do(func() {
		h.resolved.route.Log.Warn("a response is marked for ESI, but is sent as it is because of its type",
			zap.String("content_type", contentType), zap.String("url", r.Host+r.URL.Path),
			zap.String("cure", "if users cannot put text in such responses, list the type after types, in the esi block"))
	})
}

// checkpoint copies the request as it is now, and returns a function that goes over to the copy for a second pass. The
// request's own maps must not be written again: a dial that the first pass left behind may still read them.
func checkpoint(s *site) (again func() *site) {
	client := s.r.Context()
	second := s.copyRequest(client, s.r.Clone(client), s.w)
	// The access log is the client's.
	logged := context.WithValue(second.r.Context(), caddyhttp.ExtraLogFieldsCtxKey, client.Value(caddyhttp.ExtraLogFieldsCtxKey))
	*second.r = *second.r.WithContext(logged)

	// The handlers before the cache must read the placeholders of the response that is sent.
	const fields, status = routes.ProxyPrefix + "header.", routes.ProxyPrefix + "status_"
	repeated := false
	s.replacer.Map(func(key string) (any, bool) {
		if (strings.HasPrefix(key, fields) || strings.HasPrefix(key, status)) && repeated {
			return second.replacer.Get(key)
		}
		return nil, false
	})
	return func() *site {
		repeated = true
		s.replacer.DeleteByPrefix(fields)
		s.replacer.DeleteByPrefix(status)
		return newSite(s.handler, s.w, second.r, s.next)
	}
}
