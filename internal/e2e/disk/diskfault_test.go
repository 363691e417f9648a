package disk

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"go.etcd.io/bbolt"

	"github.com/corral/corral/internal/boltfile"
	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

const (
	diskIndex    = "cache/corral-index.db"
	diskDropped  = "damaged or missing"
	diskSetAside = "set aside"
)

func TestDiskNeverServesADamagedFile(t *testing.T) {
	for name, size := range diskSizes {
		t.Run(name, func(t *testing.T) {
			site := fixture.DiskSite(t)
			_, other := fixture.DiskStore(site, "/other", size)
			harms := map[string]func(path string){
				"/truncated": func(path string) { rig.Must(t, os.Truncate(path, int64(size-1))) },
				"/emptied":   func(path string) { rig.Must(t, os.Truncate(path, 0)) },
				"/extended":  func(path string) { site.Overwrite(path, int64(size), "!") },
				"/first":     func(path string) { site.Overwrite(path, 0, "!") },
				"/last":      func(path string) { site.Overwrite(path, int64(size-1), "!") },
				"/missing":   func(path string) { rig.Must(t, os.Remove(path)) },
				"/swapped":   func(path string) { rig.Must(t, os.Rename(site.WriteFile("swap", other), path)) },
				"/backdated": func(path string) {
					before := site.Stat(path).ModTime()
					site.Overwrite(path, int64(size/2), "!")
					rig.Must(t, os.Chtimes(path, before, before))
				},
			}
			origins, bodies := map[string]*rig.Route{}, map[string]string{}
			for path := range harms {
				origins[path], bodies[path] = fixture.DiskStore(site, path, size)
			}

			// First each file is harmed before its first read, then after it has been checked and served.
			for round, served := range []bool{false, true} {
				site.Process.Restart()
				for path, harm := range harms {
					if served {
						site.Get(path).Want(200, bodies[path]).WantCache("hit")
					}
					harm(site.BodyFile(bodies[path]))
					site.Herd(4, path).Want(200, bodies[path])
					site.Get(path).Want(200, bodies[path]).WantCache("hit")
					origins[path].WantRequests(2 + round)
					rig.Await(t, "the log to name "+path, func() bool { return len(site.Log.Find(path+`","error"`)) > round })
				}
				site.AwaitWritten()
				site.AwaitBodyFiles(len(harms) + 1)
				if got := site.Disk().Damaged; got < int64(len(harms)) {
					t.Errorf("%d files counted as damaged, want %d", got, len(harms))
				}
			}
		})
	}
}

func TestDiskDamageIsFoundForRangesAndStaleCopies(t *testing.T) {
	site := fixture.DiskSite(t)
	_, body := fixture.DiskStore(site, "/range", fixture.DiskLarge)
	site.Overwrite(site.BodyFile(body), 2<<20, "!")
	site.Get("/range", "Range: bytes=0-9,2097150-2097160").WantStatus(206).WantCache("!hit")
	site.Log.Await(diskDropped)

	stale := fixture.Old
	stale.Body = rig.Text("old", fixture.DiskLarge)
	origin := site.Origin.Serve("/stale", stale, fixture.Unchanged, fixture.Renewed)
	site.Get("/stale")
	site.AwaitWritten()
	site.Overwrite(site.BodyFile(stale.Body), 5, "!")
	site.Get("/stale").Want(200, "new")
	origin.WantHeader(3, "If-None-Match", "")
}

func TestDiskCutsOffAReaderWhoseFileChanges(t *testing.T) {
	rig.Slow(t)
	const size = 40 << 20
	site := fixture.DiskSite(t)
	origin, body := fixture.DiskStore(site, "/page", size)
	for _, harm := range []func(path string){
		func(path string) { site.Overwrite(path, size-1<<20, "!") },
		func(path string) { rig.Must(t, os.Truncate(path, size-1<<20)) },
	} {
		reader := site.Send(rig.Request{Target: "/page", Stalls: true})
		reader.AwaitBytes(0)
		harm(site.AwaitBodyFiles(1)[0])
		reader.Resume()
		reader.WantBroken()
		site.Get("/page").Want(200, body)
		site.AwaitWritten()
	}
	origin.WantRequests(3)
	site.Log.Await(diskDropped)
}

// diskAwaitNewIndex returns once the tier has started afresh. A file begun before that is swept with the old ones.
func diskAwaitNewIndex(t *testing.T, site *rig.Site) {
	t.Helper()
	site.Log.Await(diskSetAside)
	for _, name := range []string{diskIndex + ".damaged", diskIndex} {
		rig.Await(t, name, func() bool {
			_, err := os.Stat(site.Path(name))
			return err == nil
		})
	}
}

