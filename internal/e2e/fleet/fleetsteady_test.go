//go:build unix

package fleet

import (
	"context"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

// distantSiblings runs two nodes whose Redis is 10 ms away in each direction.
func distantSiblings(t testing.TB, lines ...string) *siblings {
	t.Helper()
	redis := rig.StartRedis(t)
	option := fixture.RedisOption(redis.Distant(10*time.Millisecond), lines...)
	return runSiblings(t, 2, rig.Proxy(`collapsed_forwarding`).WithCorral(option+"disk $DIR/cache 64MiB"), redis)
}

// purgeSteadily sends a node that many purges a second until stop is called. Each has its number for the format's %d.
func purgeSteadily(t testing.TB, node *rig.Site, perSecond int, format string) (sent *atomic.Int64, stop func()) {
	const senders = 25
	ctx, cancel := context.WithCancel(t.Context())
	ticker := time.NewTicker(time.Second / time.Duration(perSecond))
	sent = new(atomic.Int64)
	var running sync.WaitGroup
	for range senders {
		running.Go(func() {
			for {
				select {
				case <-ticker.C:
					node.Purge(fmt.Sprintf(format, sent.Add(1)))
				case <-ctx.Done():
					return
				}
			}
		})
	}
	stop = func() {
		cancel()
		running.Wait()
		ticker.Stop()
	}
	t.Cleanup(stop)
	return sent, stop
}

func TestNodeRejoinsUnderSteadyPurges(t *testing.T) {
	for name, format := range map[string]string{
		"tags":          `{"groups": ["tag-%d"]}`,
		"tags of hosts": `{"groups": ["tag"], "host": "%d.example"}`,
		"prefixes":      `{"prefixes": ["http://shop.example/%d/"]}`,
	} {
		t.Run(name, func(t *testing.T) {
			f := distantSiblings(t, "timeout 1s")
			f.holdEverywhere("/purged", "/kept")
			a, b := f.Nodes[0], f.Nodes[1]
			_, stop := purgeSteadily(t, a, 200, format)

			f.redis.Freeze()
			rig.Await(t, "purges to pile up", func() bool { return a.Sibling().UnsentPurges >= 150 })
			if got := a.Purge(`{"prefixes": ["http://shop.example/purged"]}`); !got.LocalOnly {
				t.Errorf("the purge gave %+v", got)
			}
			f.redis.Thaw()

			rig.Await(t, "the node to rejoin with nothing unsent", func() bool {
				state := a.Sibling()
				return state.Connected && state.UnsentPurges == 0
			})
			rig.Await(t, "the purge to reach the other node", func() bool { return b.Get("/purged", fleetHost).Wait().Body != "v1" })
			stop()
			for _, node := range f.Nodes {
				node.Get("/kept", fleetHost).Want(200, "v1").WantCache("hit")
			}
		})
	}
}

func TestNodeCatchesUpWithTheSteadyPurgesOfAnother(t *testing.T) {
	f := distantSiblings(t, fixture.PatientRedis)
	f.holdEverywhere("/purged", "/kept")
	a, b := f.Nodes[0], f.Nodes[1]
	b.Process.Stop()
	sent, stop := purgeSteadily(t, a, 300, `{"groups": ["tag-%d"]}`)
	rig.Await(t, "more purges than one call reads", func() bool { return sent.Load() > 400 })
	a.Purge(`{"urls": ["http://shop.example/purged"]}`)

	b.Process.Start()
	b.AwaitInTouch(true)
	b.Send(rig.Ask("/purged", fleetHost, "Cache-Control: only-if-cached")).WantStatus(http.StatusGatewayTimeout)
	stop()
	b.Get("/kept", fleetHost).Want(200, "v1").WantCache("hit")
}

// BenchmarkRejoin reports the time from the end of a pause of Redis until a node under steady purges is in touch
// and has nothing unsent.
func BenchmarkRejoin(b *testing.B) {
	for _, perSecond := range []int{50, 500} {
		b.Run(fmt.Sprint(perSecond, " purges a second"), func(b *testing.B) {
			f := distantSiblings(b)
			purgeSteadily(b, f.Nodes[0], perSecond, `{"groups": ["tag-%d"]}`)
			var delays []time.Duration
			for b.Loop() {
				f.redis.Freeze()
				time.Sleep(3 * time.Second)
				f.redis.Thaw()
				thawed := time.Now()
				rig.Await(b, "the node to rejoin", func() bool {
					state := f.Nodes[0].Sibling()
					return state.Connected && state.UnsentPurges == 0
				})
				delays = append(delays, time.Since(thawed))
			}
			reportDelays(b, delays)
		})
	}
}
