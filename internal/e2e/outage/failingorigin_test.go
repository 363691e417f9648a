package outage

import (
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

const (
	outageEnded = "the origin is back"
	// quickOutage is noticed after half a second.
	quickOutage = "timeout 3s"
)

func wantFailing(t *testing.T, site *rig.Site, n int) {
	t.Helper()
	if got := site.Stats().FailingOrigins; len(got) != n {
		t.Fatalf("the failing origins are %+v, want %d", got, n)
	}
}

// askAndLeave leaves only once the origin has the request, which joining a fetch does not show.
func askAndLeave(site *rig.Site, origin *rig.Route, path string) {
	before := origin.Count()
	call := site.Send(rig.Ask(path))
	origin.AwaitRequests(before + 1)
	call.Disconnect()
	site.AwaitClients(0)
}

func TestVisitorsWhoLeaveEarlyStillGetTheStaleCopy(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, fixture.CacheWith("max_stale 1h", fixture.ShortTimeout, "delay 1ms"))
	origin := site.Origin.Serve("/page", fixture.Old, fixture.Hanging)
	site.Get("/page")

	askAndLeave(site, origin, "/page")
	site.Log.Await("cannot renew a stored copy")

	// A visitor who had waited on a fetch would have fwd.
	rig.Await(t, "a second attempt", func() bool {
		site.Send(rig.Ask("/page")).Want(200, "old").WantCache("detail=stale-if-error", "!fwd")
		return origin.Count() >= 3
	})
	site.Herd(10, "/page").Want(200, "old").WantCache("!fwd")
}

func TestHangUnderManyKeysCostsAFewProbes(t *testing.T) {
	rig.Slow(t)
	const keys, delay = 1000, 200 * time.Millisecond
	site := rig.Start(t, fixture.CacheWith("max_stale 1h", "timeout 12s", fmt.Sprint("delay ", delay)))
	fixture.StoreOld(site, keys)
	origin := fixture.BeginOutage(site)

	began := time.Now()
	site.Flood(keys, func(i int) (rig.Request, string) { return rig.Ask(fixture.Nth(i)), "old" })
	site.Send(rig.Ask("HEAD "+fixture.Nth(0))).WantStatus(200).WantCache("detail=stale-if-error", "!fwd")
	// A slow machine only loosens this bound.
	if probes, most := origin.Count()-fixture.FailingKeys, int(time.Since(began)/delay)+1; probes > most {
		t.Errorf("the origin got %d probes, want at most %d", probes, most)
	}
	wantFailing(t, site, 1)
	if _, metrics := site.Admin(http.MethodGet, "/metrics", ""); !strings.Contains(metrics, "caddy_corral_origins_failing 1\n") {
		t.Error("the metrics do not count the failing origin")
	}

	// The origin comes back, and has lost every request so far.
	site.Origin.Serve("*", fixture.Renewed)
	rig.Await(t, "a probe to be answered", func() bool { return site.Send(rig.Ask(fixture.Nth(keys-1))).Wait().Body == "new" })
	site.Send(rig.Ask(fixture.Nth(0))).Want(200, "new")
	wantFailing(t, site, 0)
	if began, ended := site.Log.Find(fixture.OutageBegan), site.Log.Find(outageEnded); len(began) != 1 || len(ended) != 1 {
		t.Errorf("the log has %d beginnings and %d ends, want one of each", len(began), len(ended))
	}
}

func TestOutageIsNoticedThoughEveryVisitorLeavesAndNoOrphanMayStay(t *testing.T) {
	rig.Slow(t)
	const orphans = 16
	site := rig.Start(t, fixture.CacheWith("timeout 12s"))
	fixture.StoreOld(site, fixture.FailingKeys)
	origin := site.Origin.Serve("*", fixture.Hanging)
	for i := range orphans {
		askAndLeave(site, origin, fmt.Sprint("/cold/", i))
	}

	for i := range fixture.FailingKeys {
		askAndLeave(site, origin, fixture.Nth(i))
	}

	site.Log.Await(fixture.OutageBegan)
}

