package operating

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
	"github.com/corral/corral/internal/report"
)

var privateReply = rig.Reply{CacheControl: "private"}

func awaitFigures(t *testing.T, site *rig.Site, what string, reached func(report.Stats) bool) (s report.Stats) {
	t.Helper()
	rig.Await(t, what, func() bool {
		s = statsOf(t, site)
		return reached(s)
	})
	return s
}

func wantClients(t *testing.T, site *rig.Site, want report.Clients) {
	t.Helper()
	if got := statsOf(t, site); got.Clients != want || got.Hosts[0].Clients != want {
		t.Errorf("got %+v, and %+v for the host; want %+v", got.Clients, got.Hosts[0].Clients, want)
	}
}

func metricsText(t *testing.T, site *rig.Site) string {
	t.Helper()
	return rig.AdminOK(t, site, "GET", "/metrics", "")
}

// outweighOthers keeps a request at the origin until it has cost several times as much as any host so far.
func outweighOthers(t *testing.T, site *rig.Site, host string) {
	t.Helper()
	heaviest := statsOf(t, site).Hosts[0].OriginSeconds
	slow := site.Origin.Hold("/slow", fixture.Hello)
	call := site.Send(rig.Ask("/slow", "Host: "+host))
	slow.AwaitRequests(1)
	since := statsOf(t, site).Fetches[0].Seconds
	awaitFigures(t, site, "the fetch to grow old", func(s report.Stats) bool { return s.Fetches[0].Seconds-since > 2*heaviest+0.1 })
	slow.Release()
	call.WantStatus(200)
}

func TestShedCountsClientsAndNotFetches(t *testing.T) {
	site := rig.Start(t, fixture.CacheWith("origin_limit 2 {\nqueue 0\n}"))
	origin := site.Origin.Hold("*", fixture.Hello)
	served := slices.Concat(site.Follow(4, fixture.Nth(0)), site.Follow(4, fixture.Nth(1)))
	origin.AwaitRequests(2)

	for _, call := range site.HerdEach(72, func(i int) rig.Request { return rig.Ask(fixture.Nth(2 + i/4)) }) {
		call.WantStatus(503)
	}
	origin.Release()
	served.Want(200, "hello")

	wantClients(t, site, report.Clients{Served: 8, Spared: 6, Shed: 72})
	rig.WantContains(t, metricsText(t, site), `caddy_corral_clients_total{result="shed"} 72`, "caddy_corral_clients_spared_total 6")
}

func TestClientsWhoShareAnErrorAreNotSpared(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, `collapsed_forwarding`)
	site.Origin.Serve("*", fixture.Hello)
	site.Get("/a")
	site.Get("/b")
	down := site.Origin.Hold("/down", rig.Reply{Status: 503, Body: "down"})
	herd := site.Follow(15, "/down")
	down.Release()
	herd.Want(503, "down")

	wantClients(t, site, report.Clients{Served: 2, Failed: 15})
	rig.WantContains(t, rig.Corral(t, site, "stats"), "Origin spared    0.0%", "2 served, 0 served stale, 15 failed, 0 shed")
}

func TestOnlyAnErrorFrom500UpHasFailed(t *testing.T) {
	site := rig.Start(t, "route {\ncollapsed_forwarding\nerror /missing 404\nerror /broken 500\nreverse_proxy $ORIGIN\n}")
	for _, method := range []string{"GET ", "POST "} {
		site.Get(method + "/missing").WantStatus(404)
		site.Get(method + "/broken").WantStatus(500)
	}
	hanging := site.Origin.Serve("/hang", fixture.Hanging)
	call := site.Send(rig.Ask("POST /hang"))
	hanging.AwaitRequests(1)
	call.Disconnect()
	awaitFigures(t, site, "the client to be gone", func(s report.Stats) bool { return s.Requests == 5 && s.Waiting+int64(s.PassesInProgress) == 0 })

	wantClients(t, site, report.Clients{Served: 2, Failed: 2, Gone: 1})
}

