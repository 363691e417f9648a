//go:build unix

package fleet

import (
	"bytes"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

// wantSharing asserts that the second node gets a new path from the first.
func wantSharing(f *rig.Fleet, path string) {
	origin := f.Origin.Serve(path, fixture.Hello).HoldBody()
	var herd rig.Herd
	for _, node := range f.Nodes {
		herd = append(herd, node.Send(rig.Ask(path, fleetHost)))
		herd.AwaitBytes(2)
	}
	origin.Release()
	herd.Want(200, "hello")
	origin.WantRequests(1)
}

func wantNoSecret(t *testing.T, f *rig.Fleet) {
	t.Helper()
	for _, node := range f.Nodes {
		_, stats := node.Admin(http.MethodGet, "/corral/stats", "")
		_, metrics := node.Admin(http.MethodGet, "/metrics", "")
		for line := range strings.Lines(node.Log.String() + stats + metrics + node.Command("corral", "stats").Stdout) {
			if strings.Contains(line, "hunter") {
				t.Errorf("a secret shows in %s", line)
			}
		}
	}
}

// debugging is a cache on Redis whose log has go-redis's own lines too.
func debugging(url string, lines ...string) rig.Config {
	config := rig.Proxy(`collapsed_forwarding`).WithCorral(fixture.RedisOption(url, append(lines, fixture.PatientRedis)...))
	config.Global = "debug"
	return config
}

func TestFleetWithAPasswordAndTLS(t *testing.T) {
	server, addr, certificate := rig.StartTLSRedis(t, "requirepass hunter/2")
	t.Setenv("REDIS_PASSWORD", "hunter%2F2")
	config := debugging("rediss://:{env.REDIS_PASSWORD}@" + addr + "/3")

	distrustful := rig.RunFleet(t, 1, config)
	distrustful.Nodes[0].Log.Await("certificate")
	distrustful.Nodes[0].AwaitInTouch(false)

	t.Setenv("SSL_CERT_FILE", certificate)
	f := rig.RunFleet(t, 2, config)
	f.AwaitInTouch()
	wantSharing(f, "/page")
	rig.WantContains(t, server.Text("INFO", "keyspace"), "db3:")

	f.Nodes[0].Reload(f.Node(debugging("rediss://:hunter3@" + addr)))
	rig.Await(t, "the refusal", func() bool { return strings.Contains(f.Nodes[0].Sibling().LastError, "WRONGPASS") })
	f.Nodes[0].Get("/page", fleetHost).Want(200, "hello")
	wantNoSecret(t, f)
	wantNoSecret(t, distrustful)
}

func TestFleetFollowsItsSentinelToANewMaster(t *testing.T) {
	t.Parallel()
	secured := []string{"requirepass hunter2", "masterauth hunter2", "repl-diskless-sync-delay 0"}
	master := rig.StartRedis(t, secured...)
	replica := rig.StartRedis(t, append(secured, "replicaof 127.0.0.1 "+master.Port)...)
	rig.Await(t, "the replica", func() bool { return strings.Contains(replica.Text("INFO", "replication"), "master_link_status:up") })
	sentinel := rig.StartSentinel(t, master, "requirepass hunter3", "sentinel auth-pass main hunter2")
	f := rig.RunFleet(t, 2, debugging("redis://:hunter2@"+sentinel.Addr(), "sentinel main", "sentinel_password hunter3"))
	f.AwaitInTouch()
	wantSharing(f, "/before")

	rig.Await(t, "a failover to begin", func() bool { return sentinel.Client.Do(t.Context(), "SENTINEL", "FAILOVER", "main").Err() == nil })
	// Promotion closes every connection to the replica, the test's too, so the sentinel is the one to ask.
	rig.Await(t, "the promotion", func() bool {
		addr, _ := sentinel.Do("SENTINEL", "GET-MASTER-ADDR-BY-NAME", "main").StringSlice()
		return slices.Contains(addr, replica.Port)
	})
	master.Kill()

	rig.Await(t, "both nodes to listen on the new master", func() bool { return replica.Blocked() == 2 })
	f.AwaitInTouch()
	wantSharing(f, "/after")
	wantNoSecret(t, f)
}

func TestReloadsAddKeepAndRemoveRedis(t *testing.T) {
	server, plain := rig.StartRedis(t), rig.Proxy(`collapsed_forwarding`)
	f := &siblings{Fleet: rig.RunFleet(t, 2, plain), t: t, redis: server, servers: []*rig.Redis{server}}
	joined := f.Node(plain.WithCorral(fixture.RedisOption(server.URL(), fixture.PatientRedis)))
	for _, node := range f.Nodes {
		node.Reload(joined)
	}
	f.AwaitInTouch()
	f.holdEverywhere("/kept")

	origin := f.Origin.Hold("/page", fixture.Hello)
	herd := f.herd(origin, 3, "/page")
	for _, node := range f.Nodes {
		node.Reload(joined)
	}
	origin.Release()
	herd.Want(200, "hello")
	origin.WantRequests(1)
	f.Nodes[1].Get("/kept", fleetHost).WantCache("hit")
	if state := f.Nodes[1].Sibling(); state.Hits != 1 || state.Failures > 0 {
		t.Errorf("the reload did not keep the node's place in the fleet: %+v", state)
	}

	origin = f.Origin.Hold("/leaving", fixture.Hello)
	herd = f.herd(origin, 3, "/leaving")
	f.Nodes[1].Reload(f.Node(plain))
	origin.Release()
	herd.Want(200, "hello")
	if got := f.Nodes[1].Purge(`{"all": true}`); got.LocalOnly || f.Nodes[1].Sibling() != nil {
		t.Errorf("a node without redis is still in a fleet: %+v", got)
	}
	f.Nodes[0].Get("/kept", fleetHost).WantCache("hit")

	// Another prefix is another fleet.
	f.Nodes[1].Reload(f.Node(plain.WithCorral(fixture.RedisOption(server.URL(), fixture.PatientRedis, "prefix other"))))
	f.AwaitInTouch()
	f.Nodes[1].Get("/kept", fleetHost).Want(200, "v2")

	for _, node := range f.Nodes {
		node.Reload(f.Node(plain))
	}
	rig.Await(t, "the nodes to hang up", func() bool { return strings.Contains(server.Text("INFO", "clients"), "connected_clients:1\r") })
}

func TestBadRedisValuesStopTheLoadAndShowNoSecret(t *testing.T) {
	server := rig.StartRedis(t)
	site, wantRefused := fixture.Refusal(t)
	check := func(config string, err error, accepted ...string) {
		t.Helper()
		if wantRefused(config, err, accepted...); err != nil && strings.Contains(err.Error(), "hunter") {
			t.Errorf("the message shows the password: %v", err)
		}
	}
	addr := server.Addr()
	url := "redis://:hunter2@" + addr
	for option, accepted := range map[string]string{
		"redis":                                                "<URL>",
		"redis " + url + " more":                               "<URL>",
		"redis " + addr:                                        "rediss",
		"redis http://:hunter2@" + addr:                        "rediss",
		"redis " + url + "/hunter":                             "database",
		"redis redis://:hunter%2@" + addr:                      "percent-escaped",
		"redis redis://" + addr + "#hunter2@" + addr:           "percent-escaped",
		fixture.RedisOption(url+"/1", "cluster"):               "no database",
		fixture.RedisOption(url, "cluster "+url):               "host:port",
		fixture.RedisOption(url, "cluster 127.0.0.1"):          "host:port",
		fixture.RedisOption(url, "cluster", "sentinel main"):   "cluster or sentinel",
		fixture.RedisOption(url, "sentinel"):                   "<master>",
		fixture.RedisOption(url, "sentinel_password hunter 2"): "<text>",
		fixture.RedisOption(url, "prefix a*"):                  "letters",
		fixture.RedisOption(url, "timeout 0s"):                 fixture.ADuration,
		fixture.RedisOption(url, "max_object_size lots"):       fixture.ASize,
		fixture.RedisOption(url, "prefx a"):                    "prefix",
	} {
		check(option, site.TryReload(rig.Proxy(`collapsed_forwarding`).WithCorral(option)), accepted, fixture.APlace)
	}
	for fields, accepted := range map[string]string{
		``:                             "rediss",
		`"url":"{env.CORRAL_NO_SUCH}"`: "rediss",
		`"url":"` + url + `","addresses":["` + addr + `"]`: "cluster or sentinel",
		`"url":"` + url + `","timeout":-1`:                 fixture.ADuration,
		`"url":"` + url + `","max_object_size":-1`:         "size|bytes",
		`"url":"` + url + `","prefix":"{a}"`:               "letters",
		`"url":"` + url + `","clutser":true`:               "clutser",
	} {
		app := `"apps":{"corral":{"redis":{` + fields + `}},`
		check(fields, site.LoadJSON(bytes.Replace(site.JSON(rig.Proxy(`collapsed_forwarding`)), []byte(`"apps":{`), []byte(app), 1)), accepted)
	}
}

func TestRedisFormatVersion1(t *testing.T) {
	server := rig.StartRedis(t)
	replayFixture(t, server, "redis-v1.txt")
	f := runSiblings(t, 2, rig.Proxy(fixtureSite).WithCorral(fixture.RedisOption(server.URL(), fixture.PatientRedis)), server)
	node := f.Nodes[0]

	node.Get("/page", fleetHost, "Accept-Language: fr").Want(200, "bonjour").WantCache("hit").WantHeader("ETag", `"1"`)
	rig.WantContains(t, node.Get("/changes").WantStatus(200).Wait().Body, `href="/first"`, `href="urn:second"`)

	f.holdEverywhere("/gone")
	for _, notice := range server.Stream(purgeLog) {
		server.Do("XADD", purgeLog, strings.Split(notice.ID, "-")[0]+"-*", "v", notice.Values["v"])
	}
	rig.Await(t, "the stored notice to be obeyed", func() bool { return node.Invalidated() > 0 })
	if got := node.Log.Find("may have missed purges"); len(got) > 0 {
		t.Error("the node could not read the stored notice")
	}
	f.Nodes[1].WantPurged(1, `{"groups": ["sale"]}`)
}

// fixtureSite wrote testdata/formats/redis-v1.txt.
const fixtureSite = "collapsed_forwarding {\nname shop\nmax_ttl 36500d\n}\ncache_channel_feed /changes shop {\nlifetime 36500d\n}"
