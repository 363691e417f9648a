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

// Bypasses reports whether a request has one of the cookies of bypass_cookies. One that strip_cookies names does not
// count, unless by a bare star, or unless it stays as a session cookie.
func (f *CookieFilter) Bypasses(lines []string, bypass Globs) bool {
	return anyCookie(lines, func(name string) bool {
		// A glob's star stops at a slash, and Caddy's placeholders ignore case.
		if !bypass.Match(name) && !bypass.Match(strings.ReplaceAll(name, "/", "_")) && !containsFold(bypass, name) {
			return false
		}
		return f.Session.Match(name) || !slices.ContainsFunc(f.Strip, func(glob string) bool { return glob != "*" && Globs{glob}.Match(name) })
	})
}

// Lookalikes returns all the cookies that resemble keyed ones, if the name of any differs from its keyed one by case
// or spaces. Caddy's placeholders ignore those, and not every origin does.
func (k KeyedCookies) Lookalikes(lines []string) string {
	if len(k.Names) == 0 {
		return ""
	}
	unrelated := func(cookie string) bool { return !containsFold(k.Names, cookieName(cookie)) }
	for cookie := range eachCookie(lines) {
		if written, _, _ := strings.Cut(cookie, "="); !unrelated(cookie) && !slices.Contains(k.Names, written) {
			return strings.Join(slices.DeleteFunc(slices.Collect(eachCookie(lines)), unrelated), "; ")
		}
	}
	return ""
}

func containsFold(names []string, name string) bool {
	return slices.ContainsFunc(names, func(other string) bool { return strings.EqualFold(other, name) })
}

// CookiesNotIn returns, as one line, the cookies that the other lines lack, or have fewer times.
func CookiesNotIn(lines, others []string) string {
	known := map[string]int{}
	for cookie := range eachCookie(others) {
		known[cookie]++
	}
	var extra []string
	for cookie := range eachCookie(lines) {
		if known[cookie]--; known[cookie] < 0 {
			extra = append(extra, cookie)
		}
	}
	return strings.Join(extra, "; ")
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

// cookieName leaves out the spaces around a name, as Caddy and Python do.
func cookieName(cookie string) string {
	name, _, _ := strings.Cut(cookie, "=")
	return strings.TrimSpace(name)
}

func anyCookie(lines []string, matches func(name string) bool) bool {
	for cookie := range eachCookie(lines) {
		if matches(cookieName(cookie)) {
			return true
		}
	}
	return false
}
