//go:build unix

package fleet

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/redis/go-redis/v9"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

func TestOneNodeTakesOverFromALeaderKilledBeforeTheHeaders(t *testing.T) {
	t.Parallel()
	f := startSiblings(t, 3, `collapsed_forwarding`, fixture.PatientRedis)
	origin := f.Origin.Hold("/page", fixture.Hello)
	herd := f.herd(origin, 20, "/page")

	f.Nodes[0].Process.Kill()
	origin.Release()

	herd[:20].WantBroken()
	herd[20:].Want(200, "hello")
	origin.WantRequests(2)
}

// fleetLeaderKilledInMidBody has one node lead a fetch of each kind, so that all their leases lapse together.
func fleetLeaderKilledInMidBody(_ *testing.T, f *siblings) {
	const size = 200 << 10
	body := rig.Text("first", size)
	sized := func(body string, header ...string) rig.Reply {
		return rig.Reply{CacheControl: "max-age=600", Body: body, Header: header}
	}
	chunked := func(body string) rig.Reply { return rig.Reply{CacheControl: "max-age=600", Body: body, Chunked: true} }
	cases := []struct {
		first, second rig.Reply
		continues     bool
		origin        *rig.Route
		followers     rig.Herd
	}{
		{first: sized(body), second: sized(body), continues: true},
		{first: chunked(body), second: chunked(body), continues: true},
		{first: chunked(body), second: chunked(body[:size/2] + "another end"), continues: true},
		{first: sized(body), second: sized(rig.Text("other", size))},
		{first: chunked(body), second: chunked(body[:size/2-1] + "!" + body[size/2:])},
		{first: chunked(body), second: chunked(body[:size/4])},
		{first: chunked(body), second: sized("")},
		{first: sized(body), second: chunked(body + "more")},
		{first: sized(body, `ETag: "1"`), second: sized(body, `ETag: "2"`)},
		{first: sized(body, `Cache-Groups: "1"`), second: sized(body, `Cache-Groups: "2"`)},
		{first: sized(body, "Content-Security-Policy: script-src 'nonce-1'"), second: sized(body, "Content-Security-Policy: script-src 'nonce-2'")},
	}
	for i := range cases {
		c, path := &cases[i], fmt.Sprint("/killed/", i)
		c.first.Fault = rig.Stall
		c.origin = f.Origin.Serve(path, c.first, c.second)
		f.Nodes[0].Send(rig.Ask(path, fleetHost)).AwaitBytes(size / 2)
		c.followers = append(f.Nodes[1].Herd(2, path, fleetHost), f.Nodes[2].Herd(2, path, fleetHost)...)
		c.followers.AwaitBytes(size / 2)
	}

	f.Nodes[0].Process.Kill()

	for i, c := range cases {
		if c.continues {
			c.followers.Want(200, c.second.Body)
		} else {
			c.followers.WantBroken()
		}
		for _, node := range f.Nodes[1:] {
			node.Get(fmt.Sprint("/killed/", i), fleetHost).Want(200, c.second.Body)
		}
		c.origin.WantRequests(2)
	}
}

func TestPrivateReplyNeverContinuesASharedOne(t *testing.T) {
	f := startSiblings(t, 2, `collapsed_forwarding`, fixture.PatientRedis)
	origin := f.Origin.Serve("/page", rig.Reply{CacheControl: "max-age=60", Body: "for anyone", Chunked: true, Fault: rig.Stall},
		rig.Reply{CacheControl: "private", Body: "for alice", Chunked: true})
	f.Nodes[0].Send(rig.Ask("/page", fleetHost)).AwaitBytes(5)
	herd := f.Nodes[1].FollowEach(2, func(i int) rig.Request { return rig.Ask("/page", fleetHost, "Cookie: "+fixture.Cookie(i)) })
	herd.AwaitBytes(5)

	f.redis.Kill()

	for _, call := range herd {
		if got := call.Wait(); got.Err == nil || got.Body != "for a" {
			t.Errorf("got %v, want the shared half and a break", got)
		}
	}
	origin.WantRequests(2)
}

func TestOriginThatBreaksOffLeavesNoSharedCopy(t *testing.T) {
	f := startSiblings(t, 2, `collapsed_forwarding`, fixture.PatientRedis)
	origin := f.Origin.Hold("/page", rig.Reply{CacheControl: "max-age=60", Body: "hello", Chunked: true, Fault: rig.Cut}).HoldBody()
	herd := f.herd(origin, 1, "/page")
	origin.ReleaseHeaders()
	herd.AwaitBytes(2)

	origin.Release()

	herd.WantBroken()
	if copies := f.copies(); len(copies) > 0 {
		t.Errorf("Redis has the copies %q", copies)
	}
}

