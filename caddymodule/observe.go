package caddymodule

import (
	"cmp"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/corral/corral/cache"
	"github.com/corral/corral/internal/observe"
	"github.com/corral/corral/internal/routes"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/status"
)

func observes(h *handler) bool { return h.Observe }

// openObserver keeps the last config's observer, unless what it observes has changed. So a cure starts a new report.
func (a *app) openObserver() (err error) {
	if !slices.ContainsFunc(a.caches, observes) {
		return nil
	}
	limits := observe.Limits{Capacity: a.limits.MaxMemory, LargestBody: min(a.limits.MaxObjectSize, a.limits.MaxMemory)}
	if a.Disk != nil {
		limits = observe.Limits{Capacity: max(limits.Capacity, a.diskSize), LargestBody: max(limits.LargestBody, a.limits.MaxSpool)}
	}
	var configs []string
	for _, h := range a.caches {
		if h.Observe {
			configs = append(configs, h.resolved.route.ID+string(caddyconfig.JSON(&h.handlerConfig, nil)))
		}
	}
	slices.Sort(configs)
	key := "observer " + routes.Digest(fmt.Sprint(limits, configs))
	a.observer, err = openPooled(a, key, func() (*observe.Observer, error) { return observe.New(limits), nil })
	return err
}

// serveObserved passes the request on as it is, and shows the observer what comes back.
func serveObserved(s *site) error {
	w := &observedWriter{ResponseWriterWrapper: caddyhttp.ResponseWriterWrapper{ResponseWriter: s.w}, site: s}
	w.outer = s.handler.neighbours.ReadOuterHeaders(s.w)
	for _, name := range rules.LabelFields {
		if lines := s.w.Header()[name]; len(lines) > 0 {
			w.outerLines = append(w.outerLines, outerField{name, len(lines)})
		}
	}
	w.visit = s.handler.app.observer.Begin(observedRequest(s))
	whole := false
	defer func() { w.visit.End(whole) }()
	_, err := s.Pass(w)
	whole = err == nil && s.r.Context().Err() == nil
	return err
}

// observedRequest works on a copy of the header, which it changes as the cache would the request's own.
func observedRequest(client *site) *observe.Request {
	h, route := client.handler, &client.handler.resolved.route
	s := new(*client)
	s.r = new(*client.r)
	s.r.Header = client.r.Header.Clone()
	r, uri, address := s.r, originalURI(s.r), s.Address()
	host := cmp.Or(address.Host, r.Host)
	observed := &observe.Request{
		Route: &h.observed, Method: r.Method, Host: rules.NormalHost(host), URI: uri,
		Locators: slices.Compact([]string{rules.Locator(host, route.Query.URI(uri)), rules.Locator(host, uri)}),
	}
	var settled cache.Request
	if h.describe(s, &settled) != nil || settled.Bypass || !cacheable(r, route, s.w.Header()) {
		return observed
	}
	observed.Cookies, observed.RefreshWindow = r.Header["Cookie"], settled.RefreshWindow
	facts := &observed.Facts
	facts.Header = r.Header
	s.Identify(facts)
	if filter := &route.Policy.Cookies; !filter.IsZero() {
		r.Header["Cookie"] = filter.Apply(observed.Cookies, h.keyedCookies)
	}
	scheme := "http"
	if r.TLS != nil {
		scheme = "https"
	}
	facts.URL, facts.Edits, facts.Paths = scheme+"://"+host+uri, s.Edits(nil), route.Policy.MatchPaths(r)
	facts.Personal = route.Policy.Personal(facts.Header, facts.Identity) || route.Policy.Personal(facts.Hidden, "")
	observed.Key = strings.Join([]string{
		route.ID, scheme, strings.ToLower(r.Host), route.Query.URI(uri), route.Query.URI(r.URL.RequestURI()), h.keyExtra(s),
		address.Host, address.ForwardedHost, address.ForwardedProto, address.Choices,
	}, "\x00")
	return observed
}

// cacheable leaves out cached queries, whose bodies would have to be read.
func cacheable(r *http.Request, route *cache.Route, outer http.Header) bool {
	header := r.Header
	return rules.ReadsOnly(r.Method) && r.ContentLength <= 0 && !rules.Upgrades(header) && !rules.ForeignRange(header) &&
		len(header["If-Match"])+len(header["If-Unmodified-Since"]) == 0 && rules.OuterProhibition(outer["Cache-Control"]) == status.None &&
		(!route.HonorClient || !rules.ParseDirectives(header["Cache-Control"]).NoStore)
}

// outerField is a field that had lines before the origin added its own.
type outerField struct {
	name  string
	lines int
}

// observedWriter passes everything on at once.
type observedWriter struct {
	caddyhttp.ResponseWriterWrapper
	site       *site
	outer      routes.OuterHeaders
	outerLines []outerField
	visit      *observe.Visit
	answered   bool
}

func (w *observedWriter) answer(code int) {
	if w.answered || code < http.StatusOK && code != http.StatusSwitchingProtocols {
		return
	}
	w.answered = true
	header := w.Header()
	if len(w.outerLines) > 0 {
		header = header.Clone()
		for _, field := range w.outerLines {
			header[field.name] = header[field.name][min(field.lines, len(header[field.name])):]
		}
	}
	w.visit.Answered(code, header, func(x *rules.Exchange) {
		s := w.site
		s.handler.neighbours.AddReplaced(x, s.inside.replaced, s.replacer)
		w.outer.Apply(x, s.replacer)
	})
}

func (w *observedWriter) WriteHeader(code int) {
	w.answer(code)
	w.ResponseWriter.WriteHeader(code)
}

func (w *observedWriter) Write(p []byte) (int, error) {
	w.answer(http.StatusOK)
	n, err := w.ResponseWriter.Write(p)
	w.visit.Write(p[:n])
	return n, err
}

// ReadFrom keeps sendfile within reach, where nothing has to see the bytes.
func (w *observedWriter) ReadFrom(r io.Reader) (int64, error) {
	w.answer(http.StatusOK)
	if w.visit.WantsBody() {
		return io.Copy(struct{ io.Writer }{w}, r)
	}
	n, err := w.ResponseWriterWrapper.ReadFrom(r)
	w.visit.Count(n)
	return n, err
}
