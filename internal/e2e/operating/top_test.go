package operating

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
	"github.com/corral/corral/internal/report"
)

func statsOf(t testing.TB, site *rig.Site) report.Stats {
	t.Helper()
	return rig.Decode[report.Stats](t, rig.AdminOK(t, site, "GET", "/corral/stats", ""))
}

func topOf(t *testing.T, site *rig.Site, query string) []report.TopURL {
	t.Helper()
	return rig.Decode[report.Top](t, rig.AdminOK(t, site, "GET", "/corral/top?"+query, "")).URLs
}

func TestTopNamesWhatLoadsTheOriginAndWhy(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, fixture.CacheWith("key {\nignore_query utm_*\n}", "bypass /admin"))
	site.Origin.Serve("*", fixture.Hello)
	site.Origin.Serve("/private", rig.Reply{CacheControl: "private"})
	site.Origin.Serve("/agent", rig.Reply{CacheControl: "max-age=60", Header: rig.Lines{"Vary: Accept-Encoding, User-Agent"}})
	site.Origin.Serve("/old", fixture.Old)
	for i := range 20 {
		site.Get(fmt.Sprint("/private?token=secret", i))
		site.Get(fmt.Sprintf("/list?page=%d&fbclid=secret%d&utm_id=%d", i%2, i, i))
		site.Get(fmt.Sprint("/bust?secret", i))
		site.Get("/agent", fmt.Sprint("User-Agent: secret/", i))
		site.Get("/old")
		site.Get("/admin")
		site.Get(fmt.Sprint("/popular?utm_id=", i))
		site.Get("/purged")
		site.WantPurged(1, `{"urls": ["127.0.0.1:$PORT/purged"]}`)
	}
	site.Reload(rig.Proxy("collapsed_forwarding"))

	top := topOf(t, site, "")
	for path, want := range map[string]struct {
		fetches               int64
		outcome, reason, cure string
	}{
		"/private": {20, "miss", "private", "public, max-age"},
		"/list":    {20, "miss", "split-by-query", "(fbclid) with strip_query"},
		"/bust":    {20, "miss", "split-by-query", "may change the page"},
		"/agent":   {20, "miss", "split-by-vary", "if User-Agent does not change the page"},
		"/old":     {20, "miss", "expired", "longer max-age"},
		"/admin":   {20, "pass", "bypass", "narrow"},
		"/purged":  {20, "miss", "not-kept", "purge less"},
		"/popular": {1, "hit", "first-fetch", "none"},
	} {
		i := slices.IndexFunc(top, func(u report.TopURL) bool { return "http://"+u.URL == site.URL(path) })
		if i < 0 {
			t.Fatalf("found no %s in %+v", path, top)
		}
		got := top[i]
		if got.Requests != 20 || got.OriginRequests != want.fetches || got.OriginSeconds <= 0 || got.Outcome != want.outcome ||
			got.Reason != want.reason || !strings.Contains(got.Cure, want.cure) || (got.Split != nil) != strings.HasPrefix(want.reason, "split") {
			t.Errorf("%s: got %+v, want %+v", path, got, want)
		}
	}
	if text := rig.AdminOK(t, site, "GET", "/corral/top", ""); strings.Contains(text, "secret") {
		t.Errorf("a value is shown: %s", text)
	}
}

func TestTopRanksByEachOrder(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	site.Origin.Serve("*", fixture.Hello)
	site.Origin.Serve("/big", rig.Reply{CacheControl: "max-age=60", Body: rig.Text("big", 1000)})
	slow := site.Origin.Hold("/slow", fixture.Hello)
	// The other fetches begin and end while this one is at the origin.
	call := site.Go("/slow")
	slow.AwaitRequests(1)
	for _, target := range []string{"/often", "/often", "/often", "/big", "POST /big"} {
		site.Send(rig.Ask(target)).WantStatus(200)
	}
	slow.Release()
	call.WantStatus(200)

	for by, path := range map[string]string{"origin": "/slow", "requests": "/often", "bytes": "/big"} {
		if top := topOf(t, site, "limit=1&by="+by); len(top) != 1 || !strings.HasSuffix(top[0].URL, path) {
			t.Errorf("by %s: got %+v, want %s", by, top, path)
		}
	}
	rig.Await(t, "both bodies to be counted", func() bool { return topOf(t, site, "by=bytes")[0].SentBytes == 2000 })
}

