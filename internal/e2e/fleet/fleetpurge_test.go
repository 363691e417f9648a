//go:build unix

package fleet

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

const purgeLog = "corral:1:log:purges"

// awaitPurges waits until every node has heard each purge so far, by sending one more behind them.
func (f *siblings) awaitPurges() {
	f.t.Helper()
	f.Origin.Serve("/marker", rig.Reply{CacheControl: "max-age=600", Body: "marker", Trailer: rig.Lines{"X-Local: so not for Redis"}})
	for i, node := range f.Nodes {
		host := fmt.Sprint("node", i, ".example")
		// A purge of everything may still be on its way, and take the marker with it.
		rig.Await(f.t, "the marker to be stored", func() bool { return node.Get("/marker", "Host: "+host).Wait().Cache("hit") })
		f.Nodes[(i+1)%len(f.Nodes)].Purge(`{"urls": ["http://` + host + `/marker"]}`)
		rig.Await(f.t, "a purge to arrive", func() bool {
			return node.Send(rig.Ask("/marker", "Host: "+host, "Cache-Control: only-if-cached")).Wait().Status == http.StatusGatewayTimeout
		})
	}
}

func fleetPurgeSelectors(t *testing.T, f *siblings) {
	pages := []struct{ host, path string }{{"a.example", "/shop/1"}, {"a.example", "/shop/2"}, {"a.example", "/news"}, {"b.example", "/shop/1"}}
	f.Origin.Serve("*", rig.Reply{CacheControl: "max-age=600", Body: "hello"})
	f.Origin.Serve("/shop/1", rig.Reply{CacheControl: "max-age=600", Header: rig.Lines{`Cache-Groups: "sale"`, "Vary: Accept"}, Body: "hello"})
	f.Origin.Serve("/edit", rig.Reply{Header: rig.Lines{`Cache-Group-Invalidation: "sale"`}})
	keys := make([]string, len(pages))
	for i, page := range pages {
		keys[i] = f.share(f.Nodes[1], page.path, "Host: "+page.host)
	}
	for action, purged := range map[string][]int{
		`{"urls": ["https://A.example/news"]}`:              {2},
		`{"prefixes": ["http://a.example/shop/"]}`:          {0, 1},
		`{"groups": ["sale"]}`:                              {0, 3},
		`{"groups": ["sale"], "host": "b.example"}`:         {3},
		`{"groups": ["other"]}`:                             {},
		`{"all": true}`:                                     {0, 1, 2, 3},
		`{"urls": ["http://a.example/news"], "soft": true}`: {2},
		"POST /shop/2":                                      {1},
		"POST /edit":                                        {0},
	} {
		if strings.HasPrefix(action, "POST") {
			f.Nodes[0].Send(rig.Ask(action, "Host: a.example")).WantStatus(200)
		} else if got := f.Nodes[0].Purge(action); got.LocalOnly || got.Purged < len(purged) {
			t.Errorf("%s gave %+v", action, got)
		}

		copies := f.copies()
		f.awaitPurges()
		for i, page := range pages {
			if slices.Contains(copies, keys[i]) == slices.Contains(purged, i) {
				t.Fatalf("after %s, Redis is wrong about %v", action, page)
			}
			if !slices.Contains(purged, i) {
				f.Nodes[1].Get(page.path, "Host: "+page.host).WantCache("hit")
				continue
			}
			keys[i] = f.share(f.Nodes[1], page.path, "Host: "+page.host)
		}
	}
}

