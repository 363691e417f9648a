package routes

import (
	"bytes"
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"

	"github.com/corral/corral/internal/reach"
	"github.com/corral/corral/internal/rules"
)

// This file holds what a request asks of the neighbours of its cache.

// NamesFields reports whether a value of Connection may name request headers.
func NamesFields(connection string) bool {
	return !strings.EqualFold(connection, "keep-alive") && !strings.EqualFold(connection, "close")
}

// UsesConnectionFields reports whether a request's Connection names a field that a handler reads or sets. That
// handler and the origin would then see different requests.
func (n *Neighbours) UsesConnectionFields(header http.Header) bool {
	for named := range rules.Members(header["Connection"]) {
		if !NamesFields(named) || strings.EqualFold(named, "upgrade") {
			continue
		}
		if field := http.CanonicalHeaderKey(named); n.Edits[field] != nil || readsField(n.read, field) {
			return true
		}
	}
	return false
}

// MayRewrite reports whether intercept or templates run before the cache.
func (n *Neighbours) MayRewrite() bool { return len(n.intercepts)+len(n.templates) > 0 }

// Rewrites reports whether intercept or templates will act on a response. The body is nil if unknown.
func (n *Neighbours) Rewrites(status int, header http.Header, body []byte) bool {
	for _, matcher := range n.intercepts {
		if matcher == nil || matcher.Match(status, header) {
			return true
		}
	}
	isItsType := func(kind string) bool { return strings.Contains(header.Get("Content-Type"), kind) }
	for _, t := range n.templates {
		opening := "{{"
		if len(t.Delimiters) > 0 {
			opening = t.Delimiters[0]
		}
		if slices.ContainsFunc(t.MIMETypes, isItsType) && (body == nil || bytes.Contains(body, []byte(opening))) {
			return true
		}
	}
	return false
}

// ReplacesVary reports whether a deferred header directive will set or delete the Vary of this response.
func (n *Neighbours) ReplacesVary(w http.ResponseWriter) (replaces bool) {
	if n.defersCacheHeaders {
		reach.EachDeferred(w, func(d reach.Deferred) { replaces = replaces || replacesField(d.Ops, "Vary") })
	}
	return replaces
}

// AddReplaced adds to an exchange the responses that its own has taken the place of. Those that replace_status has
// changed are not among the captured ones, so their status is read from the placeholders.
func (n *Neighbours) AddReplaced(x *rules.Exchange, captured []rules.Head, replacer *caddy.Replacer) {
	x.Replaced = slices.Clone(captured)
	if !n.replacesStatus || len(captured) > 0 {
		return
	}
	for _, prefix := range []string{reach.Known.ProxyPrefix, reach.Known.InterceptPrefix} {
		if code := reach.Status(replacer, prefix); code != 0 && code != x.Status {
			x.Replaced = append(x.Replaced, rules.Head{Status: code, Header: x.Header})
		}
	}
}
