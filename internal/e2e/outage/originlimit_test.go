package outage

import (
	"fmt"
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

func limited(lines string) rig.Config {
	config := rig.Proxy("collapsed_forwarding {\n" + lines + "\n}")
	config.Global = fixture.BehindProxy
	return config
}

func awaitQueue(t *testing.T, site *rig.Site, inUse, queued int) {
	t.Helper()
	rig.Await(t, fmt.Sprintf("%d places in use and %d queued", inUse, queued), func() bool {
		limits := site.Stats().OriginLimits
		return len(limits) == 1 && limits[0].InUse == inUse && limits[0].Queued == queued
	})
}

// crawl sends one client's requests for n URLs, each once the last has a place or is queued.
func crawl(t *testing.T, site *rig.Site, places, n int) (calls rig.Herd) {
	t.Helper()
	for i := range n {
		calls = append(calls, site.Send(rig.Ask(fmt.Sprint("/crawl/", i), "X-Forwarded-For: 192.0.2.1")))
		awaitQueue(t, site, min(i+1, places), max(i+1-places, 0))
	}
	return calls
}

func TestVisitorGoesAheadOfACrawler(t *testing.T) {
	site := rig.Run(t, limited("origin_limit 1"))
	origin := site.Origin.Hold("*", fixture.Hello)
	crawler := crawl(t, site, 1, 6)
	visitor := site.Send(rig.Ask("/visit", "X-Forwarded-For: 192.0.2.2"))
	awaitQueue(t, site, 1, 6)
	origin.AwaitRequests(1)
	origin.WantRequests(1)

	origin.Release()

	visitor.Want(200, "hello")
	crawler.Want(200, "hello")
	if third := origin.Requests()[2].URI; third != "/visit" {
		t.Errorf("the third request was for %s", third)
	}
	awaitQueue(t, site, 0, 0)
}

func TestShedRequestGoesThroughHandleErrors(t *testing.T) {
	config := limited("origin_limit 1 {\nqueue 2\n}\nnegative_ttl 1m\nbypass {\npath /bypassed\n}")
	config.Site += "\nhandle_errors {\nrespond busy\n}"
	site := rig.Run(t, config)
	origin := site.Origin.Hold("*", fixture.Hello)
	crawler := crawl(t, site, 1, 3)

	for _, path := range []string{"/page", "/bypassed"} {
		site.Send(rig.Ask(path, "X-Forwarded-For: 192.0.2.1")).Want(503, "busy").WantHeader("Retry-After", "5").WantCache("detail=shed")
	}
	visitor := site.Send(rig.Ask("/page", "X-Forwarded-For: 192.0.2.2"))
	crawler[2].WantStatus(503)
	origin.Release()

	visitor.Want(200, "hello")
	_, metrics := site.Admin("GET", "/metrics", "")
	for _, series := range []string{`origin_limit_shed_total{route="`, `origin_limit_wait_seconds_count{route="`, "origin_failures_total 0"} {
		if !strings.Contains(metrics, "caddy_corral_"+series) {
			t.Errorf("the metrics lack %s", series)
		}
	}
}

func TestQueueIsNotSilenceButHasItsOwnLimit(t *testing.T) {
	site := rig.Run(t, limited("name app\norigin_limit 1"))
	site.Origin.Hold("/slow", fixture.Hello)
	page := site.Origin.Serve("/page", fixture.Hello)
	slow := site.Go("/slow")
	awaitQueue(t, site, 1, 0)

	site.Reload(limited("name app\ntimeout 20ms\nretries 0\norigin_limit 1 {\nwait 200ms\n}"))

	site.Send(rig.Ask("/page")).WantStatus(503).WantCache("detail=shed")
	page.WantRequests(0)
	slow.Disconnect()
}

func TestOnlyReadsWaitAndOnlyUntilTheHeader(t *testing.T) {
	site := rig.Run(t, limited("origin_limit 1 {\nqueue 0\n}"))
	streaming := site.Origin.Serve("/stream", fixture.Long).HoldBody()
	slow := site.Origin.Hold("/slow", fixture.Hello)
	site.Origin.Serve("/order", fixture.Hello)

	stream := site.Go("/stream")
	stream.AwaitBytes(1)
	waiting := site.Go("/slow")
	slow.AwaitRequests(1)
	site.Send(rig.Ask("POST /order")).Want(200, "hello")
	site.Send(rig.Ask("/order", "Connection: Upgrade", "Upgrade: websocket")).Want(200, "hello")
	site.Send(rig.Ask("HEAD /order")).WantStatus(503)

	streaming.Release()
	slow.Release()
	stream.Want(200, fixture.Long.Body)
	waiting.Want(200, "hello")
}

func TestStaleCopyIsTakenRatherThanAWait(t *testing.T) {
	site := rig.Run(t, limited("origin_limit 1"))
	page := site.Origin.Serve("/page", rig.Reply{CacheControl: "max-age=60", Age: 70, Body: "old"}, fixture.Hello)
	slow := site.Origin.Hold("/slow", fixture.Hello)
	site.Get("/page").Want(200, "old")
	site.Go("/slow")
	awaitQueue(t, site, 1, 0)

	site.Herd(5, "/page").Want(200, "old").WantCache("detail=origin-busy")
	awaitQueue(t, site, 1, 1)
	slow.Release()

	site.Get("/page").Want(200, "hello").WantCache("hit")
	page.WantRequests(2)
}

func TestRequestWhoseClientsLeftNeverReachesTheOrigin(t *testing.T) {
	site := rig.Run(t, limited("origin_limit 1\nbypass {\npath /crawl/2\n}"))
	origin := site.Origin.Hold("*", fixture.Hello)
	calls := crawl(t, site, 1, 4)

	calls[1:].Disconnect()
	awaitQueue(t, site, 1, 0)
	origin.Release()

	calls[0].Want(200, "hello")
	site.Settle()
	origin.WantRequests(1)
}

func TestChangedLimitAppliesAtOnce(t *testing.T) {
	site := rig.Run(t, limited("origin_limit 1"))
	origin := site.Origin.Hold("*", fixture.Hello)
	calls := crawl(t, site, 1, 5)

	site.Reload(limited("origin_limit 3"))
	awaitQueue(t, site, 3, 2)
	site.Reload(limited(""))
	origin.AwaitRequests(5)

	origin.Release()
	calls.Want(200, "hello")
}

func TestSlicesTakeTheirTurn(t *testing.T) {
	site, f := rig.Run(t, limited("slice 4KiB\norigin_limit 1 {\nqueue 0\n}")), fixture.NewFilm(10*fixture.Unit)
	site.Origin.Serve("/film", f.Reply())
	slow := site.Origin.Hold("/slow", fixture.Hello)
	f.WantRange(site, 0, fixture.Unit)
	site.Go("/slow")
	slow.AwaitRequests(1)

	site.Send(rig.Ask("/film", fixture.Span(5*fixture.Unit, 6*fixture.Unit))).WantStatus(503).WantCache("detail=shed")
	slow.Release()

	f.WantRange(site, 0, fixture.Unit).WantCache("hit")
	site.Get("/film").Want(200, f.Body)
}
