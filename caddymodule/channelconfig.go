package caddymodule

import (
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"golang.org/x/net/http/httpguts"

	"github.com/corral/corral/internal/poll"
	"github.com/corral/corral/internal/rules"
)

// channelConfig is the JSON form of cache_channel. Empty, it follows the channels that responses advertise
// on their own site.
type channelConfig struct {
	// Follow no channel here, whatever an outer block says. Default: false.
	Off bool `json:"off,omitempty"`

	// A feed to follow from the start. Responses that name no channel use this one. Default: none.
	URL string `json:"url,omitempty"`

	// URL prefixes of feeds elsewhere that may be polled. Default: none.
	Allow []string `json:"allow,omitempty"`

	// The channel-maxage of responses that state none: a duration, or "unlimited". With a URL, it applies
	// only to responses that use that feed. Default: none.
	MaxAge duration `json:"maxage,omitempty"`

	// Sent with polls of the feed URL and of allowed feeds. Values take {env.*}. Default: none.
	Header map[string]string `json:"header,omitempty"`
}

const unlimited = "unlimited"

// parseChannel reads:
//
//	cache_channel [<matcher>] [<feed URL>|off] {
//		allow <URL prefix>...
//		maxage [<duration>]
//		header <name> <value>
//	}
func (s *settingsConfig) parseChannel(d *caddyfile.Dispenser) error {
	config := new(channelConfig)
	s.CacheChannel = config
	switch args := d.RemainingArgs(); {
	case len(args) > 1:
		return d.Err("cache_channel: wrong arguments; accepted: cache_channel [<matcher>] [<feed URL>|off]")
	case len(args) == 1 && args[0] == "off":
		config.Off = true
	case len(args) == 1:
		config.URL = args[0]
	}
	check := func() error {
		var c checker
		config.resolve(&c)
		return c.err
	}
	if err := check(); err != nil {
		return d.WrapErr(err)
	}
	return grammar{
		"allow": list("<URL prefix>...", &config.Allow),
		"maxage": {form: "[<duration>]", most: 1, set: func(args []string) {
			config.MaxAge = duration(append(args, unlimited)[0])
		}},
		"header": {form: "<name> <value>", least: 2, most: 2, repeats: true, set: func(args []string) {
			if config.Header == nil {
				config.Header = map[string]string{}
			}
			config.Header[args[0]] = args[1]
		}},
	}.parseBlock(d, check)
}

// resolve returns nil where no channel is to be followed.
func (config *channelConfig) resolve(c *checker) *channelPolicy {
	if config == nil {
		return nil
	}
	if config.Off {
		if config.URL != "" || config.MaxAge != "" || len(config.Allow)+len(config.Header) > 0 {
			c.fail("cache_channel: off has other settings beside it; accepted: off alone")
		}
		return nil
	}
	p := &channelPolicy{feed: config.URL, maxAge: rules.Forever, Policy: poll.Policy{Header: http.Header{}}}
	if config.MaxAge != unlimited {
		p.maxAge = c.duration("maxage", config.MaxAge, rules.Unset)
	}
	if config.URL != "" {
		p.Allowed = append(p.Allowed, c.feedURL("cache_channel", config.URL))
	}
	for _, prefix := range config.Allow {
		parsed := c.feedURL("allow", prefix)
		p.Allowed = append(p.Allowed, parsed)
		if parsed.RawQuery != "" {
			c.reject("allow", prefix, "a URL prefix without a query, such as https://feeds.example.com/shop")
		}
	}
	p.Name = strings.Join(append([]string{config.URL}, config.Allow...), " ")
	for _, name := range slices.Sorted(maps.Keys(config.Header)) {
		value := caddy.NewReplacer().ReplaceKnown(config.Header[name], "")
		if !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) {
			c.reject("header", name, "a header name, and a value on one line")
		}
		p.Header.Set(name, value)
		p.Name += "\n" + name + ":" + value
	}
	return p
}

func (c *checker) feedURL(field, text string) *url.URL {
	c.literal(field, text)
	parsed, err := url.Parse(text)
	if err == nil && parsed.User != nil {
		c.reject(field, parsed.Redacted(), "a URL without credentials; send those with header")
	}
	if err != nil || !poll.ValidURL(parsed) || parsed.Fragment != "" {
		c.reject(field, text, "an http or https URL, such as https://example.com/feed")
		return new(url.URL)
	}
	return parsed
}
