//go:build unix

package fleet

import (
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
)

func TestEachPurgeProtocolReachesTheFleet(t *testing.T) {
	f := startSiblings(t, 2, "collapsed_forwarding\ncache_purge")
	post, _ := fixture.ServePosts(f.Origin)
	fixture.StorePosts(f.Nodes[1])
	for _, request := range fixture.PurgeProtocols {
		before := post.Count()
		fixture.SendPurge(f.Nodes[0], request).WantStatus(200)
		f.awaitPurges()
		fixture.WantOnlyThePostPurged(t, f.Nodes[1], request)
		post.WantRequests(before + 2)
	}
}
