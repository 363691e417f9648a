package rules

import (
	"net/http"
	"slices"
	"time"
)

// IgnorableDirectives are those that a route can be told to ignore.
var IgnorableDirectives = []string{"max-age", "no-cache", "must-revalidate", "no-store", "private"}

// Ignored is a line of ignore_directives.
type Ignored struct {
	Directives []string
	Statuses   []int // or none, for any
}

// mayIgnore reports whether nothing in an exchange suggests that its response is one user's.
func (x *Exchange) mayIgnore() bool {
	setsCookie := func(head Head) bool { return len(head.Header["Set-Cookie"]) > 0 }
	return !x.Request.Personal && !setsCookie(Head{Header: x.Header}) && !slices.ContainsFunc(x.Replaced, setsCookie)
}

// ignore clears the directives that the route ignores.
func (l *labels) ignore(p *Policy) {
	code := l.origin.Status
	lifts := func(directive string, given bool) bool { return given && p.Ignores(directive, code) }
	noCache, noStore, private := lifts("no-cache", l.NoCache), lifts("no-store", l.NoStore), lifts("private", l.Private)
	l.NoCache, l.NoStore, l.Private = l.NoCache && !noCache, l.NoStore && !noStore, l.Private && !private
	if l.overruled = noCache || noStore || private; l.overruled {
		l.Public = false
	}
	if p.Ignores("max-age", code) {
		l.MaxAge, l.ignoresExpires = Unset, true
	}
	if p.Ignores("must-revalidate", code) {
		l.MustRevalidate, l.ProxyRevalidate, l.lenient = false, false, true
	}
}

// AsStated returns the terms for a personal request: with what ignoring must-revalidate took away.
func (t Terms) AsStated(header http.Header) *Terms {
	d, _ := replyDirectives(header, time.Now())
	t.setStrictness(&d)
	return &t
}
