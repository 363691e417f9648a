//go:build unix

package fleet

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

const cacheAndFeed = "collapsed_forwarding\ncache_channel_feed /changes shop"

// documentedUser returns the line of redis.conf that the docs give. Its user is corral, with the password "password".
func documentedUser(t *testing.T) string {
	line := regexp.MustCompile(`(?m)^user corral .*$`).FindString(rig.ReadFile(t, "../../../docs/fleet.md"))
	if line == "" {
		t.Fatal("the docs have no ACL")
	}
	return line
}

// wantPurgesFrom asserts that each kind of purge on one node reaches every node, and Redis.
func (f *siblings) wantPurgesFrom(node *rig.Site, folder string) {
	f.t.Helper()
	for i, selector := range []string{urlPurge(folder + "0"), `{"groups": ["sale"]}`, `{"all": true}`, "POST"} {
		path := fmt.Sprint(folder, i)
		f.Origin.Script(path, fixture.Editions("max-age=600", `Cache-Groups: "sale"`))
		f.share(f.Nodes[i%len(f.Nodes)], path)
		for _, holder := range f.Nodes {
			holder.Get(path, fleetHost).Want(200, "v1").WantCache("hit")
		}
		if selector == "POST" {
			node.Get("POST "+path, fleetHost).WantStatus(200)
		} else {
			f.wantFleetWide(node, selector)
		}
		f.awaitPurges()
		f.wantGone(path, "v1")
	}
}

func TestFleetRunsUnderTheDocumentedACL(t *testing.T) {
	t.Parallel()
	run := func(t *testing.T, query, mode string, servers ...*rig.Redis) {
		option := fixture.RedisOption("redis://corral:password@"+servers[0].Addr()+query, mode, fixture.PatientRedis)
		f := runSiblings(t, 2, rig.Proxy(cacheAndFeed).WithCorral(option), servers...)
		f.wantOneFetch("/herd")
		f.wantPurgesFrom(f.Nodes[0], "/page/")
		f.Nodes[0].Publish("shop", "/event")
		fixture.WantFeed(t, f.Nodes[1], "/event")

		f.wantNeverCutOff()
		for _, server := range servers {
			if refused, _ := server.Do("ACL", "LOG").Slice(); len(refused) > 0 {
				t.Errorf("Redis refused %v", refused)
			}
		}
	}
	t.Run("one server", func(t *testing.T) { run(t, "?client_name=edge", "", rig.StartRedis(t, documentedUser(t))) })
	t.Run("cluster", func(t *testing.T) { run(t, "", "cluster", rig.StartCluster(t, 0, documentedUser(t))...) })
}

func TestPurgeOfEverythingWithoutScanSaysSoAndTheNodeStaysIn(t *testing.T) {
	t.Parallel()
	server := rig.StartRedis(t, documentedUser(t)+" -scan")
	option := fixture.RedisOption("redis://corral:password@"+server.Addr(), fixture.PatientRedis)
	f := runSiblings(t, 2, rig.Proxy(`collapsed_forwarding`).WithCorral(option), server)
	f.holdEverywhere("/page")

	for range 2 {
		if got := f.Nodes[0].Purge(`{"all": true}`); !got.LocalOnly || !strings.Contains(got.Warning, "+scan") {
			t.Errorf("the purge gave %+v", got)
		}
	}

	f.awaitPurges()
	f.wantGone("/page", "v1")
	f.wantOneFetch("/next")
	f.wantNeverCutOff()
	if got := f.Nodes[0].Log.Find("Redis refuses this node"); len(got) != 1 || !strings.Contains(got[0].Cure, "+scan") {
		t.Errorf("the log has %+v, want one line with the cure", got)
	}
}

func TestOptionsInTheRedisURLAreUsedOrRefused(t *testing.T) {
	t.Parallel()
	server := rig.StartRedis(t, documentedUser(t))
	config := func(query string) rig.Config {
		return rig.Proxy(`collapsed_forwarding`).WithCorral(fixture.RedisOption("redis://corral:password@"+server.Addr()+"?"+query, fixture.PatientRedis))
	}
	f := runSiblings(t, 2, config("client_name=edge&db=2&protocol=3&dial_timeout=5s"), server)

	wantSharing(f.Fleet, "/page")
	rig.WantContains(t, server.Text("CLIENT", "LIST"), "name=edge", "db=2")
	f.wantNeverCutOff()

	for _, query := range []string{"no_such_option=1", "dial_timeout=soon", "skip_verify=true", "context_timeout_enabled=false"} {
		if err := f.Nodes[0].TryReload(f.Node(config(query))); err == nil || !strings.Contains(err.Error(), "accepted") {
			t.Errorf("%s gave %v", query, err)
		}
	}
}
