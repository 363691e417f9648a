//go:build unix

package disk

import (
	"fmt"
	"io/fs"
	"net/http"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

// diskUsage counts blocks, as du does.
func diskUsage(site *rig.Site) (total int64) {
	_ = filepath.Walk(site.Path("cache"), func(_ string, info fs.FileInfo, err error) error {
		if err == nil { // a file may be evicted meanwhile
			total += info.Sys().(*syscall.Stat_t).Blocks * 512
		}
		return nil
	})
	return total
}

func TestDiskSizeIncludesAnIndexOfManyTags(t *testing.T) {
	rig.Slow(t)
	const size, rounds, pages = 32 << 20, 80, 25 // about twice what fits
	site := rig.Run(t, fixture.DiskConfig("collapsed_forwarding", "32MiB"))
	site.Origin.Script("*", func(r *http.Request, _ int) rig.Reply {
		var tags strings.Builder
		for i := range 200 {
			fmt.Fprintf(&tags, " %s-%d", r.URL.Path[1:], i)
		}
		return fixture.DiskReply(r.URL.Path, 2000, "Surrogate-Key:"+tags.String())
	})

	// The tier holds less for a while after it has made room to compact its index, so no one round counts.
	var peak, mostEntries int64
	for round := range rounds {
		site.Flood(pages, func(i int) (rig.Request, string) {
			path := fmt.Sprint("/", round*pages+i)
			return rig.Ask(path), rig.Text(path, 2000)
		})
		// Making room takes many commits, so this waits for as long as the tier gets on.
		for last := site.Disk(); last.PendingWrites > 0; last = site.Disk() {
			rig.Await(t, "the disk tier to write or evict", func() bool {
				peak = max(peak, diskUsage(site))
				now := site.Disk()
				return now.PendingWrites != last.PendingWrites || now.Bytes != last.Bytes
			})
		}
		peak = max(peak, diskUsage(site))
		if got := site.Disk(); got.Evictions > 0 {
			mostEntries = max(mostEntries, got.Entries)
		}
	}

	got := site.Disk()
	t.Logf("the peak is %.1f MiB and %d entries, with %+v", float64(peak)/(1<<20), mostEntries, got)
	if peak > size*5/4 || mostEntries < 500 || got.SkippedWrites != 0 {
		t.Error("the tier is too large, or holds too little")
	}
	site.Process.Crash()
	site.WantPurged(1, `{"groups": ["1999-199"]}`)
}

func TestDiskCountsNoDamageWhenAFileIsEvictedDuringIts304(t *testing.T) {
	site := rig.Run(t, fixture.DiskConfig("collapsed_forwarding", "5MiB"))
	stale := fixture.Old
	stale.Body = rig.Text("old", fixture.DiskLarge)
	origin := site.Origin.Serve("/page", stale, fixture.Unchanged, fixture.Renewed)
	site.Get("/page")
	site.AwaitWritten()
	origin.Hold()
	call := site.Go("/page")
	origin.AwaitRequests(2)

	site.Origin.Serve("/other", fixture.DiskReply("other", fixture.DiskLarge))
	site.Go("/other")
	rig.Await(t, "the eviction", func() bool { return site.Disk().Evictions == 1 })
	site.AwaitBodyFiles(1)
	origin.Release()

	call.Want(200, "new")
	if got := site.Disk(); got.Damaged != 0 || len(site.Log.Find(diskDropped)) > 0 {
		t.Errorf("an eviction counted as damage: %+v", got)
	}
}
