package warm

import (
	"cmp"
	"fmt"
	"net/url"
	"strings"

	"golang.org/x/net/idna"

	"github.com/corral/corral/internal/rules"
)

const maxURL = 8 << 10

func hasScheme(text string) bool {
	scheme, _, found := strings.Cut(text, "://")
	return found && (strings.EqualFold(scheme, "http") || strings.EqualFold(scheme, "https"))
}

// parseURL spells a URL as a browser would send it, since the cache key holds those very bytes. The base is nil
// unless the text may be relative.
func parseURL(base *url.URL, text string) (*url.URL, error) {
	rest, _, _ := strings.Cut(text, "#")
	rest, query, hasQuery := strings.Cut(rest, "?")
	var origin string
	if hasScheme(rest) {
		scheme, authority, _ := strings.Cut(rest, "://")
		authority, path, _ := strings.Cut(authority, "/")
		origin, rest = scheme+"://"+authority, "/"+path
	}
	u, err := url.Parse(origin + escape(strings.ReplaceAll(rest, `\`, "/"), "\"<>^`{|}"))
	if err == nil {
		u.RawQuery, u.ForceQuery = escape(query, `"<>'`), hasQuery && query == ""
		u = cmp.Or(base, new(url.URL)).ResolveReference(u)
	}
	if err != nil || len(text) > maxURL || text == "" || u.Hostname() == "" || !hasScheme(u.Scheme+"://") {
		return nil, fmt.Errorf("bad URL %.200q; accepted: an http or https URL of up to 8 KiB, such as https://example.com/page", text)
	}
	if ascii, err := idna.Punycode.ToASCII(strings.ToLower(u.Host)); err == nil && u.Port() == "" {
		u.Host = ascii
	}
	u.Host = strings.TrimSuffix(strings.ToLower(u.Host), map[string]string{"http": ":80", "https": ":443"}[u.Scheme])
	return u, nil
}

// escape percent-encodes controls, spaces, what is not ASCII, and the given characters.
func escape(text, also string) string {
	var escaped strings.Builder
	for _, c := range []byte(text) {
		if c <= ' ' || c >= 0x7f || strings.IndexByte(also, c) >= 0 {
			fmt.Fprintf(&escaped, "%%%02X", c)
		} else {
			escaped.WriteByte(c)
		}
	}
	return escaped.String()
}

// scope is the hosts that the user gave.
type scope struct {
	given  map[string]*url.URL // by host, the first URL that named it
	alias  string              // the host of a Host header
	secret bool                // the user's header has a cookie or a credential
}

func (s *scope) add(u *url.URL) {
	if host := rules.NormalHost(u.Host); s.given[host] == nil {
		s.given[host] = u
	}
}

// admit reports whether a URL that the site named in the response for another may be fetched. It gives the URL the
// user name and password of its host. One on the host of a Host header goes where the other went.
func (s *scope) admit(u, from *url.URL) bool {
	if s.alias != "" && rules.NormalHost(u.Host) == s.alias {
		u.Scheme, u.Host = from.Scheme, from.Host
	}
	given := s.given[rules.NormalHost(u.Host)]
	if given == nil {
		return false
	}
	// What was given for HTTPS does not go out in the clear.
	if u.User = given.User; given.Scheme == "https" && (s.secret || u.User != nil) {
		u.Scheme = "https"
	}
	return true
}
