// Package poll carries the requests for the feeds of cache channels.
//
//   - A feed that this Caddy serves is polled through its handlers, with no connection.
//   - Any other is dialled only if the config allows its URL. That holds for redirects and archives too.
//   - The config's request headers go only to allowed URLs.
package poll

import (
	"cmp"
	"errors"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/corral/corral/internal/routes"
	"github.com/corral/corral/internal/rules"
)

var errNotAllowed = errors.New("this URL is not allowed; list it under allow in cache_channel")

// Policy says which feeds may be polled, and with which request headers.
type Policy struct {
	Name    string     // equal for policies that allow and send the same
	Allowed []*url.URL // prefixes
	Header  http.Header
}

// transport carries the polls of one feed.
type transport struct {
	policy *Policy
	server *caddyhttp.Server // whose handlers serve the feed's host; nil if the feed is elsewhere
	remote http.RoundTripper // for the URLs that are elsewhere
	host   string
}

// Transports holds the ways in which one config can poll, by the Via of a channel.Source.
type Transports map[string]transport

// Add registers a way to poll. Its name is the same after a reload. The server is nil for feeds that are elsewhere.
func (all Transports) Add(p *Policy, server *caddyhttp.Server, remote http.RoundTripper) (via string) {
	via = routes.Digest(p.Name)
	if server != nil {
		via += routes.Addresses(server)
	}
	all[via] = transport{policy: p, server: server, remote: remote}
	return via
}

// For returns nil for a feed that may not be polled in this way.
func (all Transports) For(feedURL, via string) http.RoundTripper {
	t, known := all[via]
	feed, err := url.Parse(feedURL)
	if !known || err != nil || !ValidURL(feed) || t.server == nil && !t.policy.allows(feed) {
		return nil
	}
	t.host = rules.NormalHost(feed.Host)
	return t
}

// RoundTrip implements http.RoundTripper.
func (t transport) RoundTrip(r *http.Request) (*http.Response, error) {
	r = r.Clone(r.Context())
	allowed := t.policy.allows(r.URL)
	if allowed {
		for name, values := range t.policy.Header {
			r.Header[name] = slices.Clone(values)
		}
	}
	switch {
	case t.server != nil && ValidURL(r.URL) && rules.NormalHost(r.URL.Host) == t.host:
		return serveInProcess(t.server, r)
	case allowed:
		return t.remote.RoundTrip(r)
	}
	return nil, errNotAllowed
}

// ValidURL reports whether a URL is one that a feed can have.
func ValidURL(u *url.URL) bool {
	return (u.Scheme == "http" || u.Scheme == "https") && u.Hostname() != "" && u.User == nil
}

func portOf(u *url.URL) string {
	return cmp.Or(u.Port(), map[string]string{"http": "80", "https": "443"}[u.Scheme])
}

// allows compares scheme, host, port and whole path segments.
func (p *Policy) allows(u *url.URL) bool {
	// A server could read any of these as a way out of the prefix.
	if !ValidURL(u) || strings.Contains(u.Path, "/..") || strings.Contains(u.Path, `\`) || strings.Contains(strings.ToLower(u.Path), "%2e") {
		return false
	}
	return slices.ContainsFunc(p.Allowed, func(prefix *url.URL) bool {
		sameOrigin := prefix.Scheme == u.Scheme && strings.EqualFold(prefix.Hostname(), u.Hostname()) && portOf(prefix) == portOf(u)
		return sameOrigin && strings.HasPrefix(u.EscapedPath()+"/", strings.TrimSuffix(prefix.EscapedPath(), "/")+"/")
	})
}

// ServerOf returns the server of this config that a feed URL plainly leads to, or nil.
func ServerOf(web *caddyhttp.App, u *url.URL) *caddyhttp.Server {
	ip := net.ParseIP(strings.Replace(u.Hostname(), "localhost", "127.0.0.1", 1))
	for _, server := range web.Servers {
		for _, address := range server.Listen {
			host, port, _ := net.SplitHostPort(address)
			onLoopback := ip.IsLoopback() && (host == "" || ip.Equal(net.ParseIP(host)))
			if port == portOf(u) && (onLoopback || namesHost(server, u.Hostname())) {
				return server
			}
		}
	}
	return nil
}

// namesHost leaves out wildcards, which also cover hosts that are served elsewhere.
func namesHost(server *caddyhttp.Server, host string) bool {
	for _, route := range server.Routes {
		for _, matcher := range slices.Concat(route.MatcherSets...) {
			if hosts, ok := matcher.(*caddyhttp.MatchHost); ok && slices.Contains(*hosts, strings.ToLower(host)) {
				return true
			}
		}
	}
	return false
}
