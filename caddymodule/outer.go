package caddymodule

import (
	"net/http"
	"reflect"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"

	"github.com/corral/corral/internal/rules"
)

// deferredOps is what a header directive will do when the response is written.
type deferredOps struct {
	ops     *headers.HeaderOps // nil if it could not be read
	require *caddyhttp.ResponseMatcher
}

// outerHeaders is what the header directives before the cache do to Cache-Control and Vary.
type outerHeaders struct {
	immediate  http.Header
	deferred   []deferredOps // innermost first
	unreadable bool
}

// readOuterHeaders must run before the origin's handlers do, on the client's goroutine.
func readOuterHeaders(w http.ResponseWriter, n *neighbours) (outer outerHeaders) {
	matters := false
	seenAll := eachDeferred(w, func(d deferredOps) {
		outer.deferred = append(outer.deferred, d)
		outer.unreadable = outer.unreadable || d.ops == nil
		matters = matters || touchesCacheHeaders(d.ops)
	})
	outer.unreadable = (outer.unreadable || !seenAll) && n.defersCacheHeaders
	if !matters {
		outer.deferred = nil
	}
	if header := w.Header(); matters || len(header["Cache-Control"])+len(header["Vary"]) > 0 {
		outer.immediate = header.Clone()
	}
	return outer
}

// apply works out the header that the client would get, and adds to the exchange what the origin did not send.
func (outer *outerHeaders) apply(x *rules.Exchange, replacer *caddy.Replacer) {
	if outer.immediate != nil {
		final := outer.immediate.Clone()
		for name, lines := range x.Header {
			final[name] = append(final[name], lines...)
		}
		// The client's own header does not have the response's fields yet.
		withFinal := caddy.NewEmptyReplacer()
		withFinal.Map(func(key string) (any, bool) {
			if field, isField := strings.CutPrefix(key, "http.response.header."); isField {
				return strings.Join(final.Values(field), ","), true
			}
			return replacer.Get(key)
		})
		for _, d := range outer.deferred {
			if d.require == nil || d.require.Match(x.Status, final) {
				d.ops.ApplyTo(final, withFinal)
			}
		}
		x.Outer, x.OuterVary = addedMembers(final, x.Header, "Cache-Control"), addedMembers(final, x.Header, "Vary")
		x.OuterRemoved = addedMembers(x.Header, final, "Cache-Control")
	}
	// Caddy leaves a placeholder that it does not know in the text.
	if outer.unreadable || slices.ContainsFunc(x.Outer, placeholderName.MatchString) {
		x.Outer = append(x.Outer, "private")
	}
}

// addedMembers returns the members of a field that one header has and the other lacks.
func addedMembers(final, origin http.Header, field string) []string {
	present := map[string]int{}
	for member := range rules.Members(origin[field]) {
		present[member]++
	}
	var added []string
	for member := range rules.Members(final[field]) {
		if present[member]--; present[member] < 0 {
			added = append(added, member)
		}
	}
	return added
}

// eachDeferred visits the deferred header directives, and reports whether no writer has hidden any.
func eachDeferred(w http.ResponseWriter, visit func(deferredOps)) (seenAll bool) {
	for {
		writer := reflect.Indirect(reflect.ValueOf(w))
		from := writer.Type().PkgPath()
		if writer.Kind() == reflect.Struct && from == reflect.TypeFor[headers.Handler]().PkgPath() {
			visit(readDeferred(writer))
		}
		wrapper, wraps := w.(interface{ Unwrap() http.ResponseWriter })
		if !wraps {
			return strings.HasPrefix(from, "net/http") || strings.HasSuffix(from, "/http2") || strings.HasSuffix(from, "/http3")
		}
		w = wrapper.Unwrap()
	}
}

// readDeferred reads what the writer of a deferred header directive will do. Caddy exports no way to
// ask, and a private that went unseen would share one user's response. The fields are found by their types.
func readDeferred(writer reflect.Value) (d deferredOps) {
	for i := range writer.NumField() {
		switch field := writer.Field(i); field.Type() {
		case reflect.TypeFor[*headers.HeaderOps]():
			d.ops = (*headers.HeaderOps)(field.UnsafePointer())
		case reflect.TypeFor[*caddyhttp.ResponseMatcher]():
			d.require = (*caddyhttp.ResponseMatcher)(field.UnsafePointer())
		}
	}
	return d
}
