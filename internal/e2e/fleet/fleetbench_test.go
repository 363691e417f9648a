//go:build unix

package fleet

import (
	"fmt"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

func reportDelays(b *testing.B, delays []time.Duration) {
	slices.Sort(delays)
	b.ReportMetric(delays[len(delays)/2].Seconds()*1000, "median-ms")
	b.ReportMetric(delays[len(delays)-1].Seconds()*1000, "worst-ms")
}

// arrivals answers a path with hello, and sends the time of each request.
func arrivals(origin *rig.Origin, path string) (*rig.Route, <-chan time.Time) {
	times := make(chan time.Time, 16)
	return origin.Script(path, func(*http.Request, int) rig.Reply {
		times <- time.Now()
		return fixture.Hello
	}), times
}

// BenchmarkWaitOnFrozenRedis reports the time from the freeze until a node asks the origin itself, for a request
// that comes just then and for one that was following another node. The target is 100 ms.
func BenchmarkWaitOnFrozenRedis(b *testing.B) {
	for _, state := range []string{"idle", "following"} {
		b.Run(state, func(b *testing.B) {
			f := startSiblings(b, 2, `collapsed_forwarding`)
			var delays []time.Duration
			for b.Loop() {
				path := fmt.Sprint("/page/", len(delays))
				origin, asked := arrivals(f.Origin, path)
				var herd rig.Herd
				if state == "following" {
					herd = f.herd(origin.Hold(), 1, path)
					<-asked
				}
				f.redis.Freeze()
				frozen := time.Now()
				herd = append(herd, f.Nodes[1].Send(rig.Ask(path, fleetHost)))
				delays = append(delays, (<-asked).Sub(frozen))
				origin.Release()
				herd.Want(200, "hello")
				f.redis.Thaw()
				f.AwaitInTouch()
			}
			reportDelays(b, delays)
		})
	}
}

// BenchmarkPurgeToAnotherNode reports the time from a purge's return until a client of another node has
// the new version. The target is 100 ms.
func BenchmarkPurgeToAnotherNode(b *testing.B) {
	f := startSiblings(b, 2, `collapsed_forwarding`)
	f.Origin.Script("/page", fixture.Editions("max-age=600"))
	var delays []time.Duration
	for b.Loop() {
		before := f.Nodes[1].Get("/page", fleetHost).Wait().Body
		f.Nodes[0].Purge(`{"urls": ["http://shop.example/page"]}`)
		returned := time.Now()
		rig.Await(b, "the purge", func() bool { return f.Nodes[1].Send(rig.Ask("/page", fleetHost)).Wait().Body != before })
		delays = append(delays, time.Since(returned))
	}
	reportDelays(b, delays)
}

// BenchmarkTakeover reports the time from killing the leading node until another asks the origin.
func BenchmarkTakeover(b *testing.B) {
	f := startSiblings(b, 3, `collapsed_forwarding`)
	var delays []time.Duration
	for b.Loop() {
		path := fmt.Sprint("/page/", len(delays))
		origin, asked := arrivals(f.Origin, path)
		herd := f.herd(origin.Hold(), 1, path)
		<-asked
		killed := time.Now()
		f.Nodes[0].Process.Kill()
		delays = append(delays, (<-asked).Sub(killed))
		origin.Release()
		herd[1:].Want(200, "hello")
		f.Nodes[0].Process.Start()
		f.AwaitInTouch()
	}
	reportDelays(b, delays)
}
