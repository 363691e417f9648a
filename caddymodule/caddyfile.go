package caddymodule

import (
	"maps"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

func parseHandler(h httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
	parsed := new(handler)
	return parsed, parsed.UnmarshalCaddyfile(h.Dispenser)
}

// UnmarshalCaddyfile reads:
//
//	collapsed_forwarding [<matcher>] [on|off] {
//		timeout <duration>
//		retries <n>
//		delay <duration>
//		name <text>
//		bypass { <matchers> }
//		set_cookie strip|pass
//		unmarked share|pass
//		refresh_stale_window <duration>
//		max_stale <duration>
//		cache_channel [<feed URL>|off] { ... }
//		stale_while_revalidate <duration>
//		refresh_pattern <regexp> <min> <percent>% <max>
//		default_ttl <duration>
//		max_ttl <duration>
//		force_ttl <duration>
//		negative_ttl <duration> [<status>...]
//		ignore_cookies <glob>...
//		honor_client_cache_control
//		compress [<encoder>...]
//		key {
//			ignore_query <glob>...
//			sort_query
//			include <placeholder>...
//		}
//	}
func (h *handler) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	switch args := d.RemainingArgs(); {
	case len(args) == 0, len(args) == 1 && args[0] == "on":
	case len(args) == 1 && args[0] == "off":
		h.Collapse = new(false)
	default:
		return d.Errf("collapsed_forwarding: bad value %q; accepted: collapsed_forwarding [<matcher>] [on|off]", strings.Join(args, " "))
	}
	return h.grammar().parseBlock(d, h.check)
}

func (h *handlerConfig) grammar() grammar {
	g := grammar{
		"timeout":                    one("<duration>", &h.Timeout),
		"retries":                    one("<n>", &h.Retries),
		"delay":                      one("<duration>", &h.Delay),
		"name":                       one("<text>", &h.Name),
		"bypass":                     {repeats: true, parse: h.parseBypass},
		"set_cookie":                 one("strip|pass", &h.SetCookie),
		"unmarked":                   one("share|pass", &h.Unmarked),
		"stale_while_revalidate":     one("<duration>", &h.StaleWhileRevalidate),
		"refresh_pattern":            {repeats: true, parse: h.parseRefreshPattern},
		"default_ttl":                one("<duration>", &h.DefaultTTL),
		"max_ttl":                    one("<duration>", &h.MaxTTL),
		"force_ttl":                  one("<duration>", &h.ForceTTL),
		"negative_ttl":               {form: "<duration> [<status>...]", least: 1, most: -1, set: h.setNegativeTTL},
		"ignore_cookies":             list("<glob>...", &h.IgnoreCookies),
		"honor_client_cache_control": flag(&h.HonorClientCacheControl),
		"compress":                   {form: "[<encoder>...]", most: -1, set: func(args []string) { h.Compress = append([]string{}, args...) }},
		"key":                        {parse: h.parseKey},
	}
	maps.Copy(g, h.settingsGrammar())
	return g
}

func (h *handlerConfig) parseBypass(d *caddyfile.Dispenser) error {
	const accepted = "accepted: bypass { <matchers> }, such as bypass { path /admin/* }"
	matchers, err := caddyhttp.ParseCaddyfileNestedMatcherSet(d)
	if err != nil {
		return d.Errf("bypass: %v; %s", err, accepted)
	}
	if len(matchers) == 0 {
		return d.Errf("bypass: no matcher; %s", accepted)
	}
	h.BypassRaw = append(h.BypassRaw, matchers)
	return nil
}

func (h *handlerConfig) parseRefreshPattern(d *caddyfile.Dispenser) error {
	args := d.RemainingArgs()
	if len(args) != 4 || len(args[2]) < 2 || !strings.HasSuffix(args[2], "%") {
		return d.Err("refresh_pattern: wrong arguments; accepted: refresh_pattern <regexp> <min> <percent>% <max>, such as . 0 10% 1d")
	}
	h.RefreshPatterns = append(h.RefreshPatterns, refreshPattern{
		Regexp: args[0], Min: duration(args[1]), Percent: number(strings.TrimSuffix(args[2], "%")), Max: duration(args[3]),
	})
	return nil
}

// setNegativeTTL also takes a run of statuses, such as 500-504.
func (h *handlerConfig) setNegativeTTL(args []string) {
	h.NegativeTTL = duration(args[0])
	for _, arg := range args[1:] {
		from, to, _ := strings.Cut(arg, "-")
		first, firstErr := strconv.Atoi(from)
		last, lastErr := strconv.Atoi(to)
		if firstErr != nil || lastErr != nil || first > last || last > 599 {
			h.NegativeTTLStatuses = append(h.NegativeTTLStatuses, number(arg))
			continue
		}
		for status := first; status <= last; status++ {
			h.NegativeTTLStatuses = append(h.NegativeTTLStatuses, number(strconv.Itoa(status)))
		}
	}
}

func (h *handlerConfig) parseKey(d *caddyfile.Dispenser) error {
	if d.NextArg() {
		return d.Err("key: wrong arguments; accepted: a block with ignore_query, sort_query and include")
	}
	return grammar{
		"ignore_query": list("<glob>...", &h.Key.IgnoreQuery),
		"sort_query":   flag(&h.Key.SortQuery),
		"include":      list("<placeholder>...", &h.Key.Include),
	}.parseBlock(d, h.check)
}
