package operating

import (
	"fmt"
	"net/url"
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

// startTwoRoutes runs caches for /a/* and /b/*, the first with the id "a".
func startTwoRoutes(t *testing.T) *rig.Site {
	site := rig.Start(t, "")
	config := string(site.JSON(rig.Config{Site: `
		handle /a/* {
			collapsed_forwarding {
				max_stale 2h
			}
			reverse_proxy $ORIGIN
		}
		handle /b/* {
			collapsed_forwarding
			reverse_proxy $ORIGIN
		}`}))
	if err := site.LoadJSON([]byte(strings.Replace(config, `"max_stale"`, `"@id":"a","max_stale"`, 1))); err != nil {
		t.Fatal(err)
	}
	return site
}

func TestPatchingMaxStaleKeepsTheStoreTheFetchesAndOtherRoutes(t *testing.T) {
	rig.Slow(t)
	site := startTwoRoutes(t)
	site.Origin.Serve("/a/fresh", fixture.Hello)
	held := site.Origin.Hold("/a/held", fixture.Hello)
	for _, path := range []string{"/a/old", "/b/old"} {
		site.Origin.Serve(path, fixture.Old, fixture.Dropped)
		site.Get(path)
		site.Get(path).Want(200, "old")
	}
	site.Get("/a/fresh")
	before := site.Follow(5, "/a/held")

	rig.AdminOK(t, site, "PATCH", "/id/a/max_stale", `0`)

	after := site.Follow(5, "/a/held")
	held.Release()
	append(before, after...).Want(200, "hello")
	held.WantRequests(1)
	site.Get("/a/old").WantStatus(502)
	site.Get("/b/old").Want(200, "old")
	site.Get("/a/fresh").WantCache("hit")
}

func TestAddingARefreshWindowActsOnStoredCopies(t *testing.T) {
	site := startTwoRoutes(t)
	a, b := site.Origin.Serve("/a/page", fixture.Expiring, fixture.Renewed), site.Origin.Serve("/b/page", fixture.Expiring, fixture.Renewed)
	site.Get("/a/page")
	site.Get("/b/page")

	rig.AdminOK(t, site, "PUT", "/id/a/refresh_stale_window", `"45s"`)

	site.Get("/a/page").Want(200, "old").WantCache("hit")
	site.Get("/b/page").Want(200, "old").WantCache("hit")
	a.WantRequests(2)
	b.WantRequests(1)
}

const emptyFeed = `<feed xmlns="http://www.w3.org/2005/Atom"/>`

func TestAddingAChannelActsOnStoredCopies(t *testing.T) {
	rig.Slow(t)
	site := startTwoRoutes(t)
	site.Origin2.Serve("/feed", rig.Reply{Body: emptyFeed})
	for _, path := range []string{"/a/page", "/b/page"} {
		site.Origin.Serve(path, fixture.Old, fixture.Old, fixture.Renewed)
		site.Get(path)
	}

	rig.AdminOK(t, site, "PUT", "/id/a/cache_channel", `{"url": "`+site.URL("http://$ORIGIN2/feed")+`", "maxage": "1h"}`)
	site.Log.Await("channel connected")
	site.Get("/a/page").Want(200, "old").WantCache("hit", "detail=channel")
	site.Get("/b/page").WantCache("fwd=stale")

	rig.AdminOK(t, site, "PATCH", "/id/a/cache_channel", `{"off": true}`)
	site.Get("/a/page").WantCache("fwd=stale")
}

func TestChangingMaxMemoryResizesTheStore(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, `collapsed_forwarding`)
	site.Origin.Serve("*", rig.Reply{CacheControl: "max-age=60", Body: rig.Text("page", 50<<10)})
	for i := range 40 {
		site.Get(fmt.Sprint("/page/", i))
	}

	rig.AdminOK(t, site, "POST", "/config/apps/corral", `{"max_memory": "1GiB"}`)
	site.WantEntries(40)

	rig.AdminOK(t, site, "PATCH", "/config/apps/corral/max_memory", `"1MiB"`)
	rig.Await(t, "the store to shrink", func() bool { return site.Stats().MemoryBytes <= 1<<20 })
	if got := site.Stats().Entries; got < 15 {
		t.Errorf("only %d entries are left, though about 17 fit", got)
	}
}

