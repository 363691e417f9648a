//go:build unix

package scenario

import (
	"slices"
	"testing"

	"github.com/corral/corral/internal/e2e/rig"
)

func TestRollingUpgradeOfAFleet(t *testing.T) {
	t.Parallel()
	binary, server := rig.LastRelease(t), rig.StartRedis(t)
	config := rig.Proxy(cacheAndFeed).WithCorral("disk $DIR/cache 64MiB\n" + redisOption(server.URL(), patientRedis))
	config.Binary = binary
	f := runSiblings(t, 2, config, server)
	earlier, upgraded := f.Nodes[0], f.Nodes[1]
	f.holdEverywhere("/kept", "/purged")
	f.Origin.Script("/shared", editions("max-age=600"))
	f.share(earlier, "/shared")
	earlier.Publish("shop", "/1")
	f.awaitPurges()

	upgraded.Process.Stop()
	f.wantFleetWide(earlier, urlPurge("/purged"))
	upgraded.Process.StartUpgraded()
	f.AwaitInTouch()

	upgraded.Get("/kept", fleetHost).Want(200, "v1").WantCache("hit")
	upgraded.Get("/shared", fleetHost).Want(200, "v1").WantCache("hit")
	if got := upgraded.Sibling().Hits; got != 1 {
		t.Errorf("%d hits came from Redis, want one, and the other from the disk", got)
	}
	upgraded.Get("/purged", fleetHost).Want(200, "v2")

	upgraded.Publish("shop", "/2")
	earlier.Publish("shop", "/3")
	for _, folder := range []string{"/from-earlier/", "/from-upgraded/"} {
		wantFeed(t, f.Nodes[0], "/1", "/2", "/3")
		wantSharing(f.Fleet, folder+"herd")
		f.wantPurgesFrom(f.Nodes[0], folder)
		slices.Reverse(f.Nodes)
	}

	f.wantNeverCutOff()
	for _, node := range f.Nodes {
		if got := node.Log.Find("may have missed purges"); len(got) > 0 {
			t.Errorf("a node lost its place in the log: %+v", got)
		}
	}
}
