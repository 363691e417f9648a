package ranges

import (
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
	"github.com/corral/corral/internal/report"
)

// These tests are about origins at which a second request for the same download may fail.

const fromStart = "Range: bytes=0-"

// twoBackends serves one film under two ETags in turn.
func twoBackends(site *rig.Site, size int) (body string, origin *rig.Route) {
	films := []*fixture.Film{fixture.NewFilm(size), fixture.NewFilm(size, "Cache-Control: max-age=600", `ETag: "other"`)}
	return films[0].Body, site.Origin.Script("/film", func(_ *http.Request, n int) rig.Reply { return films[n%2].Reply() })
}

// expiringLink serves a film to as many requests as are let in, and refuses any other.
func expiringLink(site *rig.Site, f *fixture.Film) (letIn *atomic.Int64, origin *rig.Route) {
	letIn = new(atomic.Int64)
	return letIn, site.Origin.Script("/film", func(*http.Request, int) rig.Reply {
		if letIn.Add(-1) < 0 {
			letIn.Store(0)
			return rig.Reply{Status: http.StatusForbidden}
		}
		return f.Reply()
	})
}

func TestDownloadsFinishBeforeTwoBackends(t *testing.T) {
	site := rig.Start(t, smallSlice)
	body, _ := twoBackends(site, 50*fixture.Unit)

	for i := range 10 {
		cold, begun, plain := fmt.Sprint("/film?cold=", i), fmt.Sprint("/film?begun=", i), fmt.Sprint("/film?plain=", i)
		site.Get(cold, fromStart).Want(206, body)
		site.Get(begun, fixture.Span(0, 10)).Want(206, body[:10])
		site.Get(begun, fromStart).Want(206, body)
		site.Get(plain, fixture.Span(0, 10)).Want(206, body[:10])
		site.Get(plain).Want(200, body)
	}

	if warnings := site.Log.Find("two validators for one size"); len(warnings) != 1 {
		t.Errorf("got %d warnings, want one", len(warnings))
	}
}

func TestRouteWithTwoValidatorsAsksForTheWholeRangeFirst(t *testing.T) {
	site := rig.Start(t, smallSlice)
	body, origin := twoBackends(site, 50*fixture.Unit)
	site.Get("/film", fixture.Span(0, 10))
	site.Get("/film", fixture.Span(9*fixture.Unit, 10*fixture.Unit))

	site.Get("/film?another", fixture.Span(0, 10))
	site.Get("/film?another", fromStart).Want(206, body)

	origin.WantRequests(4)
	origin.WantHeader(4, "Range", "bytes=0-")
}

func TestDownloadOutlastsItsLink(t *testing.T) {
	rig.Slow(t)
	site, f := rig.Start(t, "collapsed_forwarding"), fixture.NewFilm(40_000_000)
	letIn, origin := expiringLink(site, f)

	letIn.Store(1)
	site.Get("/film?signature=cold", fromStart).Want(206, f.Body)

	letIn.Store(2)
	site.Get("/film?signature=begun", fixture.Span(0, 10)).Want(206, f.Body[:10])
	site.Get("/film?signature=begun", fromStart).Want(206, f.Body)

	// The client of a link that has expired hears of that, and gets no beginning of a body.
	for _, link := range []string{"/film?signature=late", fmt.Sprint("/film?e=", time.Now().Add(time.Hour).Unix())} {
		letIn.Store(1)
		site.Get(link, fixture.Span(0, 10)).Want(206, f.Body[:10])
		site.Get(link, fromStart).WantStatus(403)
	}
	origin.WantRequests(7)
}

func TestRefreshDoesNotSpendTheLinkThatMissingSlicesNeed(t *testing.T) {
	const link = "/film?signature=once"
	site := rig.Start(t, smallSlice)
	f := fixture.NewFilm(10*fixture.Unit, "Cache-Control: max-age=60, stale-while-revalidate=600", "Age: 70", `ETag: "film"`)
	letIn, origin := expiringLink(site, f)
	for slice := range 5 {
		letIn.Store(1)
		start := slice * fixture.Unit
		site.Get(link, fixture.Span(start, start+10)).Want(206, f.Body[start:start+10])
	}
	origin.WantRequests(5)
}

