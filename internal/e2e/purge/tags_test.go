package purge

import (
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

func TestDrupalsTagsAreReadAndHidden(t *testing.T) {
	site := rig.Start(t, "collapsed_forwarding\ncache_purge")
	site.Origin.Serve("/", rig.Reply{CacheControl: "max-age=600", Header: rig.Lines{"Purge-Cache-Tags: node:1 rendered"}})
	site.Get("/").WantCache("stored").WantHeader("Purge-Cache-Tags", "")
	site.Get("/").WantCache("hit").WantHeader("Purge-Cache-Tags", "")
	site.Get("BAN /", "Purge-Cache-Tags: node:1").Want(200, purgedCount(1))
	site.Get("POST /").WantHeader("Purge-Cache-Tags", "")
}

func TestACategoryIsPurgedByAnyOfItsTags(t *testing.T) {
	site := rig.Run(t, fixture.DiskConfig("collapsed_forwarding\ncache_purge", "64MiB"))
	site.Origin.Serve("/bags", fixture.Category(2600))
	for _, product := range []int{0, 1300, 2599} {
		for _, onlyOnDisk := range []bool{false, true} {
			site.Get("/bags", fixture.PurgedHost).WantCache("stored")
			site.Get("/bags", fixture.PurgedHost).WantCache("hit")
			if onlyOnDisk {
				site.AwaitWritten()
				site.Process.Crash()
			}
			fixture.SendPurge(site, fixture.MagentoPurge(fixture.ProductTag(2600))).Want(200, purgedCount(0))
			fixture.SendPurge(site, fixture.MagentoPurge(fixture.ProductTag(product))).Want(200, purgedCount(1))
		}
	}
}

func TestTheMostTagsThatAreStored(t *testing.T) {
	site := rig.Start(t, "collapsed_forwarding")
	site.Origin.Serve("/most", fixture.Category(4096))
	site.Origin.Serve("/more", fixture.Category(4097))
	site.Get("/more").Want(200, "hello")
	site.WantEntries(0)
	site.Get("/most").Want(200, "hello")
	site.WantEntries(1)
}