func TestOutageLeavesOtherHostsAndPagesWithoutACopyAlone(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, fixture.CacheWith(quickOutage, "delay 1h"))
	fixture.StoreOld(site, fixture.FailingKeys+2, "Host: broken.test")
	fixture.StoreOld(site, 1, "Host: healthy.test")
	site.Origin.Serve("/strict", rig.Reply{CacheControl: "max-age=60, must-revalidate", Age: 70, ETag: `"1"`}, rig.Reply{Status: 503, Body: "busy"})
	site.Get("/strict", "Host: broken.test")
	fixture.BeginOutage(site, "Host: broken.test")
	site.Origin.Script("*", func(r *http.Request, _ int) rig.Reply {
		if r.Host == "healthy.test" {
			return fixture.Renewed
		}
		return rig.Reply{Status: 503, Body: "busy"}
	})

	site.Send(rig.Ask(fixture.Nth(0), "Host: healthy.test")).Want(200, "new")
	site.Send(rig.Ask("/cold", "Host: broken.test")).Want(503, "busy")
	site.Send(rig.Ask("/strict", "Host: broken.test")).Want(503, "busy")
	site.Purge(`{"urls": ["broken.test` + fixture.Nth(fixture.FailingKeys) + `"]}`)
	site.Send(rig.Ask(fixture.Nth(fixture.FailingKeys), "Host: broken.test")).Want(503, "busy")
	site.Send(rig.Ask(fixture.Nth(fixture.FailingKeys+1), "Host: broken.test")).Want(200, "old").WantCache("!fwd")
	wantFailing(t, site, 1)
}

func TestWhichAnswersMakeAnOutage(t *testing.T) {
	rig.Slow(t)
	for name, c := range map[string]struct {
		reply   rig.Reply
		failing int
	}{"503": {rig.Reply{Status: 503}, 1}, "no response": {fixture.Dropped, 1}, "429": {rig.Reply{Status: 429}, 0}} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, fixture.CacheWith(quickOutage, "delay 1ms"))
			fixture.StoreOld(site, fixture.FailingKeys)
			site.Origin.Serve("*", c.reply)
			visitAll := func() {
				site.Flood(fixture.FailingKeys, func(i int) (rig.Request, string) { return rig.Ask(fixture.Nth(i)), "old" })
			}
			visitAll()
			for began := time.Now(); time.Since(began) < time.Second; { // twice the time that it takes
				visitAll()
			}
			visitAll()
			wantFailing(t, site, c.failing)
		})
	}
}

func TestCaddysOwnFilesNeitherEndAnOutageNorGoStaleInIt(t *testing.T) {
	rig.Slow(t)
	site := rig.Run(t, rig.Config{Site: fixture.CacheWith("timeout 12s", "delay 1h", "force_ttl 1ns") + "root $DIR\nreverse_proxy /page/* $ORIGIN\nfile_server browse"})
	site.WriteFile("style.css", "first")
	site.Get("/style.css").Want(200, "first")
	site.Get("/").WantStatus(200)
	fixture.StoreOld(site, fixture.FailingKeys)
	fixture.BeginOutage(site)

	site.Send(rig.Ask("/")).WantCache("fwd=stale", "!detail=stale-if-error")
	site.WriteFile("style.css", "the second")
	site.WriteFile("other.css", "other")
	site.Send(rig.Ask("/style.css")).Want(200, "the second")
	site.Send(rig.Ask("/other.css")).Want(200, "other")
	site.Send(rig.Ask("HEAD /other.css")).WantStatus(200)
	site.Send(rig.Ask("/missing.css")).WantStatus(404)

	wantFailing(t, site, 1)
}

func TestAnyGoodAnswerOfTheOriginEndsAnOutage(t *testing.T) {
	rig.Slow(t)
	for _, target := range []string{"/cold", "POST /form"} {
		t.Run(target, func(t *testing.T) {
			site := rig.Start(t, fixture.CacheWith(quickOutage))
			fixture.StoreOld(site, fixture.FailingKeys)
			fixture.BeginOutage(site)
			site.Origin.Serve("*", fixture.Renewed)

			site.Send(rig.Ask(target)).Want(200, "new")

			wantFailing(t, site, 0)
		})
	}
}

func TestReloadToAnotherUpstreamProbesAtOnce(t *testing.T) {
	rig.Slow(t)
	cache := fixture.CacheWith("timeout 12s", "delay 1h")
	site := rig.Start(t, cache)
	fixture.StoreOld(site, fixture.FailingKeys+2)
	origin := fixture.BeginOutage(site)
	site.Send(rig.Ask(fixture.Nth(fixture.FailingKeys))).Want(200, "old")
	origin.AwaitRequests(fixture.FailingKeys + 1) // the only probe of this hour
	site.Origin2.Serve("*", fixture.Renewed)

	site.Reload(rig.Config{Site: cache + "reverse_proxy $ORIGIN2"})
	site.Send(rig.Ask(fixture.Nth(fixture.FailingKeys+1))).Want(200, "old")

	site.Log.Await(outageEnded)
	site.Send(rig.Ask(fixture.Nth(0))).Want(200, "new")
}