// The site runs in this process, so the check for leaked goroutines covers the fleet too.
func TestHandlerThatStopsWithoutAnErrorLeavesNoSharedCopy(t *testing.T) {
	server := rig.StartRedis(t)
	rig.SetHandler(t, func(w http.ResponseWriter, r *http.Request, _ caddyhttp.Handler) error {
		w.Header().Set("Cache-Control", "max-age=60")
		_, _ = io.WriteString(w, "half")
		<-r.Context().Done()
		return nil
	})
	site := rig.Run(t, rig.Config{Site: "route {\n" + fixture.CacheWith(fixture.ShortTimeout) + "go_handler\n}", Corral: fixture.RedisOption(server.URL(), fixture.PatientRedis)})
	site.AwaitInTouch(true)

	site.Get("/page").WantBroken()

	rig.Await(t, "the lease to end without a copy", func() bool { return len(server.Keys("*:object:{*}")) == 0 })
}

func TestLateHolderIsFenced(t *testing.T) {
	t.Parallel()
	f := startSiblings(t, 3, `collapsed_forwarding`, fixture.PatientRedis)
	late, heir, cold := f.Nodes[0], f.Nodes[1], f.Nodes[2]
	origin := f.Origin.Script("/page", fixture.Editions("max-age=600")).Hold()
	own := late.Send(rig.Ask("/page", fleetHost))
	origin.AwaitRequests(1)
	follower := heir.Follow(1, "/page", fleetHost)
	f.awaitWaiting(1)

	late.Process.Freeze()
	origin.Release()
	follower.Want(200, "v2")
	late.Process.Thaw()
	own.Want(200, "v1")
	late.Process.Stop()

	cold.Get("/page", fleetHost).Want(200, "v2")
	origin.WantRequests(2)
}

// Here the holder is alive and renews its lease, but its origin is silent.
func TestHolderThatWasReplacedCannotPublish(t *testing.T) {
	t.Parallel()
	server := rig.StartRedis(t)
	option := fixture.RedisOption(server.URL(), fixture.PatientRedis)
	f := runSiblings(t, 3, rig.Proxy(`collapsed_forwarding`).WithCorral(option), server)
	slow, hasty, cold := f.Nodes[0], f.Nodes[1], f.Nodes[2]
	hasty.Reload(f.Node(rig.Proxy(fixture.CacheWith("timeout 1s")).WithCorral(option)))
	first := f.Origin.Hold("/page", rig.Reply{CacheControl: "max-age=600", Body: "late"})
	own := slow.Send(rig.Ask("/page", fleetHost))
	first.AwaitRequests(1)
	stream := server.Keys("*:object:{*}:*")[0]
	f.Origin.Serve("/page", fixture.Hello)

	hasty.Get("/page", fleetHost).Want(200, "hello")
	first.Release()
	own.Want(200, "late")

	rig.Await(t, "the late holder to be turned away", func() bool { return len(server.Stream(stream)) != 1 })
	cold.Get("/page", fleetHost).Want(200, "hello")
}

// wantAlone asserts that each node serves and collapses by itself.
func (f *siblings) wantAlone(path string) {
	f.t.Helper()
	origin := f.Origin.Hold(path, fixture.Hello)
	var herd rig.Herd
	for _, node := range f.Nodes {
		herd = append(herd, node.Follow(10, path, fleetHost)...)
	}
	origin.AwaitRequests(len(f.Nodes))
	origin.Release()
	herd.Want(200, "hello")
	for _, node := range f.Nodes {
		node.Get(path, fleetHost).WantCache("hit")
		node.AwaitInTouch(false)
	}
	origin.WantRequests(len(f.Nodes))
}

func TestFleetOutlivesRedisAndHeals(t *testing.T) {
	t.Parallel()
	server := rig.StartRedis(t)
	server.Kill()
	config := rig.Proxy(`collapsed_forwarding`).WithCorral(fixture.RedisOption(server.URL(), fixture.ShortTimeout))
	f := &siblings{Fleet: rig.RunFleet(t, 2, config), t: t, redis: server, servers: []*rig.Redis{server}}

	f.wantAlone("/down-at-start")
	server.Start()
	f.AwaitInTouch()
	f.wantOneFetch("/started")

	for name, outage := range map[string]struct{ begin, end func() }{
		"down": {server.Kill, server.Start}, "frozen": {server.Freeze, server.Thaw},
	} {
		waiting := f.Origin.Hold("/waiting/"+name, fixture.Hello)
		herd := f.herd(waiting, 3, "/waiting/"+name)
		outage.begin()
		waiting.AwaitRequests(2)
		waiting.Release()
		herd.Want(200, "hello")
		f.wantAlone("/" + name)

		outage.end()
		f.AwaitInTouch()
		f.wantOneFetch("/healed/" + name)
	}

	origin := f.Origin.Hold("/emptied", fixture.Hello)
	herd := f.herd(origin, 3, "/emptied")
	server.Do("FLUSHALL")
	origin.Release()
	herd.Want(200, "hello")
	for _, node := range f.Nodes {
		rig.Await(t, "the node to notice", func() bool { return len(node.Log.Find("may have missed purges")) == 2 })
	}
	f.AwaitInTouch()
	f.wantOneFetch("/refilled")
}

