//go:build unix

package browser

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/corral/corral/internal/e2e/rig"
	"github.com/corral/corral/internal/report"
)

func limited(places, queue int) rig.Config {
	return rig.Proxy(fmt.Sprintf("cache_purge\ncollapsed_forwarding {\ntimeout 10m\nretries 0\norigin_limit %d {\nqueue %d\nwait 5m\n}\n}", places, queue))
}

func statsOf(t *testing.T, site *rig.Site) report.Stats {
	t.Helper()
	return rig.Decode[report.Stats](t, rig.AdminOK(t, site, "GET", "/corral/stats", ""))
}

// wantRed asserts that a reader sees the first element of a selector in red.
func (b *tab) wantRed(selector string) {
	b.t.Helper()
	b.want(fmt.Sprintf(`(([r, g, b]) => r > 1.5 * g && r > 1.5 * b)(getComputedStyle(document.querySelector(%q)).color.match(/\d+/g))`, selector))
}

func TestFailingVisitorsComeFirst(t *testing.T) {
	site := start(t, limited(2, 0))
	origin := site.Origin.Hold("*", hello)
	served := rig.Herd{site.Go("/1"), site.Go("/2")}
	origin.AwaitRequests(2)
	for range 5 {
		for _, call := range site.Herd(3, "/crowded") {
			call.WantStatus(503)
		}
	}
	origin.Release()
	served.Want(200, "hello")

	b := open(t, site, phone, "")

	b.awaitText("main > :first-child", "Visitors are failing. 15 of 17 (88.2%) got an error since Caddy started.", "shedding. 15 clients")
	b.awaitText("#tiles", "Served 2 of 17 clients", "Shed 15 ", "Origin spared 0% ")
	b.awaitText("header", "2 problems")
	b.wantRed("#problems button")
	b.wantRed("#tiles > :nth-child(3) strong")
	b.wantRed("#tiles > :nth-child(4) strong")

	site.Origin.Serve("/broken", rig.Reply{Status: 500})
	site.Get("/broken").WantStatus(500)
	b.awaitText("#problems", "1 of 1 (100%) got an error in the last")

	b.run(`clientSamples.forEach(sample => { sample.at -= recentSeconds })`)
	b.awaitText("#problems", "Nothing is wrong now.")
}

func TestShedTileCountsClients(t *testing.T) {
	site := start(t, limited(1, 1))
	site.Origin.Serve("/stale", rig.Reply{CacheControl: "max-age=60, stale-while-revalidate=600", Age: 70, Body: "old"})
	site.Get("/stale")
	origin := site.Origin.Hold("*", hello)
	first := site.Go("/first")
	origin.AwaitRequests(1)
	crowd := site.Follow(4, "/crowded")
	b := open(t, site, desktop, "")
	b.awaitText("#queued", "/crowded 4 ")

	// The queue is full, so these are turned away. So is the refresh, whose client is served.
	shed := 0
	for i := range 5 {
		for _, call := range site.Herd(4, fmt.Sprint("/late/", i)) {
			call.WantStatus(503)
			shed++
		}
	}
	before := site.Stats().OriginLimits[0].Shed
	site.Send(rig.Ask("/stale")).Want(200, "old")
	rig.Await(t, "the refresh to be shed", func() bool { return site.Stats().OriginLimits[0].Shed > before })
	origin.Release()
	append(crowd, first).Want(200, "hello")

	b.awaitText("#tiles", "Served 7 of 27 clients", fmt.Sprintf("Shed %d ", shed))
}

func TestHostsAreRankedByTimeAtTheOrigin(t *testing.T) {
	site := start(t, cached)
	site.Origin.KeepAlive()
	site.Origin.Serve("*", hello)
	began := time.Now()
	for i := range 150 {
		site.Send(rig.Ask("/", fmt.Sprintf("Host: light%d.test", i))).Want(200, "hello")
	}
	// It takes longer than all the others together, however busy the machine is.
	others := time.Since(began)
	site.Origin.Script("/slow", func(*http.Request, int) rig.Reply {
		time.Sleep(others)
		return hello
	})
	site.Get("/slow", "Host: heavy.test")

	b := open(t, site, desktop, "")

	b.awaitText("#hosts tr:nth-child(2)", "heavy.test")
	b.awaitText("#hosts-note", evaluate[string](b, "span(%v)", statsOf(t, site).OriginSeconds)+" in all")
}

func TestPassedRequestsAreShownAndQueuedOnesApart(t *testing.T) {
	site := start(t, limited(1, 5))
	site.Origin.Serve("/account", private)
	site.Get("/account")
	origin := site.Origin.Hold("/account", private)
	site.Origin.Hold("/<b>order", private)
	site.Go("/account")
	origin.AwaitRequests(1)
	site.Go("POST /%3Cb%3Eorder?card=secret")
	site.Send(rig.Ask("/waits"))

	b := open(t, site, desktop, "")

	b.awaitText("#fetches", "/account", "order POST, passed on")
	b.awaitText("#queued", "/waits")
	b.awaitText("#queued-note", "1 fetch, 0 passed on")
	b.want(`!byID('fetches').innerText.match(/waits|secret/) && !document.querySelector('b')`)

	site.Herd(10, "/account")
	b.awaitText("#queued", "/account GET, passed on")
	b.awaitText("#top", "shed, private")
}