func TestHostsAreRankedByTimeAtTheOrigin(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, `collapsed_forwarding`)
	site.Origin.Serve("*", fixture.Hello)
	for i := range 31 {
		site.Get(fixture.Nth(i%2), "Host: light.test")
	}
	outweighOthers(t, site, "heavy.test")

	s := statsOf(t, site)
	if sum := s.Hosts[0].OriginSeconds + s.Hosts[1].OriginSeconds; s.Hosts[0].Host != "heavy.test" || max(sum-s.OriginSeconds, s.OriginSeconds-sum) > 1e-6 {
		t.Errorf("got %+v, with %v s in all", s.Hosts, s.OriginSeconds)
	}
	top := rig.Decode[report.Top](t, rig.Corral(t, site, "top", "--json", "--host", "Light.test", "-n", "1"))
	if len(top.URLs) != 1 || !strings.HasPrefix(top.URLs[0].URL, "light.test/") ||
		top.OriginSeconds <= top.URLs[0].OriginSeconds || top.OriginSeconds >= s.Hosts[0].OriginSeconds {
		t.Errorf("got %+v", top)
	}
	rig.WantContains(t, site.Command("corral", "top", "--host", "http://light.test/").Stderr, "accepted: a host")
}

func TestHeaviestHostIsNamedThoughItComesLast(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	site.Origin.Serve("*", fixture.Hello)
	for i := range 149 {
		site.Get("/", fmt.Sprint("Host: site-", i))
	}
	outweighOthers(t, site, "heavy.test")

	s := statsOf(t, site)
	if h := s.Hosts[0]; len(s.Hosts) != 101 || h.Host != "heavy.test" || h.Requests != 1 || h.OriginRequests != 1 || s.Clients.Served != 150 {
		t.Errorf("got %d hosts, first %+v, and %+v", len(s.Hosts), h, s.Clients)
	}
	if series := strings.Count(metricsText(t, site), "caddy_corral_host_origin_seconds_total{"); series != 101 {
		t.Errorf("got %d series", series)
	}
}

func TestPassesAreShownWithTheQueuedApart(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, fixture.CacheWith("origin_limit 1 {\nwait 1m\n}", "bypass /account"))
	site.Origin.Serve("/quick", fixture.Hello)
	site.Get("/quick")
	origin := site.Origin.Hold("*", privateReply)
	calls := rig.Herd{site.Send(rig.Ask("POST /order?token=secret")), site.Send(rig.Ask("/account"))}
	origin.AwaitRequests(2)
	calls = slices.Concat(calls, site.Herd(110, "/account"), site.Herd(1, "/page"))

	s := awaitFigures(t, site, "all to be queued", func(s report.Stats) bool { return s.PassesQueued == 110 && s.FetchesQueued == 1 })

	if s.PassesInProgress != 112 || len(s.Passes) != 100 || s.Passes[1].Queued || !s.Passes[2].Queued || s.Passes[2].Reason != "bypass" || !s.Fetches[0].Queued {
		t.Errorf("got %d passes, first %+v, and %+v", s.PassesInProgress, s.Passes[:3], s.Fetches)
	}
	if h := s.Hosts[0]; h.OriginRequests != 3 || h.OriginTimed != 1 {
		t.Errorf("the mean wait is over requests that still wait: %+v", h)
	}
	atOrigin, queued, _ := strings.Cut(rig.Corral(t, site, "stats"), "QUEUED")
	rig.WantContains(t, atOrigin, "passed POST", "/order\n")
	rig.WantContains(t, queued, "passed GET", "/page\n")
	origin.Release()
	calls.Want(200, "")
	if s := statsOf(t, site); s.PassesInProgress != 0 {
		t.Errorf("left %+v", s.Passes)
	}
}

func TestPrivateURLThatIsPartlyShedShowsBoth(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, fixture.CacheWith("origin_limit 1 {\nqueue 0\n}"))
	origin := site.Origin.Serve("/account", privateReply)
	site.Get("/account")
	origin.Hold()
	slow := site.Send(rig.Ask("/account"))
	origin.AwaitRequests(2)
	for range 5 {
		site.Send(rig.Ask("/account")).WantStatus(503)
	}
	origin.Release()
	slow.WantStatus(200)

	if got := topOf(t, site, "")[0]; got.Reason != "shed" || got.Also == nil || got.Also.Reason != "private" {
		t.Errorf("got %+v", got)
	}
	rig.WantContains(t, rig.Corral(t, site, "top"), "shed, private", "private: the response says")
}