func TestUnshareableFailureDoesNotScatterTheHerd(t *testing.T) {
	for name, c := range map[string]struct {
		cacheControl string
		personal     bool
	}{"no-cache": {"no-cache", false}, "private": {"private, no-store", false}, "users": {"public, max-age=0", true}} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, fixture.CacheWith("delay 100ms"))
			origin := site.Origin.Hold("/page", rig.Reply{Status: 503, CacheControl: c.cacheControl, Body: "busy"}, fixture.Hello)
			request := func(i int) rig.Request {
				if c.personal {
					return fixture.User(i)
				}
				return rig.Ask("/page")
			}
			leader := site.Lead(request(0))
			herd := site.FollowEach(300, func(i int) rig.Request { return request(i + 1) })
			origin.Release()

			leader.Want(503, "busy")
			herd.Want(200, "hello")
			origin.WantRequests(2)
		})
	}
}

func TestHerdGoesEachAloneOnceItsRetriesAreSpent(t *testing.T) {
	site := rig.Start(t, fixture.CacheWith("retries 2", "delay 10ms"))
	origin := site.Origin.Script("/page", fixture.Echo("X-Client", rig.Reply{Status: 503, CacheControl: "private"})).Hold()
	const clients = 20

	herd := site.FollowEach(clients, func(i int) rig.Request { return rig.Ask("/page", fmt.Sprint("X-Client: ", i)) })
	for n := 1; n <= 3; n++ {
		origin.AwaitRequests(n)
		site.AwaitClients(clients + 1 - n)
		origin.WantRequests(n)
		origin.Step(n)
	}
	origin.AwaitRequests(clients)
	origin.Release()

	for i, call := range herd {
		call.Want(503, fmt.Sprint(i))
	}
	origin.WantRequests(clients)
}

func TestLostAttemptsDoNotBlockTheNext(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, fixture.CacheWith("timeout 1s", "retries 3"))
	origin := site.Origin.Serve("/page", fixture.Hanging, fixture.Hanging, fixture.Hello)

	site.Herd(40, "/page").Want(200, "hello")

	origin.WantRequests(3)
}

func TestSuccessorOfTwoSilentFetchesStartsAtOnceAndOnTheNewestConfig(t *testing.T) {
	rig.Slow(t)
	cache := fixture.CacheWith(fixture.ShortTimeout)
	site := rig.Start(t, cache)
	origin := site.Origin.Serve("/page", fixture.Hanging)
	moved := site.Origin2.Serve("/page", fixture.Hello)
	first, second := site.Go("/page"), site.Go("/page")
	origin.AwaitRequests(2)
	earlier := site.Go("/page")
	site.Reload(rig.Config{Site: cache + "reverse_proxy $ORIGIN2"})
	newest := site.Go("/page")
	second.Disconnect()

	rig.Herd{first, earlier, newest}.Want(200, "hello")
	moved.WantRequests(1)
}

func TestHangingHostLeavesRefreshesForOthers(t *testing.T) {
	const keys = 300
	site := rig.Start(t, fixture.CacheWith("stale_while_revalidate 1h", "timeout 1h"))
	site.Origin.Serve("*", fixture.Old)
	visitAll := func() {
		site.Flood(keys, func(i int) (rig.Request, string) { return rig.Ask(fixture.Nth(i), "Host: broken.test"), "old" })
	}
	visitAll()
	site.Get("/page", "Host: healthy.test")
	var refreshed atomic.Bool
	origin := site.Origin.Script("*", func(r *http.Request, _ int) rig.Reply {
		refreshed.CompareAndSwap(false, r.Host == "healthy.test")
		return fixture.Renewed
	}).Hold()
	visitAll()

	site.Send(rig.Ask("/page", "Host: healthy.test")).Want(200, "old")

	rig.Await(t, "the healthy host's refresh", refreshed.Load)
	origin.Release()
	site.Settle()
}

func TestStoredErrorHidesNoNewerAnswer(t *testing.T) {
	for _, code := range []int{500, 404} {
		for _, method := range []string{"GET", "HEAD"} {
			t.Run(fmt.Sprint(method, code), func(t *testing.T) {
				site := rig.Start(t, `collapsed_forwarding`)
				site.Origin.Serve("/page", rig.Reply{Status: code, CacheControl: "max-age=60", Age: 70}, rig.Reply{Status: 503, Body: "notice"})
				site.Get("/page")
				site.WantEntries(1)

				site.Get(method + " /page").WantStatus(503)
				site.Get("/page").Want(503, "notice")
			})
		}
	}
}