func TestLimitsAreNamedInFull(t *testing.T) {
	long := strings.Repeat("checkout_", 8) + "end"
	block := func(host, name string) string {
		return fmt.Sprintf("http://%s:$PORT {\nbind 127.0.0.1\ncollapsed_forwarding {\n%s\norigin_limit 2\n}\nreverse_proxy $ORIGIN\n}\n", host, name)
	}
	site := start(t, rig.Config{Sites: block("shop.test", "") + block("blog.test", "") + block("pay.test", "name "+long)})

	b := open(t, site, phone, "")

	b.awaitText("#limits", "shop.test", "blog.test", long)
	b.wantNoSidewaysScrolling()
}

func TestLatestPurgesAreShown(t *testing.T) {
	site := start(t, limited(2, 0))
	site.Origin.Serve("*", hello)
	site.Get("/news")
	site.Get("PURGE /news").WantStatus(200)
	b := open(t, site, desktop, "")
	b.awaitText("#purges", "/news", "127.0.0.1 cache_purge Reached 1 response")
	b.awaitText("#problems", "Nothing is wrong now.")

	for range 5 {
		site.Get("PURGE /%3Cb%3Enews", "X-Forwarded-For: 192.0.2.1").WantStatus(403)
	}

	b.awaitText("#problems", "Purges are being refused. 5 so far.")
	b.awaitText("#purges-note", "1 accepted, 5 refused")
	b.awaitText("#purges", "Refused: "+statsOf(t, site).Purges[0].Refused)
	b.want(`!document.querySelector('b')`)
}

func TestFiguresEqualWhatClientsAndTheOriginCounted(t *testing.T) {
	site := start(t, limited(2, 2))
	random := rand.New(rand.NewPCG(1, 2))
	replies := map[string]rig.Reply{"/fresh": hello, "/private": private, "/aging": {CacheControl: "max-age=60", Age: 70, Body: "old"}}
	var routes []*rig.Route
	for path, reply := range replies {
		routes = append(routes, site.Origin.Serve(path, reply))
	}
	var want report.Clients
	tally := func(got rig.Response) {
		switch {
		case got.Cache("detail=shed") && got.Status == 503:
			want.Shed++
		case got.Status >= 500:
			want.Failed++
		default:
			want.Served++
		}
	}
	browse := func() {
		for range 40 {
			path := []string{"/fresh", "/private", "/aging"}[random.IntN(3)]
			tally(site.Get(fmt.Sprint(path, "?page=", random.IntN(6))).Wait())
		}
	}
	b := open(t, site, desktop, "")

	browse()
	held := site.Origin.Hold("/held", hello)
	crowd := site.HerdEach(12, func(i int) rig.Request { return rig.Ask(fmt.Sprint("/held?page=", i)) })
	b.awaitText("#tiles", "Shed 8 ")
	held.Release()
	for _, call := range crowd {
		tally(call.Wait())
	}
	for path := range replies {
		routes = append(routes, site.Origin.Serve(path, rig.Reply{Status: 502}))
	}
	browse()

	originRequests := held.Count()
	for _, route := range routes {
		originRequests += route.Count()
	}
	b.awaitText("#tiles", fmt.Sprintf("Served %d of 92 clients", want.Served), fmt.Sprintf("Failed %d ", want.Failed),
		fmt.Sprintf("Shed %d ", want.Shed), fmt.Sprintf("92 from clients, %d to the origin", originRequests))
	got := statsOf(t, site).Clients
	if got.Served+got.ServedStale != want.Served || got.Failed != want.Failed || got.Shed != want.Shed || min(got.ServedStale, got.Failed, got.Spared) == 0 {
		t.Errorf("the stats have %+v; the clients counted %+v, with the stale among the served", got, want)
	}
	spared := strings.TrimSuffix(fmt.Sprintf("%.1f", 100*float64(got.Spared)/92), ".0") + "%"
	b.awaitText("#tiles", fmt.Sprintf("; %d from a stale copy", got.ServedStale), "Origin spared "+spared)
	b.awaitText("#hosts", fmt.Sprintf(" 92 %d %s %d %d %d ", originRequests, spared, got.ServedStale, got.Failed, got.Shed))
}

func TestCuresAreSafeToPaste(t *testing.T) {
	site := start(t, cached)
	site.Origin.Serve("*", hello)
	for i := range 24 {
		site.Get(fmt.Sprintf("/item?id=%d&utm_source=%d", i/2, i%6))
	}

	b := open(t, site, desktop, "")

	b.awaitText("#top", "split by query id", "split by query utm_source")
	b.want(`document.querySelector('#top pre').innerText === 'key {\n\tstrip_query utm_*\n}'`)
}
