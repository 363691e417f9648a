//go:build unix

package fleet

import (
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

func urlPurge(path string) string { return `{"urls": ["http://shop.example` + path + `"]}` }

func (f *siblings) wantFleetWide(node *rig.Site, selector string) {
	f.t.Helper()
	if got := node.Purge(selector); got.LocalOnly {
		f.t.Fatalf("the purge %s gave %+v", selector, got)
	}
}

func (f *siblings) wantNeverCutOff() {
	f.t.Helper()
	for i, node := range f.Nodes {
		if state := node.Sibling(); !state.Connected || state.Failures > 0 {
			f.t.Errorf("node %d was cut off: %+v", i, state)
		}
	}
}

// awaitRejoined waits until a node has failed more often than before, and is in touch again.
func (f *siblings) awaitRejoined(node *rig.Site, failures int64) {
	f.t.Helper()
	rig.Await(f.t, "a node to rejoin", func() bool {
		state := node.Sibling()
		return state.Failures > failures && state.Connected
	})
}

// awaitLogged waits until a node owes nothing, and the log ends with a purge that is done and has text.
func (f *siblings) awaitLogged(node *rig.Site, text string) {
	f.t.Helper()
	rig.Await(f.t, "the purges to be sent", func() bool {
		if node.Sibling().UnsentPurges > 0 {
			return false
		}
		last := fmt.Sprint(f.redis.Do("XREVRANGE", purgeLog, "+", "-", "COUNT", 1).Val())
		return strings.Contains(last, text) && strings.Contains(last, `"done":true`)
	})
}

func TestNodeSeesThatRedisHasReusedItsPlaceInTheLog(t *testing.T) {
	t.Parallel()
	for _, place := range []string{"in memory", "on disk"} {
		t.Run(place, func(t *testing.T) {
			f, _ := partition(t, "disk $DIR/cache 64MiB")
			a, b := f.Nodes[0], f.Nodes[1]
			f.holdEverywhere("/lost", "/page")
			f.redis.Do("SAVE")
			invalidated := a.Invalidated()
			f.wantFleetWide(b, urlPurge("/lost"))
			rig.Await(t, "the purge to arrive", func() bool { return a.Invalidated() > invalidated })
			before := f.redis.Stream(purgeLog)

			if place == "on disk" {
				a.Process.Stop()
			} else {
				a.Process.Freeze()
			}
			b.Process.Stop()                // or it would send the lost purge again, and so use up those ids
			f.redis.Do("CONFIG", "REWRITE") // keeps the users
			f.redis.RollBack()
			b.Process.Start()
			b.AwaitInTouch(true)
			f.wantFleetWide(b, urlPurge("/page"))
			if after := f.redis.Stream(purgeLog); after[len(after)-1].ID != before[len(before)-1].ID {
				t.Fatalf("no id was reused: %v, then %v", before, after)
			}
			if place == "on disk" {
				a.Process.Start()
				a.AwaitInTouch(true)
			} else {
				a.Process.Thaw()
				f.awaitRejoined(a, 0)
				a.Get("/lost", fleetHost).Want(200, "v2") // though its copy came back with the snapshot
			}

			a.Get("/page", fleetHost).Want(200, "v2")
			a.Log.Await("may have missed purges")
		})
	}
}

func TestPurgeIsSentAgainWhenRedisGoesBackToAnOlderLog(t *testing.T) {
	t.Parallel()
	f := startSiblings(t, 1, `collapsed_forwarding`, fixture.PatientRedis)
	node := f.Nodes[0]
	f.holdEverywhere("/page")
	f.redis.Do("SAVE")
	f.redis.Do("DEL", purgeLog)
	f.wantFleetWide(node, urlPurge("/page"))

	failures := node.Sibling().Failures
	f.redis.RollBack()
	f.awaitRejoined(node, failures)

	node.Get("/page", fleetHost).Want(200, "v2")
}

func TestFeedRepeatsNoIDAfterRedisLosesAnEvent(t *testing.T) {
	t.Parallel()
	f := startSiblings(t, 2, "cache_channel_feed /changes shop", fixture.PatientRedis)
	a, b := f.Nodes[0], f.Nodes[1]
	a.Publish("shop", "/first")
	f.redis.Do("SAVE")
	a.Publish("shop", "/lost")
	before := b.Get("/changes", fleetHost).WantStatus(200).Wait()

	f.redis.RollBack()
	f.awaitRejoined(a, 0)
	f.awaitRejoined(b, 0)
	b.Publish("shop", "/next")

	after := a.Get("/changes", fleetHost, "If-None-Match: "+before.Header.Get("ETag")).WantStatus(200).Wait()
	rig.WantContains(t, after.Body, `href="/next"`)
	ids := regexp.MustCompile(`(?s)<entry>.*?(<id>.*?</id>)`).FindAllStringSubmatch(after.Body, -1)
	if len(ids) == 0 || slices.ContainsFunc(ids, func(id []string) bool { return strings.Contains(before.Body, id[1]) }) {
		t.Errorf("an entry's id is missing or repeated:\n%s\n%s", before.Body, after.Body)
	}
}

var smallRedis = []string{"maxmemory 16mb", "maxmemory-policy volatile-lru"}

// wantRoom asserts that the log of purges is within its bound, and that the fleet shares and purges.
func (f *siblings) wantRoom() {
	f.t.Helper()
	// The bound is 4 MiB, before what the allocator rounds up.
	if size, _ := f.redis.Do("MEMORY", "USAGE", purgeLog, "SAMPLES", 0).Int(); size > 6<<20 {
		f.t.Errorf("the log takes %d bytes", size)
	}
	f.wantOneFetch("/page")
	f.wantFleetWide(f.Nodes[0], urlPurge("/page"))
	f.wantNeverCutOff()
}

func TestLongURLsDoNotFillRedis(t *testing.T) {
	t.Parallel()
	server := rig.StartRedis(t, smallRedis...)
	f := runSiblings(t, 2, rig.Proxy(`collapsed_forwarding`).WithCorral(fixture.RedisOption(server.URL(), fixture.PatientRedis)), server)
	f.Origin.Serve("*", rig.Reply{})
	f.Origin.KeepAlive()

	// Each half is less than a node may owe, so every URL reaches the log.
	for half := range 2 {
		f.Nodes[0].Flood(775, func(i int) (rig.Request, string) {
			return rig.Ask(fmt.Sprintf("POST /%d/%d/%s", half, i, strings.Repeat("x", 4<<10)), fleetHost), ""
		})
		f.awaitLogged(f.Nodes[0], "xxx")
	}

	f.wantRoom()
}

func TestFleetTrimsAnOldLogThatFillsRedis(t *testing.T) {
	t.Parallel()
	server := rig.StartRedis(t, smallRedis[1])
	notice := `{"urls":["shop.example/` + strings.Repeat("x", 4<<10) + `"],"node":"old","done":true}`
	server.Do("EVAL", `for i = 1, 4000 do redis.call('XADD', KEYS[1], '1700000000000-' .. i, 'v', ARGV[1]) end return 1`, 1, purgeLog, notice)
	server.Do("CONFIG", "SET", "maxmemory", "16mb")
	if err := server.Client.Set(t.Context(), "more", "", 0).Err(); !redis.HasErrorPrefix(err, "OOM") {
		t.Fatalf("Redis is not full: %v", err)
	}

	runSiblings(t, 2, rig.Proxy(`collapsed_forwarding`).WithCorral(fixture.RedisOption(server.URL(), fixture.PatientRedis)), server).wantRoom()
}

func TestPostsToAnUncachedURLShareTheirPurges(t *testing.T) {
	t.Parallel()
	f := startSiblings(t, 1, `collapsed_forwarding`, fixture.PatientRedis)
	origin := f.Origin.Hold("/api", rig.Reply{})
	posts := f.Nodes[0].Herd(10, "POST /api", fleetHost)
	origin.AwaitRequests(10)

	began := time.Now()
	origin.Release()
	posts.Want(200, "")
	batches := 2 + int(time.Since(began)/(100*time.Millisecond))
	f.awaitLogged(f.Nodes[0], "/api")

	if got := len(f.redis.Stream(purgeLog)); got > 2*batches {
		t.Errorf("the log has %d entries, want two for each of at most %d batches", got, batches)
	}
}

func TestPostsWhileRedisIsPausedBecomeOnePurge(t *testing.T) {
	t.Parallel()
	f := startSiblings(t, 2, `collapsed_forwarding`, "timeout 1s")
	a, b := f.Nodes[0], f.Nodes[1]
	f.holdEverywhere("/edited", "/kept")
	f.Origin.Serve("/edited", rig.Reply{Body: "edited"})
	f.Origin.KeepAlive()

	f.redis.Freeze()
	a.Get("POST /edited", fleetHost).WantStatus(200)
	a.AwaitInTouch(false)
	a.Flood(4200, func(int) (rig.Request, string) { return rig.Ask("POST /edited", fleetHost), "edited" })
	if got := a.Sibling().UnsentPurges; got != 1 {
		t.Errorf("the node owes %d purges, want 1", got)
	}
	f.redis.Thaw()
	f.AwaitInTouch()

	if log := fmt.Sprint(f.redis.Stream(purgeLog)); strings.Count(log, `"done":true`) != 1 {
		t.Errorf("the log is %.500s, want one purge", log)
	}
	f.awaitPurges()
	b.Get("/edited", fleetHost).Want(200, "edited")
	b.Get("/kept", fleetHost).Want(200, "v1").WantCache("hit")
}

func TestIdleTLSConnectionsThatRedisClosesGoUnnoticed(t *testing.T) {
	t.Parallel()
	server, addr, _ := rig.StartTLSRedis(t, "timeout 3")
	option := fixture.RedisOption("rediss://"+addr+"?skip_verify=true", fixture.PatientRedis)
	f := runSiblings(t, 1, rig.Proxy(`collapsed_forwarding`).WithCorral(option), server)
	f.Origin.Serve("*", fixture.Hello)
	// Calls that wait side by side each need a connection.
	useManyConnections := func(folder string) {
		server.Do("CLIENT", "PAUSE", 300, "WRITE")
		f.Nodes[0].HerdEach(8, func(i int) rig.Request { return rig.Ask(fmt.Sprint(folder, i), fleetHost) }).Want(200, "hello")
		f.wantFleetWide(f.Nodes[0], urlPurge(folder+"0"))
	}

	useManyConnections("/before/")
	// The test has one, and reading the log keeps two busy.
	const busy = 3
	if got := server.Clients(); got <= busy {
		t.Fatalf("Redis has only %d connections", got)
	}
	rig.Await(t, "Redis to close the idle connections", func() bool { return server.Clients() <= busy })
	useManyConnections("/after/")

	f.wantNeverCutOff()
}

func TestHalfMovedSlotCutsNoNodeOff(t *testing.T) {
	t.Parallel()
	servers := rig.StartCluster(t, 0)
	option := fixture.RedisOption(servers[0].URL(), "cluster", fixture.PatientRedis)
	f := runSiblings(t, 2, rig.Proxy(`collapsed_forwarding`).WithCorral(option), servers...)
	streams := map[string]string{}
	for _, path := range []string{"/pointer", "/stream", "/neither"} {
		f.Origin.Script(path, fixture.Editions("max-age=600"))
		streams[path] = f.share(f.Nodes[0], path)
	}

	for path, stream := range streams {
		pointer := stream[:strings.LastIndex(stream, ":")]
		i := slices.IndexFunc(servers, func(server *rig.Redis) bool { return slices.Contains(server.Keys("*"), stream) })
		from, to, slot := servers[i], servers[(i+1)%len(servers)], servers[i].Do("CLUSTER", "KEYSLOT", stream).Val()
		to.Do("CLUSTER", "SETSLOT", slot, "IMPORTING", from.Text("CLUSTER", "MYID"))
		from.Do("CLUSTER", "SETSLOT", slot, "MIGRATING", to.Text("CLUSTER", "MYID"))
		if moved := map[string]string{"/pointer": pointer, "/stream": stream}[path]; moved != "" {
			from.Do("MIGRATE", "127.0.0.1", to.Port, moved, 0, 10_000)
		}

		f.Nodes[1].Get(path, fleetHost).WantStatus(200)
		f.wantFleetWide(f.Nodes[1], urlPurge(path))
		if keys := append(from.Keys("*"), to.Keys("*")...); slices.Contains(keys, pointer) || slices.Contains(keys, stream) {
			t.Errorf("the copy of %s outlived its purge", path)
		}
		f.awaitPurges()
		f.wantGone(path, "v1")
	}
	f.wantNeverCutOff()
}

// wantGone asserts that every node answers, and not with body.
func (f *siblings) wantGone(path, body string) {
	f.t.Helper()
	for i, node := range f.Nodes {
		if node.Get(path, fleetHost).WantStatus(http.StatusOK).Wait().Body == body {
			f.t.Errorf("node %d still serves %s of %s", i, body, path)
		}
	}
}

func TestPrivateResponseCostsAFleetTwoOriginDelays(t *testing.T) {
	t.Parallel()
	f := startSiblings(t, 3, `collapsed_forwarding`, fixture.PatientRedis)
	origin := f.Origin.Hold("/own", rig.Reply{CacheControl: "private", Body: "own"})
	herd := f.herd(origin, 3, "/own")

	origin.Step(1)
	origin.AwaitRequests(len(herd)) // all the others, side by side
	origin.Release()

	herd.Want(200, "own")
	origin.WantRequests(len(herd))
}