func TestLimitsAreShownByTheirNameOrSites(t *testing.T) {
	rig.Slow(t)
	long := strings.Repeat("long-name-", 8)
	limited := func(lines ...string) string {
		return fixture.CacheWith(append(lines, "origin_limit 2")...) + "\nreverse_proxy $ORIGIN\n"
	}
	site := rig.Run(t, rig.Config{Site: limited(), Sites: "http://a.test:$PORT, http://b.test:$PORT {\n" + limited() + "}\n" +
		"http://c.test:$PORT {\nhandle /api/* {\n" + limited() + "}\nhandle {\n" + limited("name "+long) + "}\n}"})
	port := strings.TrimSuffix(strings.TrimPrefix(site.URL("/"), "http://127.0.0.1"), "/")

	rig.WantContains(t, rig.Corral(t, site, "stats"), "(a.test, b.test)", "(c.test /api/*)", "("+long+")", port+")")
	rig.WantContains(t, metricsText(t, site), `caddy_corral_origin_limit_info{label="a.test, b.test",route="`)
}

func TestLatestPurgesAreKeptWithoutTokens(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, "cache_purge {\ntoken right-secret\n}\ncollapsed_forwarding")
	site.Origin.Serve("*", fixture.Hello)
	site.Get("/page")
	site.Get("PURGE /page", "Authorization: Bearer right-secret").WantStatus(200)
	site.WantPurged(0, `{"groups": ["<b>\u009b2J"], "urls": ["a.test/?key=secret"]}`)
	site.Command("corral", "purge", "ftp://me:secret@a.test/?key=secret")
	site.Get("PURGE /right-secret/"+strings.Repeat("x", 5000), "Authorization: Bearer right-secret", "X-Purge-Method: right-secret").WantStatus(400)
	for range 5 {
		site.Get("PURGE /page?token=secret", "Authorization: Bearer wrong-secret").WantStatus(403)
	}

	got := statsOf(t, site).Purges
	if len(got) != 9 || !strings.Contains(got[0].Refused, "needs the token") || got[0].Sender != "127.0.0.1" || len(got[5].Target) > 400 ||
		got[6].Via != "admin" || got[6].Refused == "" || !strings.Contains(got[7].Target, "<b>") ||
		got[8].Via != "cache_purge" || got[8].Purged != 1 || !strings.HasSuffix(got[8].Target, "/page") {
		t.Errorf("got %+v", got)
	}
	rig.WantContains(t, metricsText(t, site), `caddy_corral_purges_total{result="refused"} 7`, `caddy_corral_purges_total{result="accepted"} 2`)
	printed := rig.Corral(t, site, "stats")
	wantOnlyText(t, printed)
	if all := fmt.Sprint(got, printed, site.Log.Find("a purge was refused")); strings.Contains(all, "secret") {
		t.Errorf("a token is shown: %s", all)
	}

	for range 30 {
		site.Get("PURGE /page").WantStatus(403)
	}
	if lines := len(site.Log.Find("a purge was refused")); lines != 10 {
		t.Errorf("got %d log lines", lines)
	}
	site.Reload(rig.Proxy("collapsed_forwarding"))
	if s := statsOf(t, site); len(s.Purges) != 22 || s.PurgesRefused != 37 || s.Purges[21].Purged != 1 {
		t.Errorf("refusals or a reload displaced an accepted purge: %+v", s.Purges)
	}
}

// clientTally is what clients can tell from their own responses.
type clientTally struct {
	report.Clients
	maybeSpared int64 // got a stale copy after a failed fetch, which may have been another's
}

func (c *clientTally) add(herd rig.Herd) {
	for _, call := range herd {
		switch r := call.Wait(); {
		case r.Cache("detail=shed"):
			c.Shed++
		case r.Status >= 500:
			c.Failed++
		case r.Body == "old" && (r.Cache("hit") || r.Cache("detail=stale-if-error")):
			c.ServedStale++
			if r.Cache("hit") {
				c.Spared++
			} else {
				c.maybeSpared++
			}
		default:
			c.Served++
			if r.Cache("hit") || r.Cache("collapsed") {
				c.Spared++
			}
		}
	}
}