func TestDiskSetsADamagedIndexAside(t *testing.T) {
	page := int64(os.Getpagesize())
	noise := func(size int64) string {
		bytes := make([]byte, size)
		_, _ = rand.NewChaCha8([32]byte{}).Read(bytes) // never fails
		return string(bytes)
	}
	for name, harm := range map[string]func(site *rig.Site, path string, size int64){
		"garbage":     func(site *rig.Site, path string, size int64) { site.Overwrite(path, 0, noise(size)) },
		"inner pages": func(site *rig.Site, path string, size int64) { site.Overwrite(path, 2*page, noise(size-2*page)) },
		"truncated":   func(_ *rig.Site, path string, _ int64) { rig.Must(t, os.Truncate(path, 2*page)) },
		"cut to bits": func(_ *rig.Site, path string, _ int64) { rig.Must(t, os.Truncate(path, 10)) },
		"one record": func(site *rig.Site, path string, _ int64) {
			content, err := os.ReadFile(path)
			rig.Must(t, err)
			site.Overwrite(path, 0, strings.ReplaceAll(string(content), `"/page"`, `"/cage"`))
		},
	} {
		for _, when := range []string{"stopped", "reading", "purging"} {
			t.Run(name+" while "+when, func(t *testing.T) {
				site := fixture.DiskSite(t)
				fixture.DiskStore(site, "/other", 100)
				origin, body := fixture.DiskStore(site, "/page", 100)
				site.Process.Stop()
				if when != "stopped" {
					site.Process.Start()
				}
				harm(site, site.Path(diskIndex), site.Stat(site.Path(diskIndex)).Size())
				switch when {
				case "stopped":
					site.Process.Start()
				case "purging":
					rig.AdminOK(t, site, "POST", "/corral/purge", `{"all": true}`)
					site.Stat(site.Path(diskIndex + ".damaged"))
				}

				site.Herd(8, "/page").Want(200, body)
				origin.WantRequests(2)
				diskAwaitNewIndex(t, site)

				site.AwaitWritten()
				_, later := fixture.DiskStore(site, "/later", fixture.DiskLarge)
				rig.Await(t, "the old files to go", func() bool { return int64(len(site.BodyFiles())) == site.Disk().Entries })
				site.Process.Restart()
				site.Get("/later").Want(200, later).WantCache("hit")
			})
		}
	}
}

func TestDiskOutlastsAnIndexDamagedUnderItsWriter(t *testing.T) {
	site := fixture.DiskSite(t)
	fixture.DiskStore(site, "/page", 100)
	reply := fixture.DiskReply("held", 100)
	origin := site.Origin.Hold("/held", reply)
	call := site.Go("/held")

	rig.Must(t, os.Truncate(site.Path(diskIndex), 2*int64(os.Getpagesize())))
	origin.Release()

	call.Want(200, reply.Body)
	diskAwaitNewIndex(t, site)
	_, later := fixture.DiskStore(site, "/later", fixture.DiskLarge)
	site.Process.Restart()
	site.Get("/later").Want(200, later).WantCache("hit")
}

// diskWantMemoryServing asserts that small objects are cached and large ones still get through.
func diskWantMemoryServing(site *rig.Site) {
	small, large := fixture.DiskReply("small", 5000), fixture.DiskReply("large", fixture.DiskLarge)
	origin := site.Origin.Serve("/small", small)
	site.Origin.Serve("/large", large)
	for range 2 {
		site.Get("/small").Want(200, small.Body)
		site.Herd(3, "/large").Want(200, large.Body)
	}
	origin.WantRequests(1)
}

func TestDiskThatIsFullLeavesMemoryServing(t *testing.T) {
	for _, limit := range []string{"0", "6000", "1000000"} {
		t.Run(limit, func(t *testing.T) {
			site := fixture.DiskSite(t)
			_, kept := fixture.DiskStore(site, "/kept", fixture.DiskLarge)
			site.Process.Limit("fsize", limit)

			diskWantMemoryServing(site)
			site.Get("/kept").Want(200, kept).WantCache("hit")
			site.Log.Await("file too large")

			site.Process.Limit("fsize", "unlimited")
			_, later := fixture.DiskStore(site, "/later", fixture.DiskLarge)
			rig.Await(t, "unfinished files to go", func() bool { return int64(len(site.BodyFiles())) == site.Disk().Entries })
			site.Process.Crash()
			site.Get("/later").Want(200, later).WantCache("hit")
		})
	}
}

func TestDiskThatIsFullStillPurgesForGood(t *testing.T) {
	for name, size := range map[string]int{"with a file": 100, "without a body": 0} {
		t.Run(name, func(t *testing.T) {
			site := fixture.DiskSite(t)
			fixture.DiskStore(site, "/page", size)
			site.Origin.Serve("/page", fixture.Renewed)
			site.Process.Limit("fsize", "0")

			site.WantPurged(1, `{"urls": ["http://127.0.0.1:$PORT/page"]}`)
			site.Get("/page", fixture.DiskOnlyCopy).WantStatus(504)
			diskWantMemoryServing(site)

			site.Process.Crash()
			site.Get("/page").Want(200, "new")
		})
	}
}

