package caddymodule

import (
	"context"
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/corral/corral/cache"
	"github.com/corral/corral/internal/rules"
)

const (
	cookiePrefix        = "http.request.cookie."
	queryPrefix         = "http.request.uri.query."
	originalPlaceholder = "http.request.orig_uri"
)

// stripped is what Strip has done to a request.
type stripped struct {
	restoreCookies, restoreQuery func() // nil where nothing was taken
	addedCookies                 string // by the config, and so kept though the filter would take them
	skipsLimit                   bool   // as the request was before
}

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

// keyedParameters finds the query parameters among the placeholders of a key.
func keyedParameters(placeholders []string) (names []string) {
	for _, placeholder := range placeholders {
		if name, isParameter := strings.CutPrefix(placeholder, queryPrefix); isParameter {
			names = append(names, name)
		}
	}
	return names
}

// Strip is called by the cache, once it knows that the request may share a response. It edits in place, so that
// placeholders agree.
func (s *site) Strip(settled *cache.Request) *http.Request {
	if s.stripped == nil {
		s.stripped = &stripped{skipsLimit: s.SkipsLimit()}
		stripCookies(s)
		stripQuery(s)
	}
	settled.OriginalURI, settled.KeyExtra = originalURI(s.r), s.handler.keyExtra(s)
	if added := s.stripped.addedCookies; added != "" {
		settled.KeyExtra = string(appendValue([]byte{0}, added)) + settled.KeyExtra
	}
	return s.r
}

// LostQuery reports whether Strip has taken parameters from the request.
func (s *site) LostQuery() bool { return s.stripped != nil && s.stripped.restoreQuery != nil }

// RestoreQuery puts those back, and returns the request to go on with.
func (s *site) RestoreQuery() *http.Request {
	if s.LostQuery() {
		s.stripped.restoreQuery()
		s.stripped.restoreQuery = nil
	}
	return s.r
}

// unstrip puts back what Strip took, for the handlers that run afterwards.
func (s *site) unstrip() {
	s.RestoreQuery()
	if s.stripped != nil && s.stripped.restoreCookies != nil {
		s.stripped.restoreCookies()
	}
}

func stripCookies(s *site) {
	filter, keyed := &s.handler.resolved.route.Policy.Cookies, s.handler.keyedCookies
	if filter.IsZero() {
		return
	}
	set := func(header http.Header, lines []string) {
		header["Cookie"] = lines
		if lines == nil {
			delete(header, "Cookie")
		}
	}
	header := s.r.Header
	present := header["Cookie"]
	kept := filter.Apply(present, keyed)
	if arrived, recorded := s.vars[originalHeadersVar].(*originalHeaders); recorded {
		sent := arrived.credentials["Cookie"]
		// They may be made from anything of the client's, so the key holds them.
		clients := (&rules.CookieFilter{Strip: s.handler.neighbours.SetCookies}).Apply(sent, rules.KeyedCookies{})
		if added := rules.CookiesNotIn(present, slices.Concat(clients, kept)); added != "" {
			kept, s.stripped.addedCookies = []string{strings.Join(append(slices.Clip(kept), added), "; ")}, added
		}
		if sent != nil {
			set(arrived.credentials, filter.Apply(sent, keyed))
		}
	}
	if present != nil {
		set(header, kept)
		s.stripped.restoreCookies = func() { header["Cookie"] = present }
	}
}

// stripQuery covers Caddy's copy of the original request too, from which FastCGI takes REQUEST_URI.
func stripQuery(s *site) {
	h, r := s.handler, s.r
	shape := h.resolved.route.Query
	if s.Fragment() != nil {
		shape = shape.ForFragments()
	}
	original, _ := r.Context().Value(caddyhttp.OriginalRequestCtxKey).(http.Request)
	if original.URL == nil || !shape.Strips() {
		return
	}
	query, sent := r.URL.RawQuery, original.URL.RawQuery
	original.URL.RawQuery = shape.Stripped(sent, sent, h.keyedParameters)
	if original.URL.RawQuery == sent {
		return
	}
	r.URL.RawQuery = shape.Stripped(query, sent, h.sparedParameters)
	withQuery := func(uri string) string {
		path, own, _ := strings.Cut(uri, "?")
		spared := h.sparedParameters
		if own == sent {
			spared = h.keyedParameters
		}
		return strings.TrimSuffix(path+"?"+shape.Stripped(own, sent, spared), "?")
	}
	original.RequestURI = withQuery(original.RequestURI)
	s.replacer.Set(originalPlaceholder, original.RequestURI)
	s.r = r.WithContext(context.WithValue(r.Context(), caddyhttp.OriginalRequestCtxKey, original))
	s.r.RequestURI = withQuery(r.RequestURI)
	left := r.URL.RawQuery
	s.stripped.restoreQuery = func() {
		s.r = r
		s.replacer.Delete(originalPlaceholder)
		original.URL.RawQuery = sent
		if r.URL.RawQuery == left {
			r.URL.RawQuery = query
		}
	}
}
