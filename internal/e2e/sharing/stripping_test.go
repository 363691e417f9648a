package sharing

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

func keyWith(lines string) string { return fixture.CacheWith("key {\n" + lines + "\n}") }

func TestBypassCookies(t *testing.T) {
	for strip, hotjarHits := range map[string]bool{"strip_cookies _hj*": true, "strip_cookies *": false} {
		t.Run(strip, func(t *testing.T) {
			site := rig.Start(t, fixture.CacheWith("bypass_cookies *Session*", strip))
			site.Origin.Script("/page", fixture.Echo("Cookie", fixture.Hello))
			site.Get("/page")

			site.Get("/page", "Cookie: _hjid=1; appSession=ann").Want(200, "_hjid=1; appSession=ann").WantCache("fwd=bypass")
			site.Get("/page", "Cookie: app/Session=ann").WantCache("fwd=bypass")
			site.Get("/page", "Cookie: other=appSession").WantCache("hit")
			if got := site.Get("/page", "Cookie: _hjSession_1=x").Wait(); got.Cache("hit") != hotjarHits {
				t.Errorf("got %v", got)
			}
		})
	}
}

func TestCookieInAnotherCaseDoesNotFillTheKeyedOnesCopy(t *testing.T) {
	site := rig.Start(t, keyWith("include {cookie.Group}"))
	site.Origin.Script("/page", fixture.Echo("Cookie", fixture.Hello))

	for _, cookies := range []string{"group=trade", "group=trade; Group=retail", "Group =trade", "Group=trade"} {
		site.Get("/page", "Cookie: "+cookies).Want(200, cookies)
	}
}

func TestKeepQuery(t *testing.T) {
	site := rig.Start(t, keyWith("keep_query page q*\nsort_query"))
	origin := site.Origin.Script("/list", fixture.EchoURI)

	site.Get("/list?ref=a&q=1&page=2").Want(200, "/list?q=1&page=2")
	site.Get("/list?page=2&q=1&other").Want(200, "/list?q=1&page=2").WantCache("hit")
	for _, signed := range []string{"/list?page=2&q=1&X-Amz-Signature=0&ref=a", "/list?page=2&q=1&token=1", "/list?page=2&q=1&token=2"} {
		site.Get(signed).Want(200, signed)
	}
	origin.WantRequests(4)
	site.WantPurged(1, `{"urls": ["`+site.URL("/list?q=1&page=2&ref=z")+`"]}`)
}

func TestParameterInTheKeyIsNotStripped(t *testing.T) {
	site := rig.Start(t, keyWith("strip_query *\ninclude {query.page}"))
	site.Origin.Script("/list", fixture.EchoURI)

	site.Get("/list?page=1&x=1").Want(200, "/list?page=1")
	site.Get("/list?page=2").Want(200, "/list?page=2")
	site.Get("/list?x=2&page=1").Want(200, "/list?page=1").WantCache("hit")
}

func TestStrippingLeavesWhatARewriteAdded(t *testing.T) {
	for name, rewrite := range map[string]string{
		"in place of the query": "rewrite * /index.php?route={path}",
		"beside the query":      "rewrite * /index.php?route={path}&{query}",
		"by uri":                "route {\nuri query route {path}\nrewrite * /index.php\n}",
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, rewrite+"\n"+keyWith("strip_query *"))
			site.Origin.Script("/index.php", fixture.EchoURI)

			// A client's own value for that name must not decide what others get.
			site.Get("/a?route=%2Fb")
			site.Get("/b?route=%2Fb")
			for _, page := range []string{"a", "b"} {
				site.Get("/"+page+"?utm=1").Want(200, "/index.php?route=%2F"+page)
				site.Get("/"+page).Want(200, "/index.php?route=%2F"+page).WantCache("hit")
			}
		})
	}
}

