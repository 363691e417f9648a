package freshness

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

func TestFieldsForSharedCachesByRank(t *testing.T) {
	site := rig.Start(t, "collapsed_forwarding")
	inAnHour := fmt.Sprint("X-Accel-Expires: @", time.Now().Add(time.Hour).Unix())
	for i, c := range []struct {
		header rig.Lines
		cached bool
	}{
		{rig.Lines{"Surrogate-Control: no-store", "Cache-Control: max-age=600"}, false},
		{rig.Lines{"Surrogate-Control: max-age=600", "Cache-Control: no-cache"}, true},
		{rig.Lines{"Surrogate-Control: max-age=600+30", "Cache-Control: no-store"}, true},
		{rig.Lines{"Surrogate-Control: max-age=600", "Cache-Control: private"}, false},
		{rig.Lines{"Surrogate-Control: max-age=600; no-store"}, false},
		{rig.Lines{"Surrogate-Control: max-age=600;other", "Cache-Control: no-cache"}, false},
		{rig.Lines{"Surrogate-Control: no-store, max-age=600;corral"}, true},
		{rig.Lines{`Surrogate-Control: content="ESI/1.0"`, "Cache-Control: max-age=600"}, true},
		{rig.Lines{"Surrogate-Control: no-store", "CDN-Cache-Control: max-age=600"}, true},
		{rig.Lines{"Surrogate-Control: max-age=600", "CDN-Cache-Control: no-store"}, false},
		{rig.Lines{"X-Accel-Expires: 600", "Cache-Control: no-cache"}, true},
		{rig.Lines{inAnHour}, true},
		{rig.Lines{"X-Accel-Expires: @1", "Cache-Control: max-age=600"}, false},
		{rig.Lines{"X-Accel-Expires: 0", "Cache-Control: max-age=600"}, false},
		{rig.Lines{"X-Accel-Expires: off", "Cache-Control: max-age=600"}, true},
		{rig.Lines{"X-Accel-Expires: 600", "Surrogate-Control: no-store"}, false},
		{rig.Lines{"X-Accel-Expires: 0", "Surrogate-Control: max-age=600"}, true},
	} {
		path := fmt.Sprint("/", i)
		site.Origin.Serve(path, rig.Reply{Header: c.header, Body: "hello"})
		site.Get(path).Want(200, "hello")
		if got := site.Get(path).Wait().Cache("hit"); got != c.cached {
			t.Errorf("%q: hit is %t", c.header, got)
		}
	}
}

func TestTagFieldsJoinGroupsAndReachNoClient(t *testing.T) {
	site := rig.Start(t, "collapsed_forwarding")
	for _, field := range []string{"Cache-Tags", "X-Cache-Tags", "X-Magento-Tags", "Xkey"} {
		path := "/" + field
		tagged := rig.Reply{CacheControl: "max-age=60", Age: 70, ETag: `"a"`, Header: rig.Lines{field + ": a:1,b " + field}}
		site.Origin.Serve(path, tagged, rig.Reply{Status: 304, CacheControl: "max-age=60", ETag: `"a"`}, tagged)

		for _, want := range []string{"stored", "fwd=stale", "hit"} {
			site.Get(path).WantStatus(200).WantCache(want).WantHeader(field, "")
		}
		site.Admin("POST", "/corral/purge", `{"groups": ["`+field+`"]}`)
		site.WantEntries(0)
		site.Get("POST "+path).WantStatus(200).WantHeader(field, "")
	}
}

