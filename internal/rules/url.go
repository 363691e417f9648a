package rules

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
)

// Locator returns the form in which URLs are compared for invalidation: host, path and query, without
// scheme or default port, the host in lower case and the escapes in one spelling.
func Locator(host, target string) string {
	var b strings.Builder
	b.Grow(len(host) + len(target) + 1)
	b.WriteString(NormalHost(host))
	if !strings.HasPrefix(target, "/") {
		b.WriteByte('/')
	}
	for i := 0; i < len(target); i++ {
		c := target[i]
		if c == '%' && i+2 < len(target) {
			if decoded, err := strconv.ParseUint(target[i+1:i+3], 16, 8); err == nil {
				c = byte(decoded)
				i += 2
			}
		}
		if c <= ' ' || c >= 0x7f || c == '%' || c == '#' {
			const hex = "0123456789ABCDEF"
			b.Write([]byte{'%', hex[c>>4], hex[c&15]})
		} else {
			b.WriteByte(c)
		}
	}
	return b.String()
}

// NormalHost returns a host in lower case, without a default port.
func NormalHost(host string) string {
	return strings.ToLower(strings.TrimSuffix(strings.TrimSuffix(host, ":80"), ":443"))
}

// HostOf returns the host of a locator.
func HostOf(locator string) string {
	host, _, _ := strings.Cut(locator, "/")
	return host
}

// ParseLocator returns the locator of an http or https URL. The scheme may be left out.
func ParseLocator(raw string) (string, error) {
	rest, _, _ := strings.Cut(raw, "#")
	if scheme, after, found := strings.Cut(rest, "://"); found && !strings.ContainsAny(scheme, "/?") {
		if !strings.EqualFold(scheme, "http") && !strings.EqualFold(scheme, "https") {
			return "", fmt.Errorf("%q has the scheme %q; accepted: http or https", raw, scheme)
		}
		rest = after
	}
	end := strings.IndexAny(rest, "/?")
	if end < 0 {
		end = len(rest)
	}
	parsed, err := url.Parse("//" + rest[:end])
	if err != nil || parsed.Hostname() == "" {
		return "", fmt.Errorf("%q has no valid host; accepted: a URL such as https://example.com/page", raw)
	}
	return Locator(parsed.Host, rest[end:]), nil
}

// RedirectsToItself reports whether a redirect leads to one of the request's own locators, by the same scheme.
func RedirectsToItself(header http.Header, requestURL string, locators []string, shape QueryShape) bool {
	if len(header["Location"]) == 0 {
		return false
	}
	target, _ := Resolve(requestURL, header["Location"][0])
	scheme, _, _ := strings.Cut(target, ":")
	ownScheme, _, _ := strings.Cut(requestURL, ":")
	locator, err := ParseLocator(target)
	return err == nil && strings.EqualFold(scheme, ownScheme) && slices.Contains(locators, shape.URI(locator))
}

// Resolve returns a URI reference as an absolute URI. An absolute one is left exactly as written.
func Resolve(base, reference string) (string, bool) {
	parsed, err := url.Parse(reference)
	if err != nil {
		return "", false
	}
	if parsed.IsAbs() {
		return reference, true
	}
	root, err := url.Parse(base)
	if err != nil {
		return "", false
	}
	return root.ResolveReference(parsed).String(), true
}

// Address is where a client sent its request, as far as that differs from what reaches the cache.
type Address struct {
	Host           string // before a handler rewrote it
	ForwardedHost  string // by a trusted proxy
	ForwardedProto string // by a trusted proxy
	Choices        string // the client's values that handlers round the cache act on
}
