package purge

import (
	"os"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

// These tests are about ETags, tags and URLs that reach the cache in another spelling than it stored.

// encode takes "-gzip" off If-None-Match, also where the origin put it there, as Apache does.
func TestOriginsGzipETagMatchesBehindEncode(t *testing.T) {
	site := rig.Start(t, "encode gzip\ncollapsed_forwarding")
	origin := site.Origin.Serve("/page", rig.Reply{
		CacheControl: "max-age=60", ETag: `"x-gzip"`, Body: rig.Gzipped(fixture.Long.Body),
		Header: rig.Lines{"Content-Encoding: gzip", "Vary: Accept-Encoding"},
	})
	site.Get("/page", fixture.TakesGzip).WantHeader("ETag", `"x-gzip"`)

	site.Get("/page", fixture.TakesGzip, `If-None-Match: "x-gzip"`).Want(304, "")
	rig.WantGzipOf(t, site.Get("/page", fixture.TakesGzip, `If-None-Match: "y-gzip"`), fixture.Long.Body)
	origin.WantRequests(1)
}

func TestSurrogateKeysMayBeSeparatedByCommas(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	site.Origin.Serve("/page", fixture.Tagged("Surrogate-Key: /a/1, /a/2, /a"))

	for _, tag := range []string{"/a/1", "/a/2", "/a"} {
		site.Get("/page").WantCache("stored")
		site.WantPurged(0, `{"groups": ["/a/3"]}`)
		site.WantPurged(1, `{"groups": ["`+tag+`"]}`)
	}
}

// The fixture comes from a release that kept the comma as part of the tag. Its pages /1 and /2
// have "Surrogate-Key: /a/1, /a" and "Surrogate-Key: /a/2, /a".
func TestPurgeReachesTagsStoredWithTheirCommas(t *testing.T) {
	site, get := fixture.DiskFixtureSite(t)
	site.Process.Stop()
	rig.Must(t, os.RemoveAll(site.Path("cache")))
	rig.Must(t, os.CopyFS(site.Path("cache"), os.DirFS("../../../testdata/formats/disk-v1-comma-tags")))
	site.Process.Start()

	site.WantPurged(1, `{"groups": ["/a/1"]}`)
	get("/1", fixture.DiskOnlyCopy).WantStatus(504)

	get("/2").Want(200, "/2").WantCache("hit")
	site.WantPurged(1, `{"groups": ["/a/2"]}`)
	get("/2", fixture.DiskOnlyCopy).WantStatus(504)
}

const shapedQueryKey = "key {\nsort_query\nignore_query utm_*\n}"

var spellingsOfOneQuery = []string{"/p?b=2&a=1", "/p?a=1&b=2&utm_x=1", "/p?utm_x=1&b=2&a=1"}

func TestPurgeShapesItsQueryAsTheKeyDoes(t *testing.T) {
	site := rig.Start(t, fixture.CacheWith(shapedQueryKey))
	site.Origin.Serve("/p", fixture.Hello)

	for _, spelling := range spellingsOfOneQuery {
		site.Get("/p?a=1&b=2").WantCache("stored")
		site.WantPurged(0, `{"urls": ["`+site.URL("/p?b=3&a=1")+`"]}`)
		site.WantPurged(1, `{"urls": ["`+site.URL(spelling)+`"]}`)
	}
}

func TestChannelEventShapesItsQueryAsTheKeyDoes(t *testing.T) {
	rig.Slow(t)
	for _, spelling := range spellingsOfOneQuery {
		t.Run(spelling, func(t *testing.T) {
			site := rig.Start(t, fixture.CacheWith(shapedQueryKey)+"cache_channel {\nallow http://$ORIGIN2\n}")
			feed := site.Origin2.Feed("/feed")
			site.Origin.Script("/p", fixture.Editions(fixture.OnChannel(feed.URL)))
			site.Get("/p?a=1&b=2")
			site.AwaitConnected(feed.URL)
			fixture.WantExtended(site, "/p?a=1&b=2", "v1")

			feed.Stale(site.URL(spelling))
			site.AwaitEvents(feed.URL, 1)

			site.Get("/p?a=1&b=2").Want(200, "v2")
		})
	}
}
