//go:build unix

package fleet

import (
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

func TestNewNodeRevalidatesASharedCopyUntilItHasReadItsHistory(t *testing.T) {
	feed := rig.NewOrigin(t).Feed("/feed")
	f := startSiblings(t, 2, "collapsed_forwarding\ncache_channel {\nallow "+feed.URL+"\n}", fixture.PatientRedis)
	first, second := f.Nodes[0], f.Nodes[1]
	for _, path := range []string{"/changed", "/same"} {
		f.Origin.Script(path, fixture.Editions(`max-age=600, channel="`+feed.URL+`"`))
		f.share(first, path)
	}
	feed.Stale("http://shop.example/changed")
	feed.Archive()
	feed.Route.Hold()

	second.Get("/changed", fleetHost).Want(200, "v2")
	feed.Route.Release()
	second.AwaitEvents(feed.URL, 1)
	second.Get("/same", fleetHost).Want(200, "v1").WantCache("hit")
}
