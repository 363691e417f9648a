//go:build unix

package scenario

import "testing"

func TestEachPurgeProtocolReachesTheFleet(t *testing.T) {
	f := startSiblings(t, 2, "collapsed_forwarding\ncache_purge")
	post, _ := servePosts(f.Origin)
	storePosts(f.Nodes[1])
	for _, request := range purgeProtocols {
		before := post.Count()
		sendPurge(f.Nodes[0], request).WantStatus(200)
		f.awaitPurges()
		wantOnlyThePostPurged(t, f.Nodes[1], request)
		post.WantRequests(before + 2)
	}
}
