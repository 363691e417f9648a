package cache

import (
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"

	"github.com/corral/corral/collapse"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/status"
)

// newTestCache returns a cache, and a request for /page on a route with the default settings.
func newTestCache(t testing.TB) (*Cache, Request) {
	c, err := New(Limits{MaxMemory: 1 << 30, MaxObjectSize: 1 << 20}, zap.NewNop())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(c.Close)
	route := &Route{Collapse: true, Log: zap.NewNop(), Patience: collapse.Patience{Timeout: 30 * time.Second, Delay: time.Second / 2, Retries: 5}}
	return c, Request{Route: route, OriginalURI: "/page", Leniency: rules.Leniency{MaxStale: rules.Unset}}
}

// get serves one request from origin, and returns what the client and the site saw.
func get(c *Cache, request Request, origin func(http.ResponseWriter, *http.Request, bool) error) (*httptest.ResponseRecorder, status.Report) {
	site := &fakeSite{r: httptest.NewRequest(http.MethodGet, request.OriginalURI, nil), origin: origin}
	request.Site = site
	w := httptest.NewRecorder()
	site.w = w
	_ = c.Serve(w, site.r, request) // the report has the outcome
	return w, site.report
}

func TestSteadyTrafficNeverWaitsForASlowOrigin(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, request := newTestCache(t)
		request.RefreshWindow = 10 * time.Second
		var fetches atomic.Int64
		origin := func(w http.ResponseWriter, _ *http.Request, _ bool) error {
			fetches.Add(1)
			time.Sleep(5 * time.Second)
			w.Header().Set("Cache-Control", "max-age=60")
			w.WriteHeader(http.StatusOK)
			return nil
		}
		get(c, request, origin)

		// A cycle is 50 s of plain freshness and 5 s of refreshing.
		const cycles, cycle = 10, 55 * time.Second
		for start := time.Now(); time.Since(start) < cycles*cycle+10*time.Second; time.Sleep(100 * time.Millisecond) {
			asked := time.Now()
			if _, report := get(c, request, origin); report.Outcome != status.Hit || time.Since(asked) > 0 {
				t.Fatalf("after %v a client waited %v for %q", time.Since(start), time.Since(asked), &report)
			}
		}
		if got := fetches.Load(); got != 1+cycles {
			t.Errorf("the origin saw %d requests, want %d", got, 1+cycles)
		}
	})
}
