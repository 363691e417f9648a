package cache

import (
	"encoding/json"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/purgeproto"
	"github.com/corral/corral/internal/report"
)

// BenchmarkMagentoPurgeAmongAMillion purges 100 tags, from the request's text on. Magento's way should cost at most
// twice the admin API's. They take turns, so that both meet the same heap.
func BenchmarkMagentoPurgeAmongAMillion(b *testing.B) {
	const tags, objects = 100, 100 * stockGroupSize
	c, request := newTestCache(b)
	c.Configure(Limits{MaxMemory: 8 << 30, MaxObjectSize: 1 << 20}, zap.NewNop())
	s := stock{c, request}
	s.fill(0, stockSize)
	runtime.GC()

	var admin, magento stopwatch
	for round := 0; b.Loop(); round++ {
		first := round * objects % stockSize
		var names []string
		for i := range tags {
			names = append(names, fmt.Sprint("group-", first/stockGroupSize+i))
		}
		body, _ := json.Marshal(report.PurgeRequest{Groups: names, Host: "example.com"})
		header := map[string][]string{"X-Magento-Tags-Pattern": {"((^|,)" + strings.Join(names, "(,|$))|((^|,)") + "(,|$))"}}
		watch, read := &admin, func() (*purge.Selector, error) {
			var r report.PurgeRequest
			_ = json.Unmarshal(body, &r)
			return purge.Parse(r)
		}
		if round%2 == 1 {
			watch, read = &magento, func() (*purge.Selector, error) {
				asked, err := purgeproto.Parse(purgeproto.Request{Method: "PURGE", Target: "/", Header: header})
				if err != nil {
					return nil, err
				}
				selectors, err := asked.Selectors([]string{"example.com"}, false)
				return selectors[0], err
			}
		}
		watch.time(func() {
			if selector, err := read(); err != nil || c.Purge(selector.Widen(nil)).Purged != objects {
				b.Fatalf("did not purge %d objects: %v", objects, err)
			}
		})
		s.fill(first, objects)
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(admin.medianMillis(), "admin-ms")
	b.ReportMetric(magento.medianMillis(), "magento-ms")
}

type stopwatch []time.Duration

func (w *stopwatch) time(work func()) {
	began := time.Now()
	work()
	*w = append(*w, time.Since(began))
}

func (w *stopwatch) medianMillis() float64 {
	if slices.Sort(*w); len(*w) == 0 {
		return 0
	}
	return (*w)[len(*w)/2].Seconds() * 1000
}
