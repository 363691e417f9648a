package caddymodule

import (
	"errors"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"go.uber.org/zap"

	"github.com/corral/corral/cache"
	"github.com/corral/corral/internal/esi"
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

// serveAssembled is Cache.Serve on a route with esi.
func serveAssembled(s *site, request *cache.Request) error {
	if rules.Upgrades(s.r.Header) {
		delete(s.r.Header, rules.CapabilityField)
		return s.handler.app.shared.cache.Serve(s.w, s.r, *request)
	}
	announceESI(s.r.Header)
	if s.r.Method == methodQuery {
		// Its body cannot be sent twice, and the whole response is always a right answer.
		rules.DropConditions(s.r.Header)
	}
	if rules.ReadsOnly(s.r.Method) && rules.HasConditions(s.r.Header) {
		// Only the response tells whether the conditions were about a template.
		rewind := checkpoint(s)
		if withheld, err := serveOnce(s, request, true); !withheld {
			return err
		}
		rewind()
		rules.DropConditions(s.r.Header)
	}
	_, err := serveOnce(s, request, false)
	return err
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
	h.skippedType.Do(func() {
		h.resolved.route.Log.Warn("a response is marked for ESI, but is sent as it is because of its type",
			zap.String("content_type", contentType), zap.String("url", r.Host+r.URL.Path),
			zap.String("cure", "if users cannot put text in such responses, list the type in esi { types }"))
	})
}

// announceESI gives every request the same Surrogate-Capability, and only codings that a template can be read in.
func announceESI(header http.Header) {
	header[rules.CapabilityField] = []string{rules.SurrogateName + `="ESI/1.0"`}
	isCapability := func(name string) bool { return strings.EqualFold(name, rules.CapabilityField) }
	if named := slices.Collect(rules.Members(header["Connection"])); slices.ContainsFunc(named, isCapability) {
		header["Connection"] = slices.DeleteFunc(named, isCapability)
	}
	for member := range rules.Members(header["Accept-Encoding"]) {
		if name, _, _ := strings.Cut(member, ";"); name != "identity" && rules.CodingNamed(name)&esi.Codings == 0 {
			header["Accept-Encoding"] = []string{(rules.AcceptedCodings(header) & esi.Codings).String()}
			return
		}
	}
}

// checkpoint returns a function that undoes what the handlers after the cache do to a request and its response.
func checkpoint(s *site) (rewind func()) {
	groups, _ := s.r.Context().Value(routeGroupKey).(map[string]struct{})
	r, header, vars, used := s.r.Clone(s.r.Context()), s.w.Header().Clone(), maps.Clone(s.vars), maps.Clone(groups)
	return func() {
		s.r.Method, s.r.Host, s.r.RequestURI, *s.r.URL = r.Method, r.Host, r.RequestURI, *r.URL
		refill(s.r.Header, r.Header)
		refill(s.w.Header(), header)
		refill(s.vars, vars)
		refill(groups, used)
	}
}

func refill[M ~map[string]V, V any](m, from M) {
	clear(m)
	maps.Copy(m, from)
}