func fleetPurgeDuringAFetch(_ *testing.T, f *siblings) {
	for i, selector := range []string{`{"prefixes": ["http://shop.example/racing/"]}`, `{"groups": ["racing"]}`} {
		for _, midBody := range []bool{false, true} {
			path := fmt.Sprintf("/racing/%d/%t", i, midBody)
			origin := f.Origin.Script(path, fixture.Editions("max-age=600", `Cache-Groups: "racing"`)).Hold().HoldBody()
			before := f.herd(origin, 1, path)
			if midBody {
				origin.ReleaseHeaders()
				before.AwaitBytes(1)
			}

			f.Nodes[2].Purge(selector)
			after := f.Nodes[2].Go(path, fleetHost)
			origin.Release()

			before[0].Want(200, "v1")
			for _, call := range append(before, after) {
				call.WantStatus(200)
			}
			f.awaitPurges()
			later := rig.Herd{after}
			for _, node := range f.Nodes {
				later = append(later, node.Get(path, fleetHost).WantStatus(200))
			}
			for _, call := range later {
				if call.Wait().Body == "v1" {
					f.t.Fatalf("%s: a fetch from before the purge %s outlived it", path, selector)
				}
			}
		}
	}
}

// partition gives each node a Redis user of its own, and returns a function that cuts one off or lets it back.
func partition(t *testing.T, corral string) (*siblings, func(node int, inTouch bool)) {
	server := rig.StartRedis(t)
	f := &siblings{Fleet: rig.RunFleet(t, 0, rig.Config{}), t: t, redis: server, servers: []*rig.Redis{server}}
	for i := range 2 {
		server.Do("ACL", "SETUSER", i, "on", ">word", "~*", "+@all")
		option := fixture.RedisOption(fmt.Sprintf("redis://%d:word@%s", i, server.Addr()), fixture.PatientRedis)
		f.Nodes = append(f.Nodes, rig.Run(t, f.Node(rig.Proxy(`collapsed_forwarding`).WithCorral(option+corral))))
	}
	f.AwaitInTouch()
	return f, func(node int, inTouch bool) {
		t.Helper()
		if inTouch {
			server.Do("ACL", "SETUSER", node, "on")
		} else {
			server.Do("ACL", "SETUSER", node, "off")
			server.Do("CLIENT", "KILL", "USER", node)
		}
		f.Nodes[node].AwaitInTouch(inTouch)
	}
}

// holdEverywhere stores the first edition of each path on every node.
func (f *siblings) holdEverywhere(paths ...string) {
	f.t.Helper()
	for _, path := range paths {
		f.Origin.Script(path, fixture.Editions("max-age=600"))
		f.share(f.Nodes[0], path)
		for _, node := range f.Nodes {
			node.Get(path, fleetHost).Want(200, "v1").WantCache("hit")
		}
	}
}

func TestPurgeWithoutRedisSaysSoAndIsSentLater(t *testing.T) {
	f, connect := partition(t, "")
	f.holdEverywhere("/a", "/b", "/c", "/kept")
	connect(0, false)

	if got := f.Nodes[0].Purge(`{"urls": ["http://shop.example/a"]}`); !got.LocalOnly || got.Purged != 1 || !strings.Contains(got.Warning, "only local") {
		t.Errorf("the purge gave %+v", got)
	}
	if got := f.Nodes[0].Command("corral", "purge", "http://shop.example/b"); got.ExitCode != 1 || !strings.Contains(got.Stdout+got.Stderr, "only local") {
		t.Errorf("the command gave %+v", got)
	}
	f.Nodes[0].Get("POST /c", fleetHost).WantStatus(200)
	f.Nodes[0].Get("/a", fleetHost).Want(200, "v2")
	f.Nodes[1].Get("/a", fleetHost).Want(200, "v1")
	if got := f.Nodes[0].Sibling().UnsentPurges; got != 3 {
		t.Errorf("the node owes %d purges, want 3", got)
	}

	connect(0, true)
	if copies := f.copies(); len(copies) != 1 {
		t.Errorf("Redis has %d copies, want only that of /kept", len(copies))
	}
	f.awaitPurges()
	for _, path := range []string{"/a", "/b", "/c"} {
		f.Nodes[1].Get(path, fleetHost).WantCache("fwd=uri-miss")
	}
	f.Nodes[1].Get("/kept", fleetHost).WantCache("hit")
}

