package herd

import (
	"fmt"
	"testing"
	"time"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

// These tests are about a slow or failing origin, which must not get more work for it.

func TestOneSlowClientMakesOneRequest(t *testing.T) {
	rig.Slow(t)
	site, outlast := fixture.StartPatientSite(t)
	origin := site.Origin.Hold("/page", rig.Reply{CacheControl: "private", Body: "report"})

	call := site.Go("/page")
	outlast()
	origin.Release()

	call.Want(200, "report")
	origin.WantRequests(1)
}

func TestTwoSlowClientsMakeTwoRequests(t *testing.T) {
	rig.Slow(t)
	site, outlast := fixture.StartPatientSite(t)
	origin := site.Origin.Script("/page", fixture.Echo("Cookie", rig.Reply{CacheControl: "private"})).Hold()

	herd := site.HerdEach(2, fixture.User)
	origin.AwaitRequests(1)
	outlast()
	origin.Release()

	for i, call := range herd {
		call.Want(200, fixture.Cookie(i))
	}
	origin.WantRequests(2)
}

func TestSilenceStartsOneFetchForEachRetry(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, fixture.CacheWith("timeout 1s", "retries 2"))
	origin := site.Origin.Hold("/page", fixture.Hello)

	herd := site.Follow(10, "/page")

	for _, call := range herd {
		call.WantStatus(504)
	}
	// A client that came after a timeout may outlast the others, and lead once more.
	if got := origin.Count(); got < 3 || got > 4 {
		t.Errorf("the origin saw %d requests, want 3", got)
	}
}

func TestLoneClientGets504AfterEveryTimeout(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, fixture.CacheWith("timeout 300ms", "retries 3"))
	origin := site.Origin.Serve("/page", fixture.Hanging)

	began := time.Now()
	site.Send(rig.Ask("/page")).WantStatus(504)

	// A slow machine only loosens this bound.
	if waited := time.Since(began); waited < 1200*time.Millisecond {
		t.Errorf("the 504 came after %v, before four timeouts", waited)
	}
	origin.AwaitCancelled(1)
	origin.WantRequests(1)
}

func TestUsersDoNotWaitOutEachOthersFetch(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, fixture.CacheWith("timeout 1h"))
	origin := site.Origin.Script("/page", fixture.Echo("Authorization", rig.Reply{CacheControl: "private"})).Hold()

	herd := site.HerdEach(5, func(i int) rig.Request { return rig.Ask("/page", fmt.Sprint("Authorization: Bearer ", i)) })
	origin.AwaitRequests(5)
	origin.Release()

	for i, call := range herd {
		call.Want(200, fmt.Sprint("Bearer ", i))
	}
	origin.WantRequests(5)
}

func TestThousandDifferentCookiesWaitForOneFetch(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, fixture.CacheWith("timeout 1h"))
	origin := site.Origin.Hold("/page", fixture.Hello)
	herd := site.FollowEach(1000, fixture.User)

	// By the time that one of these stops waiting for the other, the herd has waited longer.
	clock := site.Origin.Hold("/clock", rig.Reply{CacheControl: "private"})
	site.HerdEach(2, func(i int) rig.Request { return rig.Ask("/clock", fmt.Sprint("Authorization: Bearer ", i)) })
	clock.AwaitRequests(2)
	clock.Release()
	origin.Release()

	herd.Want(200, "hello")
	origin.WantRequests(1)
}

func TestPauseWithinABodyDoesNotCutIt(t *testing.T) {
	rig.Slow(t)
	for name, c := range map[string]struct {
		cacheControl string
		clients      int
	}{"cacheable": {"max-age=60", 1}, "unmarked": {"", 2}} {
		t.Run(name, func(t *testing.T) {
			site, outlast := fixture.StartPatientSite(t)
			origin := site.Origin.Hold("/page", rig.Reply{CacheControl: c.cacheControl, Chunked: true, Body: fixture.Long.Body}).HoldBody()
			herd := site.Follow(c.clients, "/page")
			origin.ReleaseHeaders()
			herd.AwaitBytes(1)

			outlast()
			origin.Release()

			herd.Want(200, fixture.Long.Body)
			if n := origin.Count(); n > c.clients {
				t.Errorf("the origin saw %d requests from %d clients", n, c.clients)
			}
		})
	}
}