func TestIgnoredDirectives(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding {
		ignore_directives max-age no-cache
		ignore_directives no-store private 404 500-504
		default_ttl 1m
		negative_ttl 1m
	}`)
	for i, c := range []struct {
		reply  rig.Reply
		cached bool
	}{
		{rig.Reply{CacheControl: "no-cache, max-age=0"}, true},
		{rig.Reply{Header: rig.Lines{"Expires: 0"}}, true},
		{rig.Reply{Status: 404, CacheControl: "no-cache, no-store, private, max-age=0"}, true},
		{rig.Reply{Status: 404, CacheControl: "private, s-maxage=60"}, true},
		{rig.Reply{CacheControl: "private"}, false},
		{rig.Reply{CacheControl: "s-maxage=0"}, false},
		{rig.Reply{CacheControl: "no-cache, s-maxage=60", Header: rig.Lines{"Set-Cookie: id=1"}}, false},
	} {
		path := fmt.Sprint("/", i)
		site.Origin.Script(path, fixture.Echo("Cookie", c.reply))
		code := max(c.reply.Status, 200)

		site.Get(path, "Cookie: sid=ann").Want(code, "sid=ann")
		site.Get(path).Want(code, "").WantHeader("Cache-Control", c.reply.CacheControl)
		if got := site.Get(path).Want(code, "").Wait().Cache("hit"); got != c.cached {
			t.Errorf("%+v: hit is %t", c.reply, got)
		}
		site.Get(path, "Cookie: sid=bob").Want(code, "sid=bob")
	}
	if warnings := site.Log.Find("overrules"); len(warnings) > 0 {
		t.Errorf("ignoring for errors alone got %v", warnings)
	}
}

func TestIgnoringPrivateIsWarnedOf(t *testing.T) {
	site := rig.Start(t, "collapsed_forwarding {\nignore_directives private\n}")

	if got := site.Log.Find("overrules"); len(got) != 1 || got[0].Cure == "" {
		t.Errorf("got %v, want one warning with a cure", got)
	}
}

func TestIgnoredMustRevalidateAllowsStaleCopiesToGuests(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, "collapsed_forwarding {\nignore_directives must-revalidate\nretries 0\n}")
	for i, stated := range []string{"max-age=60, must-revalidate", "s-maxage=60"} {
		path := fmt.Sprint("/", i)
		site.Origin.Serve(path, rig.Reply{CacheControl: stated, Age: 70, Body: "old"}, rig.Reply{Status: 503, Body: "down"})
		site.Get(path).Want(200, "old")

		site.Get(path).Want(200, "old")
		site.Get(path, "Cookie: sid=ann").Want(503, "down")
	}
}

// codedAs answers in the last coding that the request names, and says which.
func codedAs(vary string) rig.Script {
	return func(r *http.Request, _ int) rig.Reply {
		accepted := strings.Split(r.Header.Get("Accept-Encoding"), ", ")
		coding := accepted[len(accepted)-1]
		return rig.Reply{CacheControl: "max-age=60", Header: rig.Lines{"Content-Encoding: " + coding, "Vary: " + vary}, Body: coding + r.Header.Get("X-Theme")}
	}
}

func TestCodedCopyServesAllWhoAcceptItsCoding(t *testing.T) {
	site := rig.Start(t, "collapsed_forwarding")
	origin := site.Origin.Script("/page", codedAs("Accept-Encoding, X-Theme"))

	site.Get("/page", "Accept-Encoding: gzip").Want(200, "gzip")
	site.Get("/page", "Accept-Encoding: gzip, br, zstd").Want(200, "gzip").WantCache("hit")
	origin.WantRequests(1)

	site.Get("/page", "Accept-Encoding: br, zstd").Want(200, "zstd")
	site.Get("/page", "Accept-Encoding: zstd").Want(200, "zstd").WantCache("hit")
	site.Get("/page", "Accept-Encoding: br").Want(200, "br")
	site.Get("/page", "Accept-Encoding: gzip, br", "X-Theme: dark").Want(200, "brdark")
	origin.WantRequests(4)
}

func TestHerdSharesOneCodedFetch(t *testing.T) {
	site := rig.Start(t, "collapsed_forwarding")
	origin := site.Origin.Script("/page", codedAs("Accept-Encoding")).Hold()

	leader := site.Follow(1, "/page", "Accept-Encoding: gzip")
	browsers := site.Follow(5, "/page", "Accept-Encoding: gzip, br, zstd")
	origin.Release()

	leader.Want(200, "gzip")
	browsers.Want(200, "gzip").WantCache("collapsed")
	origin.WantRequests(1)
}
