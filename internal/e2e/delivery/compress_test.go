package delivery

import (
	"fmt"
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

const (
	takesAll = "Accept-Encoding: gzip, br, zstd"
)

func TestBodyIsCompressedOnceForEachCoding(t *testing.T) {
	site := rig.Start(t, fixture.CacheWith("compress"))
	origin := site.Origin.Serve("/page", fixture.Article)
	site.Get("/page", fixture.TakesGzip).Want(200, fixture.Article.Body).WantHeader("Vary", "Accept-Encoding")
	plain := site.Stats().MemoryBytes

	var packed int64
	for _, call := range site.Herd(50, "/page", fixture.TakesGzip) {
		packed = int64(len(fixture.WantCoded(t, call, "gzip").WantHeader("ETag", `"a-gzip"`).WantHeader("Vary", "Accept-Encoding").Wait().Body))
	}
	size := int64(len(fixture.Article.Body))
	if spared := plain - site.Stats().MemoryBytes; spared < size-2*packed || spared > size+size/8-packed {
		t.Errorf("the store shrank by %d bytes, for a copy of %d in place of %d", spared, packed, size)
	}
	fixture.WantCoded(t, site.Get("/page", takesAll), "zstd").WantHeader("ETag", `"a-zstd"`)
	site.Get("/page", "Accept-Encoding: gzip;q=0").Want(200, fixture.Article.Body).WantHeader("ETag", `"a"`).WantHeader("Vary", "Accept-Encoding")
	origin.WantRequests(1)

	rig.WantContains(t, rig.AdminOK(t, site, "POST", "/corral/purge", `{"urls": ["`+site.URL("/page")+`"]}`), `"purged":1`)
	if held := site.Stats().MemoryBytes; held != 0 {
		t.Errorf("%d bytes are left after the purge", held)
	}
	site.Get("/page", fixture.TakesGzip).WantCache("fwd=uri-miss")
}

func TestCompressedCopyAnswersConditionsAndRanges(t *testing.T) {
	for name, outer := range map[string]string{"alone": "", "behind encode": "encode gzip\n"} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, outer+fixture.CacheWith("compress gzip"))
			site.Origin.Serve("/page", fixture.Article)
			site.Get("/page")
			length := fixture.WantCoded(t, site.Get("/page", takesAll), "gzip").WantHeader("Vary", "Accept-Encoding").Wait().Header.Get("Content-Length")

			site.Get("HEAD /page", fixture.TakesGzip).WantHeader("Content-Length", length).WantHeader("Content-Encoding", "gzip")
			site.Get("/page", fixture.TakesGzip, `If-None-Match: "a-gzip"`).Want(304, "")
			site.Get("/page", `If-None-Match: "a-gzip"`).Want(200, fixture.Article.Body)
			site.Get("/page", fixture.TakesGzip, "Range: bytes=2-5").Want(206, fixture.Article.Body[2:6]).WantHeader("Content-Encoding", "")
			site.Get("/page", fixture.TakesGzip, "Range: bytes=2-5", `If-Range: "a-gzip"`).WantStatus(200)
		})
	}
}

func TestClientWithoutACodingGetsThePlainBodyAfterItHasGone(t *testing.T) {
	for name, c := range map[string]struct {
		options, coding string
		size            int
	}{
		"gzip": {"", "gzip", 20 << 10}, "zstd": {"", "zstd", 20 << 10}, "large": {"", "zstd", 900 << 10},
		"disk": {"disk $DIR/cache 64MiB", "gzip", 200 << 10},
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Run(t, rig.Proxy(fixture.CacheWith("compress")).WithCorral(c.options))
			page := rig.Reply{CacheControl: "max-age=60", ETag: `"old"`, Header: rig.Lines{"Vary: Accept-Language"}, Body: rig.Text("page", c.size)}
			// Each use of the plain body gets a page whose own has just gone.
			packed := func(path string, later ...rig.Reply) *rig.Route {
				origin := site.Origin.Serve(path, append([]rig.Reply{page}, later...)...)
				before := site.Stats().MemoryBytes
				site.Get(path)
				site.Get(path, "Accept-Encoding: "+c.coding).WantHeader("Content-Encoding", c.coding)
				if held := site.Stats().MemoryBytes - before; held >= int64(c.size) {
					t.Fatalf("%s holds %d bytes", path, held)
				}
				return origin
			}
			expire := func(path string) { site.Purge(`{"urls": ["` + site.URL(path) + `"], "soft": true}`) }

			whole := packed("/whole")
			site.Herd(10, "/whole").Want(200, page.Body).WantHeader("Content-Encoding", "")
			part := packed("/part")
			site.Get("/part", "Range: bytes=1000-1999").Want(206, page.Body[1000:2000])
			site.Get("/part", `If-None-Match: "old"`).Want(304, "")
			other := packed("/other")
			site.Get("/other", "Accept-Encoding: "+map[string]string{"gzip": "zstd", "zstd": "gzip"}[c.coding]).WantStatus(200).WantCache("hit")
			for _, origin := range []*rig.Route{whole, part, other} {
				origin.WantRequests(1)
			}

			packed("/renewed", fixture.Unchanged)
			expire("/renewed")
			site.Get("/renewed").Want(200, page.Body).WantCache("fwd-status=304", "stored")
			site.Get("/renewed").Want(200, page.Body).WantCache("hit")
			packed("/outage", rig.Reply{Status: 503})
			expire("/outage")
			site.Get("/outage").Want(200, page.Body).WantCache("detail=stale-if-error")
		})
	}
}

