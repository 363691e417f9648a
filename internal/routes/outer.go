package routes

import (
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"

	"github.com/corral/corral/internal/reach"
	"github.com/corral/corral/internal/rules"
)

// OuterHeaders is what the header directives before the cache do to Cache-Control and Vary.
type OuterHeaders struct {
	immediate  http.Header      // the header as the directives that are not deferred have left it
	deferred   []reach.Deferred // innermost first
	unreadable bool             // a deferred directive is hidden, so the response must count as private
}

// ReadOuterHeaders must run before the origin's handlers do, on the client's goroutine.
func (n *Neighbours) ReadOuterHeaders(w http.ResponseWriter) (outer OuterHeaders) {
	matters := false
	seenAll := reach.EachDeferred(w, func(d reach.Deferred) {
		outer.deferred = append(outer.deferred, d)
		outer.unreadable = outer.unreadable || d.Ops == nil
		matters = matters || touchesCacheHeaders(d.Ops)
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

// Apply works out the header that the client would get, and adds to the exchange what the origin did not send.
func (outer *OuterHeaders) Apply(x *rules.Exchange, replacer *caddy.Replacer) {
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
			if d.Require == nil || d.Require.Match(x.Status, final) {
				d.Ops.ApplyTo(final, withFinal)
			}
		}
		x.Outer = addedMembers(final, x.Header, "Cache-Control")
		x.OuterVary = addedMembers(final, x.Header, "Vary")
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
		present[member]--
		if present[member] < 0 {
			added = append(added, member)
		}
	}
	return added
}
