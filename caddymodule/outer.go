package caddymodule

import (
	"net/http"
	"reflect"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
)

// deferredLine is a Cache-Control value that a header directive will add when the reply is written.
type deferredLine struct {
	value   string
	require *caddyhttp.ResponseMatcher
}

// Outer implements cache.Site.
func (s *site) Outer() func(code int, header http.Header) []string {
	immediate := slices.Clone(s.w.Header()["Cache-Control"])
	deferred := s.deferredCacheControl()
	if len(immediate)+len(deferred) == 0 {
		return func(int, http.Header) []string { return nil }
	}
	return func(code int, header http.Header) []string {
		if len(immediate) > 0 && len(deferred) > 0 {
			header = header.Clone()
			header["Cache-Control"] = append(header["Cache-Control"], immediate...)
		}
		lines := slices.Clip(immediate)
		for _, line := range deferred {
			if line.require == nil || line.require.Match(code, header) {
				lines = append(lines, line.value)
			}
		}
		return lines
	}
}

func (s *site) deferredCacheControl() (lines []deferredLine) {
	for w := s.w; w != nil; w = unwrap(w) {
		ops, require := deferredHeaderOps(w)
		if ops == nil {
			continue
		}
		for _, fields := range []http.Header{ops.Set, ops.Add} {
			for name, values := range fields {
				if strings.EqualFold(name, "Cache-Control") {
					lines = append(lines, deferredLine{s.replacer.ReplaceKnown(strings.Join(values, ", "), ""), require})
				}
			}
		}
	}
	return lines
}

func unwrap(w http.ResponseWriter) http.ResponseWriter {
	if wrapper, ok := w.(interface{ Unwrap() http.ResponseWriter }); ok {
		return wrapper.Unwrap()
	}
	return nil
}

// deferredHeaderOps reads what the writer of a deferred header directive will do. Caddy exports no way to
// ask, and a private that went unseen would share one user's reply. The fields are found by their types.
func deferredHeaderOps(w http.ResponseWriter) (ops *headers.HeaderOps, require *caddyhttp.ResponseMatcher) {
	writer := reflect.Indirect(reflect.ValueOf(w))
	if writer.Kind() != reflect.Struct || writer.Type().PkgPath() != reflect.TypeFor[headers.Handler]().PkgPath() {
		return nil, nil
	}
	for i := range writer.NumField() {
		switch field := writer.Field(i); field.Type() {
		case reflect.TypeFor[*headers.HeaderOps]():
			ops = (*headers.HeaderOps)(field.UnsafePointer())
		case reflect.TypeFor[*caddyhttp.ResponseMatcher]():
			require = (*caddyhttp.ResponseMatcher)(field.UnsafePointer())
		}
	}
	return ops, require
}
