//go:build unix

package fleet

import (
	"net/http"
	"slices"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

// The commits of the releases that a fleet can be upgraded from.
const (
	firstRelease      = "713f149"
	releaseWithSlices = "237eb32"
)

// runRelease runs two nodes of a release, each with a disk tier.
func runRelease(t *testing.T, commit, directives string) *siblings {
	t.Helper()
	binary, server := rig.Release(t, commit), rig.StartRedis(t)
	config := rig.Proxy(directives).WithCorral("disk $DIR/cache 64MiB\n" + fixture.RedisOption(server.URL(), fixture.PatientRedis))
	config.Binary = binary
	return runSiblings(t, 2, config, server)
}

func fromEachRelease(t *testing.T, directives string, test func(*testing.T, *siblings)) {
	t.Parallel()
	for _, commit := range []string{firstRelease, releaseWithSlices} {
		t.Run("from "+commit, func(t *testing.T) { test(t, runRelease(t, commit, directives)) })
	}
}

func (f *siblings) upgrade(node *rig.Site) {
	f.t.Helper()
	node.Process.Stop()
	node.Process.StartUpgraded()
	f.AwaitInTouch()
}

func TestRollingUpgradeOfAFleet(t *testing.T) { fromEachRelease(t, cacheAndFeed, rollingUpgrade) }

func rollingUpgrade(t *testing.T, f *siblings) {
	earlier, upgraded := f.Nodes[0], f.Nodes[1]
	f.holdEverywhere("/kept", "/purged")
	f.Origin.Script("/shared", fixture.Editions("max-age=600"))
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
		fixture.WantFeed(t, f.Nodes[0], "/1", "/2", "/3")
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

func TestSlicesOutlastAnUpgrade(t *testing.T) {
	t.Parallel()
	const slice = 128 << 10
	const start, end = slice, 4 * slice
	f := runRelease(t, releaseWithSlices, "collapsed_forwarding {\nslice 128KiB\n}")
	earlier, upgraded := f.Nodes[0], f.Nodes[1]
	video := fixture.NewFilm(8 * slice)
	origin := f.Origin.Serve("/film", video.Reply())
	const onDisk, inRedis = "Host: disk.example", "Host: redis.example"
	video.WantRange(upgraded, start, end, onDisk)
	upgraded.AwaitWritten()
	video.WantRange(earlier, start, end, inRedis)
	rig.Await(t, "two heads with three slices each in Redis", func() bool { return len(f.copies()) == 8 })

	f.upgrade(upgraded)

	video.WantRange(upgraded, start, end, onDisk).WantCache("hit")
	if got := upgraded.Sibling().Hits; got != 0 {
		t.Errorf("%d hits came from Redis, want all from the disk", got)
	}
	// Cache-Status says "hit" only once the slices are on this node.
	video.WantRange(upgraded, start, end, inRedis)
	video.WantRange(upgraded, start, end, inRedis).WantCache("hit")
	origin.WantRequests(2)

	// A new slice fits beside the old ones, for both releases.
	video.WantRange(upgraded, start, end+slice, inRedis)
	rig.Await(t, "the new slice in Redis", func() bool { return len(f.copies()) == 9 })
	video.WantRange(earlier, start, end+slice, inRedis)
	video.WantSent(t, 7*slice)
}

// membersDownload answers as Express's res.download does behind a login. Earlier releases share that response.
func membersDownload(r *http.Request, _ int) rig.Reply {
	member, err := r.Cookie("member")
	if err != nil {
		return rig.Reply{Status: http.StatusForbidden, Body: "log in"}
	}
	return rig.Reply{CacheControl: "public, max-age=0", ETag: `W/"` + member.Value + `"`, Body: "file of " + member.Value}
}

func TestUpgradedNodeTakesNoMembersDownloadFromAnEarlierNode(t *testing.T) {
	fromEachRelease(t, "collapsed_forwarding", func(_ *testing.T, f *siblings) {
		earlier, upgraded := f.Nodes[0], f.Nodes[1]
		f.upgrade(upgraded)

		for _, follower := range []struct {
			path   string
			header rig.Lines
			status int
			body   string
		}{
			{"/then-a-guest", rig.Lines{fleetHost}, 403, "log in"},
			{"/then-a-member", rig.Lines{fleetHost, "Cookie: member=bob"}, 200, "file of bob"},
		} {
			origin := f.Origin.Script(follower.path, membersDownload).Hold()
			alice := earlier.Send(rig.Ask(follower.path, fleetHost, "Cookie: member=alice"))
			origin.AwaitRequests(1)
			other := upgraded.Send(rig.Ask(follower.path, follower.header...))
			f.awaitWaiting(1)

			origin.Release()

			alice.Want(200, "file of alice")
			other.Want(follower.status, follower.body)
			f.awaitWaiting(0)
		}
	})
}

func TestUpgradedNodeServesNoMembersDownloadFromItsDisk(t *testing.T) {
	fromEachRelease(t, "collapsed_forwarding", func(t *testing.T, f *siblings) {
		node := f.Nodes[0]
		f.Origin.Script("*", membersDownload)
		// Each request below has a copy of its own, in case another's is dropped.
		paths := []string{"/well", "/error-for-guest", "/error-for-member", "/down"}
		for _, path := range paths {
			node.Get(path, fleetHost, "Cookie: member=alice").Want(200, "file of alice")
		}
		node.AwaitWritten()
		if got := node.Disk().Entries; got != int64(len(paths)) {
			t.Fatalf("the earlier release left %d responses on its disk, want %d", got, len(paths))
		}

		f.upgrade(node)

		node.Get("/well", fleetHost).Want(403, "log in")
		f.Origin.Serve("*", rig.Reply{Status: http.StatusServiceUnavailable, Body: "try later"})
		node.Get("/error-for-guest", fleetHost).Want(503, "try later")
		node.Get("/error-for-member", fleetHost, "Cookie: member=bob").Want(503, "try later")
		f.Origin.Down()
		node.Get("/down", fleetHost).WantStatus(502)
	})
}