func TestStaleHeadIsRefreshedByAResponseThatLacksNothing(t *testing.T) {
	for code, field := range map[int]string{206: fixture.Span(0, 10), 304: `If-None-Match: "film"`, 416: "Range: bytes=900000-"} {
		t.Run(http.StatusText(code), func(t *testing.T) {
			site := rig.Start(t, smallSlice)
			f := fixture.NewFilm(10*fixture.Unit, "Cache-Control: max-age=60, stale-while-revalidate=600", "Age: 70", `ETag: "film"`)
			origin := site.Origin.Serve("/film", f.Reply())
			site.Get("/film", fixture.Span(0, 10)).WantStatus(206)

			site.Get("/film", field).WantStatus(code).WantCache("detail=stale-while-revalidate")

			origin.AwaitRequests(2)
			origin.WantHeader(2, "If-None-Match", `"film"`)
		})
	}
}

func TestStaleHeadIsRefreshedOnceItHasBecomeATemplate(t *testing.T) {
	site := rig.Start(t, fixture.CacheWith("name site", "slice 4KiB"))
	f := fixture.NewFilm(3*fixture.Unit, "Cache-Control: max-age=60, stale-while-revalidate=600", "Age: 70", `ETag: "page"`,
		"Content-Type: text/html", `Surrogate-Control: content="ESI/1.0"`)
	origin := site.Origin.Serve("/page", f.Reply())
	site.Get("/page", fromStart).Want(206, f.Body)
	site.Reload(rig.Proxy(fixture.CacheWith("name site", "slice 4KiB", "esi")))

	site.Get("/page").Want(200, f.Body).WantCache("detail=stale-while-revalidate")

	origin.AwaitRequests(2)
}

func TestDownloadIsNotBegunForAnIgnoredParameterThatTheOriginRedirects(t *testing.T) {
	site, f := rig.Start(t, fixture.CacheWith("slice 4KiB", "key {\nignore_query utm_*\n}")), fixture.NewFilm(10*fixture.Unit)
	site.Origin.Script("/film", func(r *http.Request, _ int) rig.Reply {
		if r.URL.Query().Has("utm_source") {
			return rig.Reply{Status: http.StatusMovedPermanently, Header: rig.Lines{"Location: /film"}}
		}
		return f.Reply()
	})
	site.Get("/film", fixture.Span(0, 10)).Want(206, f.Body[:10])

	site.Get("/film?utm_source=mail", fromStart).WantStatus(301).WantHeader("Location", "/film")
	site.Get("/film", fromStart).Want(206, f.Body)
	site.Get("/film?utm_source=mail", fromStart).Want(206, f.Body).WantCache("hit")
}

func TestFastAndSlowReaderShareOneRequest(t *testing.T) {
	rig.Slow(t)
	const maxMemory = 16 << 20
	for name, spool := range map[string]string{"with a spool": "1GiB", "with too small a spool": "2MiB"} {
		t.Run(name, func(t *testing.T) {
			site := rig.Run(t, rig.Proxy("collapsed_forwarding").WithCorral("max_memory 16MiB\nmax_spool "+spool))
			f := fixture.NewFilm(4 * maxMemory)
			letIn, origin := expiringLink(site, f)
			letIn.Store(1)
			origin.Hold()
			slow := site.Lead(rig.Request{Target: "/film?signature=1", Header: rig.Lines{fromStart}, Stalls: true})
			fast := site.Go("/film?signature=1", fromStart)
			origin.Release()
			awaitWithinBounds := func(what string, done func(report.Stats) bool) {
				rig.Await(t, what, func() bool {
					stats := rig.Decode[report.Stats](t, rig.AdminOK(t, site, "GET", "/corral/stats", ""))
					if held := stats.Held; held.Stored > maxMemory || held.Arriving > maxMemory/8+2<<20 || held.Sending > maxMemory/8 {
						t.Fatalf("the cache holds %+v", held)
					}
					return done(stats)
				})
			}

			awaitWithinBounds("the fast reader to end, or to fill the spool", func(stats report.Stats) bool {
				return fast.Done() || spool == "2MiB" && stats.SpoolBytes == 2<<20
			})
			slow.Resume()
			awaitWithinBounds("both readers to end, and free all", func(stats report.Stats) bool {
				return fast.Done() && slow.Done() && stats.SpoolBytes+stats.FillBytes == 0
			})

			rig.Herd{fast, slow}.Want(206, f.Body)
			origin.WantRequests(1)
		})
	}
}