func TestFullStoreCompressesAPageAsItArrives(t *testing.T) {
	const pages, size = 100, 30 << 10
	site := rig.Run(t, rig.Proxy(fixture.CacheWith("compress gzip")).WithCorral("max_memory 1MiB"))
	page := rig.Reply{CacheControl: "max-age=60", Body: rig.Text("page", size)}
	site.Origin.Serve("*", page)

	site.Flood(pages, func(i int) (rig.Request, string) { return rig.Ask(fmt.Sprint("/", i), fixture.TakesGzip), page.Body })

	rig.Await(t, "more pages than fit as they are", func() bool { return site.Stats().Entries > 2*(1<<20)/size })
}

func TestEncodeWithoutCompressGetsAHint(t *testing.T) {
	for directives, hints := range map[string]int{
		"encode gzip\ncollapsed_forwarding": 1, "encode gzip\n" + fixture.CacheWith("compress"): 0, "collapsed_forwarding": 0,
	} {
		t.Run(directives, func(t *testing.T) {
			if got := rig.Start(t, directives).Log.Find("encode compresses every hit again"); len(got) != hints {
				t.Errorf("got %d hints", len(got))
			}
		})
	}
}

func TestWhatCompressLeavesAlone(t *testing.T) {
	site := rig.Start(t, fixture.CacheWith("compress"))
	for path, reply := range map[string]rig.Reply{
		"/no-transform": {CacheControl: "max-age=60, no-transform", Body: fixture.Article.Body},
		"/image":        {CacheControl: "max-age=60", Header: rig.Lines{"Content-Type: image/png"}, Body: fixture.Article.Body},
		"/digest":       {CacheControl: "max-age=60", Header: rig.Lines{"Content-Digest: sha-256=:AA==:"}, Body: fixture.Article.Body},
		"/short":        fixture.Hello,
	} {
		site.Origin.Serve(path, reply)
		site.Get(path)
		site.Get(path, takesAll).Want(200, reply.Body).WantCache("hit").WantHeader("Vary", "")
	}
	site.Origin.Serve("/page", fixture.Article)
	site.Get("/page")
	site.Get("/page", takesAll, "Cache-Control: no-transform").Want(200, fixture.Article.Body)

	if err := site.TryReload(rig.Proxy(fixture.CacheWith("compress lzma"))); err == nil || !strings.Contains(err.Error(), "accepted: zstd, gzip") {
		t.Errorf("an unknown encoder gave %v", err)
	}
}

func TestCompressedCopyLastsThroughARevalidation(t *testing.T) {
	site := rig.Start(t, fixture.CacheWith("compress"))
	origin := site.Origin.Serve("/page", fixture.Article, rig.Reply{Status: 304, CacheControl: "max-age=60"}, fixture.Renewed)
	site.Get("/page")
	site.Get("/page", fixture.TakesGzip)
	softPurge := func() { rig.AdminOK(t, site, "POST", "/corral/purge", `{"all": true, "soft": true}`) }

	softPurge()
	fixture.WantCoded(t, site.Get("/page", fixture.TakesGzip), "gzip").WantCache("fwd-status=304")
	origin.WantHeader(2, "If-None-Match", `"a"`)

	softPurge()
	site.Get("/page", fixture.TakesGzip)
	site.Get("/page", fixture.TakesGzip).Want(200, "new")
}

func TestProbeSuggestsCompress(t *testing.T) {
	site := rig.Start(t, "encode gzip\ncollapsed_forwarding")
	site.Origin.Serve("/page", fixture.Article)
	rig.WantContains(t, rig.Corral(t, site, "probe", site.URL("/page")), "add `compress`")

	site.Reload(rig.Proxy("encode gzip\n" + fixture.CacheWith("compress")))
	if got := rig.Corral(t, site, "probe", site.URL("/page")); strings.Contains(got, "add `compress`") {
		t.Errorf("got %s", got)
	}
}

func TestCompressLeavesAloneAResponseWhoseVaryIsSetLater(t *testing.T) {
	for _, operation := range []string{"?Vary", ">Vary"} {
		t.Run(operation, func(t *testing.T) {
			site := rig.Start(t, "header /tenants "+operation+" X-Tenant\n"+fixture.CacheWith("compress"))
			site.Origin.Serve("*", fixture.Article)

			for range 2 {
				site.Get("/tenants", fixture.TakesGzip).Want(200, fixture.Article.Body).WantHeader("Vary", "X-Tenant")
			}

			site.Get("/page")
			fixture.WantCoded(t, site.Get("/page", fixture.TakesGzip), "gzip")
		})
	}
}
