package memory

import (
	"fmt"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

// endlessKeys are the ways in which clients can ask for ever more distinct things.
var endlessKeys = map[string]struct {
	script   rig.Script
	exchange func(i int) (rig.Request, string)
}{
	"URLs": {fixture.EchoURI, fixture.Numbered},
	"variants": {fixture.Echo("X-Id", fixture.Varying("X-Id")), func(i int) (rig.Request, string) {
		return rig.Ask("/page", fmt.Sprint("X-Id: ", i)), fmt.Sprint(i)
	}},
}

func liveHeap() int64 {
	runtime.GC()
	runtime.GC() // the first only moves pooled buffers aside
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestMemoryLevelsOff(t *testing.T) {
	rig.Slow(t)
	const limit, round = 1 << 20, 4000
	for name, c := range endlessKeys {
		t.Run(name, func(t *testing.T) {
			site := rig.Run(t, rig.Proxy(`collapsed_forwarding`).WithCorral("max_memory 1MiB"))
			site.Origin.KeepAlive()
			origin := site.Origin.Script("*", c.script)

			site.Flood(round, c.exchange)
			full := liveHeap()
			site.Flood(round, func(i int) (rig.Request, string) { return c.exchange(round + i) })
			site.Settle()

			if stats := site.Stats(); stats.MemoryBytes > limit || stats.Entries == 0 || stats.Entries >= round {
				t.Errorf("the store has %d entries in %d bytes, want it in use and within %d", stats.Entries, stats.MemoryBytes, limit)
			}
			if grown := liveHeap() - full; grown > limit {
				t.Errorf("the heap grew by %d bytes after the store was full", grown)
			}
			origin.WantRequests(2 * round)
		})
	}
}

// Only look-ups count towards admission, and a follower makes few.
func TestHerdsKeyGetsIntoAFullStore(t *testing.T) {
	site := rig.Run(t, rig.Proxy(`collapsed_forwarding`).WithCorral("max_memory 1MiB"))
	site.Origin.KeepAlive()
	site.Origin.Script("*", fixture.EchoURI)
	site.Flood(3000, func(i int) (rig.Request, string) { return fixture.Numbered(i % 1500) })
	site.Settle()
	origin := site.Origin.Hold("/popular", fixture.Hello)

	herd := site.Follow(50, "/popular")
	origin.Release()

	herd.Want(200, "hello")
	site.Get("/popular").WantCache("hit")
	origin.WantRequests(1)
}

var large = rig.Reply{CacheControl: "max-age=60", Body: rig.Text("large", 4<<20)}

func TestLargeBodyIsSpooledAndShared(t *testing.T) {
	for name, chunked := range map[string]bool{"sized": false, "chunked": true} {
		t.Run(name, func(t *testing.T) {
			site := rig.Run(t, rig.Proxy(`collapsed_forwarding`).WithCorral("max_object_size 64KiB"))
			spool := t.TempDir()
			t.Setenv("TMPDIR", spool)
			reply := large
			reply.Chunked = chunked
			origin := site.Origin.Serve("/page", reply).HoldBody()

			leader := site.Go("/page")
			leader.AwaitBytes(1 << 20)
			late := site.Follow(3, "/page")
			if files, _ := filepath.Glob(filepath.Join(spool, "*")); len(files) > 0 && runtime.GOOS != "windows" {
				t.Errorf("a crash would leave %v behind", files)
			}
			origin.Release()

			append(late, leader).Want(200, large.Body)
			origin.WantRequests(1)
			site.Settle()
			if held := site.Stats().MemoryBytes; held > 64<<10 {
				t.Errorf("the store holds %d bytes in memory", held)
			}
		})
	}
}

func TestReadersCarryOnWithoutASpool(t *testing.T) {
	for name, c := range map[string]struct{ options, folder string }{
		"full":       {"max_spool 256KiB", ""},
		"unwritable": {"", "missing"}, // permissions would not stop root
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Run(t, rig.Proxy(`collapsed_forwarding`).WithCorral("max_object_size 64KiB\n"+c.options))
			t.Setenv("TMPDIR", filepath.Join(t.TempDir(), c.folder))
			reply := large
			reply.Chunked = true
			origin := site.Origin.Hold("/page", reply).HoldBody()

			herd := site.Follow(4, "/page")
			origin.ReleaseHeaders()
			herd.AwaitBytes(len(large.Body) / 2)
			// The start of the body is gone, so a newcomer needs a fetch of its own.
			late := site.Go("/page")
			origin.Release()

			append(herd, late).Want(200, large.Body)
			origin.WantRequests(2)
			site.WantEntries(0)
			logged := false
			for _, entry := range site.Log.Find("spool") {
				logged = logged || entry.Level == "warn" || entry.Level == "error"
			}
			if !logged {
				t.Error("no warning mentions the spool")
			}
		})
	}
}