func TestFetchOutlastsEventsAndPurgesForOtherPages(t *testing.T) {
	rig.Slow(t)
	config, name := fixture.Publishing("")
	site := rig.Run(t, config)
	page := rig.Reply{CacheControl: `max-age=600, channel="/changes", channel-maxage`, Header: rig.Lines{"Cache-Tag: mine"}, Body: "page"}
	site.Origin.Serve("/first", page)
	site.Get("/first")
	site.AwaitConnected(site.URL("/changes"))
	origin := site.Origin.Hold("/page", page)
	herd := site.Follow(20, "/page")

	for i := range 300 {
		site.Publish(name, fixture.Nth(i))
		site.Purge(fmt.Sprintf(`{"groups": ["other-%d"]}`, i))
	}
	site.AwaitEvents(site.URL("/changes"), 300)
	herd = append(herd, site.Follow(5, "/page")...)
	origin.Release()

	herd.Want(200, "page")
	site.Get("/page").WantCache("hit")
	origin.WantRequests(1)
}

func TestLostRequestsHoldUpNeitherTheFleetNorTheOriginLimit(t *testing.T) {
	rig.Slow(t)
	// Within this timeout only an outage that begins and ends lets the test go on.
	cache := fixture.CacheWith("timeout 30s", fmt.Sprint("origin_limit ", fixture.FailingKeys))
	redis := rig.StartRedis(t)
	site := rig.Run(t, rig.Proxy(cache).WithCorral(fixture.RedisOption(redis.URL(), fixture.PatientRedis)))
	fixture.StoreOld(site, fixture.FailingKeys+1)
	// A response that is still on its way to Redis would answer the next request in place of the origin.
	rig.Await(t, "every lease to end", func() bool { return len(redis.Keys("*:object:{*}")) == 0 })
	fixture.BeginOutage(site)
	site.Origin.Serve("*", fixture.Renewed)

	rig.Await(t, "a probe to be answered", func() bool { return site.Send(rig.Ask(fixture.Nth(fixture.FailingKeys))).Wait().Body == "new" })

	site.HerdEach(fixture.FailingKeys, func(i int) rig.Request { return rig.Ask(fixture.Nth(i)) })
	for i := range fixture.FailingKeys {
		rig.Await(t, "a new page", func() bool { return site.Send(rig.Ask(fixture.Nth(i))).Wait().Body == "new" })
	}
}

func TestFailureThatAHandlerHidesEndsNoOutage(t *testing.T) {
	rig.Slow(t)
	site := rig.Run(t, rig.Config{Site: fixture.CacheWith("timeout 12s") + "reverse_proxy $ORIGIN {\n@failed status 5xx\nreplace_status @failed 200\n}"})
	fixture.StoreOld(site, fixture.FailingKeys)
	fixture.BeginOutage(site)
	site.Origin.Serve("*", rig.Reply{Status: 503})

	site.Send(rig.Ask("POST /form")).WantStatus(200)

	wantFailing(t, site, 1)
}

func TestSlowPrivateFailuresEndTheRetriesEarly(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, fixture.CacheWith("delay 1ms"))
	origin := site.Origin.Hold("/page", rig.Reply{Status: 503, CacheControl: "private"})
	const clients = 10
	herd := site.Follow(clients, "/page")
	origin.Step(1)
	origin.AwaitRequests(2)
	site.AwaitClients(clients - 1)

	<-time.After(2100 * time.Millisecond) // the length of the failure is what is tested
	origin.Step(2)

	origin.AwaitRequests(clients)
	origin.Release()
	herd.Want(503, "")
}

func TestCopyThatIsPurgedWhileAHeadWaitsDoesNotStandIn(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, fixture.CacheWith(quickOutage))
	fixture.StoreOld(site, fixture.FailingKeys)
	origin := site.Origin.Serve("/page", fixture.Old, rig.Reply{Status: 404})
	site.Get("/page")
	origin.Hold()
	head := site.Go("HEAD /page")
	site.WantPurged(1, `{"urls": ["`+site.URL("/page")+`"]}`)

	fixture.BeginOutage(site)
	origin.Release()

	head.WantStatus(404)
}