func TestStatsAndMetricsEqualWhatWasCounted(t *testing.T) {
	config := rig.Proxy(fixture.CacheWith("delay 1ms"))
	site := rig.Run(t, config)
	routes := []*rig.Route{
		site.Origin.Hold("/herd", fixture.Hello),
		site.Origin.Serve("/private", rig.Reply{CacheControl: "private", Body: "mine"}),
		site.Origin.Serve("/same", fixture.Old, fixture.Unchanged),
		site.Origin.Serve("/outage", fixture.Old, fixture.Dropped),
		site.Origin.Hold("/retry", fixture.Dropped, fixture.Hello),
	}
	herd := site.Follow(10, "/herd")
	routes[0].Release()
	herd.Want(200, "hello")
	site.Reload(config)
	for _, target := range []string{"/herd", "/herd", "/private", "/private", "POST /private", "/same", "/same", "/outage", "/outage"} {
		site.Get(target).WantStatus(200)
	}
	leader, followers := site.Go("/retry"), site.Follow(3, "/retry")
	routes[4].Release()
	leader.WantStatus(502)
	followers.Want(200, "hello")
	site.Settle()

	origin := int64(0)
	for _, route := range routes {
		origin += int64(route.Count())
	}
	stats := statsOf(t, site)
	// Saved: 9 + 2 + 2 times "hello", and "old" twice.
	if stats.Requests != 23 || stats.OriginRequests != origin || origin != 10 || stats.SavedBytes != 71 {
		t.Errorf("got %+v; the origin counted %d", stats, origin)
	}
	metrics := rig.AdminOK(t, site, "GET", "/metrics", "")
	for _, line := range []string{
		`requests_total{outcome="miss"} 6`, `requests_total{outcome="collapsed"} 11`, `requests_total{outcome="hit"} 2`,
		`requests_total{outcome="pass"} 1`, `requests_total{outcome="revalidated"} 1`, `requests_total{outcome="stale"} 1`,
		`requests_total{outcome="error"} 1`, `not_cached_total{reason="private"} 2`, `past_lifetime_total{reason="stale-if-error"} 1`,
		`origin_requests_total{kind="fetch"} 8`, `origin_requests_total{kind="retry"} 1`, `origin_requests_total{kind="pass"} 1`,
		`origin_failures_total 2`, `saved_bytes_total 71`, `origin_bytes_total 24`, `follower_wait_seconds_count 11`, `entries 4`,
	} {
		if !strings.Contains(metrics, "\ncaddy_corral_"+line+"\n") {
			t.Errorf("the metrics lack %s", line)
		}
	}
}

func TestEntriesArePaged(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	site.Origin.Serve("*", rig.Reply{CacheControl: "max-age=60", Age: 5, Header: rig.Lines{"Cache-Tag: shop", "Vary: X-Id"}, Body: "four"})
	for i := range 25 {
		site.Get(fmt.Sprint("/page/", i))
	}
	site.Get("/other", "X-Id: 1")
	site.Get("/other", "X-Id: 2")

	variants := rig.EntriesAt(t, site, "url="+url.QueryEscape(site.URL("/other"))).Entries
	if len(variants) != 2 {
		t.Fatalf("got %+v, want two variants", variants)
	}
	if e := variants[0]; e.Size != 4 || e.LifetimeSeconds != 60 || e.AgeSeconds < 5 || e.Stale || e.Groups[0] != "shop" {
		t.Errorf("got %+v", e)
	}
	listed, pages := map[string]bool{}, 0
	for after := ""; pages == 0 || after != ""; pages++ {
		page := rig.EntriesAt(t, site, "limit=10&prefix="+site.URL("/page/")+"&after="+after)
		for _, e := range page.Entries {
			listed[e.URL] = true
		}
		after = page.Next
	}
	if len(listed) != 25 || pages != 3 {
		t.Errorf("got %d URLs on %d pages, want 25 on 3", len(listed), pages)
	}
	for _, query := range []string{"", "url=/no-host", "prefix=example.com&limit=0"} {
		if code, reply := site.Admin("GET", "/corral/entries?"+query, ""); code != 400 || !strings.Contains(reply, "accepted") {
			t.Errorf("%q gave %d %s", query, code, reply)
		}
	}
}

func TestOutcomeIsLoggedAndAPlaceholder(t *testing.T) {
	config := rig.Proxy("log\nheader >X-Cache {corral.outcome}/{corral.reason}\ncollapsed_forwarding")
	config.Global = "debug"
	site := rig.Run(t, config)
	site.Origin.Serve("/page", rig.Reply{CacheControl: "private"})

	site.Get("/page").WantHeader("X-Cache", "miss/private")

	rig.WantContains(t, site.Log.Await("corral_outcome").Line, `"corral_outcome":"miss"`, `"corral_reason":"private"`)
	rig.WantContains(t, site.Log.Await("leading a fetch").Line, site.URL("/page"))
	rig.WantContains(t, site.Log.Await(`"answered"`).Line, "detail=private")
}

func TestChannelStateIsAnEventAndAMetric(t *testing.T) {
	rig.Slow(t)
	config := rig.Proxy("collapsed_forwarding\ncache_channel http://$ORIGIN2/feed")
	config.Global = "debug" // Caddy logs every event at this level
	site := rig.Start(t, "")
	site.Origin2.Serve("/feed", rig.Reply{Body: strings.Replace(emptyFeed, "/>",
		`><precision xmlns="http://purl.org/syndication/cache-channel">1</precision></feed>`, 1)})
	site.Reload(config)
	gauge := `caddy_corral_channel_connected{feed="` + site.URL("http://$ORIGIN2/feed") + `"} `

	site.Log.Await(`"name":"channel_connected"`)
	rig.Await(t, "the gauge to rise", func() bool { return strings.Contains(rig.AdminOK(t, site, "GET", "/metrics", ""), gauge+"1") })

	site.Origin2.Down()
	site.Log.Await(`"name":"channel_dropped"`)
	rig.Await(t, "the gauge to fall", func() bool { return strings.Contains(rig.AdminOK(t, site, "GET", "/metrics", ""), gauge+"0") })
}
