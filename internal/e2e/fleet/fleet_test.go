//go:build unix

package fleet

import (
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

const (
	fleetHost = "Host: shop.example"
)

// siblings is a fleet with its Redis: one server, or the masters of a cluster.
type siblings struct {
	*rig.Fleet
	t       testing.TB
	redis   *rig.Redis
	servers []*rig.Redis
}

func runSiblings(t testing.TB, n int, config rig.Config, servers ...*rig.Redis) *siblings {
	t.Helper()
	f := &siblings{Fleet: rig.RunFleet(t, n, config), t: t, redis: servers[0], servers: servers}
	f.AwaitInTouch()
	return f
}

// startSiblings runs n nodes on one new server, with lines in the block of redis.
func startSiblings(t testing.TB, n int, directives string, lines ...string) *siblings {
	t.Helper()
	redis := rig.StartRedis(t)
	return runSiblings(t, n, rig.Proxy(directives).WithCorral(fixture.RedisOption(redis.URL(), lines...)), redis)
}

// awaitWaiting waits until n fetches wait on Redis. Each node also waits for purges.
func (f *siblings) awaitWaiting(n int) {
	f.t.Helper()
	rig.Await(f.t, fmt.Sprint(n, " fetches to wait on Redis"), func() bool {
		blocked := 0
		for _, server := range f.servers {
			blocked += server.Blocked()
		}
		return blocked == len(f.Nodes)+n
	})
}

// copies returns the keys of the streams that have ended whole.
func (f *siblings) copies() (keys []string) {
	for _, server := range f.servers {
		for _, key := range server.Keys("*:object:{*}:*") {
			if entries := server.Stream(key); len(entries) > 0 && strings.HasPrefix(entries[len(entries)-1].Values["v"].(string), "e") {
				keys = append(keys, key)
			}
		}
	}
	return keys
}

// awaitNoPointers waits until Redis has neither a lease nor a copy. A node's clients do not wait for its lease to end.
func (f *siblings) awaitNoPointers() {
	f.t.Helper()
	rig.Await(f.t, "every lease to end", func() bool { return len(f.redis.Keys("*:object:{*}")) == 0 })
}

// share fetches a path through a node, and waits until its copy is in Redis. Any header must begin with the Host.
func (f *siblings) share(node *rig.Site, path string, header ...string) (key string) {
	f.t.Helper()
	before := f.copies()
	if len(header) == 0 {
		header = []string{fleetHost}
	}
	node.Get(path, header...).WantStatus(200)
	rig.Await(f.t, "a shared copy of "+path, func() bool {
		var members string
		for _, server := range f.servers {
			for _, index := range server.Keys("*:url:" + strings.TrimPrefix(header[0], "Host: ") + path) {
				members += fmt.Sprint(server.Do("ZRANGE", index, 0, -1).Val())
			}
		}
		return slices.ContainsFunc(f.copies(), func(found string) bool {
			key = found
			name := found[strings.Index(found, "{")+1 : strings.Index(found, "}")]
			return !slices.Contains(before, found) && strings.Contains(members, name)
		})
	})
	return key
}

// herd attaches n clients on each node to a fetch that the origin holds. The first node leads.
func (f *siblings) herd(origin *rig.Route, n int, path string) (herd rig.Herd) {
	f.t.Helper()
	asked := origin.Count()
	for _, node := range f.Nodes {
		herd = append(herd, node.Follow(n, path, fleetHost)...)
		origin.AwaitRequests(asked + 1)
	}
	f.awaitWaiting(len(f.Nodes) - 1)
	return herd
}

// wantOneFetch asserts that the nodes make one fetch between them for a new path.
func (f *siblings) wantOneFetch(path string) {
	f.t.Helper()
	origin := f.Origin.Hold(path, fixture.Hello)
	herd := f.herd(origin, 3, path)
	origin.Release()
	herd.Want(200, "hello")
	origin.WantRequests(1)
}

// fleetCases hold on one server and on a cluster alike. Each has three nodes, and paths of its own.
var fleetCases = []struct {
	name string
	run  func(*testing.T, *siblings)
}{
	{"cold key", fleetColdKey},
	{"expired key", fleetExpiredKey},
	{"variants", fleetVariants},
	{"streaming", fleetStreaming},
	{"shared copy", fleetSharedCopy},
	{"unshared replies", fleetUnsharedReplies},
	{"purge selectors", fleetPurgeSelectors},
	{"purge during a fetch", fleetPurgeDuringAFetch},
	{"leader killed in mid-body", fleetLeaderKilledInMidBody},
}

func (f *siblings) runCases(t *testing.T) {
	for _, c := range fleetCases {
		// Not subtests, since the rig reports to the test that started it.
		t.Log(c.name)
		if c.run(t, f); t.Failed() {
			return
		}
	}
}

func TestFleetOnOneServer(t *testing.T) {
	startSiblings(t, 3, `collapsed_forwarding`, fixture.PatientRedis).runCases(t)
}

func TestFleetOnACluster(t *testing.T) {
	t.Parallel()
	servers := rig.StartCluster(t, 0)
	option := fixture.RedisOption(servers[0].URL(), "cluster "+servers[1].Addr(), fixture.PatientRedis)
	runSiblings(t, 3, rig.Proxy(`collapsed_forwarding`).WithCorral(option), servers...).runCases(t)
}

func fleetColdKey(_ *testing.T, f *siblings) {
	body := rig.Text("cold", 100<<10)
	origin := f.Origin.Hold("/cold", rig.Reply{CacheControl: "max-age=600", Body: body})

	herd := f.herd(origin, 300, "/cold")
	origin.Release()

	herd.Want(200, body)[300:].WantCache("collapsed")
	origin.WantRequests(1)
}

func fleetExpiredKey(_ *testing.T, f *siblings) {
	for body, second := range map[string]rig.Reply{"new": fixture.Renewed, "old": fixture.Unchanged} {
		path := "/expired/" + body
		origin := f.Origin.Hold(path, fixture.Old, second)
		first := f.herd(origin, 1, path)
		origin.Step(1)
		first.Want(200, "old")

		herd := f.herd(origin, 300, path)
		origin.Release()

		herd.Want(200, body)
		origin.WantRequests(2)
		origin.WantHeader(2, "If-None-Match", `"old"`)
		for _, node := range f.Nodes {
			node.Get(path, fleetHost).Want(200, body).WantCache("hit")
		}
	}
}

func fleetVariants(_ *testing.T, f *siblings) {
	languages := []string{"en", "fr", "de"}
	origin := f.Origin.Script("/variants", fixture.Echo("Accept-Language", fixture.Tagged("Vary: Accept-Language"))).Hold()
	var herd rig.Herd
	for _, node := range f.Nodes {
		herd = append(herd, node.FollowEach(300, func(i int) rig.Request {
			return rig.Ask("/variants", fleetHost, "Accept-Language: "+languages[i%3])
		})...)
	}
	f.awaitWaiting(2)

	origin.Release()

	for i, call := range herd {
		call.Want(200, languages[i%3])
	}
	origin.WantRequests(3)
}

func fleetStreaming(_ *testing.T, f *siblings) {
	body := rig.Text("stream", 3<<20)
	origin := f.Origin.Serve("/stream", rig.Reply{CacheControl: "max-age=600", Body: body, Chunked: true}).HoldBody()

	var herd rig.Herd
	for _, node := range f.Nodes {
		herd = append(herd, node.Send(rig.Ask("/stream", fleetHost)))
		herd.AwaitBytes(len(body) / 2)
	}
	origin.Release()

	herd.Want(200, body)
	origin.WantRequests(1)
}

func fleetSharedCopy(t *testing.T, f *siblings) {
	origin := f.Origin.Serve("/aged", rig.Reply{CacheControl: "max-age=600", Age: 100, ETag: `"a"`, Body: "aged"})
	f.share(f.Nodes[0], "/aged")
	hits := f.Nodes[1].Sibling().Hits

	got := f.Nodes[1].Get("/aged", fleetHost).Want(200, "aged").WantCache("hit").WantHeader("ETag", `"a"`).Wait()

	if age, _ := strconv.Atoi(got.Header.Get("Age")); age < 100 || age > 120 {
		t.Errorf("got Age %d, want the origin's 100 and the time since", age)
	}
	if got := f.Nodes[1].Sibling().Hits; got != hits+1 {
		t.Errorf("the node counts %d hits in Redis, want %d", got, hits+1)
	}
	f.Nodes[2].Get("/aged", fleetHost, "Range: bytes=1-2").Want(206, "ge")
	origin.WantRequests(1)
	f.Nodes[2].Get("/aged", "Host: other.example").WantCache("!hit")
}

func fleetUnsharedReplies(t *testing.T, f *siblings) {
	var monitors []func() string
	for _, server := range f.servers {
		monitors = append(monitors, server.Monitor())
	}
	for name, c := range map[string]struct {
		reply  rig.Reply
		header string
	}{
		"private":    {rig.Reply{CacheControl: "private, max-age=60"}, "Cookie"},
		"no-store":   {rig.Reply{CacheControl: "no-store"}, "Cookie"},
		"unstated":   {rig.Reply{}, "Cookie"},
		"set-cookie": {rig.Reply{Header: rig.Lines{"Set-Cookie: id=secret"}}, "Cookie"},
		"authorized": {rig.Reply{CacheControl: "max-age=60"}, "Authorization"},
	} {
		origin := f.Origin.Script("/own/"+name, fixture.Echo(c.header, c.reply)).Hold().HoldBody()
		var calls rig.Herd
		for i, node := range f.Nodes {
			calls = append(calls, node.Follow(1, "/own/"+name, fleetHost, fmt.Sprint(c.header, ": secret=", i))...)
		}
		f.awaitWaiting(2)

		origin.ReleaseHeaders()
		origin.AwaitRequests(3) // while the leader's body is still held
		origin.Release()

		for i, call := range calls {
			call.Want(200, fmt.Sprint("secret=", i))
		}
	}

	origin := f.Origin.Hold("/greeting", rig.Reply{
		CacheControl: `max-age=60, private="X-User"`, Header: rig.Lines{"Set-Cookie: id=secret", "X-User: secret"}, Body: "greeting",
	})
	herd := f.herd(origin, 1, "/greeting")
	origin.Release()
	herd.Want(200, "greeting")[0].WantHeader("Set-Cookie", "id=secret")
	herd[1:].WantHeader("Set-Cookie", "").WantHeader("X-User", "")
	f.Origin.Serve("/by-cookie", rig.Reply{CacheControl: "max-age=60", Header: rig.Lines{"Vary: Cookie"}, Body: "by cookie"})
	f.share(f.Nodes[0], "/by-cookie", fleetHost, "Cookie: secret=0")
	f.Nodes[1].Get("/by-cookie", fleetHost, "Cookie: secret=1").WantCache("!hit")

	var commands string
	for _, monitor := range monitors {
		commands += monitor()
	}
	if _, leak, found := strings.Cut(commands, "secret"); found || !strings.Contains(commands, "by cookie") {
		t.Errorf("Redis saw a secret, or no shared body: %.100q", leak)
	}
}

func TestLocalHitsAndKnownPrivateKeysLeaveRedisAlone(t *testing.T) {
	f := startSiblings(t, 1, `collapsed_forwarding`, fixture.PatientRedis)
	node := f.Nodes[0]
	f.Origin.Serve("/page", fixture.Hello)
	f.Origin.Serve("/unstated", rig.Reply{Body: "hello"})
	node.Get("/unstated", fleetHost)
	f.awaitNoPointers()
	f.share(node, "/page")
	commands := f.redis.Monitor()

	node.Flood(200, func(int) (rig.Request, string) { return rig.Ask("/page", fleetHost), "hello" })
	node.Get("/unstated", fleetHost).Want(200, "hello")

	for line := range strings.Lines(commands()) {
		if !strings.Contains(line, "log:purges") && !strings.Contains(line, "ECHO") && strings.Contains(line, "corral") {
			t.Errorf("Redis ran %s", line)
		}
	}
}

func TestFleetRefreshesOnceInTheBackground(t *testing.T) {
	f := startSiblings(t, 3, fixture.CacheWith("refresh_stale_window 5m"), fixture.PatientRedis)
	origin := f.Origin.Hold("/page", rig.Reply{CacheControl: "max-age=600", Age: 400, Body: "old"}, rig.Reply{CacheControl: "max-age=600", Body: "new"})
	first := f.herd(origin, 1, "/page")
	origin.Step(1)
	first.Want(200, "old")

	// The second node follows the refresh, and the third finds its copy.
	for _, node := range f.Nodes[:2] {
		node.Settle()
		node.Send(rig.Ask("/page", fleetHost)).Want(200, "old").WantCache("hit")
	}
	f.awaitWaiting(1)
	origin.Release()
	f.Nodes[1].Settle()
	f.Nodes[2].Get("/page", fleetHost).Want(200, "old")

	for _, node := range f.Nodes {
		node.Get("/page", fleetHost).Want(200, "new").WantCache("hit")
	}
	origin.WantRequests(2)
}

func TestFleetLeavesLargeBodiesToEachNode(t *testing.T) {
	f := startSiblings(t, 2, `collapsed_forwarding`, fixture.PatientRedis, "max_object_size 100KiB")
	for _, chunked := range []bool{false, true} {
		for size, fetches := range map[int]int{100 << 10: 1, 100<<10 + 1: 2} {
			path, body := fmt.Sprintf("/%d/%t", size, chunked), rig.Text("large", size)
			origin := f.Origin.Hold(path, rig.Reply{CacheControl: "max-age=60", Body: body, Chunked: chunked}).HoldBody()
			herd := f.herd(origin, 2, path)

			origin.ReleaseHeaders()
			herd.AwaitBytes(size / 2)
			origin.Release()

			herd.Want(200, body)
			origin.WantRequests(fetches)
		}
	}
	if copies := f.copies(); len(copies) != 2 {
		t.Errorf("Redis has %d copies, want the 2 within the limit", len(copies))
	}

	// A second fetch through Redis would again leave the other nodes in mid-body.
	leases := f.Nodes[0].Sibling().Leases
	f.Nodes[0].Purge(`{"all": true}`)
	f.Nodes[0].Get("/102401/true", fleetHost).WantCache("fwd=uri-miss")
	if got := f.Nodes[0].Sibling().Leases; got != leases {
		t.Error("the node took a lease for a body that it knew to be too large")
	}
}

func TestSharedCopyExpiresWithItsLifetime(t *testing.T) {
	f := startSiblings(t, 1, `collapsed_forwarding`, fixture.PatientRedis)
	f.Origin.Script("*", func(r *http.Request, _ int) rig.Reply {
		return rig.Reply{CacheControl: "max-age=" + r.URL.Path[1:], Age: 100, Header: rig.Lines{`Cache-Groups: "a"`}, Body: "hello"}
	})
	for path, want := range map[string]int{"/700": 600, "/999999": 24 * 3600} {
		key := f.share(f.Nodes[0], path)
		if got, _ := f.redis.Do("TTL", key).Int(); got > want || got < want-30 {
			t.Errorf("the copy of %s expires in %d s, want %d", path, got, want)
		}
	}
	for _, key := range f.redis.Keys("*") {
		if got, _ := f.redis.Do("TTL", key).Int(); got < 0 && key != "corral:1:log:purges" {
			t.Errorf("%s never expires", key)
		}
	}
}
