package cache

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"runtime"
	"slices"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/corral/corral/channel"
	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/status"
)

const (
	stockSize      = 1_000_000
	stockGroupSize = 100
)

// stock is a cache of numbered objects, in groups of stockGroupSize.
type stock struct {
	*Cache
	request Request
}

func (s stock) ask(i int) status.Outcome {
	s.request.OriginalURI = fmt.Sprint("/item/", i)
	_, report := get(s.Cache, s.request, func(w http.ResponseWriter, _ *http.Request, _ bool) error {
		w.Header().Set("Cache-Control", "max-age=86400")
		w.Header().Set("Surrogate-Key", fmt.Sprint("group-", i/stockGroupSize))
		w.WriteHeader(http.StatusOK)
		return nil
	})
	return report.Outcome
}

func (s stock) fill(from, n int) {
	for i := range n {
		s.ask(from + i)
	}
}

// timePurges purges n objects at a time, and stores them again.
func (s stock) timePurges(b *testing.B, n int, selector func(first int) *purge.Selector) {
	var times []time.Duration
	for b.Loop() {
		first := len(times) * 7919 * n % stockSize
		selected, began := selector(first), time.Now()
		if got := s.Invalidate(selected); got != n {
			b.Fatalf("purged %d objects, want %d", got, n)
		}
		times = append(times, time.Since(began))
		s.fill(first, n)
	}
	slices.Sort(times)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(times[len(times)/2].Seconds()*1000, "median-ms")
	b.ReportMetric(times[len(times)*99/100].Seconds()*1000, "p99-ms")
	b.ReportMetric(times[len(times)-1].Seconds()*1000, "worst-ms")
}

// worstHit asks for one object about every 100 µs while work runs. A purge of everything makes one request a miss.
func (s stock) worstHit(work func()) (worst time.Duration) {
	runtime.GC()
	done := make(chan struct{})
	go func() {
		defer close(done)
		work()
	}()
	for {
		select {
		case <-done:
			return worst
		case <-time.After(100 * time.Microsecond):
		}
		if began := time.Now(); s.ask(0) == status.Hit {
			worst = max(worst, time.Since(began))
		}
	}
}

// BenchmarkPurgeAmongAMillion needs about 2 GiB. The target for a URL or a group is 5 ms. During a purge of
// everything, the worst hit should be like the worst in as long a time without one.
func BenchmarkPurgeAmongAMillion(b *testing.B) {
	c, request := newTestCache(b)
	c.Configure(Limits{MaxMemory: 8 << 30, MaxObjectSize: 1 << 20}, zap.NewNop())
	s := stock{c, request}
	s.fill(0, stockSize)
	runtime.GC()

	b.Run("url", func(b *testing.B) {
		s.timePurges(b, 1, func(i int) *purge.Selector {
			return &purge.Selector{URLs: []string{fmt.Sprint("example.com/item/", i)}}
		})
	})
	b.Run("group", func(b *testing.B) {
		s.timePurges(b, stockGroupSize, func(first int) *purge.Selector {
			return &purge.Selector{Groups: []string{fmt.Sprint("group-", first/stockGroupSize)}}
		})
	})
	b.Run("all", func(b *testing.B) {
		var took, worst, idle time.Duration
		for b.Loop() {
			if c.Stats().Entries < stockSize {
				s.fill(0, stockSize)
			}
			worst = max(worst, s.worstHit(func() {
				began := time.Now()
				if got := c.Invalidate(&purge.Selector{All: true}); got < stockSize {
					b.Errorf("purged %d objects", got)
				}
				took = time.Since(began)
			}))
			idle = max(idle, s.worstHit(func() { time.Sleep(took) }))
		}
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(took.Seconds(), "purge-s")
		b.ReportMetric(worst.Seconds()*1000, "worst-hit-ms")
		b.ReportMetric(idle.Seconds()*1000, "worst-idle-hit-ms")
	})
}

// BenchmarkExtendedHit should cost the same however many events the channel has had.
func BenchmarkExtendedHit(b *testing.B) {
	for _, events := range []int{10, 100_000} {
		b.Run(fmt.Sprint(events, "-events"), func(b *testing.B) {
			feed := &fakeFeed{precision: time.Hour}
			for i := range events {
				if feed.publish(fmt.Sprint("/item/", i)); i%1000 == 0 {
					feed.archive()
				}
			}
			c, request := newTestCache(b)
			subscriber := newSubscriber(c, feed, func(*channel.Config) {})
			defer subscriber.Close()
			request.Channels = subscriber
			get(c, request, func(w http.ResponseWriter, _ *http.Request, _ bool) error {
				w.Header().Set("Cache-Control", `public, max-age=0, channel-maxage, group="urn:all", channel="`+changesURL+`"`)
				w.WriteHeader(http.StatusOK)
				return nil
			})
			for deadline := time.Now().Add(time.Minute); subscriber.Report()[0].Events < int64(events); time.Sleep(time.Millisecond) {
				if time.Now().After(deadline) {
					b.Fatalf("the channel is %+v", subscriber.Report())
				}
			}
			// The feed's own text is no part of a subscriber's heap.
			feed.mu.Lock()
			feed.archives = nil
			feed.mu.Unlock()
			site, w := &fakeSite{r: httptest.NewRequest(http.MethodGet, request.OriginalURI, nil)}, httptest.NewRecorder()
			site.w = w
			request.Site = site

			b.ReportAllocs()
			for b.Loop() {
				clear(w.Header())
				if err := c.Serve(w, site.r, request); err != nil || site.report.Reason != status.Channel {
					b.Fatalf("got %q, error %v", &site.report, err)
				}
			}
		})
	}
}
