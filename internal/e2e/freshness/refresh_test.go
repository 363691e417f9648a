package freshness

import (
	"net/http"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

func TestNobodyWaitsForARefreshAhead(t *testing.T) {
	site := rig.Start(t, "refresh_stale_window 45s\ncollapsed_forwarding")
	origin := site.Origin.Serve("/page", fixture.Expiring, fixture.Renewed)
	site.Get("/page").Want(200, "old")
	origin.WantRequests(1) // nobody has asked, so nothing was refreshed

	origin.Hold()
	site.Herd(100, "/page").Want(200, "old").WantCache("hit", "!detail")
	origin.AwaitRequests(2)
	origin.Release()

	site.Get("/page").Want(200, "new").WantCache("hit")
	origin.WantRequests(2)
}

// A cache upstream keeps answering with a copy that is itself about to expire.
func TestRefreshThatGainsNothingIsNotRepeatedAtOnce(t *testing.T) {
	site := rig.Start(t, "refresh_stale_window 45s\ncollapsed_forwarding")
	origin := site.Origin.Serve("/page", fixture.Expiring)
	for range 5 {
		site.Get("/page").Want(200, "old")
	}
	origin.WantRequests(2)
}

func TestOneUsersRefreshDoesNotEndEveryonesCopy(t *testing.T) {
	site := rig.Start(t, "refresh_stale_window 45s\ncollapsed_forwarding")
	origin := site.Origin.Serve("/page", fixture.Expiring, rig.Reply{CacheControl: "private", Body: "yours"}, fixture.Renewed)
	site.Get("/page")

	for range 3 {
		site.Get("/page", "Cookie: user=1").Want(200, "old")
	}
	origin.WantRequests(2)
	site.Get("/page").Want(200, "old").WantCache("hit")
	site.Get("/page").Want(200, "new").WantCache("hit")
}

func TestADateAloneNeverConfirmsAnotherClientsCopy(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	site.Origin.Script("/page", func(r *http.Request, _ int) rig.Reply {
		if r.Header.Get("If-Modified-Since") != "" {
			return rig.Reply{Status: 304}
		}
		key := r.Header.Get("X-Secret")
		return rig.Reply{CacheControl: "no-cache", ETag: `"` + key + `"`, Header: rig.Lines{"Last-Modified: Mon, 01 Jan 2024 00:00:00 GMT"}, Body: key}
	})
	site.Get("/page", "X-Secret: a").Want(200, "a")
	site.Get("/page", "X-Secret: b").Want(200, "b")
}

func TestRefreshAheadRevalidates(t *testing.T) {
	site := rig.Start(t, fixture.CacheWith("refresh_stale_window 40s"))
	origin := site.Origin.Serve("/page", fixture.Expiring, fixture.Unchanged)
	site.Get("/page")

	// The refresh is for the whole object, whatever the request that set it off.
	site.Get("/page", "Range: bytes=0-0").Want(206, "o").WantCache("hit")
	origin.AwaitRequests(2)

	site.Get("/page").Want(200, "old").WantHeader("Cache-Control", "max-age=60")
	origin.WantRequests(2)
	origin.WantHeader(2, "If-None-Match", `"old"`)
	origin.WantHeader(2, "Range", "")
}

func TestWindowIsAtMostHalfTheLifetime(t *testing.T) {
	site := rig.Start(t, fixture.CacheWith("refresh_stale_window 1h"))
	young := site.Origin.Serve("/young", rig.Reply{CacheControl: "max-age=100", Age: 20})
	aged := site.Origin.Serve("/aged", fixture.Expiring)

	for range 2 {
		site.Get("/young")
		site.Get("/aged")
	}
	aged.AwaitRequests(2)
	young.WantRequests(1)
}

func TestFailedRefreshBacksOff(t *testing.T) {
	site := rig.Start(t, fixture.CacheWith("refresh_stale_window 40s", "delay 1h"))
	origin := site.Origin.Serve("/page", fixture.Expiring, rig.Reply{Status: 503})
	site.Get("/page")
	site.Get("/page")
	origin.AwaitRequests(2)
	site.Settle() // the failure is on record

	for range 10 {
		site.Get("/page").Want(200, "old").WantCache("hit")
	}
	origin.WantRequests(2)
}

func TestBackgroundRefreshesAreBounded(t *testing.T) {
	site := rig.Start(t, fixture.CacheWith("refresh_stale_window 40s"))
	origin := site.Origin.Serve("*", fixture.Expiring)
	const keys, bound = 600, 32 // one host leaves half of them to others
	exchange := func(i int) (rig.Request, string) {
		request, _ := fixture.Numbered(i)
		return request, "old"
	}
	site.Flood(keys, exchange)
	site.Settle()

	origin.Hold()
	site.Flood(keys, exchange)
	origin.AwaitRequests(keys + bound)

	if running := len(site.Stats().Fetches); running != bound {
		t.Errorf("%d refreshes run at once, want %d", running, bound)
	}
	origin.Release()
	site.Settle()
}

func TestStaleWhileRevalidateOutlivesItsClients(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	const cacheControl = "s-maxage=10, stale-while-revalidate=60"
	origin := site.Origin.Serve("/page",
		rig.Reply{CacheControl: cacheControl, Age: 12, Body: "old"},
		rig.Reply{CacheControl: cacheControl, Body: "new"})
	site.Get("/page").Want(200, "old")

	origin.Hold()
	site.Go("/page").Want(200, "old").WantCache("hit", "detail")
	site.Herd(20, "/page").Want(200, "old")
	origin.AwaitRequests(2)
	origin.Release()

	site.Get("/page").Want(200, "new").WantCache("hit")
	origin.WantRequests(2)
}

func TestWhenStaleIsServedWhileRevalidating(t *testing.T) {
	rig.Slow(t)
	for name, c := range map[string]struct {
		subdirectives, cacheControl string
		want                        string
	}{
		"by default, never":        {"", "max-age=60", "new"},
		"origin's window":          {"", "max-age=60, stale-while-revalidate=60", "old"},
		"past the origin's window": {"", "max-age=60, stale-while-revalidate=5", "new"},
		"our window":               {"stale_while_revalidate 1m", "max-age=60", "old"},
		"past our window":          {"stale_while_revalidate 5s", "max-age=60", "new"},
		"origin's window wins":     {"stale_while_revalidate 1m", "max-age=60, stale-while-revalidate=5", "new"},
		"max_stale caps":           {"max_stale 5s", "max-age=60, stale-while-revalidate=60", "new"},
		"must-revalidate":          {"", "max-age=60, must-revalidate, stale-while-revalidate=60", "new"},
		"s-maxage and our window":  {"stale_while_revalidate 1m", "s-maxage=60", "new"},
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, fixture.CacheWith(c.subdirectives))
			origin := site.Origin.Serve("/page", rig.Reply{CacheControl: c.cacheControl, Age: 70, Body: "old"}, fixture.Renewed)
			site.Get("/page")

			site.Get("/page").Want(200, c.want)

			origin.AwaitRequests(2)
			site.Get("/page").Want(200, "new")
			origin.WantRequests(2)
		})
	}
}

