package cache

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"runtime"
	"strings"
	"testing"

	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/store/record"
)

func liveHeap() int64 {
	runtime.GC()
	runtime.GC() // empties the pools
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

// answering is an origin whose replies are stale on arrival, and which confirms them with a bare 304.
func answering(name, value string) func(http.ResponseWriter, *http.Request, bool) error {
	return func(w http.ResponseWriter, r *http.Request, _ bool) error {
		if r.Header.Get("If-None-Match") != "" {
			w.WriteHeader(http.StatusNotModified)
			return nil
		}
		header := w.Header()
		header.Set("Cache-Control", "public, max-age=0")
		header.Set("Content-Type", "text/plain")
		header.Set("Etag", `W/"1"`)
		header.Set(name, strings.Clone(value))
		_, err := io.WriteString(w, strings.Repeat("a", minCompressed))
		return err
	}
}

// A short substring keeps all of its text alive, and clients and origins choose how long that is.
func TestCostCoversWhatAnEntryKeepsAlive(t *testing.T) {
	long := strings.Repeat("x", 8000)
	for name, store := range map[string]func(c *Cache, request Request){
		"a group from a long header": func(c *Cache, request Request) {
			get(c, request, answering("Link", "</a>; rev=invalidates; title="+long))
		},
		"one group many times": func(c *Cache, request Request) {
			get(c, request, answering("Surrogate-Key", strings.Repeat("a ", 4000)))
		},
		"a group after a 304": func(c *Cache, request Request) {
			request.OriginalURI += long
			get(c, request, answering("Surrogate-Key", "a"))
			get(c, request, answering("Surrogate-Key", "a"))
		},
		"a compressed body after a 304": func(c *Cache, request Request) {
			request.OriginalURI += long
			request.Route.Encoders = []Encoder{{Coding: rules.Gzip, Encode: func(io.Writer, []byte) error { return nil }}}
			for range 3 {
				site := &fakeSite{w: httptest.NewRecorder(), r: httptest.NewRequest(http.MethodGet, request.OriginalURI, nil), origin: answering("A", "b")}
				site.r.Header.Set("Accept-Encoding", "gzip")
				request.Site = site
				_ = c.Serve(site.w, site.r, request) // the count of entries shows a failure
			}
		},
		"a reply that a sibling fetched by a longer URL": func(c *Cache, request Request) {
			ticket := c.store.Begin([]byte(request.OriginalURI), []string{request.OriginalURI}, nil, new(fill))
			defer ticket.Abort()
			head := record.Record{Status: http.StatusOK, Locators: []string{request.OriginalURI, request.OriginalURI + "?" + long}}
			ticket.Commit(ticket.Import(head), false)
		},
	} {
		t.Run(name, func(t *testing.T) {
			const count = 500
			c, request := newTestCache(t)
			before := liveHeap()
			for i := range count {
				request.OriginalURI = fmt.Sprint("/page/", i)
				store(c, request)
			}
			held := liveHeap() - before
			// The allocator's size classes round up by an eighth at most.
			usage := c.store.Usage()
			if entries, counted := usage.Objects, usage.Bytes; entries != count || held > counted*5/4 {
				t.Errorf("%d entries hold %d bytes each, of which %d are counted", entries, held/count, counted/count)
			}
		})
	}
}
