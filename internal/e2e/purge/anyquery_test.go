package purge

import (
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

func TestAnyQueryPurgesOnePathInMemoryAndOnDisk(t *testing.T) {
	config := fixture.DiskConfig("collapsed_forwarding\ncache_purge {\nany_query\n}", "64MiB")
	config.Sites = "http://:$PORT2 {\ncache_purge {\nany_query\nhosts *\n}\n}"
	site := rig.Run(t, config)
	fixture.ServePosts(site.Origin)
	reached := []string{"/post", "/post?ref=nl", "/post?a=1&b=2?"}
	spared := []string{"/post-2", "/post-2?ref=nl", "/post/?ref=nl", "/?to=/post?"}
	for _, target := range append(spared, reached...) {
		site.Get(target, fixture.PurgedHost)
	}
	for name, purge := range map[string]func(){
		"PURGE":        func() { site.Get("PURGE /post", fixture.PurgedHost).Want(200, purgedCount(3)) },
		"with a query": func() { site.Get("PURGE /post?x", fixture.PurgedHost).Want(200, purgedCount(3)) },
		"BAN":          func() { site.Get("BAN /", fixture.PurgedHost, "X-Url: ^/post$").Want(200, purgedCount(3)) },
		"on every host": func() {
			site.Send(rig.Request{Target: "PURGE http://127.0.0.1:$PORT2/post", Via: site.HTTP1()}).Want(200, purgedCount(3))
		},
		"the admin API": func() { site.WantPurged(3, `{"urls": ["http://a.example/post"], "any_query": true}`) },
		"the command": func() {
			rig.WantContains(t, rig.Corral(t, site, "purge", "--any-query", "a.example/post"), "Purged 3.")
		},
	} {
		for _, onlyOnDisk := range []bool{false, true} {
			if onlyOnDisk {
				site.AwaitWritten()
				site.Process.Crash()
			}
			purge()
			for _, target := range reached {
				if site.Get(target, fixture.PurgedHost).Wait().Cache("hit") {
					t.Errorf("%s left %s", name, target)
				}
			}
			for _, target := range spared {
				site.Get(target, fixture.PurgedHost).WantCache("hit")
			}
		}
	}
	site.WantPurged(1, `{"urls": ["http://a.example/post"]}`)
	site.WantPurged(1, `{"prefixes": ["http://a.example/post?r"]}`)
	status, answer := site.Admin("POST", "/corral/purge", `{"groups": ["a"], "any_query": true}`)
	if status != 400 {
		t.Errorf("any_query without urls: got %d %s", status, answer)
	}
}

func TestAnyQueryReachesAFetchInProgress(t *testing.T) {
	site := rig.Start(t, "collapsed_forwarding\ncache_purge {\nany_query\n}")
	_, rest := fixture.ServePosts(site.Origin)
	rest.Hold()
	call := site.Go("/post?ref=nl")
	rest.AwaitRequests(1)
	site.Send(rig.Ask("PURGE /post")).WantStatus(200)
	rest.Release()
	call.WantStatus(200)
	site.WantEntries(0)
}
