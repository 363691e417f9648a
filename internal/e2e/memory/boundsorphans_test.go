package memory

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

// orphansKept is how many fetches without a client a route lets run.
const orphansKept = 16

// abandon starts n fetches under prefix, whose clients leave once the origin has them all.
func abandon(site *rig.Site, origin *rig.Route, prefix string, n int) {
	all := origin.Count() + n
	herd := site.FollowEach(n, func(i int) rig.Request { return rig.Ask(fmt.Sprint(prefix, i)) })
	origin.AwaitRequests(all)
	herd.Disconnect()
	site.AwaitClients(0)
}

func awaitOrphans(t *testing.T, site *rig.Site, running, cancelled int) {
	t.Helper()
	rig.Await(t, fmt.Sprintf("%d orphans, and %d cancelled", running, cancelled), func() bool {
		stats := boundsOf(t, site)
		return stats.Orphans == running && stats.OrphansCancelled == cancelled
	})
}

func wantOrphanMetrics(t *testing.T, site *rig.Site, running, cancelled int) {
	t.Helper()
	metrics := rig.AdminOK(t, site, "GET", "/metrics", "")
	for _, line := range []string{fmt.Sprint("orphans ", running), fmt.Sprint("orphans_cancelled_total ", cancelled)} {
		if !strings.Contains(metrics, "\ncaddy_corral_"+line+"\n") {
			t.Errorf("the metrics lack %s", line)
		}
	}
}

func TestRouteKeepsSixteenOrphansAndCancelsTheRest(t *testing.T) {
	const extra = 24
	site := rig.Start(t, `collapsed_forwarding`)
	origin := site.Origin.Script("*", fixture.EchoURI).Hold()

	abandon(site, origin, "/page/", orphansKept+extra)
	origin.AwaitCancelled(extra)
	awaitOrphans(t, site, orphansKept, extra)
	wantOrphanMetrics(t, site, orphansKept, extra)
	origin.Release()

	site.WantEntries(orphansKept)
	awaitOrphans(t, site, 0, extra)
	origin.WantRequests(orphansKept + extra)

	// Orphans that have ended leave their places to others.
	abandon(site, origin.Hold(), "/later/", orphansKept)
	awaitOrphans(t, site, orphansKept, extra)
	origin.Release()
	site.WantEntries(2 * orphansKept)
}

func TestRoutesCountTheirOrphansApart(t *testing.T) {
	const extra = 4
	site := rig.Run(t, rig.Config{Site: `
		handle /a/* {
			collapsed_forwarding
			reverse_proxy $ORIGIN
		}
		handle /b/* {
			collapsed_forwarding
			reverse_proxy $ORIGIN2
		}`})
	a, b := site.Origin.Script("*", fixture.EchoURI).Hold(), site.Origin2.Script("*", fixture.EchoURI).Hold()

	abandon(site, a, "/a/", orphansKept+extra)
	abandon(site, b, "/b/", orphansKept+extra)
	a.AwaitCancelled(extra)
	b.AwaitCancelled(extra)
	awaitOrphans(t, site, 2*orphansKept, 2*extra)
	a.Release()
	b.Release()

	site.WantEntries(2 * orphansKept)
}

func TestAbandonedTricklesAreClosedOnceExpired(t *testing.T) {
	rig.Slow(t)
	const clients = orphansKept + 8
	site := rig.Start(t, `collapsed_forwarding`)
	var closed atomic.Int64
	origin := site.Origin.Serve("*", rig.Reply{Handler: func(w http.ResponseWriter, r *http.Request) {
		defer closed.Add(1)
		w.Header().Set("Cache-Control", "max-age=1")
		for ticks := time.Tick(100 * time.Millisecond); r.Context().Err() == nil; <-ticks {
			_, _ = io.WriteString(w, "drip\n")
			_ = http.NewResponseController(w).Flush()
		}
	}})

	herd := site.FollowEach(clients, askLongPath)
	herd.AwaitBytes(1)
	herd.Disconnect()

	rig.Await(t, "every trickle to be closed", func() bool { return closed.Load() == clients })
	site.WantEntries(0)
	origin.WantRequests(clients)
	rig.Await(t, "no orphan to be counted", func() bool { return boundsOf(t, site).Orphans == 0 })
	awaitNothingInTransit(t, site)
}

func TestPageSlowerThanItsVisitorAndTheTimeoutIsStored(t *testing.T) {
	rig.Slow(t)
	site, outlast := fixture.StartPatientSite(t)
	origin := site.Origin.Hold("/page", fixture.Hello)

	visitor := site.Send(rig.Ask("/page"))
	origin.AwaitRequests(1)
	visitor.Disconnect()
	site.AwaitClients(0)
	outlast()
	origin.Release()

	site.Get("/page").Want(200, "hello").WantCache("hit")
	origin.WantRequests(1)
}
