//go:build unix

package fleet

import (
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

func TestACategoryIsSharedAndPurgedByAnyOfItsTags(t *testing.T) {
	f := startSiblings(t, 2, "collapsed_forwarding\ncache_purge", fixture.PatientRedis)
	origin := f.Origin.Serve("/bags", fixture.Category(2600))
	for round, product := range []int{0, 1300, 2599} {
		f.share(f.Nodes[0], "/bags", fixture.PurgedHost)
		f.Nodes[1].Get("/bags", fixture.PurgedHost).Want(200, "hello")
		origin.WantRequests(round + 1)
		f.Nodes[1].WantEntries(1)
		fixture.SendPurge(f.Nodes[0], fixture.MagentoPurge(fixture.ProductTag(product))).WantStatus(200)
		f.awaitPurges()
		f.awaitNoPointers()
		f.Nodes[1].WantEntries(0)
	}
}

func TestEarlierReleasesBesideNewPurges(t *testing.T) {
	fromEachRelease(t, "collapsed_forwarding", func(t *testing.T, f *siblings) {
		earlier, upgraded := f.Nodes[0], f.Nodes[1]
		drupal := f.Origin.Serve("/node", rig.Reply{CacheControl: "max-age=600", Header: rig.Lines{"Purge-Cache-Tags: node:1"}})
		f.share(upgraded, "/node")
		upgraded.AwaitWritten()
		f.upgrade(upgraded)

		// The copy was stored without its tags, so a purge may have missed it.
		upgraded.Get("/node", fleetHost).WantStatus(200).WantHeader("Purge-Cache-Tags", "")
		upgraded.Get("/node", fleetHost).WantCache("hit").WantHeader("Purge-Cache-Tags", "")
		drupal.WantRequests(2)
		upgraded.WantPurged(1, `{"groups": ["node:1"]}`)

		// The earlier release keeps no page with so many tags, but answers it and stays in the fleet.
		f.Origin.Serve("/bags", fixture.Category(2600))
		f.share(upgraded, "/bags")
		for range 2 {
			earlier.Get("/bags", fleetHost).Want(200, "hello")
		}
		f.wantOneFetch("/afterwards")

		f.Origin.Serve("*", rig.Reply{CacheControl: "max-age=600"})
		f.share(earlier, "/post?ref=nl")
		f.share(earlier, "/post-2")
		upgraded.Purge(`{"urls": ["` + fleetHost[len("Host: "):] + `/post"], "any_query": true}`)
		rig.Await(t, "the purge to reach the earlier release", func() bool {
			return !earlier.Get("/post?ref=nl", fleetHost).Wait().Cache("hit")
		})
		earlier.Get("/post-2", fleetHost).WantCache("hit")
	})
}
