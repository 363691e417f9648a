package disk

import (
	"fmt"
	"net/http"
	"os"
	"strconv"
	"testing"
	"time"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

var (
	diskSizes    = map[string]int{"small": 5000, "large": fixture.DiskLarge}
	diskRestarts = map[string]func(*rig.Process){"clean": (*rig.Process).Restart, "killed": (*rig.Process).Crash}
)

func TestDiskKeepsObjectsAndTheirAgeOverARestart(t *testing.T) {
	for name, restart := range diskRestarts {
		t.Run(name, func(t *testing.T) {
			site := fixture.DiskSite(t)
			replies := map[string]rig.Reply{
				"/small": fixture.DiskReply("small", 100, "X-Two: a", "X-Two: b"), "/large": fixture.DiskReply("large", fixture.DiskLarge),
				"/empty": fixture.DiskReply("empty", 0), "/trailer": fixture.DiskReply("trailer", fixture.DiskLarge),
			}
			asked := time.Now()
			for path, reply := range replies {
				if reply.Age = 100; path == "/trailer" {
					reply.Trailer = rig.Lines{"X-Sum: 7"}
				}
				site.Origin.Serve(path, reply)
				site.Get(path)
			}
			site.Origin.Script("/vary", fixture.Echo("Accept-Language", fixture.Varying("Accept-Language")))
			site.Get("/vary", "Accept-Language: en")
			site.Get("/vary", "Accept-Language: fr")
			site.AwaitWritten()
			stored := time.Now()
			site.Origin.Down()

			restart(site.Process)

			rig.Await(t, "the copies to be a second older", func() bool { return time.Since(stored) > time.Second })
			for path, reply := range replies {
				got := site.Get(path).Want(200, reply.Body).WantCache("hit").WantHeader("ETag", reply.ETag).Wait()
				// A Date is rounded down, which can add a second.
				if age, _ := strconv.Atoi(got.Header.Get("Age")); age < 101 || age > 101+int(time.Since(asked).Seconds()) {
					t.Errorf("%s has Age %d, %v after it came with 100", path, age, time.Since(asked))
				}
			}
			site.Get("/small").WantHeader("X-Two", "a, b")
			if got := site.Get("/trailer").Wait().Trailer.Get("X-Sum"); got != "7" {
				t.Errorf("the trailer is %q", got)
			}
			site.Get("/vary", "Accept-Language: fr").Want(200, "fr").WantCache("hit")
			site.Get("/vary", "Accept-Language: en").Want(200, "en").WantCache("hit")
			site.Get("/vary", "Accept-Language: de", fixture.DiskOnlyCopy).WantStatus(504)
		})
	}
}

func TestDiskWritesWhatIsPendingAtACleanStop(t *testing.T) {
	site := fixture.DiskSite(t)
	origin := site.Origin.Script("*", fixture.EchoURI)
	ask := func(i int) (rig.Request, string) { return rig.Ask(fmt.Sprint("/", i)), fmt.Sprint("/", i) }
	site.Flood(300, ask)
	site.Process.Restart()
	site.Flood(300, ask)
	origin.WantRequests(300)
}

func TestDiskNeverBringsBackWhatWasPurged(t *testing.T) {
	purge := func(n int, body string) func(*rig.Site) {
		return func(site *rig.Site) { site.WantPurged(n, body) }
	}
	soft := purge(2, `{"groups": ["sale"], "soft": true}`)
	for name, c := range map[string]struct {
		purge         func(*rig.Site)
		purged, other string
	}{
		"url":    {purge(2, `{"urls": ["http://127.0.0.1:$PORT/shop/a"]}`), "!hit", "hit"},
		"group":  {purge(2, `{"groups": ["sale"]}`), "!hit", "hit"},
		"prefix": {purge(2, `{"prefixes": ["http://127.0.0.1:$PORT/shop/"]}`), "!hit", "hit"},
		"all":    {purge(3, `{"all": true}`), "fwd=uri-miss", "fwd=uri-miss"},
		"soft":   {soft, "!hit", "hit"},
		// A crash may lose a copy that is not yet written, so only a written one is sure to stay as stale.
		"soft, once written": {func(site *rig.Site) { site.AwaitWritten(); soft(site) }, "fwd=stale", "hit"},
		"unsafe":             {func(site *rig.Site) { site.Get("POST /shop/a").WantStatus(200) }, "fwd=uri-miss", "hit"},
	} {
		t.Run(name, func(t *testing.T) {
			site := fixture.DiskSite(t)
			site.Origin.Serve("/other", fixture.Hello)
			site.Get("/other")
			// The purge meets copies that are in memory and may be unwritten, then copies that are on disk alone.
			for _, cold := range []bool{false, true} {
				site.Origin.Serve("/shop/a", fixture.DiskReply("before", 100, "Vary: X-Kind", `Cache-Groups: "sale"`))
				site.Get("/shop/a", "X-Kind: 1")
				site.Get("/shop/a", "X-Kind: 2")
				if cold {
					site.Process.Restart()
				}

				c.purge(site)
				site.Process.Crash()

				after := fixture.DiskReply(fmt.Sprint("after", cold), 100, "Vary: X-Kind", `Cache-Groups: "sale"`)
				site.Origin.Serve("/shop/a", after)
				site.Get("/shop/a", "X-Kind: 1").Want(200, after.Body).WantCache(c.purged)
				site.Get("/shop/a", "X-Kind: 2").Want(200, after.Body).WantCache("!hit")
				if other := site.Get("/other"); cold {
					other.WantCache(c.other)
				}
			}
		})
	}
}

func TestDiskKeepsNothingOfAFetchThatWasPurgedOrCut(t *testing.T) {
	site := fixture.DiskSite(t)
	reply := fixture.DiskReply("a", fixture.DiskLarge)
	origin := site.Origin.Serve("/page", reply).HoldBody()
	call := site.Go("/page")
	site.AwaitBodyFiles(1)
	site.WantPurged(0, `{"all": true}`)
	origin.Release()
	call.Want(200, reply.Body)
	site.AwaitBodyFiles(0)

	reply.Fault = rig.Cut
	site.Origin.Serve("/page", reply)
	site.Get("/page").WantBroken()
	site.AwaitBodyFiles(0)
	site.Process.Restart()
	site.Get("/page", fixture.DiskOnlyCopy).WantStatus(504)
}

func TestDiskCollapsesAHerdRightAfterTheStart(t *testing.T) {
	site := fixture.DiskSite(t)
	stored, body := fixture.DiskStore(site, "/stored", fixture.DiskLarge)
	site.Origin.Serve("/stale", fixture.Old)
	site.Get("/stale")
	site.AwaitWritten()
	stale, fresh := site.Origin.Hold("/stale", fixture.Unchanged), site.Origin.Hold("/new", fixture.Hello)

	site.Process.Crash()

	hits, waiting, revalidating := site.Herd(10, "/stored"), site.Herd(30, "/new"), site.Herd(30, "/stale")
	site.AwaitClients(60)
	stale.Release()
	fresh.Release()
	hits.Want(200, body).WantCache("hit")
	waiting.Want(200, "hello")
	revalidating.Want(200, "old")
	for _, origin := range []*rig.Route{stored, stale, fresh} {
		origin.WantRequests(1)
	}
}

func TestDiskCopyHidesAnOutageAndKeepsItsFileThroughA304(t *testing.T) {
	for name, size := range diskSizes {
		t.Run(name, func(t *testing.T) {
			site := rig.Run(t, fixture.DiskConfig(fixture.CacheWith("max_stale 1h", "retries 0"), "256MiB"))
			reply := fixture.Old
			reply.Body = rig.Text("old", size)
			origin := site.Origin.Serve("/page", reply, rig.Reply{Status: 503}, fixture.Unchanged)
			site.Get("/page")
			site.AwaitWritten()
			path := site.BodyFile(reply.Body)
			before := site.Stat(path)

			site.Process.Crash()
			site.Get("/page").Want(200, reply.Body).WantCache("fwd-status=503")

			site.Process.Crash()
			site.Get("/page").Want(200, reply.Body).WantCache("fwd-status=304")
			origin.WantHeader(3, "If-None-Match", `"old"`)
			site.AwaitWritten()

			site.Process.Crash()
			site.Get("/page").Want(200, reply.Body).WantCache("hit")
			if after := site.Stat(site.AwaitBodyFiles(1)[0]); !os.SameFile(before, after) || !after.ModTime().Equal(before.ModTime()) {
				t.Error("the 304 rewrote the file")
			}
		})
	}
}

func TestDiskCopyIsServedWhileItIsReplaced(t *testing.T) {
	site := fixture.DiskSite(t)
	first, second := fixture.DiskReply("first", fixture.DiskLarge), fixture.DiskReply("second", fixture.DiskLarge)
	first.CacheControl, first.Age = "max-age=60, stale-while-revalidate=600", 70
	origin := site.Origin.Serve("/page", first, second)
	site.Get("/page")
	site.Process.Restart()

	site.Get("/page").Want(200, first.Body)
	origin.AwaitRequests(2)
	site.AwaitWritten()
	site.AwaitBodyFiles(1)
	site.Process.Crash()
	site.Get("/page").Want(200, second.Body).WantCache("hit")
}

func TestDiskCopiesWaitForTheirChannelToCatchUp(t *testing.T) {
	site := rig.Run(t, fixture.DiskConfig(fixture.FollowOrigin2, "256MiB"))
	feed := site.Origin2.Feed("/feed")
	feed.StaleSince(time.Minute, "urn:history")
	for _, path := range []string{"/early", "/kept", "/missed"} {
		fixture.ExtendedPage(site, path, feed.URL)
	}
	site.Origin.Script("/heard", fixture.Editions(`max-age=600, channel="`+feed.URL+`"`))
	site.Get("/heard")
	feed.Stale(site.URL("/heard"))
	site.AwaitEvents(feed.URL, 2)
	site.AwaitWritten()

	site.Process.Kill()
	feed.Stale(site.URL("/missed"))
	feed.Archive()
	feed.Route.Hold()
	site.Process.Start()

	site.Get("/early").Want(200, "v2").WantCache("fwd=stale")
	site.Get("/heard").Want(200, "v2").WantCache("fwd=stale")
	feed.Route.Release()
	site.AwaitConnected(feed.URL)
	fixture.WantExtended(site, "/kept", "v1")
	site.Get("/missed").Want(200, "v2")
}

func TestDiskKeepsTheSpoolFileItself(t *testing.T) {
	site := fixture.DiskSite(t)
	reply := fixture.DiskReply("a", fixture.DiskLarge)
	origin := site.Origin.Serve("/page", reply).HoldBody()
	herd := append(rig.Herd{site.Go("/page")}, site.Follow(5, "/page")...)
	herd.AwaitBytes(1 << 20)
	spool := site.Stat(site.AwaitBodyFiles(1)[0])

	origin.Release()
	herd.Want(200, reply.Body)
	site.AwaitWritten()

	if !os.SameFile(spool, site.Stat(site.BodyFile(reply.Body))) || len(site.BodyFiles()) != 1 {
		t.Error("the spooled body was copied")
	}
	site.Get("/page").Want(200, reply.Body).WantCache("hit")
	origin.WantRequests(1)
}

func TestDiskMovesASmallPopularObjectUpToMemory(t *testing.T) {
	site := fixture.DiskSite(t)
	_, small := fixture.DiskStore(site, "/small", 100<<10)
	_, large := fixture.DiskStore(site, "/large", fixture.DiskLarge)
	site.Process.Restart()
	wantTier := func(path, tier string) {
		t.Helper()
		if got := rig.EntriesAt(t, site, "url="+site.URL(path)).Entries; len(got) != 1 || got[0].Tier != tier {
			t.Errorf("%s: got %+v, want one entry in %s", path, got, tier)
		}
	}

	for _, tier := range []string{"disk", "memory"} {
		site.Get("/small").Want(200, small)
		site.Get("/large").Want(200, large)
		wantTier("/small", tier)
		wantTier("/large", "disk")
	}
	rig.Must(t, os.Remove(site.BodyFile(small)))
	site.Get("/small").Want(200, small).WantCache("hit")
}

func TestDiskEvictsTheLeastRecentlyUsedBetweenItsMarks(t *testing.T) {
	const size, object = 10 << 20, 500 << 10
	site := rig.Run(t, fixture.DiskConfig("collapsed_forwarding", "10MiB"))
	for i := range 19 {
		fixture.DiskStore(site, fmt.Sprint("/", i), object)
	}
	if got := site.Disk(); got.Evictions != 0 || got.Bytes < size*90/100 {
		t.Fatalf("just under the high mark: %+v", got)
	}
	site.Get("/0").WantCache("hit")
	site.Process.Restart()
	site.Get("/2").WantCache("hit")

	fixture.DiskStore(site, "/19", object)

	site.AwaitBodyFiles(17)
	if got := site.Disk(); got.Evictions != 3 || got.Entries != 17 || got.Bytes > size*85/100 || got.Bytes < size*85/100-object {
		t.Errorf("after the eviction: %+v", got)
	}
	for i := range 20 {
		want := 200
		if i == 1 || i == 3 || i == 4 {
			want = 504
		}
		site.Get(fmt.Sprint("/", i), fixture.DiskOnlyCopy).WantStatus(want)
	}

	origin, body := fixture.DiskStore(site, "/too-large", size*81/100)
	site.Get("/too-large").Want(200, body)
	origin.WantRequests(2)
	site.AwaitBodyFiles(17)
}

func TestDiskReaderOutlivesTheEvictionOfItsFile(t *testing.T) {
	site := fixture.DiskSite(t)
	origin, body := fixture.DiskStore(site, "/page", 40<<20)
	reader := site.Send(rig.Request{Target: "/page", Stalls: true})
	reader.AwaitBytes(0)

	site.Reload(fixture.DiskConfig("collapsed_forwarding", "1MiB"))
	site.AwaitBodyFiles(0)
	reader.Resume()

	reader.Want(200, body).WantCache("hit")
	rig.Await(t, "the file to be closed", func() bool { return site.Process.OpenBodyFiles() == 0 })
	site.Get("/page").Want(200, body)
	origin.WantRequests(2)
	if got := site.Disk(); got.Damaged != 0 {
		t.Errorf("an eviction counted as damage: %+v", got)
	}
}

func TestDiskHoldsWhatMemoryCannot(t *testing.T) {
	config := fixture.DiskConfig("collapsed_forwarding", "256MiB")
	config.Corral += "\nmax_memory 1MiB"
	site := rig.Run(t, config)
	origin := site.Origin.Script("*", func(r *http.Request, _ int) rig.Reply { return fixture.DiskReply(r.URL.Path, 50<<10) })
	for range 3 {
		site.Flood(100, func(i int) (rig.Request, string) {
			return rig.Ask(fmt.Sprint("/", i)), rig.Text(fmt.Sprint("/", i), 50<<10)
		})
	}
	origin.WantRequests(100)
}