func TestOur304BecomesTheClients200(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	origin := site.Origin.Serve("/page", fixture.Old, fixture.Unchanged)
	site.Get("/page")

	site.Get("/page").Want(200, "old").WantCache("fwd=stale", "fwd-status=304")
	site.Get("/page").Want(200, "old").WantCache("hit")
	origin.WantRequests(2)
	origin.WantHeader(2, "If-None-Match", `"old"`)
}

func Test304CannotChangeTheBodysFraming(t *testing.T) {
	for _, line := range []string{"Content-Length: 1", "Content-Length: 999", "Content-Encoding: gzip"} {
		t.Run(line, func(t *testing.T) {
			site := rig.Start(t, `collapsed_forwarding`)
			// net/http would drop a 304's Content-Length, so this one is written raw.
			origin := site.Origin.Serve("/page", fixture.Old, rig.Reply{Handler: func(w http.ResponseWriter, _ *http.Request) {
				conn, _, err := http.NewResponseController(w).Hijack()
				if err != nil {
					t.Error(err)
					return
				}
				_, _ = conn.Write([]byte("HTTP/1.1 304 Not Modified\r\nConnection: close\r\nETag: \"old\"\r\n" +
					"Cache-Control: max-age=600\r\nX-Revision: 2\r\n" + line + "\r\n\r\n"))
				_ = conn.Close()
			}})
			site.Get("/page")

			for range 2 {
				site.Get("/page").Want(200, "old").WantHeader("Content-Encoding", "").WantHeader("X-Revision", "2")
			}
			origin.WantRequests(2)
		})
	}
}
