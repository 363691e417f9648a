package scenario

import (
	"strings"
	"testing"

	"github.com/corral/corral/internal/cli/probe"
	"github.com/corral/corral/internal/e2e/rig"
	"github.com/corral/corral/internal/report"
)

// corral runs a command that must succeed, and returns what it printed.
func corral(t *testing.T, site *rig.Site, args ...string) string {
	t.Helper()
	got := site.Command(append([]string{"corral"}, args...)...)
	if got.ExitCode != 0 {
		t.Fatalf("caddy corral %q gave %+v", args, got)
	}
	return got.Stdout
}

func TestProbeNamesTheReason(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, "respond /early 200\ncollapsed_forwarding")
	for path, c := range map[string]struct {
		reply        rig.Reply
		flags        []string
		reason, cure string
	}{
		"/private": {rig.Reply{CacheControl: "private"}, nil, "private", "public, max-age"},
		"/cookie":  {rig.Reply{Header: rig.Lines{"Set-Cookie: a=b"}}, nil, "set-cookie", "drop the cookie"},
		"/auth":    {hello, []string{"-H", "Authorization: Bearer x"}, "authorization", "s-maxage"},
		"/silent":  {rig.Reply{}, nil, "no-lifetime", "default_ttl"},
		"/early":   {hello, nil, "not-seen", "put collapsed_forwarding"},
		"/old":     {old, nil, "not-kept", "max-age"},
	} {
		origin := site.Origin.Serve(path, c.reply)
		got := decoded[probe.Result](t, corral(t, site, append([]string{"probe", "--json", "-n", "5", site.URL(path)}, c.flags...)...))
		if got.Stored || got.Reason != c.reason || !strings.Contains(got.Cure, c.cure) || path != "/early" && got.ReachedOrigin != origin.Count() {
			t.Errorf("%s: got %+v; the origin saw %d", path, got, origin.Count())
		}
	}

	origin := site.Origin.Serve("/page", hello)
	wantContains(t, corral(t, site, "probe", site.URL("/page")), "1 of 21 requests reached the origin", "Stored for 60s")
	origin.WantRequests(1)
}

func TestCommandsReadAndChangeTheCache(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, "collapsed_forwarding\ncache_channel http://127.0.0.1:$PORT/feed\ncache_channel_feed /feed commands")
	site.Origin.Serve("*", rig.Reply{CacheControl: "max-age=60", Header: rig.Lines{"Cache-Tag: shop"}})
	site.Origin.Serve("/private", rig.Reply{CacheControl: "private"})
	site.Log.Await("channel connected")
	site.Get("/private")

	for _, args := range [][]string{{site.URL("/a/1")}, {"--prefix", site.URL("/a/")}, {"--group", "shop", "--soft"}, {"--all"}} {
		site.Get("/a/1").WantCache("stored")
		wantContains(t, corral(t, site, append([]string{"purge", "--address", site.AdminAddr()}, args...)...), "Purged 1.")
	}
	wantContains(t, corral(t, site, "stats"), "Client requests  5", "the response says Cache-Control: private")
	if got := decoded[report.Stats](t, corral(t, site, "stats", "--json")); got.Invalidated != 4 {
		t.Errorf("got %+v, want 4 invalidated", got)
	}
	wantContains(t, corral(t, site, "stale", "commands", "/a/1", "shop"), "Published 2.")
	config := site.WriteFile("Caddyfile", "{\n\tadmin "+site.AdminAddr()+"\n}\n")
	wantContains(t, corral(t, site, "channels", "--config", config), site.URL("/feed"), "connected", "30s")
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
		"probe -n 0 http://" + closed:     "accepted",
	} {
		got := site.Command(strings.Fields("corral " + line)...)
		if got.ExitCode == 0 || got.Stdout != "" || strings.Count(got.Stderr, "\n") != 1 || !strings.Contains(got.Stderr, want) {
			t.Errorf("caddy corral %s gave %+v, want one line with %q", line, got, want)
		}
	}
}
