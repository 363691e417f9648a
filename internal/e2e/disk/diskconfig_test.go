package disk

import (
	"bytes"
	"flag"
	"os"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

func TestDiskFollowsReloads(t *testing.T) {
	rig.Slow(t)
	without := rig.Proxy("collapsed_forwarding").WithCorral("max_object_size 256KiB")
	site := rig.Run(t, without)
	site.Origin.Serve("/memory", fixture.Hello)
	site.Get("/memory")
	if _, err := os.Stat(site.Path("cache")); site.Disk() != nil || err == nil {
		t.Fatal("there is a tier without the disk option")
	}

	site.Reload(fixture.DiskConfig("collapsed_forwarding", "64MiB"))
	site.Get("/memory").WantCache("hit")
	fixture.DiskStore(site, "/older", fixture.DiskLarge)
	origin, body := fixture.DiskStore(site, "/page", fixture.DiskLarge)

	site.Reload(fixture.DiskConfig(fixture.CacheWith("timeout 9s"), "64MiB"))
	site.Get("/older", "Range: bytes=0-0").WantCache("hit")
	site.Get("/page").Want(200, body).WantCache("hit")

	if site.TryReload(fixture.DiskConfig("collapsed_forwarding\nbind 127.0.0.1\ntls $DIR/no.pem $DIR/no.key", "1MiB")) == nil {
		t.Fatal("a config without its certificate was accepted")
	}
	if got := site.Disk(); got.MaxBytes != 64<<20 || got.Entries != 2 {
		t.Errorf("after a failed load: %+v", got)
	}

	site.Reload(fixture.DiskConfig("collapsed_forwarding", "5MiB"))
	site.AwaitBodyFiles(1)
	if got := site.Disk(); got.MaxBytes != 5<<20 || got.Evictions != 1 {
		t.Errorf("after shrinking: %+v", got)
	}

	site.Reload(without)
	site.Origin.Serve("/unstored", fixture.DiskReply("unstored", fixture.DiskLarge))
	site.Get("/unstored").WantCache("!stored")
	site.Get("/memory").WantCache("hit")
	if site.Disk() != nil || len(site.BodyFiles()) != 1 {
		t.Error("the tier is still in use")
	}

	site.Reload(fixture.DiskConfig("collapsed_forwarding", "64MiB"))
	site.Get("/page").Want(200, body).WantCache("hit")
	origin.WantRequests(1)
}

func TestDiskShowsInStatsMetricsAndEntries(t *testing.T) {
	site := fixture.DiskSite(t)
	fixture.DiskStore(site, "/a", fixture.DiskLarge)
	fixture.DiskStore(site, "/b", 100)
	site.Process.Restart()

	first := rig.EntriesAt(t, site, "limit=1&prefix="+site.URL("/"))
	listed := append(first.Entries, rig.EntriesAt(t, site, "after="+first.Next+"&prefix="+site.URL("/")).Entries...)
	if len(listed) != 2 || listed[0].Tier != "disk" || listed[1].Tier != "disk" || listed[0].Size+listed[1].Size != fixture.DiskLarge+100 {
		t.Errorf("the entries are %+v", listed)
	}
	site.Get("/a")
	if got := site.Disk(); got.Entries != 2 || got.Reads != 1 || got.MaxBytes != 256<<20 || got.Bytes < fixture.DiskLarge || got.Bytes > fixture.DiskLarge+50<<10 {
		t.Errorf("the stats are %+v", got)
	}
	rig.WantContains(t, rig.AdminOK(t, site, "GET", "/metrics", ""),
		"\ncaddy_corral_disk_entries 2\n", "\ncaddy_corral_disk_reads_total 1\n", "\ncaddy_corral_disk_bytes 3.1", "\ncaddy_corral_disk_max_bytes 2.68",
		"\ncaddy_corral_disk_evictions_total 0\n", "\ncaddy_corral_disk_damaged_total 0\n", "\ncaddy_corral_disk_skipped_writes_total 0\n")
	rig.WantContains(t, rig.Corral(t, site, "stats"), "Disk", "256 MiB")
}

func TestBadDiskValuesStopTheLoad(t *testing.T) {
	rig.Slow(t)
	site, wantRefused := fixture.Refusal(t)
	for line, accepted := range map[string]string{
		"disk":                      "directory",
		"disk $DIR/cache":           "directory",
		"disk $DIR/cache 1GiB 2GiB": "directory",
		"disk $DIR/cache lots":      fixture.ASize,
		"disk $DIR/cache -1GiB":     fixture.ASize,
		"disk $DIR/cache 0":         fixture.ASize,
		"disk $DIR/cache 1KiB":      fixture.ASize,
		`disk "" 1GiB`:              "directory",
	} {
		wantRefused(line, site.TryReload(rig.Proxy("collapsed_forwarding").WithCorral(line)), "disk", accepted, fixture.APlace)
	}
	directory := `"directory":"` + site.Path("cache") + `"`
	for fields, accepted := range map[string]string{
		``:                                    "directory",
		`"size":"1GiB"`:                       "directory",
		directory:                             "size",
		directory + `,"size":"lots"`:          fixture.ASize,
		directory + `,"size":-1`:              fixture.ASize,
		directory + `,"size":"1GiB","mode":1`: "mode",
	} {
		app := `"apps":{"corral":{"disk":{` + fields + `}},`
		wantRefused(app, site.LoadJSON(bytes.Replace(site.JSON(rig.Proxy("collapsed_forwarding")), []byte(`"apps":{`), []byte(app), 1)), accepted)
	}
	if _, err := os.Stat(site.Path("cache")); err == nil {
		t.Error("a refused config made its directory")
	}
}

var diskFixture = flag.String("disk-fixture", "", "write a disk tier in the current format to this new folder")

func TestDiskFixtureIsWritten(t *testing.T) {
	site, get := fixture.DiskFixtureSite(t)
	const decades = "max-age=2000000000"
	site.Origin.Serve("/plain", rig.Reply{CacheControl: decades, ETag: `"plain"`, Body: "plain"})
	site.Origin.Serve("/grouped", rig.Reply{CacheControl: decades, Header: rig.Lines{`Cache-Groups: "sale"`}, Body: "grouped"})
	site.Origin.Script("/varied", fixture.Echo("Accept-Language", rig.Reply{CacheControl: decades, Header: rig.Lines{"Vary: Accept-Language"}}))
	get("/plain?q=1").WantCache("stored")
	get("/grouped").WantCache("stored")
	get("/varied", "Accept-Language: fr").WantCache("stored")
	site.Process.Restart()
	diskWantFixture(site, get, func() {
		if *diskFixture != "" {
			rig.Must(t, os.CopyFS(*diskFixture, os.DirFS(site.Path("cache"))))
		}
	})
}

func TestDiskOfFormatVersion1StillServes(t *testing.T) {
	site, get := fixture.DiskFixtureSite(t)
	diskWantFixture(site, get, func() {
		rig.Must(t, os.RemoveAll(site.Path("cache")))
		rig.Must(t, os.CopyFS(site.Path("cache"), os.DirFS("../../../testdata/formats/disk-v1")))
	})
}

func diskWantFixture(site *rig.Site, get func(string, ...string) *rig.Call, whileStopped func()) {
	site.Process.Stop()
	whileStopped()
	site.Process.Start()

	get("/plain?q=1").Want(200, "plain").WantCache("hit").WantHeader("ETag", `"plain"`)
	get("/grouped").Want(200, "grouped").WantCache("hit")
	get("/varied", "Accept-Language: fr").Want(200, "fr").WantCache("hit")
	get("/varied", "Accept-Language: en", fixture.DiskOnlyCopy).WantStatus(504)

	site.Process.Crash()
	site.WantPurged(1, `{"groups": ["sale"]}`)
	site.WantPurged(1, `{"urls": ["http://fixture.example/plain?q=1"]}`)
	site.AwaitBodyFiles(1)
}