func TestNodeThatWasCutOffCatchesUp(t *testing.T) {
	f, connect := partition(t, "")
	f.holdEverywhere("/purged", "/kept")

	connect(1, false)
	f.Nodes[0].Purge(`{"urls": ["http://shop.example/purged"]}`)
	f.Nodes[1].Get("/purged", fleetHost).Want(200, "v1")
	connect(1, true)

	f.Nodes[1].Get("/purged", fleetHost).Want(200, "v2")
	f.Nodes[1].Get("/kept", fleetHost).Want(200, "v1").WantCache("hit")
}

func TestNodeThatCannotCatchUpRevalidates(t *testing.T) {
	for name, lose := range map[string][]any{"trimmed": {"XTRIM", purgeLog, "MAXLEN", 0}, "emptied": {"FLUSHALL"}} {
		t.Run(name, func(t *testing.T) {
			f, connect := partition(t, "")
			f.holdEverywhere("/page")
			connect(1, false)
			f.Nodes[0].Purge(`{"urls": ["http://shop.example/page"]}`)
			f.redis.Do(lose...)
			connect(1, true)

			f.Nodes[1].Get("/page", fleetHost).Want(200, "v2").WantCache("fwd=stale")
			f.awaitPurges()
		})
	}
}

func TestDiskTierHearsThePurgesMadeWhileItsNodeWasStopped(t *testing.T) {
	f, _ := partition(t, "disk $DIR/cache 64MiB")
	f.holdEverywhere("/purged", "/kept")

	f.Nodes[1].Process.Stop()
	f.Nodes[0].Purge(`{"urls": ["http://shop.example/purged"]}`)
	f.Nodes[1].Process.Start()
	f.AwaitInTouch()

	f.Nodes[1].Get("/kept", fleetHost).Want(200, "v1").WantCache("hit")
	if got := f.Nodes[1].Sibling().Hits; got != 0 {
		t.Error("the hit came from Redis, not from the disk")
	}
	f.Nodes[1].Get("/purged", fleetHost).Want(200, "v2")

	f.Nodes[1].Process.Stop()
	f.redis.Do("FLUSHALL")
	f.Nodes[1].Process.Start()
	f.AwaitInTouch()
	f.Nodes[1].Get("/kept", fleetHost).Want(200, "v2").WantCache("fwd=stale")
}

func TestEveryNodeServesTheSameFeed(t *testing.T) {
	f := startSiblings(t, 2, fixture.FollowOwnSite+"cache_channel_feed /changes shop {\nprecision 1h\n}", fixture.PatientRedis)
	a, b := f.Nodes[0], f.Nodes[1]
	uris := fixture.ManyURIs(450)
	a.Publish("shop", uris[:250]...)
	b.Publish("shop", uris[250:]...)

	fixture.WantFeed(t, a, uris...)
	fixture.WantFeed(t, b, uris...)
	feed := a.Get("/changes", fleetHost).Wait()
	b.Get("/changes", fleetHost).Want(200, feed.Body).WantHeader("ETag", feed.Header.Get("ETag"))

	// At this precision only a held poll that is woken ends before the barrier gives up.
	f.Origin.Script("/page", fixture.Editions(fixture.OnChannel("/changes")))
	b.Get("/page", fleetHost).Want(200, "v1")
	b.AwaitConnected("/changes")
	b.Get("/page", fleetHost).WantCache("hit", "detail=channel")
	events := b.Channels()[0].Events
	a.Publish("shop", "/page")
	b.AwaitEvents("/changes", events+1)
	b.Get("/page", fleetHost).Want(200, "v2") // not the shared copy from before the event

	f.redis.Kill()
	a.Get("/changes").WantStatus(503)
	if status, _ := a.Admin(http.MethodPost, "/corral/feeds/shop/events", `{"uris": ["/page"]}`); status != 503 {
		t.Errorf("publishing without Redis gave %d, want 503", status)
	}
}
