package cache

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"

	"github.com/corral/corral/collapse"
	"github.com/corral/corral/internal/outage"
	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/status"
)

var outageSeeds = flag.Int("outage.seeds", 8, "how many seeds the test of outages runs")

const (
	outageTimeout  = 30 * time.Second
	outageLifetime = 10 * time.Second
	outageMaxStale = 100 * time.Second
	outagePages    = 60
	troubleBegins  = 15 * time.Second
	troubleEnds    = 150 * time.Second
	trafficEnds    = 170 * time.Second
)

// The hosts of one route. All are healthy outside the time of trouble.
const (
	healthyHost = "healthy.test"
	flakyHost   = "flaky.test"  // answers one request in five well
	brokenHost  = "broken.test" // answers none well
	slowHost    = "slow.test"   // takes longer than a visitor waits, or than the timeout
)

// troubledSite is a cache before origins in trouble. A page's body is when its rendering began.
type troubledSite struct {
	t        *testing.T
	cache    *Cache
	route    *Route
	began    time.Time
	faults   []string
	slowness time.Duration
	swr      time.Duration

	flakyCalls, visitors atomic.Int64
	slowPageServed       atomic.Bool

	mu       sync.Mutex // guards all below
	random   *rand.Rand
	sent     map[string]int // by visitor
	purgedAt map[string]time.Duration
	failing  map[string]bool // hosts that have been, at some time
}

func (x *troubledSite) now() time.Duration { return time.Since(x.began) }

func pick[T any](x *troubledSite, values ...T) T {
	x.mu.Lock()
	defer x.mu.Unlock()
	return values[x.random.IntN(len(values))]
}

func mustRevalidate(path string) bool { return strings.HasSuffix(path, "7") }

func (x *troubledSite) answer(w http.ResponseWriter, r *http.Request, _ bool) error {
	x.mu.Lock()
	x.sent[r.Header.Get("X-Visitor")]++
	x.mu.Unlock()
	asked, fault, took := x.now(), "", pick(x, time.Millisecond, 50*time.Millisecond, time.Second)
	switch {
	case asked < troubleBegins || asked >= troubleEnds:
	case r.Host == brokenHost, r.Host == flakyHost && x.flakyCalls.Add(1)%5 != 0:
		fault, took = pick(x, x.faults...), time.Millisecond
	case r.Host == slowHost:
		took = x.slowness
	}
	if fault == "hang" {
		took = time.Hour
	}
	select {
	case <-time.After(took):
	case <-r.Context().Done():
		w.WriteHeader(499)
		return nil
	}
	w.Header().Set("Via", "1.1 Caddy")
	switch fault {
	case "refuse", "hang":
		return errRefused
	case "private 503":
		w.Header().Set("Cache-Control", "private")
		fallthrough
	case "503":
		w.WriteHeader(http.StatusServiceUnavailable)
		return nil
	}
	w.Header().Set("Cache-Control", fmt.Sprint("max-age=", outageLifetime.Seconds(), when(mustRevalidate(r.URL.Path), ", must-revalidate")))
	w.Header().Set("X-Rendered", fmt.Sprint(int64(x.now())))
	_, _ = fmt.Fprint(w, int64(asked))
	return nil
}

func (x *troubledSite) visit(host, path string, patience time.Duration) {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	r := httptest.NewRequestWithContext(ctx, http.MethodGet, path, nil)
	r.Host = host
	r.Header.Set("X-Visitor", fmt.Sprint(x.visitors.Add(1)))
	x.mu.Lock()
	arrived, purgedAt := x.now(), x.purgedAt[host+path]
	x.mu.Unlock()
	got := httptest.NewRecorder()
	site := &fakeSite{w: got, r: r, origin: x.answer}
	err := x.cache.Serve(got, r, Request{
		Route: x.route, Site: site, OriginalURI: path, Leniency: rules.Leniency{MaxStale: outageMaxStale, StaleWhileRevalidate: x.swr},
	})

	fail := func(wrong bool, problem string) {
		if wrong {
			x.t.Errorf("%s%s at %v %s: status %d, %v, error %v", host, path, arrived, problem, got.Code, got.Header(), err)
		}
	}
	hidesFailure := site.report.Reason == status.StaleIfError
	served := err == nil && got.Code == http.StatusOK
	fail(host == healthyHost && (hidesFailure || !served), "suffered from another host")
	// Two probes may pass a visitor by, and the third takes a second.
	fail(host == brokenHost && arrived > troubleEnds+5*time.Second && x.cache.outages.Failing(outage.Origin{Host: host}, 0) != outage.None, "is still taken for failing")
	if !served {
		return
	}
	asked, _ := strconv.ParseInt(got.Body.String(), 10, 64)
	rendered, _ := strconv.ParseInt(got.Header().Get("X-Rendered"), 10, 64)
	staleFor := x.now() - time.Duration(rendered) - outageLifetime
	fail(staleFor > outageMaxStale, "is past max_stale")
	fail(staleFor > 0 && mustRevalidate(path), "is stale against must-revalidate")
	fail(time.Duration(asked) < purgedAt, "is from before a purge")
	if host == slowHost && time.Duration(asked) >= troubleBegins && x.now() < troubleEnds && site.report.Outcome == status.Hit {
		x.slowPageServed.Store(true)
	}
}