func TestStatsHaveFiguresForEachHost(t *testing.T) {
	before := time.Now()
	site := rig.Start(t, `collapsed_forwarding`)
	site.Origin.KeepAlive()
	site.Origin.Serve("*", fixture.Hello)
	for _, host := range []string{"a.test", "A.test", "a.test", "b.test"} {
		site.Get("/", "Host: "+host)
	}
	for i := range 150 { // at no cost to the origin, so none takes another's place
		site.Get("/", fmt.Sprint("Host: scan-", i), "Cache-Control: only-if-cached")
	}
	site.Settle()

	stats := statsOf(t, site)
	if stats.StartedAt.Before(before) || stats.StartedAt.After(time.Now()) {
		t.Errorf("it started at %v, and the test at %v", stats.StartedAt, before)
	}
	named := func(host string) report.Host {
		return stats.Hosts[slices.IndexFunc(stats.Hosts, func(h report.Host) bool { return h.Host == host })]
	}
	if others, a := named("(other)"), named("a.test"); len(stats.Hosts) != 101 || others.Requests != 52 || stats.Requests != 154 ||
		a.Outcomes["hit"] != 2 || a.OriginRequests != 1 || a.OriginSeconds <= 0 || a.SentBytes != 15 {
		t.Errorf("got %d hosts, with %+v and %+v", len(stats.Hosts), others, a)
	}
	rig.WantContains(t, rig.AdminOK(t, site, "GET", "/metrics", ""), `caddy_corral_host_requests_total{host="a.test",outcome="hit"} 2`,
		`caddy_corral_host_origin_requests_total{host="b.test"} 1`, `caddy_corral_host_sent_bytes_total{host="a.test"} 15`)
}

func TestStatsGiveTheAgeOfWhatIsEvicted(t *testing.T) {
	config := fixture.DiskConfig("collapsed_forwarding", "1MiB")
	site := rig.Run(t, config.WithCorral(config.Corral+"\nmax_memory 256KiB"))
	site.Origin.Script("*", func(r *http.Request, _ int) rig.Reply { return fixture.DiskReply(r.URL.Path, 50<<10) })
	began := time.Now()
	site.Get("/first")
	if got := statsOf(t, site); got.EvictionAgeSeconds != nil || got.Disk.EvictionAgeSeconds != nil {
		t.Errorf("got an age before any eviction: %+v", got)
	}

	for i := range 30 {
		site.Get(fmt.Sprint("/", i))
		site.AwaitWritten()
	}

	got := statsOf(t, site)
	for tier, age := range map[string]*float64{"memory": got.EvictionAgeSeconds, "disk": got.Disk.EvictionAgeSeconds} {
		if age == nil || *age <= 0 || *age > time.Since(began).Seconds() {
			t.Errorf("%s evicts at the age %v, after %v", tier, age, time.Since(began))
		}
		rig.WantContains(t, rig.AdminOK(t, site, "GET", "/metrics", ""), `caddy_corral_eviction_age_seconds{tier="`+tier+`"}`)
	}
}

func wantOnlyText(t *testing.T, printed string) {
	t.Helper()
	if i := strings.IndexFunc(printed, func(r rune) bool { return r != '\n' && !unicode.IsPrint(r) }); i >= 0 {
		t.Errorf("a control character is printed at %d of %q", i, printed)
	}
}

func TestEscapesInURLsAndHostsStayText(t *testing.T) {
	rig.Slow(t)
	const escape = "\u009b2J\u202e" // clears the screen, and turns the text round
	site := rig.Start(t, `collapsed_forwarding`)
	site.Origin.Serve("*", fixture.Hello)
	for i := range 20 {
		site.Get(fmt.Sprintf("/%%1B]0;title%%07%%0A?%s=%d", escape, i), "Host: a'&b;$(c)")
	}

	top, stats := rig.Corral(t, site, "top"), rig.Corral(t, site, "stats")

	rig.WantContains(t, top, "/%1B]0;title%07%0A", "split-by-query", "2J")
	rig.WantContains(t, stats, "a'&b;$(c)")
	wantOnlyText(t, top+stats)
	rig.WantContains(t, rig.AdminOK(t, site, "GET", "/metrics", ""), `host="a'&b;$(c)"`)
}

func TestBypassTakesNamedMatchers(t *testing.T) {
	site := rig.Start(t, "@admin path /admin/*\n@beta {\nheader X-Beta 1\nquery v=2\n}\n"+
		fixture.CacheWith("bypass @admin @beta", "bypass /cart", "bypass query preview=1"))
	site.Origin.Serve("*", fixture.Hello)

	for _, target := range []string{"/admin/users", "/cart", "/?preview=1"} {
		site.Get(target).WantCache("detail=bypass")
	}
	site.Get("/?v=2", "X-Beta: 1").WantCache("detail=bypass")
	site.Get("/?v=2").WantCache("stored")
}
