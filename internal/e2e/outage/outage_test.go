package outage

import (
	"fmt"
	"testing"
	"time"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

func TestStaleCopyHidesEveryKindOfOutage(t *testing.T) {
	rig.Slow(t)
	const subdirectives = fixture.ShortTimeout + "\nretries 0\ndelay 1ns"
	site := rig.Start(t, fixture.CacheWith(subdirectives))
	site.Origin.Serve("/page", fixture.Old)
	site.Get("/page")

	site.Origin.Down()
	site.Get("/page").Want(200, "old").WantCache("detail")
	site.Origin.Up()

	for _, failure := range []rig.Reply{{Status: 503, Body: "busy"}, fixture.Hanging, fixture.Dropped, {Status: 500}, {Status: 502}, {Status: 504}} {
		origin := site.Origin.Serve("/page", failure)
		site.Get("/page").Want(200, "old")
		origin.WantRequests(1)
	}

	site.Reload(rig.Proxy(fixture.CacheWith(subdirectives, "max_stale 5s")))
	site.Origin.Serve("/page", rig.Reply{Status: 503, Body: "busy"})
	site.Get("/page").Want(503, "busy")
}

func TestThousandClientsInAnOutageCostOneRequestADelay(t *testing.T) {
	rig.Slow(t)
	for name, failure := range map[string]rig.Reply{"no reply": fixture.Dropped, "503": {Status: 503}} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, fixture.CacheWith("delay 1h"))
			origin := site.Origin.Serve("/page", fixture.Old, failure)
			site.Get("/page")

			origin.Hold()
			waiting := site.Follow(500, "/page")
			origin.Release()
			waiting.Want(200, "old")
			site.Herd(500, "/page").Want(200, "old")

			origin.WantRequests(2)
		})
	}
}

func TestErrorsBeginWhenMaxStaleEnds(t *testing.T) {
	rig.Slow(t)
	const delay = 100 * time.Millisecond
	site := rig.Start(t, fixture.ErrorRoute+fixture.CacheWith("max_stale 13s", "retries 1", fmt.Sprint("delay ", delay)))
	origin := site.Origin.Serve("/page", fixture.Old, fixture.Dropped)
	site.Get("/page")

	began := time.Now()
	site.Go("/page").Want(200, "old")
	rig.Await(t, "max_stale to end", func() bool { return site.Go("/page").Wait().Status != 200 })
	site.Herd(1000, "/page").Want(502, "error 502")

	// A slow machine only loosens this bound.
	if got, most := origin.Count()-1, int(time.Since(began)/delay)+1; got > most {
		t.Errorf("the failing origin saw %d requests, want at most %d, one in each delay", got, most)
	}
}

func TestRecoveredOriginReplacesTheStaleCopy(t *testing.T) {
	site := rig.Start(t, fixture.CacheWith("delay 10ms"))
	origin := site.Origin.Serve("/page", fixture.Old, fixture.Dropped, fixture.Renewed)
	site.Get("/page")
	site.Get("/page").Want(200, "old")

	rig.Await(t, "the new copy", func() bool { return site.Get("/page").Wait().Body == "new" })
	origin.WantRequests(3)
}

func TestWhenStaleIsServedOnError(t *testing.T) {
	rig.Slow(t)
	for name, c := range map[string]struct {
		subdirective, cacheControl string
		staleFor                   int
		served                     bool
	}{
		"within the default hour":    {"", "max-age=60", 3500, true},
		"past the default hour":      {"", "max-age=60", 3700, false},
		"within max_stale":           {"max_stale 1d", "max-age=60", 3700, true},
		"max_stale 0":                {"max_stale 0", "max-age=60", 1, false},
		"origin allows longer":       {"", "max-age=60, stale-if-error=9000", 8000, true},
		"origin allows less":         {"max_stale 1h", "max-age=60, stale-if-error=5", 10, false},
		"written max_stale caps":     {"max_stale 1h", "max-age=60, stale-if-error=9000", 8000, false},
		"must-revalidate":            {"", "max-age=60, must-revalidate, stale-if-error=600", 10, false},
		"proxy-revalidate":           {"", "max-age=60, proxy-revalidate", 10, false},
		"no-cache":                   {"", "max-age=60, no-cache", 10, false},
		"s-maxage":                   {"", "s-maxage=60", 10, false},
		"s-maxage with its own word": {"", "s-maxage=60, stale-if-error=600", 10, true},
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, fixture.CacheWith(c.subdirective))
			origin := site.Origin.Serve("/page",
				rig.Reply{CacheControl: c.cacheControl, Age: 60 + c.staleFor, ETag: `"old"`, Body: "old"},
				rig.Reply{Status: 503, Body: "busy"})
			site.Get("/page")

			if c.served {
				site.Get("/page").Want(200, "old")
			} else {
				site.Get("/page").Want(503, "busy")
			}
			origin.WantRequests(2)
		})
	}
}

func TestDefiniteAnswerEndsTheOldCopy(t *testing.T) {
	for name, answer := range map[string]rig.Reply{
		"404":      {Status: 404},
		"403":      {Status: 403},
		"no-store": {Status: 200, CacheControl: "no-store"},
		"silent":   {Status: 200},
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, `collapsed_forwarding`)
			origin := site.Origin.Serve("/page", fixture.Old, answer, rig.Reply{Status: 503, Body: "busy"})
			site.Get("/page")

			site.Get("/page").Want(answer.Status, "")
			site.Get("/page").Want(503, "busy")
			origin.WantRequests(3)
		})
	}
}

func TestNegativeTTLDoesNotReplaceAUsableStaleCopy(t *testing.T) {
	site := rig.Start(t, fixture.CacheWith("negative_ttl 1m", "delay 1h"))
	origin := site.Origin.Serve("/page", fixture.Old, rig.Reply{Status: 503})

	for range 3 {
		site.Get("/page").Want(200, "old")
	}
	origin.WantRequests(2)
}

// The handlers after the cache have changed the request, so it cannot be passed on a second time.
func TestFailedPassWhoseStaleCopyIsLostIsNotRepeated(t *testing.T) {
	site := rig.Run(t, rig.Proxy("collapsed_forwarding").WithCorral("max_object_size 1KiB\ndisk $DIR/cache 16MiB"))
	large := fixture.Old
	large.Body = rig.Text("old", 100<<10)
	origin := site.Origin.Serve("/page", large, rig.Reply{Status: 503})
	site.Get("/page")
	site.AwaitWritten()
	site.Overwrite(site.BodyFile(large.Body), 0, "damage")

	// A signature may cover the range, so the request goes on as it is.
	site.Get("/page", fixture.Span(0, 10), "X-Signature: 1").WantStatus(503).WantCache("detail=origin-error")

	origin.WantRequests(2)
}
