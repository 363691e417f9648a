package channel

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

// BenchmarkEventToNewVersion reports the time from sending an event to our own publisher until a client
// has the new version. Events follow each other at once, so the pause between polls counts. The target is 100 ms.
func BenchmarkEventToNewVersion(b *testing.B) {
	for _, where := range []string{"same-Caddy", "another-Caddy"} {
		b.Run(where, func(b *testing.B) {
			config, name := fixture.Publishing("")
			config.Process = true
			publisher := rig.Run(b, config)
			site, feed := publisher, publisher.URL("/changes")
			if where == "another-Caddy" {
				config = rig.Proxy("collapsed_forwarding\ncache_channel " + feed)
				config.Process = true
				site = rig.Run(b, config)
			}
			fixture.ExtendedPage(site, "/page", feed)

			var delays []time.Duration
			for b.Loop() {
				next, sent := fmt.Sprint("v", len(delays)+2), time.Now()
				publisher.Publish(name, site.URL("/page"))
				rig.Await(b, next, func() bool { return site.Send(rig.Ask("/page")).Wait().Body == next })
				delays = append(delays, time.Since(sent))
			}
			slices.Sort(delays)
			b.ReportMetric(delays[len(delays)/2].Seconds()*1000, "median-ms")
			b.ReportMetric(delays[len(delays)-1].Seconds()*1000, "worst-ms")
		})
	}
}