func TestFleetServesWhileRedisIsFull(t *testing.T) {
	f := startSiblings(t, 2, `collapsed_forwarding`, fixture.PatientRedis)
	f.Origin.Serve("/page", fixture.Hello)
	f.redis.Do("CONFIG", "SET", "maxmemory", 1)

	f.Nodes[0].Get("/page", fleetHost).Want(200, "hello")
	if got := f.Nodes[1].Purge(`{"urls": ["http://shop.example/page"]}`); got.LocalOnly {
		t.Errorf("the purge gave %+v", got)
	}
	f.redis.Do("CONFIG", "SET", "maxmemory", 0)

	f.AwaitInTouch()
	f.awaitPurges()
	f.Nodes[0].Get("/page", fleetHost).WantCache("fwd=uri-miss")
}

func TestNodeStartsWhileRedisIsFrozen(t *testing.T) {
	t.Parallel()
	server := rig.StartRedis(t)
	server.Freeze()
	config := rig.Proxy(`collapsed_forwarding`).WithCorral(fixture.RedisOption(server.URL(), fixture.PatientRedis))
	f := &siblings{Fleet: rig.RunFleet(t, 1, config), t: t, redis: server, servers: []*rig.Redis{server}}

	f.wantAlone("/frozen")
	server.Thaw()

	f.AwaitInTouch()
	f.Origin.Serve("/page", fixture.Hello)
	f.share(f.Nodes[0], "/page")
}

// A Redis that thaws runs the call that the node had given up, and so grants a lease to nobody.
func TestNodeEndsALeaseThatItNeverHeardOf(t *testing.T) {
	f := startSiblings(t, 1, `collapsed_forwarding`, fixture.ShortTimeout)
	f.Origin.Serve("*", fixture.Hello)
	f.share(f.Nodes[0], "/warm")

	f.redis.Freeze()
	f.Nodes[0].Get("/page", fleetHost).Want(200, "hello")
	f.redis.Thaw()
	f.AwaitInTouch()

	if pointers := f.redis.Keys("*:object:{*}"); len(pointers) != 1 {
		t.Errorf("Redis has %d leases and copies, want only the copy of /warm", len(pointers))
	}
}

func TestNodeWithAStaleCopyCarriesOnWhenRedisDiesInMidBody(t *testing.T) {
	f := startSiblings(t, 2, `collapsed_forwarding`, fixture.PatientRedis)
	f.Origin.Serve("/page", fixture.Old)
	f.Nodes[1].Get("/page", fleetHost)
	f.awaitNoPointers()
	f.Origin.Serve("/page", rig.Reply{CacheControl: "max-age=60", ETag: `"old"`, Body: "old", Fault: rig.Stall})
	f.Nodes[0].Send(rig.Ask("/page", fleetHost)).AwaitBytes(1)
	follower := f.Nodes[1].Send(rig.Ask("/page", fleetHost))
	follower.AwaitBytes(1)
	origin := f.Origin.Serve("/page", rig.Reply{CacheControl: "max-age=60", ETag: `"old"`, Body: "old"})

	f.redis.Kill()

	follower.Want(200, "old")
	origin.WantHeader(1, "If-None-Match", "")
}

