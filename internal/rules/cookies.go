package rules

import (
	"iter"
	"net/http"
	"slices"
	"strings"
)

// CookieFilter is which cookies the origin gets to see.
type CookieFilter struct {
	Session Globs // a request with one of these keeps all; any other keeps only those in the key
	Strip   Globs
}

// KeyedCookies are the cookies that are part of the cache key.
type KeyedCookies struct {
	Names []string
	All   bool // the key holds the whole header
}

// IsZero reports whether the filter keeps every cookie.
func (f *CookieFilter) IsZero() bool { return len(f.Session)+len(f.Strip) == 0 }

// Apply returns what is left of a Cookie header. The lines themselves are not changed.
func (f *CookieFilter) Apply(lines []string, keyed KeyedCookies) []string {
	if anyCookie(lines, f.Session.Match) {
		return lines
	}
	var kept, names []string
	for cookie := range eachCookie(lines) {
		switch name := cookieName(cookie); {
		case f.Strip.Match(name):
		case len(f.Session) == 0 || keyed.All:
			kept = append(kept, cookie)
		case slices.Contains(keyed.Names, name) && !slices.Contains(names, name):
			// The origin must not be able to read another value than the key does.
			if parsed, err := http.ParseCookie(cookie); err == nil {
				kept, names = append(kept, name+"="+parsed[0].Value), append(names, name)
			}
		}
	}
	if len(kept) == 0 {
		return nil
	}
	return []string{strings.Join(kept, "; ")}
}

func eachCookie(lines []string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, line := range lines {
			for cookie := range strings.SplitSeq(line, ";") {
				if cookie = trim(cookie); cookie != "" && !yield(cookie) {
					return
				}
			}
		}
	}
}

func cookieName(cookie string) string {
	name, _, _ := strings.Cut(cookie, "=")
	return name
}

func anyCookie(lines []string, matches func(name string) bool) bool {
	for cookie := range eachCookie(lines) {
		if matches(cookieName(cookie)) {
			return true
		}
	}
	return false
}
