package caddymodule

import (
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

func parseHandler(h httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
	parsed := new(handler)
	return parsed, parsed.parse(h)
}

// UnmarshalCaddyfile reads:
//
//	collapsed_forwarding [<matcher>] [on|off|observe] {
//		preset <name>
//		timeout <duration>
//		retries <n>
//		delay <duration>
//		name <text>
//		bypass @<name>...|{ <matchers> }
//		set_cookie strip|pass
//		unmarked share|pass
//		refresh_stale_window <duration>
//		max_stale <duration>
//		cache_channel [<feed URL>|off] { ... }
//		stale_while_revalidate <duration>
//		refresh_pattern <regexp> <min> <percent>% <max>
//		default_ttl|force_ttl|max_ttl|browser_ttl <duration> {
//			path <path>...
//			content_type <glob>...
//			status <code>...
//		}
//		negative_ttl <duration> [<status>...]
//		bypass_cookies <glob>...
//		ignore_cookies <glob>...
//		session_cookies <glob>...
//		strip_cookies <glob>...
//		ignore_directives <name>... [<status>...]
//		honor_client_cache_control
//		slice <size>|off
//		cache_methods <POST|QUERY>... {
//			max_body <size>
//		}
//		origin_limit <n> {
//			queue <n>
//			wait <duration>
//			except @<name>...|{ <matchers> }
//		}
//		compress [<encoder>...]
//		esi [always] {
//			types <glob>...
//			on_error abort|continue
//		}
//		key {
//			ignore_query <glob>...
//			strip_query <glob>...
//			keep_query <glob>...
//			sort_query
//			include <placeholder>...
//		}
//	}
func (h *handler) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	return h.parse(httpcaddyfile.Helper{Dispenser: d})
}

// parse takes the site's named matchers from the helper.
func (h *handler) parse(site httpcaddyfile.Helper) error {
	d := site.Dispenser
	d.Next()
	switch args := d.RemainingArgs(); {
	case len(args) == 0, len(args) == 1 && args[0] == "on":
	case len(args) == 1 && args[0] == "off":
		h.Collapse = new(false)
	case len(args) == 1 && args[0] == "observe":
		h.Observe = true
	default:
		return d.Errf("collapsed_forwarding: bad value %q; accepted: collapsed_forwarding [<matcher>] [on|off|observe]", strings.Join(args, " "))
	}
	g := h.grammar()
	g["bypass"] = matcherRule(site, "bypass", "path /admin/*", &h.BypassRaw)
	g["origin_limit"] = rule{parse: func(d *caddyfile.Dispenser) error {
		h.OriginLimit = new(originLimitConfig)
		return h.OriginLimit.parse(site.WithDispenser(d), h.check)
	}}
	if err := g.parseBlock(d, h.check); err != nil {
		return err
	}
	return h.expandPreset()
}

func (h *handlerConfig) grammar() grammar {
	g := grammar{
		"timeout":                    one("<duration>", &h.Timeout),
		"retries":                    one("<n>", &h.Retries),
		"delay":                      one("<duration>", &h.Delay),
		"name":                       one("<text>", &h.Name),
		"set_cookie":                 one("strip|pass", &h.SetCookie),
		"unmarked":                   one("share|pass", &h.Unmarked),
		"stale_while_revalidate":     one("<duration>", &h.StaleWhileRevalidate),
		"refresh_pattern":            {repeats: true, parse: h.parseRefreshPattern},
		"preset":                     one(strings.Join(presetNames(), "|"), &h.Preset),
		"default_ttl":                h.ttlLine("default_ttl", &h.DefaultTTL),
		"max_ttl":                    h.ttlLine("max_ttl", &h.MaxTTL),
		"force_ttl":                  h.ttlLine("force_ttl", &h.ForceTTL),
		"browser_ttl":                h.ttlLine("browser_ttl", &h.BrowserTTL),
		negativeTTL:                  {form: "<duration> [<status>...]", least: 1, most: -1, repeats: true, set: h.addNegativeTTL},
		"bypass_cookies":             list("<glob>...", &h.BypassCookies),
		"ignore_cookies":             list("<glob>...", &h.IgnoreCookies),
		"session_cookies":            list("<glob>...", &h.SessionCookies),
		"strip_cookies":              list("<glob>...", &h.StripCookies),
		"ignore_directives":          {form: "<name>... [<status>...]", least: 1, most: -1, repeats: true, set: h.addIgnoredDirectives},
		"honor_client_cache_control": flag(&h.HonorClientCacheControl),
		"slice":                      one("<size>|off", &h.Slice),
		"compress":                   {form: "[<encoder>...]", most: -1, set: func(args []string) { h.Compress = append([]string{}, args...) }},
		"esi":                        {parse: h.parseESI},
		"key":                        {repeats: true, parse: h.parseKey},
		"cache_methods": {parse: func(d *caddyfile.Dispenser) error {
			h.CacheMethods = new(queriesConfig)
			return h.CacheMethods.parse(d, h.check)
		}},
	}
	maps.Copy(g, h.settingsGrammar())
	return g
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

func (h *handlerConfig) addIgnoredDirectives(args []string) {
	names := slices.IndexFunc(args, func(arg string) bool { return arg[0] >= '0' && arg[0] <= '9' })
	if names < 0 {
		names = len(args)
	}
	h.IgnoreDirectives = append(h.IgnoreDirectives, ignoredDirectives{args[:names], statuses(args[names:])})
}

// statuses also takes a run, such as 500-504.
func statuses(args []string) (all []number) {
	for _, arg := range args {
		from, to, _ := strings.Cut(arg, "-")
		first, firstErr := strconv.Atoi(from)
		last, lastErr := strconv.Atoi(to)
		if firstErr != nil || lastErr != nil || first > last || last > 599 {
			all = append(all, number(arg))
			continue
		}
		for status := first; status <= last; status++ {
			all = append(all, number(strconv.Itoa(status)))
		}
	}
	return all
}

func (h *handlerConfig) parseKey(d *caddyfile.Dispenser) error {
	if d.NextArg() {
		return d.Err("key: wrong arguments; accepted: a block with ignore_query, strip_query, keep_query, sort_query and include")
	}
	return grammar{
		"ignore_query": list("<glob>...", &h.Key.IgnoreQuery),
		"strip_query":  list("<glob>...", &h.Key.StripQuery),
		"keep_query":   list("<glob>...", &h.Key.KeepQuery),
		"sort_query":   flag(&h.Key.SortQuery),
		"include":      list("<placeholder>...", &h.Key.Include),
	}.parseBlock(d, h.check)
}
