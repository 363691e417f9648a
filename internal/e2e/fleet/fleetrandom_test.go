//go:build unix

package fleet

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

// There are many pages and few purges, so that a later purge seldom hides the loss of an earlier one.
const stormPages, stormGroups = 60, 20

// storm is a fleet under load whose Redis keeps failing. A page's body is its version at the origin.
type storm struct {
	*siblings
	random            *rand.Rand
	replica, sentinel *rig.Redis

	versions     [stormPages]atomic.Int64
	floors       [stormPages]int64 // the versions whose purge was acknowledged as fleet-wide
	acknowledged int
	requests     atomic.Int64
}

// Set CORRAL_FLEET_SEED for other purges and another order of faults.
func TestNoAcknowledgedPurgeIsLostWhileRedisFails(t *testing.T) {
	t.Parallel()
	seed, err := strconv.ParseUint(cmp.Or(os.Getenv("CORRAL_FLEET_SEED"), "1"), 10, 64)
	if err != nil {
		t.Fatal(err)
	}
	s := startStorm(t, seed)
	ctx, stop := context.WithCancel(t.Context())
	var clients sync.WaitGroup
	defer clients.Wait()
	defer stop()
	for i, node := range s.Nodes {
		clients.Go(func() { s.load(ctx, node, rand.New(rand.NewPCG(seed, uint64(i+1)))) })
	}

	faults := map[string]func(){"kill": s.kill, "roll back": s.rollBack, "pause": s.pause, "fail over": s.failOver}
	order := append(slices.Repeat([]string{"kill", "roll back", "roll back", "pause"}, 2), "fail over")
	s.random.Shuffle(len(order), func(i, j int) { order[i], order[j] = order[j], order[i] })
	s.check("the start")
	for _, name := range order {
		s.purge(2, s.Nodes...)
		faults[name]()
		s.purge(2, s.Nodes...)
		s.check(name)
	}

	t.Logf("seed %d, %q: %d purges acknowledged, %d requests", seed, order, s.acknowledged, s.requests.Load())
	if s.acknowledged < len(order) {
		t.Error("too few purges were acknowledged to show anything")
	}
}

func startStorm(t *testing.T, seed uint64) *storm {
	const eager = "repl-diskless-sync-delay 0"
	master := rig.StartRedis(t, eager)
	s := &storm{random: rand.New(rand.NewPCG(seed, 0)), replica: rig.StartRedis(t, eager, "replicaof 127.0.0.1 "+master.Port)}
	awaitReplica(t, s.replica)
	s.sentinel = rig.StartSentinel(t, master)
	s.siblings = runSiblings(t, 3, rig.Proxy(`collapsed_forwarding`).WithCorral(fixture.RedisOption(s.sentinel.URL(), "sentinel main", "timeout 300ms")), master)
	s.Origin.KeepAlive()
	s.Origin.Serve("*", rig.Reply{})
	for page := range stormPages {
		s.Origin.Script(stormPath(page), func(*http.Request, int) rig.Reply {
			return rig.Reply{
				CacheControl: "max-age=600, must-revalidate", Body: fmt.Sprint(s.versions[page].Load()),
				Header: rig.Lines{fmt.Sprintf(`Cache-Groups: "g%d"`, page%stormGroups)},
			}
		})
	}
	return s
}

func stormPath(page int) string { return fmt.Sprintf("/pages/%02d", page) }

func awaitReplica(t testing.TB, replica *rig.Redis) {
	t.Helper()
	rig.Await(t, "the replica", func() bool { return strings.Contains(replica.Text("INFO", "replication"), "master_link_status:up") })
}

// load asks for pages at a steady rate, with some POSTs to URLs that are not cached. No request may fail.
func (s *storm) load(ctx context.Context, node *rig.Site, random *rand.Rand) {
	client := &http.Client{Transport: new(http.Transport)}
	defer client.CloseIdleConnections()
	pace := time.NewTicker(5 * time.Millisecond)
	defer pace.Stop()
	for range pace.C {
		method, path := http.MethodGet, stormPath(random.IntN(stormPages))
		if random.IntN(20) == 0 {
			method, path = http.MethodPost, fmt.Sprint("/api/", random.Int())
		}
		request, _ := http.NewRequestWithContext(ctx, method, node.URL(path), nil) // the URL is well formed
		request.Host = "shop.example"
		response, err := client.Do(request)
		if err == nil {
			_, err = io.Copy(io.Discard, response.Body)
			_ = response.Body.Close()
		}
		if ctx.Err() != nil {
			return
		}
		if s.requests.Add(1); err != nil || response.StatusCode != http.StatusOK {
			s.t.Errorf("%s %s gave %v, %v", method, path, response, err)
			return
		}
	}
}

