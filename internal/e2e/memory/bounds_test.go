package memory

import (
	"fmt"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

// boundsStats is the part of GET /corral/stats that accounts for bytes and orphans.
type boundsStats struct {
	Held             map[string]int64 `json:"held_bytes"`
	Orphans          int              `json:"orphans"`
	OrphansCancelled int              `json:"orphans_cancelled"`
}

func boundsOf(t *testing.T, site *rig.Site) boundsStats {
	t.Helper()
	return rig.Decode[boundsStats](t, rig.AdminOK(t, site, "GET", "/corral/stats", ""))
}

// transitBudget is what bodies that are arriving may hold, and so may evicted ones that are being sent.
func transitBudget(maxMemory int64, requests int) int64 {
	return max(maxMemory/8, 1<<20) + int64(requests)*(256<<10)
}

func awaitNothingInTransit(t *testing.T, site *rig.Site) {
	t.Helper()
	rig.Await(t, "the bytes in transit to be given back", func() bool {
		held := boundsOf(t, site).Held
		return held["arriving"] == 0 && held["moving"] == 0 && held["sending"] == 0 && held["fragments"] == 0 && held["queries"] == 0
	})
}

// textOfPath answers each path with a body of its own. It keeps none, so that the heap is Caddy's.
func textOfPath(size int, chunked bool) rig.Script {
	return func(r *http.Request, _ int) rig.Reply {
		return rig.Reply{CacheControl: "max-age=600", Body: rig.Text(r.URL.Path, size), Chunked: chunked}
	}
}

// longPath makes for long lines in rig.Text, which is then quick at megabytes.
func longPath(i int) string { return fmt.Sprintf("/%0200d", i) }

func askLongPath(i int) rig.Request { return rig.Ask(longPath(i)) }

func wantTextOfPaths(herd rig.Herd, size int) {
	for i, call := range herd {
		call.Want(200, rig.Text(longPath(i), size))
	}
}

func TestHeldBytesShowInStatsAndMetricsByOwner(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	site.Origin.Serve("/page", fixture.Long)
	site.Get("/page").Want(200, fixture.Long.Body)
	awaitNothingInTransit(t, site)

	held, metrics := boundsOf(t, site).Held, rig.AdminOK(t, site, "GET", "/metrics", "")
	if held["stored"] < int64(len(fixture.Long.Body)) {
		t.Errorf("the stats count %d stored bytes for a body of %d", held["stored"], len(fixture.Long.Body))
	}
	for _, owner := range []string{"stored", "arriving", "moving", "sending", "copies", "tables", "fragments", "queries"} {
		if _, found := held[owner]; !found {
			t.Errorf("held_bytes lacks %s", owner)
		}
		if !strings.Contains(metrics, fmt.Sprintf("\ncaddy_corral_held_bytes{owner=%q} ", owner)) {
			t.Errorf("the metrics lack the bytes held for %s", owner)
		}
	}
	wantOrphanMetrics(t, site, 0, 0)
}

func TestStalledReadersOfEvictedHitsStayInBudget(t *testing.T) {
	rig.Slow(t)
	const limit, size, readers = 32 << 20, 8 << 20, 10 // a body is more than the sockets hold
	site := rig.Run(t, rig.Proxy(`collapsed_forwarding`).WithCorral("max_memory 32MiB"))
	site.Origin.Script("*", textOfPath(size, false))
	idle := liveHeap()

	var herd rig.Herd
	for i := range readers {
		// A full store admits an object once it is asked for more than the one it evicts.
		rig.Await(t, "the store to admit an object", func() bool { return site.Get(longPath(i)).Wait().Cache("hit") })
		herd = append(herd, site.Send(rig.Request{Target: longPath(i), Stalls: true}))
		herd.AwaitBytes(0)
		rig.Await(t, "evicted bodies to come within their budget", func() bool {
			return boundsOf(t, site).Held["sending"] <= transitBudget(limit, len(herd))
		})
	}
	if stored := boundsOf(t, site).Held["stored"]; stored < size || stored > limit {
		t.Errorf("the store holds %d bytes, want it in use and within %d", stored, limit)
	}
	// The account could be right about bytes that something else still pins.
	if grown, most := liveHeap()-idle, limit+2*transitBudget(limit, readers); grown > most {
		t.Errorf("the heap grew by %d bytes, want at most %d", grown, most)
	}

	for _, call := range herd {
		call.Resume()
	}
	wantTextOfPaths(herd, size)
	herd.WantCache("hit")
	awaitNothingInTransit(t, site)
}

func TestLargeMissesAtOnceStayInBudget(t *testing.T) {
	rig.Slow(t)
	const limit, size, clients = 16 << 20, 3 << 20, 16
	for name, chunked := range map[string]bool{"sized": false, "chunked": true} {
		t.Run(name, func(t *testing.T) {
			site := rig.Run(t, rig.Proxy(`collapsed_forwarding`).WithCorral("max_memory 16MiB"))
			origin := site.Origin.Script("*", textOfPath(size, chunked)).HoldBody()
			wantInBudget := func() {
				held := boundsOf(t, site).Held
				if budget := transitBudget(limit, clients); held["arriving"] > budget || held["stored"] > limit {
					t.Fatalf("Corral holds %v, want at most %d arriving and %d stored", held, budget, limit)
				}
			}

			herd := site.FollowEach(clients, askLongPath)
			herd.AwaitBytes(size / 3)
			wantInBudget()
			origin.Release()
			// Bodies that end together come back from their files together.
			rig.Await(t, "the fetches to end", func() bool {
				wantInBudget()
				return len(site.Stats().Fetches) == 0
			})

			wantTextOfPaths(herd, size)
			origin.WantRequests(clients)
			awaitNothingInTransit(t, site)
			if stored := boundsOf(t, site).Held["stored"]; stored < size {
				t.Errorf("the store holds %d bytes, want at least one body", stored)
			}
		})
	}
}

const smallSpool = "disk $DIR/cache 64MiB\nmax_object_size 64KiB\nmax_spool 5MiB"

func TestDownloadsThatFitTheSpoolAreKept(t *testing.T) {
	rig.Slow(t)
	const size, clients = 2 << 20, 8
	for name, c := range map[string]struct {
		chunked bool
		kept    int
	}{"sized": {false, 2}, "chunked": {true, 1}} {
		t.Run(name, func(t *testing.T) {
			site := rig.Run(t, rig.Proxy(`collapsed_forwarding`).WithCorral(smallSpool))
			origin := site.Origin.Script("*", textOfPath(size, c.chunked)).HoldBody()

			herd := site.FollowEach(clients, askLongPath)
			herd.AwaitBytes(size/2 - 64<<10) // together, already more than max_spool
			origin.Release()

			wantTextOfPaths(herd, size)
			origin.WantRequests(clients)
			site.AwaitWritten()
			kept := 0
			for i := range clients {
				if site.Get(longPath(i)).Want(200, rig.Text(longPath(i), size)).Wait().Cache("hit") {
					kept++
				}
			}
			if kept < c.kept {
				t.Errorf("%d downloads were kept, want at least %d", kept, c.kept)
			}
		})
	}
}

// A download that has lost its place keeps its file for as long as its reader lags, which frees nothing for the others.
func TestDownloadsThatFitTheSpoolAreKeptThoughReadersLag(t *testing.T) {
	rig.Slow(t)
	const size, clients, kept = 2 << 20, 8, 2
	config := rig.Proxy(`collapsed_forwarding`).WithCorral(smallSpool)
	config.Global = servesNarrowClients
	site := rig.Run(t, config)
	origin := site.Origin.Script("*", textOfPath(size, false)).HoldBody()
	client := narrowClient()
	defer client.CloseIdleConnections()

	herd := site.FollowEach(clients, func(i int) rig.Request { return rig.Request{Target: longPath(i), Via: client, Stalls: true} })
	herd.AwaitBytes(0)
	origin.Release()
	rig.Await(t, "the downloads that fit to be stored", func() bool { return site.Disk().Entries >= kept })

	for _, call := range herd {
		call.Resume()
	}
	wantTextOfPaths(herd, size)
	origin.WantRequests(clients)
}

func TestResponseThatNamesOver64PrivateFieldsIsPrivate(t *testing.T) {
	rig.Slow(t)
	for fields, fetches := range map[int]int{64: 1, 65: 2, 40_000: 2} {
		t.Run(fmt.Sprint(fields), func(t *testing.T) {
			site := rig.Start(t, `collapsed_forwarding`)
			names, header := make([]string, fields), make(rig.Lines, fields)
			for i := range names {
				names[i] = fmt.Sprint("X-", i)
				header[i] = names[i] + ": mine"
			}
			origin := site.Origin.Serve("/page", rig.Reply{
				CacheControl: `max-age=60, private="` + strings.Join(names, ",") + `"`, Header: header, Body: "hello",
			})

			site.Get("/page").Want(200, "hello").WantHeader("X-0", "mine")

			site.Get("/page").Want(200, "hello")
			origin.WantRequests(fetches)
			site.WantEntries(2 - fetches)
		})
	}
}

func TestFailingSpoolLogsAFewLines(t *testing.T) {
	rig.Slow(t)
	const size = 128 << 10
	site := rig.Run(t, rig.Proxy(`collapsed_forwarding`).WithCorral("max_object_size 64KiB"))
	t.Setenv("TMPDIR", filepath.Join(t.TempDir(), "missing")) // permissions would not stop root
	site.Origin.Script("*", textOfPath(size, true))

	began := time.Now()
	site.Flood(200, func(i int) (rig.Request, string) { return askLongPath(i), rig.Text(longPath(i), size) })
	site.Settle()

	lines := slices.DeleteFunc(site.Log.Find(""), func(entry rig.Entry) bool {
		return entry.Level != "error" && (entry.Level != "warn" || !strings.Contains(entry.Message, "spool"))
	})
	if most := 10 * (1 + int(time.Since(began)/time.Minute)); len(lines) == 0 || len(lines) > most {
		t.Errorf("the failure was logged in %d lines, want from 1 to %d", len(lines), most)
	}
}
