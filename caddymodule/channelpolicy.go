package caddymodule

import (
	"cmp"
	"errors"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"
	"golang.org/x/time/rate"

	"github.com/corral/corral/cache"
	"github.com/corral/corral/channel"
	"github.com/corral/corral/internal/rules"
)

var errNotAllowed = errors.New("this URL is not allowed; list it under allow in cache_channel")

// channelPolicy is one cache_channel: which feeds may be followed, and how they are reached.
type channelPolicy struct {
	name    string // equal for policies that allow and send the same
	feed    string
	allowed []*url.URL
	maxAge  time.Duration
	header  http.Header

	// Set by the survey.
	app                        *app
	feedVia, siteVia, dialsVia string
	warnLimit                  rate.Sometimes
}

// addTransports registers the ways that the policy can poll a feed. Their names survive a reload,
// and so do the subscriptions.
func (p *channelPolicy) addTransports(a *app, web *caddyhttp.App, server *caddyhttp.Server) {
	if p == nil || p.app != nil {
		return
	}
	p.app, p.warnLimit.Interval = a, time.Second
	p.siteVia, p.dialsVia = a.pollTransports.add(p, server), a.pollTransports.add(p, nil)
	if p.feed != "" {
		p.feedVia = a.pollTransports.add(p, serverOf(web, p.allowed[0]))
		a.pinned = append(a.pinned, channel.Source{URL: p.feed, Via: p.feedVia})
	}
}

// Follow implements cache.Channels.
func (p *channelPolicy) Follow(terms *rules.ChannelTerms) (cache.Channel, string, time.Duration) {
	source, maxAge := channel.Source{URL: terms.Feed, Via: p.dialsVia}, terms.MaxAge
	tied := p.feed != "" && (!terms.Named || terms.Feed == p.feed)
	if tied {
		source = channel.Source{URL: p.feed, Via: p.feedVia}
	} else if terms.OnSite {
		source.Via = p.siteVia
	}
	if source.URL == "" || p.app == nil {
		return nil, "", 0
	}
	if maxAge == rules.Unset && (tied || p.feed == "") {
		maxAge = p.maxAge
	}
	hub := &p.app.shared.channels
	followed := hub.Following(source)
	if followed == nil && p.admits(source) {
		followed = hub.Follow(source)
	}
	if followed == nil {
		return nil, "", 0
	}
	return followed, source.URL, maxAge
}

func (p *channelPolicy) admits(source channel.Source) bool {
	if p.app.pollTransports.transport(source) != nil {
		return true
	}
	p.warnLimit.Do(func() {
		p.app.log.Warn("a response names a channel that is not allowed", zap.String("feed", source.URL),
			zap.String("cure", "list it under allow in cache_channel"))
	})
	return false
}

func pollable(u *url.URL) bool {
	return (u.Scheme == "http" || u.Scheme == "https") && u.Hostname() != "" && u.User == nil
}

func portOf(u *url.URL) string {
	return cmp.Or(u.Port(), map[string]string{"http": "80", "https": "443"}[u.Scheme])
}

// allows compares scheme, host, port and whole path segments.
func (p *channelPolicy) allows(u *url.URL) bool {
	// A server could read any of these as a way out of the prefix.
	if !pollable(u) || strings.Contains(u.Path, "/..") || strings.Contains(u.Path, `\`) || strings.Contains(strings.ToLower(u.Path), "%2e") {
		return false
	}
	return slices.ContainsFunc(p.allowed, func(prefix *url.URL) bool {
		return prefix.Scheme == u.Scheme && strings.EqualFold(prefix.Hostname(), u.Hostname()) && portOf(prefix) == portOf(u) &&
			strings.HasPrefix(u.EscapedPath()+"/", strings.TrimSuffix(prefix.EscapedPath(), "/")+"/")
	})
}

// serverOf returns the server of this config that a feed URL plainly leads to, or nil.
func serverOf(web *caddyhttp.App, u *url.URL) *caddyhttp.Server {
	ip := net.ParseIP(strings.Replace(u.Hostname(), "localhost", "127.0.0.1", 1))
	for _, server := range web.Servers {
		for _, address := range server.Listen {
			host, port, _ := net.SplitHostPort(address)
			if port == portOf(u) && (namesHost(server, u.Hostname()) || ip.IsLoopback() && (host == "" || ip.Equal(net.ParseIP(host)))) {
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

var _ cache.Channels = (*channelPolicy)(nil)