func TestStrippingLeavesACookieThatTheConfigAdded(t *testing.T) {
	site := rig.Start(t, "request_header +Cookie tenant={header.X-Tenant}\n"+fixture.CacheWith("session_cookies sid"))
	site.Origin.Script("/page", fixture.Echo("Cookie", fixture.Hello))

	site.Get("/page", "X-Tenant: a", "Cookie: _ga=1").Want(200, "tenant=a")
	site.Get("/page", "X-Tenant: b").Want(200, "tenant=b")
	site.Get("/page", "X-Tenant: a").Want(200, "tenant=a").WantCache("hit")
	// The client's own cookie of that name goes, and the config's stays.
	site.Get("/page", "X-Tenant: c", "Cookie: tenant=a").Want(200, "tenant=c")
}

func redirectWithQuery(status int, header ...string) rig.Script {
	return func(r *http.Request, _ int) rig.Reply {
		return rig.Reply{Status: status, Header: append(rig.Lines{"Location: /offer/?" + r.URL.RawQuery}, header...)}
	}
}

func TestPermanentRedirectKeepsTheClientsQuery(t *testing.T) {
	for name, label := range map[string]string{"stored": "max-age=60", "without a lifetime": "", "private": "private"} {
		for _, status := range []int{301, 308} {
			t.Run(name+" "+http.StatusText(status), func(t *testing.T) {
				site := rig.Start(t, fixture.CacheWith("strip_cookies *", "key {\nstrip_query gclid\n}"))
				origin := site.Origin.Script("/offer", redirectWithQuery(status, "Cache-Control: "+label))

				site.Get("/offer?gclid=a1", "Cookie: _ga=1").WantStatus(status).WantHeader("Location", "/offer/?gclid=a1")
				origin.WantRequests(2)
				origin.WantHeader(2, "Cookie", "")
				site.Get("/offer?gclid=b2").WantHeader("Location", "/offer/?gclid=b2")
				origin.WantRequests(3)
				site.Get("/offer").WantHeader("Location", "/offer/?")
			})
		}
	}
}

func TestOtherRedirectsAreNeverRepeated(t *testing.T) {
	site := rig.Start(t, keyWith("strip_query gclid"))
	for path, script := range map[string]rig.Script{"/once": redirectWithQuery(302), "/login": redirectWithQuery(301, "Set-Cookie: sid=1")} {
		origin := site.Origin.Script(path, script)

		site.Get(path+"?gclid=a1").WantHeader("Location", "/offer/?")
		origin.WantRequests(1)
	}
}

func TestClientWithoutAcceptEncodingGetsGzipDecoded(t *testing.T) {
	site, text := rig.Start(t, "collapsed_forwarding"), rig.Text("text", 200_000)
	packed := rig.Reply{CacheControl: "max-age=60", Header: rig.Lines{"Content-Encoding: gzip"}, Body: rig.Gzipped(text)}
	site.Origin.Serve("/page", packed)

	site.Get("/page").Want(200, text).WantHeader("Content-Encoding", "")
	site.Get("/page").Want(200, text).WantCache("hit")
	rig.WantGzipOf(t, site.Get("/page", fixture.TakesGzip), text)
	site.Get("/page", fixture.TakesGzip).WantCache("hit")

	packed.Body = packed.Body[:len(packed.Body)/2]
	site.Origin.Serve("/half", packed)
	site.Get("/half").WantBroken()
}

// A download that began with the origin's gzip bytes must not be resumed with decoded ones under the same ETag.
func TestBodyThatTheProxyDecodedIsNotKept(t *testing.T) {
	site, text := rig.Start(t, "collapsed_forwarding"), rig.Text("text", 5000)
	site.Origin.Serve("/file", rig.Reply{CacheControl: "private"})
	site.Get("/file")
	packed := rig.Gzipped(text)
	origin := site.Origin.Serve("/file", rig.Reply{
		CacheControl: "max-age=60", Header: rig.Lines{"Content-Encoding: gzip", "Accept-Ranges: bytes", `ETag: "1"`}, Body: packed,
	})

	site.Get("/file").Want(200, text)
	site.Get("/file", "Accept-Encoding: identity").Want(200, packed).WantCache("stored")
	site.Get("/file", "Accept-Encoding: identity", "Range: bytes=100-", `If-Range: "1"`).Want(206, packed[100:]).WantCache("hit")
	site.Get("/file").Want(200, text).WantCache("hit")
	origin.WantRequests(2)
}

