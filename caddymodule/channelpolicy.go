package caddymodule

import (
	"net/http"
	"time"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"
	"golang.org/x/time/rate"

	"github.com/corral/corral/cache"
	"github.com/corral/corral/channel"
	"github.com/corral/corral/internal/poll"
	"github.com/corral/corral/internal/rules"
)

// channelPolicy is one cache_channel: which feeds may be followed, and how they are reached.
type channelPolicy struct {
	poll.Policy
	feed   string
	maxAge time.Duration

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
	p.app = a
	p.warnLimit.Interval = time.Second
	add := func(server *caddyhttp.Server) string {
		return a.pollTransports.Add(&p.Policy, server, a.shared.feedTransport)
	}
	p.siteVia = add(server)
	p.dialsVia = add(nil)
	if p.feed != "" {
		p.feedVia = add(poll.ServerOf(web, p.Allowed[0]))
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
	if p.app.pollTransport(source) != nil {
		return true
	}
	p.warnLimit.Do(func() {
		p.app.log.Warn("a response names a channel that is not allowed", zap.String("feed", source.URL),
			zap.String("cure", "list it under allow in cache_channel"))
	})
	return false
}

// pollTransport returns nil for a source that this config does not allow.
func (a *app) pollTransport(source channel.Source) http.RoundTripper {
	return a.pollTransports.For(source.URL, source.Via)
}

var _ cache.Channels = (*channelPolicy)(nil)