// purge changes some pages at the origin and purges them through one of the nodes, n times.
func (s *storm) purge(n int, nodes ...*rig.Site) {
	for range n {
		chosen := s.random.IntN(stormPages)
		selector, reaches := urlPurge(stormPath(chosen)), func(page int) bool { return page == chosen }
		switch kind := s.random.IntN(40); {
		case kind == 0:
			selector, reaches = `{"all": true}`, func(int) bool { return true }
		case kind < 4:
			selector = fmt.Sprintf(`{"prefixes": ["http://shop.example/pages/%d"]}`, chosen/10)
			reaches = func(page int) bool { return page/10 == chosen/10 }
		case kind < 14:
			selector = fmt.Sprintf(`{"groups": ["g%d"]}`, chosen%stormGroups)
			reaches = func(page int) bool { return page%stormGroups == chosen%stormGroups }
		}
		floors := s.floors
		for page := range stormPages {
			if reaches(page) {
				floors[page] = s.versions[page].Add(1)
			}
		}
		if !nodes[s.random.IntN(len(nodes))].Purge(selector).LocalOnly {
			s.floors = floors
			s.acknowledged++
		}
	}
}

// lose makes purges that the fault then takes from Redis. One node sleeps through both, and so never reads them.
func (s *storm) lose(fault func()) {
	var failures []int64
	for _, node := range s.Nodes {
		failures = append(failures, node.Sibling().Failures)
	}
	i := s.random.IntN(len(s.Nodes))
	s.Nodes[i].Process.Freeze()
	s.purge(4, slices.Delete(slices.Clone(s.Nodes), i, i+1)...)
	fault()
	s.Nodes[i].Process.Thaw()
	s.purge(2, s.Nodes...)
	for j, node := range s.Nodes {
		// The sleeper may have had no call under way, and so see none fail.
		if j != i {
			s.awaitRejoined(node, failures[j])
		}
	}
}

func (s *storm) kill() {
	s.lose(func() {
		s.redis.DropSnapshot()
		s.redis.RollBack()
	})
}

// save waits its turn, as Redis refuses while it makes a snapshot for a replica.
func (s *storm) save() {
	rig.Await(s.t, "Redis to save", func() bool { return s.redis.Client.Save(context.Background()).Err() == nil })
}

func (s *storm) rollBack() {
	s.save()
	s.lose(s.redis.RollBack)
}

func (s *storm) pause() {
	s.redis.Freeze()
	s.purge(3, s.Nodes...)
	s.redis.Thaw()
}

// failOver promotes a replica that has missed the last purges.
func (s *storm) failOver() {
	awaitReplica(s.t, s.replica)
	s.replica.Do("CONFIG", "SET", "masterauth", "wrong")
	s.replica.Do("CLIENT", "KILL", "TYPE", "master")
	s.lose(func() {
		rig.Await(s.t, "a failover to begin", func() bool { return s.sentinel.Client.Do(s.t.Context(), "SENTINEL", "FAILOVER", "main").Err() == nil })
		rig.Await(s.t, "the promotion", func() bool {
			addr, _ := s.sentinel.Do("SENTINEL", "GET-MASTER-ADDR-BY-NAME", "main").StringSlice()
			return slices.Contains(addr, s.replica.Port)
		})
		s.redis.Kill()
		s.redis = s.replica
	})
}

// check asks every node for every page, once all have rejoined and have read the log.
func (s *storm) check(after string) {
	s.t.Helper()
	// A node that sees a gap loses its marker early, so the first round may not have waited.
	for range 2 {
		s.AwaitInTouch()
		s.awaitPurges()
	}
	for i, node := range s.Nodes {
		for page, call := range node.HerdEach(stormPages, func(page int) rig.Request { return rig.Ask(stormPath(page), fleetHost) }) {
			got := call.WantStatus(http.StatusOK).Wait()
			if version, err := strconv.ParseInt(got.Body, 10, 64); err != nil || version < s.floors[page] {
				s.t.Fatalf("after %s, node %d serves %v for page %d, which was purged for version %d", after, i, got, page, s.floors[page])
			}
		}
	}
}