func TestDamagedRecordIsAMiss(t *testing.T) {
	f := startSiblings(t, 2, `collapsed_forwarding`, fixture.PatientRedis)
	server := f.redis
	// edit rewrites a stream's entries: the beginning, the head, the data and the end.
	edit := func(change func(entries []string) []string) func(string) {
		return func(key string) {
			var entries []string
			for _, entry := range server.Stream(key) {
				entries = append(entries, entry.Values["v"].(string))
			}
			server.Do("XTRIM", key, "MAXLEN", 0)
			for _, entry := range change(entries) {
				server.Do("XADD", key, "*", "v", entry)
			}
		}
	}
	flip := func(entry, offset int) func(string) {
		return edit(func(entries []string) []string {
			i := (entry + len(entries)) % len(entries)
			damaged := []byte(entries[i])
			damaged[offset] ^= 1
			entries[i] = string(damaged)
			return entries
		})
	}
	pointer := func(key string) string { return key[:strings.LastIndex(key, ":")] }
	index := func(string) string { return server.Keys("*:url:*")[0] }
	var other []redis.XMessage
	for name, damage := range map[string]func(key string){
		"head":          flip(1, 20),
		"first-data":    flip(2, 5),
		"last-data":     flip(-2, 5),
		"data-into-end": flip(3, 0),
		"end-into-data": flip(-1, 0),
		"no-end":        edit(func(e []string) []string { return e[:len(e)-1] }),
		"no-head":       edit(func(e []string) []string { return append(e[:1], e[2:]...) }),
		"gap":           edit(func(e []string) []string { return append(e[:3], e[4:]...) }),
		"empty":         edit(func([]string) []string { return nil }),
		"scraps":        edit(func([]string) []string { return []string{"", "h", "e"} }),
		"no-stream":     func(key string) { server.Do("DEL", key) },
		"stream-type":   func(key string) { server.Do("SET", key, "text") },
		"pointer-text":  func(key string) { server.Do("SET", pointer(key), "\x00}{") },
		"pointer-type":  func(key string) { server.Do("DEL", pointer(key)); server.Do("LPUSH", pointer(key), "x") },
		"no-index":      func(key string) { server.Do("DEL", index(key)) },
		"index-type":    func(key string) { server.Do("SET", index(key), "text") },
		"another-key": edit(func([]string) (entries []string) {
			for _, entry := range other {
				entries = append(entries, entry.Values["v"].(string))
			}
			return entries
		}),
	} {
		if other == nil {
			f.Origin.Serve("/other", fixture.Hello)
			other = server.Stream(f.share(f.Nodes[0], "/other"))
		}
		for _, key := range append(server.Keys("*:url:*"), server.Keys("*:object:*")...) {
			server.Do("DEL", key)
		}
		// More than one read's worth, so that some damage is met after the response has begun.
		body := rig.Text(name, 1500<<10)
		origin := f.Origin.Serve("/"+name, rig.Reply{CacheControl: "max-age=600", Body: body, Chunked: true})

		damage(f.share(f.Nodes[0], "/"+name))

		f.Nodes[1].Get("/"+name, fleetHost).Want(200, body)
		origin.WantRequests(2)
		rig.Await(t, "a new copy of "+name, func() bool { return f.endsWhole(server.Keys("*:object:{*}")) })
	}
	if state := f.Nodes[1].Sibling(); state.Failures > 0 {
		t.Errorf("the damage cut the node off: %+v", state)
	}
}

// endsWhole reports whether there is one pointer, and it leads to a whole copy.
func (f *siblings) endsWhole(pointers []string) bool {
	if len(pointers) != 1 {
		return false
	}
	entries := f.redis.Stream(pointers[0] + ":" + f.redis.Text("GET", pointers[0]))
	return len(entries) > 0 && strings.HasPrefix(entries[len(entries)-1].Values["v"].(string), "e")
}

func TestFleetHealsAfterAClusterFailover(t *testing.T) {
	t.Parallel()
	servers := rig.StartCluster(t, 1, "repl-diskless-sync-delay 0", "cluster-node-timeout 1500")
	doomed, replica := servers[0], servers[3]
	replica.Do("CLUSTER", "REPLICATE", doomed.Text("CLUSTER", "MYID"))
	rig.Await(t, "the replica", func() bool { return strings.Contains(replica.Text("INFO", "replication"), "master_link_status:up") })
	option := fixture.RedisOption(servers[1].URL(), "cluster", fixture.PatientRedis)
	f := runSiblings(t, 2, rig.Proxy(`collapsed_forwarding`).WithCorral(option), servers[1:]...)

	doomed.Kill()
	replica.Do("CLUSTER", "FAILOVER", "TAKEOVER")
	for _, server := range f.servers {
		rig.Await(t, "the failure to be known", func() bool {
			return strings.Contains(server.Text("CLUSTER", "NODES"), "master,fail ") && strings.Contains(server.Text("CLUSTER", "INFO"), "state:ok")
		})
	}
	// The client may have ridden out the failover. The nodes must also be able to rejoin after it.
	for _, step := range []struct {
		rule    string
		inTouch bool
	}{{"-@scripting", false}, {"+@all", true}} {
		for _, server := range f.servers {
			server.Do("ACL", "SETUSER", "default", step.rule)
		}
		for _, node := range f.Nodes {
			node.AwaitInTouch(step.inTouch)
		}
	}

	reloads := func() (n int) {
		for _, server := range f.servers {
			n += server.Calls("cluster|shards")
		}
		return n
	}
	before := reloads()
	for i := range 10 {
		f.wantOneFetch(fmt.Sprint("/page/", i))
	}
	if got := reloads() - before; got > 4 {
		t.Errorf("the nodes read the cluster's layout %d times while they followed fetches", got)
	}
	if got := f.Nodes[0].Purge(`{"all": true}`); got.LocalOnly || got.Purged != 10 {
		t.Errorf("the purge gave %+v", got)
	}
}