func TestDiskThatCannotBeWrittenLeavesMemoryServing(t *testing.T) {
	// Permissions do not stop root, so a file stands where a folder should.
	block := func(site *rig.Site, folder string) {
		rig.Must(t, os.RemoveAll(site.Path(folder)))
		site.WriteFile(folder, "not a folder")
	}
	t.Run("from the start", func(t *testing.T) {
		site := fixture.DiskSite(t)
		site.Process.Stop()
		block(site, "cache")
		site.Process.Start()
		site.Log.Await("cannot use the disk tier")
		diskWantMemoryServing(site)

		rig.Must(t, os.Remove(site.Path("cache")))
		site.Reload(fixture.DiskConfig("collapsed_forwarding", "256MiB"))
		fixture.DiskStore(site, "/later", 100)
		site.AwaitBodyFiles(1)
	})
	t.Run("later", func(t *testing.T) {
		site := fixture.DiskSite(t)
		block(site, "cache/corral-bodies")
		diskWantMemoryServing(site)
		site.Log.Await("memory carries on serving")
		if site.AwaitWritten(); site.Disk().SkippedWrites == 0 {
			t.Error("no write counted as skipped")
		}
	})
}

func TestDiskKeepsAFileThatItHasNoDescriptorFor(t *testing.T) {
	site := fixture.DiskSite(t)
	origin, body := fixture.DiskStore(site, "/page", fixture.DiskLarge)
	connected := rig.Request{Target: "/page", Via: &http.Client{Transport: &http.Transport{}}}
	defer connected.Via.CloseIdleConnections()
	site.Send(connected).Want(200, body)

	site.Process.Limit("nofile", "3")
	site.Send(connected).WantStatus(500)
	site.Process.Limit("nofile", "256")

	site.Get("/page").Want(200, body).WantCache("hit")
	origin.WantRequests(1)
}

func TestDiskRefusesASecondCaddy(t *testing.T) {
	site := fixture.DiskSite(t)
	_, body := fixture.DiskStore(site, "/page", fixture.DiskLarge)
	second := rig.Run(t, rig.Config{Site: "respond second", Process: true})
	config := rig.Proxy("collapsed_forwarding").WithCorral("disk " + site.Path("cache") + " 1MiB")

	rig.WantContains(t, fmt.Sprint(second.TryReload(config)), "another process has it open", "a directory of its own", site.Path("cache"))
	second.Send(rig.Ask("/")).Want(200, "second")
	if got := second.Command("validate", "--config", second.WriteFile("shared.json", string(second.JSON(config)))); got.ExitCode != 0 {
		t.Errorf("caddy validate beside a running Caddy gave %+v", got)
	}
	site.Get("/page").Want(200, body).WantCache("hit")
}

func TestDiskRefusesANewerFormatAndLeavesItAlone(t *testing.T) {
	site := fixture.DiskSite(t)
	_, body := fixture.DiskStore(site, "/page", 100)
	site.Process.Stop()
	db, err := bbolt.Open(site.Path(diskIndex), 0o600, nil)
	rig.Must(t, err)
	rig.Must(t, db.Update(func(tx *bbolt.Tx) error { return tx.Bucket(boltfile.Meta).Put([]byte("version"), []byte{2}) }))
	rig.Must(t, db.Close())
	before, err := os.ReadFile(site.Path(diskIndex))
	rig.Must(t, err)

	got := site.Command("run", "--config", site.WriteFile("newer.json", string(site.JSON(fixture.DiskConfig("collapsed_forwarding", "1MiB")))))

	rig.WantContains(t, got.Stderr, "a newer release wrote it", "its format is 2", "upgrade Corral")
	if after, _ := os.ReadFile(site.Path(diskIndex)); got.ExitCode == 0 || string(after) != string(before) {
		t.Errorf("Caddy ended with %d, and the index is unchanged: %v", got.ExitCode, string(after) == string(before))
	}
	site.BodyFile(body)
}

func TestDiskTouchesOnlyItsOwnFiles(t *testing.T) {
	site := fixture.DiskSite(t)
	fixture.DiskStore(site, "/page", fixture.DiskLarge)
	site.Process.Stop()
	name := strings.Repeat("a", 32) + ".body"
	foreign := []string{
		"notes.txt", name, "photos/" + name, "corral-bodies/notes.txt", "corral-bodies/aa/notes.body",
		"corral-bodies/aa/" + name + ".bak", "corral-bodies/backup/" + name, "corral-bodies/aa/deeper/" + name,
	}
	for _, path := range foreign {
		site.WriteFile(filepath.Join("cache", path), "mine")
	}
	site.WriteFile("cache/corral-bodies/ff/"+strings.Repeat("f", 32)+".body", "a stray")

	site.Process.Start()
	site.AwaitBodyFiles(1)
	site.Reload(fixture.DiskConfig("collapsed_forwarding", "1MiB"))
	site.AwaitBodyFiles(0)
	fixture.DiskStore(site, "/purged", 100)
	site.WantPurged(1, `{"all": true}`)
	fixture.DiskStore(site, "/forgotten", 100)
	site.Process.Stop()
	site.WriteFile(diskIndex, "garbage")
	site.Process.Start()
	site.AwaitBodyFiles(0)
	site.Process.Stop()

	for _, path := range foreign {
		if content, err := os.ReadFile(site.Path(filepath.Join("cache", path))); string(content) != "mine" {
			t.Errorf("%s holds %q, with error %v", path, content, err)
		}
	}
}
