package herd

import (
	"net/http"
	"sync/atomic"
	"testing"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

func TestOneFollowerLeadsTheSuccessor(t *testing.T) {
	site := rig.Start(t, fixture.ErrorRoute+fixture.CacheWith("delay 10ms"))
	origin := site.Origin.Hold("/page", fixture.Dropped, fixture.Hello)

	leader := site.Go("/page")
	followers := site.Follow(30, "/page")
	origin.Release()

	leader.Want(502, "error 502")
	followers.Want(200, "hello")
	origin.WantRequests(2)
}

func TestRetriesBoundTheSuccessors(t *testing.T) {
	rig.Slow(t)
	for directive, fetches := range map[string]int{"retries 0": 1, "retries 2": 3, "": 6} {
		t.Run(directive, func(t *testing.T) {
			site := rig.Start(t, fixture.ErrorRoute+fixture.CacheWith("delay 50ms", directive))
			origin := site.Origin.Hold("/page", fixture.Dropped)

			herd := site.Follow(20, "/page")
			for n := 1; n <= fetches; n++ {
				site.AwaitClients(21 - n) // each failure takes only its leader
				origin.Step(n)
			}

			herd.Want(502, "error 502")
			origin.WantRequests(fetches)
		})
	}
}

func TestSuccessorWaitsForTheDelay(t *testing.T) {
	site := rig.Start(t, fixture.CacheWith("delay 1h"))
	origin := site.Origin.Hold("/page", fixture.Dropped, fixture.Hello)
	other := site.Origin.Serve("/other", fixture.Hello)

	leader := site.Go("/page")
	followers := site.Follow(5, "/page")
	origin.Release()
	leader.WantStatus(502)

	site.Go("/other").Want(200, "hello") // success never waits
	followers.Disconnect()
	origin.WantRequests(1)
	other.WantRequests(1)
}

func TestSilentFetchGetsOneSuccessor(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, fixture.CacheWith(fixture.ShortTimeout))
	origin := site.Origin.Serve("/page", fixture.Hanging, fixture.Hello)

	site.Herd(20, "/page").Want(200, "hello")

	origin.AwaitCancelled(1)
	site.Get("/page").WantCache("hit")
	origin.WantRequests(2)
}

func TestSlowFetchCanStillBeatItsSuccessor(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, fixture.CacheWith(fixture.ShortTimeout))
	origin := site.Origin.Hold("/page", fixture.Hello, fixture.Hanging)

	herd := site.Herd(10, "/page")
	origin.AwaitRequests(2)
	origin.Release()

	herd.Want(200, "hello")
	origin.AwaitCancelled(1)
	origin.WantRequests(2)
}

func TestNoFetchLivesForEver(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, fixture.ErrorRoute+fixture.CacheWith("timeout 1s", "retries 1", "delay 1ms"))
	origin := site.Origin.Serve("/page", fixture.Hanging)

	site.Herd(5, "/page").Want(504, "error 504")

	site.Settle()
	origin.AwaitRequests(2)
	origin.AwaitCancelled(origin.Count())
}

func TestSilenceWithinTheBodyBreaksIt(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, fixture.CacheWith(fixture.ShortTimeout, "retries 0", "delay 1ms"))
	stalled := fixture.Long
	stalled.Fault = rig.Stall
	origin := site.Origin.Serve("/page", stalled, fixture.Long)

	site.Go("/page").WantBroken()

	origin.AwaitCancelled(1)
	site.Get("/page").Want(200, fixture.Long.Body).WantCache("!hit")
	origin.WantRequests(2)
}

func TestOrigins503IsShared(t *testing.T) {
	site := rig.Start(t, fixture.ErrorRoute+`collapsed_forwarding`)
	origin := site.Origin.Hold("/page", rig.Reply{Status: 503, Body: "busy"})

	herd := site.Follow(200, "/page")
	origin.Release()

	herd.Want(503, "busy")
	origin.WantRequests(1)
	site.WantEntries(0)
}

func TestClosedPortReachesTheErrorRoute(t *testing.T) {
	site := rig.Start(t, fixture.ErrorRoute+fixture.CacheWith("delay 5ms"))
	origin := site.Origin.Serve("/page", fixture.Hello)
	site.Origin.Down()

	site.Herd(30, "/page").Want(502, "error 502").WantCache("fwd")

	site.Origin.Up()
	site.Get("/page").Want(200, "hello")
	origin.WantRequests(1)
}

func TestMissingFileReachesTheErrorRoute(t *testing.T) {
	site := rig.Run(t, rig.Config{Site: fixture.ErrorRoute + "root $DIR\ncollapsed_forwarding\nfile_server"})

	site.Herd(30, "/page").Want(404, "error 404")

	site.WantEntries(0)
	site.WriteFile("page", "here now")
	site.Get("/page").Want(200, "here now")
}

func TestPanicLeavesTheProcessAliveAndTheKeyFree(t *testing.T) {
	site := rig.Run(t, rig.Config{Site: "route {\n" + fixture.CacheWith("delay 1ms") + "go_handler\nreverse_proxy $ORIGIN\n}"})
	origin := site.Origin.Serve("/page", fixture.Hello)
	var panicked atomic.Bool
	attached := make(chan struct{})
	rig.SetHandler(t, func(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
		if panicked.CompareAndSwap(false, true) {
			<-attached
			panic("a faulty plug-in")
		}
		return next.ServeHTTP(w, r)
	})

	leader := site.Go("/page")
	followers := site.Follow(5, "/page")
	close(attached)

	if got := leader.Wait(); got.Err == nil && got.Status < 500 {
		t.Errorf("the leader got %v, want an error", got)
	}
	followers.Want(200, "hello")
	site.Log.Await("a faulty plug-in")
	origin.WantRequests(1)
}

// file_server ignores copy errors, and so returns nil after a short body.
func TestShortBodyWithoutAnErrorIsNotStored(t *testing.T) {
	site := rig.Run(t, rig.Config{Site: "route {\ncollapsed_forwarding\ngo_handler\n}"})
	rig.SetHandler(t, func(w http.ResponseWriter, _ *http.Request, _ caddyhttp.Handler) error {
		w.Header().Set("Cache-Control", "max-age=60")
		w.Header().Set("Content-Length", "10")
		_, _ = w.Write([]byte("half"))
		return nil
	})

	site.Get("/page").WantBroken()
	site.WantEntries(0)
}

func TestUnhandledRequestIsNotAnEmpty200(t *testing.T) {
	site := rig.Run(t, rig.Config{Site: fixture.CacheWith("default_ttl 1h") + "reverse_proxy /api/* $ORIGIN"})
	origin := site.Origin.Serve("*", fixture.Hello)

	site.Get("/page").WantCache("!stored")
	site.Get("/page").WantCache("!hit")
	site.WantEntries(0)
	origin.WantRequests(0)
}