func TestPausedBodyClosesToNewcomers(t *testing.T) {
	rig.Slow(t)
	site, outlast := fixture.StartPatientSite(t)
	paused := site.Origin.Serve("/page", fixture.Long).HoldBody()
	first := site.Go("/page")
	first.AwaitBytes(1)
	outlast()

	site.Origin.Serve("/page", fixture.Hello)
	site.Go("/page").Want(200, "hello")

	paused.Release()
	first.Want(200, fixture.Long.Body)
}

func TestBodySilentThroughEveryTimeoutIsCut(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, fixture.CacheWith("timeout 1s", "retries 2"))
	origin := site.Origin.Serve("/page", rig.Reply{CacheControl: "max-age=60", Chunked: true, Body: fixture.Long.Body, Fault: rig.Stall})

	began := time.Now()
	site.Go("/page").WantBroken()

	// A slow machine only loosens this bound.
	if waited := time.Since(began); waited < 3*time.Second {
		t.Errorf("the body was cut after %v, before three timeouts", waited)
	}
	origin.AwaitCancelled(1)
	origin.WantRequests(1)
	site.WantEntries(0)
}

func TestStaleCopyStandsInForA429(t *testing.T) {
	site := rig.Start(t, fixture.CacheWith("delay 1h"))
	stale := rig.Reply{CacheControl: "max-age=1, stale-if-error=3600", Age: 10, Body: "old"}
	origin := site.Origin.Serve("/page", stale, rig.Reply{Status: 429})
	site.Get("/page")

	for range 20 {
		site.Get("/page").Want(200, "old")
	}
	origin.WantRequests(2)
}

func TestFreshCopyOutlivesA429ToItsRefresh(t *testing.T) {
	site := rig.Start(t, fixture.CacheWith("refresh_stale_window 40s", "delay 1h"))
	origin := site.Origin.Serve("/page", fixture.Expiring, rig.Reply{Status: 429})
	site.Get("/page")
	site.Get("/page")
	origin.AwaitRequests(2)

	site.Get("/page").Want(200, "old").WantCache("hit")
	site.WantEntries(1)
}

func TestRetryAfterSetsThePause(t *testing.T) {
	rig.Slow(t)
	for _, status := range []int{429, 503} {
		t.Run(fmt.Sprint(status), func(t *testing.T) {
			site := rig.Start(t, fixture.CacheWith("delay 1ns"))
			failure := func(seconds string) rig.Reply {
				return rig.Reply{Status: status, Header: rig.Lines{"Retry-After: " + seconds}}
			}
			origin := site.Origin.Serve("/minute", fixture.Old, failure("60"), fixture.Renewed)
			site.Origin.Serve("/second", fixture.Old, failure("1"), fixture.Renewed)
			for range 2 {
				site.Get("/minute").Want(200, "old")
				site.Get("/second").Want(200, "old")
			}

			rig.Await(t, "the short pause to end", func() bool { return site.Get("/second").Wait().Body == "new" })

			site.Get("/minute").Want(200, "old")
			origin.WantRequests(2)
		})
	}
}

func TestHeadGetsTheStaleCopyInAnOutage(t *testing.T) {
	for name, failure := range map[string]rig.Reply{"503": {Status: 503}, "429": {Status: 429}, "no reply": fixture.Dropped} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, `collapsed_forwarding`)
			origin := site.Origin.Serve("/page", fixture.Old, failure)
			site.Get("/page")

			site.Get("HEAD /page").Want(200, "").WantHeader("ETag", `"old"`)
			origin.WantRequests(2)
		})
	}
}

func TestStaleWhileRevalidateWithoutANumber(t *testing.T) {
	rig.Slow(t)
	for name, c := range map[string]struct {
		subdirective string
		staleFor     int
		want         string
	}{
		"within a minute":    {"", 10, "old"},
		"past a minute":      {"", 70, "new"},
		"within the setting": {"stale_while_revalidate 10m", 70, "old"},
		"past the setting":   {"stale_while_revalidate 5s", 10, "new"},
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, fixture.CacheWith(c.subdirective))
			stale := rig.Reply{CacheControl: "s-maxage=1, stale-while-revalidate", Age: 1 + c.staleFor, ETag: `"old"`, Body: "old"}
			origin := site.Origin.Serve("/page", stale, fixture.Renewed)
			site.Get("/page")

			site.Get("/page").Want(200, c.want)

			origin.AwaitRequests(2)
			site.Get("/page").Want(200, "new").WantCache("hit")
		})
	}
}