func TestGzipStaysWhereTheProxyWouldNotDecodeIt(t *testing.T) {
	for name, proxy := range map[string]string{
		"compression off": "reverse_proxy $ORIGIN {\ntransport http {\ncompression off\n}\n}",
		"header_up":       "reverse_proxy $ORIGIN {\nheader_up accept-encoding identity\n}",
		"request_header":  "request_header Accept-Encoding gzip\nreverse_proxy $ORIGIN",
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Run(t, rig.Config{Site: "route {\ncollapsed_forwarding\n" + proxy + "\n}"})
			packed := rig.Gzipped(rig.Text("text", 5000))
			site.Origin.Serve("/page", rig.Reply{CacheControl: "max-age=60", Header: rig.Lines{"Content-Encoding: gzip"}, Body: packed})

			site.Get("/page").Want(200, packed).WantHeader("Content-Encoding", "gzip")
			site.Get("/page").Want(200, packed).WantCache("hit")
		})
	}
}

func TestEmptyAcceptEncodingNamesNoCoding(t *testing.T) {
	site, text := rig.Start(t, "collapsed_forwarding"), rig.Text("text", 5000)
	packed := rig.Gzipped(text)
	site.Origin.Serve("/file", rig.Reply{CacheControl: "public, max-age=60", Header: rig.Lines{"Content-Encoding: gzip", `ETag: "1"`}, Body: packed})

	site.Get("/file", "Accept-Encoding: ", "Authorization: Bearer 1").Want(200, text)
	site.Get("/file", "Accept-Encoding: identity").Want(200, packed).WantCache("hit")
	site.Get("/file", "Accept-Encoding: ").Want(200, text).WantCache("hit")
}

func TestSpaceAfterItsNameDoesNotHideACookieFromStripping(t *testing.T) {
	site := rig.Start(t, fixture.CacheWith("strip_cookies cart"))
	site.Origin.Script("/page", fixture.Echo("Cookie", fixture.Hello))

	site.Get("/page", "Cookie: cart =ann; theme=dark").Want(200, "theme=dark")
}

func TestCookieThatTheConfigAddsStaysThoughTheClientSentItToo(t *testing.T) {
	for _, field := range []string{"Cookie", "+Cookie"} {
		t.Run(field, func(t *testing.T) {
			site := rig.Start(t, "request_header "+field+" country=DE\n"+fixture.CacheWith("strip_cookies *"))
			site.Origin.Script("/page", fixture.Echo("Cookie", fixture.Hello))

			site.Get("/page", "Cookie: country=DE").Want(200, "country=DE")
		})
	}
}

func TestKeepQueryLeavesTheParametersOfFragments(t *testing.T) {
	site := rig.Start(t, fixture.CacheWith("esi always", "key {\nkeep_query page\n}"))
	site.Origin.Script("/part", fixture.EchoURI)
	site.Origin.Serve("/page", rig.Reply{
		CacheControl: "max-age=60", Header: rig.Lines{"Content-Type: text/html"},
		Body: `<esi:include src="/part?id=1"/> <esi:include src="/part?id=2"/>`,
	})

	site.Get("/part?id=1").Want(200, "/part")
	site.Get("/page?id=3").Want(200, "/part?id=1 /part?id=2")
	site.Get("/page").Want(200, "/part?id=1 /part?id=2")
	site.Get("/part?id=2").Want(200, "/part").WantCache("hit")
	site.WantPurged(3, `{"urls": ["`+site.URL("/part?id=2")+`"]}`)
}

func TestOwnMatchersLeaveTheSitesCaptures(t *testing.T) {
	const tenant = "@tenant path_regexp ^/t/([a-z]+)/\nhandle @tenant {\nroute {\n%s\nrespond {re.1}\n}\n}"
	for name, directive := range map[string]string{
		"bypass":  fixture.CacheWith("bypass {\npath_regexp /(cart)\n}"),
		"observe": "collapsed_forwarding observe {\npreset wordpress\n}",
		"except":  fixture.CacheWith("origin_limit 4 {\nexcept {\npath_regexp /(cart)\n}\n}"),
	} {
		t.Run(name, func(t *testing.T) {
			rig.Start(t, fmt.Sprintf(tenant, directive)).Get("/t/acme/cart").Want(200, "acme")
		})
	}
}