func (x *troubledSite) purge(host, path string) {
	x.cache.Invalidate(&purge.Selector{URLs: []string{host + path}})
	x.mu.Lock()
	defer x.mu.Unlock()
	x.purgedAt[host+path] = x.now()
}

func (x *troubledSite) runTraffic() {
	var visitors sync.WaitGroup
	patience := pick(x, 2*time.Second, 5*time.Second, time.Hour)
	for x.now() < trafficEnds {
		for _, host := range []string{healthyHost, flakyHost, brokenHost, slowHost} {
			x.mu.Lock()
			path, purges := fmt.Sprint("/", x.random.IntN(outagePages)), x.random.IntN(200) == 0
			x.mu.Unlock()
			if purges {
				x.purge(host, path)
			}
			visitors.Go(func() { x.visit(host, path, patience) })
		}
		time.Sleep(pick(x, 20*time.Millisecond, 50*time.Millisecond, 100*time.Millisecond))
	}
	visitors.Wait()
}

func (x *troubledSite) check() {
	for visitor, times := range x.sent {
		if times > 1 {
			x.t.Errorf("the request of visitor %s was sent %d times", visitor, times)
		}
	}
	if x.failing[healthyHost] || x.failing[flakyHost] || !x.failing[brokenHost] {
		x.t.Errorf("these hosts were taken for failing: %v", x.failing)
	}
	if !x.slowPageServed.Load() {
		x.t.Error("no page of the slow origin was stored")
	}
	if stats := x.cache.Stats(); stats.FetchesInProgress+stats.Orphans+stats.OriginsFailing+x.cache.refreshes.total > 0 || x.cache.outages.Bytes() > 0 {
		x.t.Errorf("left over: %+v", stats)
	}
}

func TestOutagesOnAFakeClock(t *testing.T) {
	seeds := *outageSeeds
	if testing.Short() {
		seeds = 2
	}
	for seed := range seeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c, err := New(Limits{MaxMemory: 16 << 20, MaxObjectSize: 1 << 20}, zap.NewNop())
				if err != nil {
					t.Fatal(err)
				}
				defer c.Close()
				x := &troubledSite{
					t: t, cache: c, began: time.Now(), random: rand.New(rand.NewPCG(uint64(seed), 0)),
					sent: map[string]int{}, purgedAt: map[string]time.Duration{}, failing: map[string]bool{},
				}
				x.route = &Route{Collapse: true, Log: zap.NewNop(), Patience: collapse.Patience{Timeout: outageTimeout, Delay: 500 * time.Millisecond, Retries: 5}}
				x.faults = pick(x, []string{"hang"}, []string{"503"}, []string{"refuse"}, []string{"hang", "503", "private 503", "refuse"})
				x.slowness, x.swr = pick(x, 8*time.Second, 40*time.Second), pick(x, 0, 0, 20*time.Second)
				t.Logf("faults %q, slowness %v, stale_while_revalidate %v", x.faults, x.slowness, x.swr)
				c.outages.OnChange = func(o outage.Outage, _ outage.Change) {
					x.mu.Lock()
					defer x.mu.Unlock()
					x.failing[o.Host] = true
				}

				x.runTraffic()
				time.Sleep(10 * outageTimeout)
				synctest.Wait()
				x.check()
			})
		})
	}
}