func TestPurgeStopsTheStoringAndNotTheReading(t *testing.T) {
	rig.Slow(t)
	site, f := rig.Start(t, fixture.CacheWith("timeout 1s", "retries 0")), fixture.NewFilm(32<<20)
	origin := site.Origin.Serve("/film", f.Reply())
	reader := site.Lead(rig.Request{Target: "/film", Header: rig.Lines{fromStart}, Stalls: true})
	reader.AwaitBytes(0)

	site.Admin("POST", "/corral/purge", `{"all": true}`)
	// By now the run has waited for its reader for longer than the timeout.
	rig.Await(t, "the idle run to move to the spool", func() bool {
		stats := rig.Decode[report.Stats](t, rig.AdminOK(t, site, "GET", "/corral/stats", ""))
		return stats.FillBytes == 0 && stats.SpoolBytes > 0
	})
	reader.Resume()

	reader.Want(206, f.Body)
	origin.WantRequests(1)
	site.WantEntries(0)
}

func TestResponseThatHasBegunTriesSeveralTimes(t *testing.T) {
	site, f := rig.Start(t, fixture.CacheWith("slice 4KiB", "delay 1ms")), fixture.NewFilm(10*fixture.Unit)
	other := fixture.NewFilm(0, "Cache-Control: max-age=600", `ETag: "v2"`)
	other.Body = strings.ToUpper(f.Body)
	ignoresRange := rig.Reply{CacheControl: "max-age=600", ETag: `"v1"`, Body: f.Body}
	for name, last := range map[string]rig.Reply{"a part": f.Reply(), "the whole": ignoresRange} {
		host := "Host: " + strings.ReplaceAll(name, " ", "-")
		origin := site.Origin.Serve("/film", f.Reply(), rig.Reply{Status: 503}, rig.Reply{Fault: rig.Drop}, other.Reply(), last)
		f.WantRange(site, 0, 10, host)

		site.Get("/film", fromStart, host).Want(206, f.Body)
		origin.WantRequests(5)
	}
}

func TestResponseGoesOnAfterItsRunFallsSilent(t *testing.T) {
	rig.Slow(t)
	site, f := rig.Start(t, fixture.CacheWith("slice 4KiB", "timeout 500ms", "retries 0", "delay 1ms")), fixture.NewFilm(10*fixture.Unit)
	positions := fmt.Sprintf("Content-Range: bytes 0-%d/%d", len(f.Body)-1, len(f.Body))
	stalls := rig.Reply{Status: 206, CacheControl: "max-age=600", ETag: `"v1"`, Header: rig.Lines{positions}, Body: f.Body, Fault: rig.Stall}
	origin := site.Origin.Serve("/film", stalls, f.Reply())

	site.Get("/film", fromStart).Want(206, f.Body)
	origin.WantHeader(2, "Range", fmt.Sprintf("bytes=%d-%d", 5*fixture.Unit, len(f.Body)-1))
}

// The fields that were sent to the client must not count as the config's when the rest is fetched.
func TestRestOfAResponseIsJudgedAsItsBeginningWas(t *testing.T) {
	site := rig.Start(t, "encode gzip\nheader >X-Served yes\n"+smallSlice)
	f := fixture.NewFilm(10*fixture.Unit, "Cache-Control: max-age=600", `ETag: "v1"`, "Vary: Origin")
	origin := site.Origin.Serve("/film", f.Reply())
	f.WantRange(site, 0, 10)

	site.Get("/film", fromStart).Want(206, f.Body).WantHeader("Vary", "Origin")
	site.Get("/film", fromStart).Want(206, f.Body).WantCache("hit")
	origin.WantRequests(2)
}
