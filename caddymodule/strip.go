package caddymodule

import (
	"context"
	"net/http"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/corral/corral/cache"
	"github.com/corral/corral/internal/rules"
)

const (
	cookiePrefix        = "http.request.cookie."
	originalPlaceholder = "http.request.orig_uri"
)

// keyedCookies finds the cookies among the placeholders of a key.
func keyedCookies(placeholders []string) (keyed rules.KeyedCookies) {
	for _, placeholder := range placeholders {
		if name, isCookie := strings.CutPrefix(placeholder, cookiePrefix); isCookie {
			keyed.Names = append(keyed.Names, name)
		}
		keyed.All = keyed.All || strings.EqualFold(placeholder, headerPrefix+"Cookie")
	}
	return keyed
}

// Strip is called by the cache, once it knows that the request may share a response. It edits in place, so that
// placeholders agree.
func (s *site) Strip(settled *cache.Request) *http.Request {
	if s.restore == nil {
		restoreCookies, restoreQuery := stripCookies(s), stripQuery(s)
		s.restore = func() {
			restoreCookies()
			restoreQuery()
		}
	}
	settled.OriginalURI, settled.KeyExtra = originalURI(s.r), s.handler.keyExtra(s)
	return s.r
}

// unstrip puts back what Strip took, for the handlers that run afterwards.
func (s *site) unstrip() {
	if s.restore != nil {
		s.restore()
	}
}

func stripCookies(s *site) (restore func()) {
	filter, keyed := &s.handler.resolved.route.Policy.Cookies, s.handler.keyedCookies
	apply := func(header http.Header) {
		header["Cookie"] = filter.Apply(header["Cookie"], keyed)
		if header["Cookie"] == nil {
			delete(header, "Cookie")
		}
	}
	if filter.IsZero() {
		return func() {}
	}
	if sent, recorded := s.vars[originalHeadersVar].(*originalHeaders); recorded && sent.credentials != nil {
		apply(sent.credentials)
	}
	sent := s.r.Header["Cookie"]
	if sent == nil {
		return func() {}
	}
	apply(s.r.Header)
	return func() { s.r.Header["Cookie"] = sent }
}

// stripQuery covers Caddy's copy of the original request too, from which FastCGI takes REQUEST_URI.
func stripQuery(s *site) (restore func()) {
	shape, r := rules.QueryShape{Ignore: s.handler.Key.StripQuery}, s.r
	if len(shape.Ignore) == 0 {
		return func() {}
	}
	original, _ := r.Context().Value(caddyhttp.OriginalRequestCtxKey).(http.Request)
	if original.URL == nil {
		return func() {}
	}
	query, originalQuery := r.URL.RawQuery, original.URL.RawQuery
	r.URL.RawQuery, original.URL.RawQuery = shape.Query(query), shape.Query(originalQuery)
	if r.URL.RawQuery == query && original.URL.RawQuery == originalQuery {
		return func() {}
	}
	original.RequestURI = shape.URI(original.RequestURI)
	s.replacer.Set(originalPlaceholder, original.RequestURI)
	s.r = r.WithContext(context.WithValue(r.Context(), caddyhttp.OriginalRequestCtxKey, original))
	s.r.RequestURI = shape.URI(r.RequestURI)
	stripped := r.URL.RawQuery
	return func() {
		s.replacer.Delete(originalPlaceholder)
		original.URL.RawQuery = originalQuery
		if r.URL.RawQuery == stripped {
			r.URL.RawQuery = query
		}
	}
}
