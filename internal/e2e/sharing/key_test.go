package sharing

import (
	"net/http"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

func TestHandlePathsKeepTheirOwnEntries(t *testing.T) {
	site := rig.Run(t, rig.Config{Site: `
		handle_path /one/* {
			collapsed_forwarding
			reverse_proxy $ORIGIN
		}
		handle_path /two/* {
			collapsed_forwarding
			reverse_proxy $ORIGIN2
		}`})
	one, two := site.Origin.Serve("/f.png", fixture.Hello), site.Origin2.Serve("/f.png", fixture.Renewed)

	for range 2 {
		site.Get("/one/f.png").Want(200, "hello")
		site.Get("/two/f.png").Want(200, "new")
	}
	one.WantRequests(1)
	two.WantRequests(1)
	site.WantEntries(2)
}

func TestPagesBehindOneFrontControllerStayApart(t *testing.T) {
	site := rig.Start(t, "root $DIR\ntry_files {path} /index.php\ncollapsed_forwarding")
	site.WriteFile("index.php", "")
	origin := site.Origin.Serve("/index.php", fixture.Hello, fixture.Renewed)

	for range 2 {
		site.Get("/a").Want(200, "hello")
		site.Get("/b").Want(200, "new")
	}
	origin.WantRequests(2)
	site.WantEntries(2)
}

func TestRewrittenURIIsInTheKey(t *testing.T) {
	site := rig.Start(t, "rewrite * /{header.X-Edition}{path}\ncollapsed_forwarding")
	origin := site.Origin.Script("*", fixture.EchoURI)

	for range 2 {
		site.Get("/page", "X-Edition: eu").Want(200, "/eu/page")
		site.Get("/page", "X-Edition: us").Want(200, "/us/page")
	}
	origin.WantRequests(2)
}

func TestHostAndURIAsSentAreInTheKey(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	origin := site.Origin.Script("*", func(r *http.Request, _ int) rig.Reply {
		return rig.Reply{CacheControl: "max-age=60", Body: r.Host + r.RequestURI}
	})

	for range 2 {
		for _, host := range []string{"a.test", "b.test"} {
			for _, uri := range []string{"/a/b", "/a%2Fb", "/A/b", "/a/b?x=1&y=2", "/a/b?y=2&x=1"} {
				site.Get(uri, "Host: "+host).Want(200, host+uri)
			}
		}
	}
	origin.WantRequests(10)
}

func TestCachesOnTwoPortsShareOnlyByName(t *testing.T) {
	for name, c := range map[string]struct {
		cache, body string
		fetches     int
	}{
		"unnamed": {"collapsed_forwarding", "new", 2},
		"named":   {fixture.CacheWith("name shop"), "hello", 1},
	} {
		t.Run(name, func(t *testing.T) {
			config := rig.Proxy(c.cache)
			config.Sites = "http://:$PORT2 {\n" + config.Site + "\n}"
			site := rig.Run(t, config)
			origin := site.Origin.Serve("/page", fixture.Hello, fixture.Renewed)

			site.Get("/page", "Host: shop.test").Want(200, "hello")
			site.Get("http://127.0.0.1:$PORT2/page", "Host: shop.test").Want(200, c.body)
			origin.WantRequests(c.fetches)
		})
	}
}

func TestCachesBehindClientIPMatchersDoNotShare(t *testing.T) {
	site := rig.Run(t, rig.Config{Global: "servers {\ntrusted_proxies static 127.0.0.1\n}", Site: `
		@office client_ip 192.0.2.0/24
		handle @office {
			collapsed_forwarding
			reverse_proxy $ORIGIN
		}
		handle {
			collapsed_forwarding
			reverse_proxy $ORIGIN
		}`})
	origin := site.Origin.Serve("/page", fixture.Hello, fixture.Renewed)

	for range 2 {
		site.Get("/page", "X-Forwarded-For: 192.0.2.1").Want(200, "hello")
		site.Get("/page").Want(200, "new")
	}
	origin.WantRequests(2)
}

func TestBypassNeitherReadsNorFills(t *testing.T) {
	site := rig.Start(t, fixture.CacheWith("bypass {\nheader X-Preview 1\npath /page\n}", "bypass {\nquery nocache=1\n}"))
	origin := site.Origin.Script("*", fixture.NumberedBodies(fixture.Hello))

	site.Get("/page", "X-Preview: 1").Want(200, "reply 1").WantCache("fwd=bypass")
	site.Get("/page").Want(200, "reply 2")
	site.Get("/page", "X-Preview: 1").Want(200, "reply 3")
	site.Get("/page").Want(200, "reply 2")
	site.Get("/page?nocache=1").WantCache("fwd=bypass")
	site.Get("/other", "X-Preview: 1").WantCache("stored") // a block's matchers must all match
	origin.WantRequests(5)
	site.WantEntries(2)
}

func TestMatcherLimitsTheCache(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding /static/*`)
	origin := site.Origin.Serve("*", fixture.Hello)

	for range 2 {
		site.Get("/static/a").WantCache("!fwd=bypass")
		site.Get("/page").WantHeader("Cache-Status", "")
	}
	origin.WantRequests(3)
}

func TestKeyIgnoresAndSortsQuery(t *testing.T) {
	site := rig.Start(t, fixture.CacheWith("key {\nignore_query utm_* fbclid\nsort_query\n}"))
	origin := site.Origin.Script("/page", fixture.NumberedBodies(fixture.Hello))

	site.Get("/page?a=1&b=2&utm_source=mail").Want(200, "reply 1")
	site.Get("/page?a=1&b=2").Want(200, "reply 1")
	site.Get("/page?fbclid=x&b=2&a=1").Want(200, "reply 1")
	site.Get("/page?a=2&b=1").Want(200, "reply 2")
	// The order of one parameter's values can carry meaning.
	site.Get("/page?a=1&a=2").Want(200, "reply 3")
	site.Get("/page?a=2&a=1").Want(200, "reply 4")
	origin.WantRequests(4)
}

func TestKeyIncludesPlaceholders(t *testing.T) {
	site := rig.Start(t, fixture.CacheWith("key {\ninclude {header.X-Tenant} {cookie.theme}\n}"))
	origin := site.Origin.Script("/page", fixture.NumberedBodies(fixture.Hello))

	for range 2 {
		site.Get("/page", "X-Tenant: ab", "Cookie: theme=c").Want(200, "reply 1")
		site.Get("/page", "X-Tenant: a", "Cookie: theme=bc").Want(200, "reply 2")
		site.Get("/page").Want(200, "reply 3")
	}
	origin.WantRequests(3)
}