var cancelledByCache = regexp.MustCompile(`another fetch answered first|nobody needs this fetch|takes the place of this one`)

// roundTrips counts the requests in reverse_proxy's debug log. When an outage ends, a second fetch may race an older
// one. The loser is cancelled, perhaps before it has connected, so the origin need not see it.
func roundTrips(site *rig.Site) (all, cancelled int64) {
	for _, entry := range site.Log.Find("upstream roundtrip") {
		all++
		if cancelledByCache.MatchString(entry.Line) {
			cancelled++
		}
	}
	return all, cancelled
}

func TestFiguresEqualWhatClientsAndOriginSaw(t *testing.T) {
	rig.Slow(t)
	const stalePages, wave = 3 * fixture.FailingKeys, 60
	config := rig.Proxy(fixture.CacheWith("origin_limit 2 {\nqueue 4\nwait 1m\n}", "retries 0"))
	config.Global = "log proxy {\noutput rig\nformat json\nlevel debug\ninclude http.handlers.reverse_proxy\n}"
	site := rig.Run(t, config)
	var down atomic.Bool
	origin := site.Origin.Script("*", func(r *http.Request, _ int) rig.Reply {
		switch kind := strings.Split(r.URL.Path, "/")[1]; {
		case down.Load() && kind == "fresh":
			return fixture.Dropped
		case down.Load(), kind == "broken":
			return rig.Reply{Status: 503}
		default:
			return map[string]rig.Reply{"page": fixture.Old, "fresh": fixture.Hello, "private": privateReply, "missing": {Status: 404}}[kind]
		}
	})
	random := rand.New(rand.NewPCG(1, 2))
	kinds := []string{"/page/", "/page/", "/fresh/", "/fresh/", "/private/", "/missing/", "/broken/", "POST /form/"}
	var sent int64
	mixed := func() rig.Herd {
		requests := make([]rig.Request, wave)
		for i := range requests {
			requests[i] = rig.Ask(fmt.Sprint(kinds[random.IntN(len(kinds))], random.IntN(12)), "Host: a.test")
		}
		sent += wave
		return site.HerdEach(wave, func(i int) rig.Request { return requests[i] })
	}
	var want clientTally
	visitStalePages := func() {
		for i := range stalePages {
			sent++
			want.add(rig.Herd{site.Get(fixture.Nth(i), "Host: a.test")})
		}
	}

	visitStalePages()
	want.add(mixed())
	site.Settle()
	origin.Hold()
	crowd := mixed()
	awaitFigures(t, site, "a full queue", func(s report.Stats) bool { return s.Requests+s.Waiting >= sent && s.OriginLimits[0].Queued == 4 })
	origin.Release()
	want.add(crowd)
	down.Store(true)
	rig.Await(t, "an outage", func() bool {
		visitStalePages()
		return statsOf(t, site).OriginsFailing > 0
	})
	want.add(mixed())
	down.Store(false)
	want.add(mixed())
	site.Settle()

	s := statsOf(t, site)
	if s.Clients.Spared >= want.Spared && s.Clients.Spared <= want.Spared+want.maybeSpared {
		want.Spared = s.Clients.Spared
	}
	wantClients(t, site, want.Clients)
	proxied, cancelled := roundTrips(site)
	if s.Requests != sent || s.Waiting != 0 || s.OriginRequests != proxied || s.Hosts[0].OriginTimed != proxied {
		t.Errorf("clients sent %d and reverse_proxy %d; got %+v", sent, proxied, s)
	}
	if arrived := int64(origin.Count()); arrived > proxied || arrived < proxied-cancelled {
		t.Errorf("the origin got %d of %d requests, of which %d were cancelled", arrived, proxied, cancelled)
	}
	if min(want.Served, want.ServedStale, want.Failed, want.Shed, want.Spared) == 0 {
		t.Errorf("the traffic lacks a case: %+v", want)
	}
}
