package operating

import (
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
	"github.com/corral/corral/internal/report"
)

func TestCommandsReadAndChangeTheCache(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, "collapsed_forwarding\ncache_channel http://127.0.0.1:$PORT/feed\ncache_channel_feed /feed commands")
	site.Origin.Serve("*", rig.Reply{CacheControl: "max-age=60", Header: rig.Lines{"Cache-Tag: shop"}})
	site.Origin.Serve("/private", rig.Reply{CacheControl: "private"})
	site.Log.Await("channel connected")
	site.Get("/private")

	for _, args := range [][]string{{site.URL("/a/1")}, {"--prefix", site.URL("/a/")}, {"--group", "shop", "--soft"}, {"--all"}} {
		site.Get("/a/1").WantCache("stored")
		rig.WantContains(t, rig.Corral(t, site, append([]string{"purge", "--address", site.AdminAddr()}, args...)...), "Purged 1.")
	}
	rig.WantContains(t, rig.Corral(t, site, "stats"), "Client requests  5", "the response says Cache-Control: private")
	if got := rig.Decode[report.Stats](t, rig.Corral(t, site, "stats", "--json")); got.Invalidated != 4 {
		t.Errorf("got %+v, want 4 invalidated", got)
	}
	rig.WantContains(t, rig.Corral(t, site, "stale", "commands", "/a/1", "shop"), "Published 2.")
	config := site.WriteFile("Caddyfile", "{\n\tadmin "+site.AdminAddr()+"\n}\n")
	rig.WantContains(t, rig.Corral(t, site, "channels", "--config", config), site.URL("/feed"), "connected", "30s")
}

func TestCommandsFailInOneLine(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, `collapsed_forwarding`)
	closed := "127.0.0.1:" + rig.FreePort(t)
	for line, want := range map[string]string{
		"stats --address " + closed:       "is Caddy running",
		"channels --address " + closed:    "is Caddy running",
		"purge --all --address " + closed: "is Caddy running",
		"stale a b --address " + closed:   "is Caddy running",
		"page --address " + closed:        "is Caddy running",
		"probe http://" + closed:          "no answer",
		"stat":                            "unknown command",
		"stats now":                       "accepted",
		"stats --wacth":                   "unknown flag",
		"channels --config missing.json":  "missing.json",
		"purge":                           "accepted",
		"purge --all /page":               "accepted",
		"purge --prefix --group a":        "prefix",
		"purge /no-host":                  "no valid host",
		"stale shop":                      "accepted",
		"stale shop /page":                "no cache_channel_feed",
		"probe example":                   "accepted",
		"top --address " + closed:         "is Caddy running",
		"top --by size":                   "accepted: origin, requests or bytes",
		"top -n 101":                      "accepted",
		"page --listen nowhere":           "accepted",
		"warm":                            "accepted",
		"warm missing.txt":                "accepted",
		"warm -c 0 -":                     "accepted",
		"warm -H Cookie -":                "accepted",
		"warm http://":                    "accepted",
		"probe -n 0 http://" + closed:     "accepted",
	} {
		got := site.Command(strings.Fields("corral " + line)...)
		if got.ExitCode == 0 || got.Stdout != "" || strings.Count(got.Stderr, "\n") != 1 || !strings.Contains(got.Stderr, want) {
			t.Errorf("caddy corral %s gave %+v, want one line with %q", line, got, want)
		}
	}
}

func TestPurgeOfAStarHintsAtPrefix(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, `collapsed_forwarding`)
	site.Origin.Serve("*", fixture.Hello)
	site.Get("/news/*")
	site.Get("/news/1")
	hint := `starts with "` + site.URL("/") + `", give that with --prefix`

	rig.WantContains(t, rig.Corral(t, site, "purge", site.URL("/*")), "Purged 0.", hint)
	rig.WantContains(t, rig.Corral(t, site, "purge", "--prefix", site.URL("/.*")), "Purged 0.", hint)
	rig.WantContains(t, rig.Corral(t, site, "purge", "--group", "news-*"), "Purged 0.", "* is not a wildcard")
	if got := rig.Corral(t, site, "purge", site.URL("/news/*")) + rig.Corral(t, site, "purge", site.URL("/none")); got != "Purged 1.\nPurged 0.\n" {
		t.Errorf("a star that is part of a URL, and a URL without one, gave %q", got)
	}
}
