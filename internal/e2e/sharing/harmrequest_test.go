package sharing

import (
	"net/http"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

// These tests are about set-ups in which the request that the cache sees is not the one that
// the client sent, or not the one that the origin gets.

func TestForwardAuthUsersGetTheirOwnInbox(t *testing.T) {
	site := rig.Start(t, "forward_auth $ORIGIN2 {\nuri /check\ncopy_headers Remote-User\n}\ncollapsed_forwarding")
	// X-Badge is no credential by its name, so only forward_auth tells the users apart.
	site.Origin2.Script("/check", func(r *http.Request, _ int) rig.Reply {
		return rig.Reply{Header: rig.Lines{"Remote-User: " + r.Header.Get("X-Badge")}}
	})
	origin := site.Origin.Script("/inbox", fixture.Echo("Remote-User", rig.Reply{Header: fixture.Modified(30 * fixture.Day)})).Hold()

	ann := site.Follow(1, "/inbox", "X-Badge: ann")
	bob := site.Follow(1, "/inbox", "X-Badge: bob")
	origin.Release()

	ann.Want(200, "ann")
	bob.Want(200, "bob")
	site.Get("/inbox", "X-Badge: eve").Want(200, "eve")
	origin.WantRequests(3)
}

func TestForwardAuthLeavesNoPlaceholdersInTheResponse(t *testing.T) {
	config := func(cache string) rig.Config {
		return rig.Config{Site: cache + `
			forward_auth $ORIGIN2 {
				uri /check
			}
			reverse_proxy $ORIGIN {
				header_down X-Echo {rp.header.X-Note}
				header_down X-Upstream {rp.upstream.hostport}
			}`}
	}
	site := rig.Run(t, config(""))
	site.Origin2.Script("/check", func(r *http.Request, _ int) rig.Reply {
		return rig.Reply{Header: rig.Lines{"X-Note: for " + r.Header.Get("X-Badge")}}
	})
	site.Origin.Serve("/page", fixture.Hello)
	badges := []string{"X-Badge: ann", "X-Badge: bob"}
	var uncached []string
	for _, badge := range badges {
		uncached = append(uncached, site.Send(rig.Ask("/page", badge)).Want(200, "hello").Wait().Header.Get("X-Echo"))
	}

	site.Reload(config("collapsed_forwarding"))

	for i, badge := range badges {
		site.Get("/page", badge).Want(200, "hello").WantHeader("X-Echo", uncached[i]).WantHeader("X-Upstream", site.Origin.Addr())
	}
}

func TestRemovedAuthorizationStillCounts(t *testing.T) {
	for name, guard := range map[string]string{
		"basic_auth": fixture.BasicAuth + "request_header X-User {http.auth.user.id}",
		"moved":      "request_header X-User {header.Authorization}",
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, "route {\n"+guard+"\nrequest_header -Authorization\ncollapsed_forwarding\n}")
			origin := site.Origin.Script("/page", fixture.Echo("X-User", fixture.Hello))

			wantDistinctBodies(t, rig.Herd{site.Get("/page", fixture.Credentials("ann")), site.Get("/page", fixture.Credentials("bob"))})
			origin.WantRequests(2)
		})
	}
}

func TestRemovedCookieStillMakesARequestPersonal(t *testing.T) {
	site := rig.Start(t, "route {\nrequest_header X-User {cookie.user}\nrequest_header -Cookie\n"+fixture.CacheWith("default_ttl 1m")+"}")
	origin := site.Origin.Script("/page", fixture.Echo("X-User", rig.Reply{}))

	site.Get("/page", "Cookie: user=ann").Want(200, "ann")
	site.Get("/page", "Cookie: user=bob").Want(200, "bob")
	site.Get("/page").Want(200, "")
	origin.WantRequests(3)
}

func TestAuthorizationSetAfterTheCacheCounts(t *testing.T) {
	site := rig.Run(t, rig.Config{Site: `
		collapsed_forwarding
		reverse_proxy $ORIGIN {
			header_up Authorization "Bearer {cookie.user}"
		}`})
	origin := site.Origin.Script("/page", fixture.Echo("Authorization", fixture.Hello))

	site.Get("/page", "Cookie: user=ann").Want(200, "Bearer ann")
	site.Get("/page", "Cookie: user=bob").Want(200, "Bearer bob")
	origin.WantRequests(2)
}

func TestCredentialsAreKnownByTheirNames(t *testing.T) {
	site := rig.Start(t, fixture.CacheWith("default_ttl 1m"))
	for _, name := range []string{"X-Authenticated-As", "Private-Token", "X-Goog-Api-Key", "X-Client-Secret", "X-Session-Id", "X-Hub-Signature"} {
		site.Origin.Script("/"+name, fixture.Echo(name, rig.Reply{}))

		site.Get("/"+name, name+": ann").Want(200, "ann")
		site.Get("/"+name, name+": bob").Want(200, "bob")
		site.Get("/"+name).Want(200, "")
	}
}

func TestIdempotencyKeyIsNoCredential(t *testing.T) {
	site := rig.Start(t, fixture.CacheWith("default_ttl 1m"))
	origin := site.Origin.Serve("/page", rig.Reply{Body: "hello"})

	site.Get("/page", "Idempotency-Key: 1").Want(200, "hello")
	site.Get("/page", "Idempotency-Key: 2").Want(200, "hello").WantCache("hit")
	origin.WantRequests(1)
}

func TestVariantUsesTheValueThatTheOriginGets(t *testing.T) {
	for name, directives := range map[string]string{
		"header_up":      "collapsed_forwarding\nreverse_proxy $ORIGIN {\nheader_up X-Tenant {http.request.cookie.tenant}\n}",
		"request_header": "route {\ncollapsed_forwarding\nrequest_header X-Tenant {http.request.cookie.tenant}\nreverse_proxy $ORIGIN\n}",
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Run(t, rig.Config{Site: directives})
			origin := site.Origin.Script("/page", fixture.Echo("X-Tenant", fixture.Varying("X-Tenant")))

			for _, outcome := range []string{"stored", "hit"} {
				site.Get("/page", "Cookie: tenant=red").Want(200, "red").WantCache(outcome)
				site.Get("/page", "Cookie: tenant=blue").Want(200, "blue").WantCache(outcome)
			}
			site.Get("/page", "Cookie: tenant=blue", "X-Tenant: red").Want(200, "blue")
			origin.WantRequests(2)
		})
	}
}

func TestVariantThatCannotBeKnownIsNotShared(t *testing.T) {
	site := rig.Run(t, rig.Config{Site: "collapsed_forwarding\nreverse_proxy $ORIGIN {\nheader_up X-Id {http.request.uuid}\n}"})
	origin := site.Origin.Script("/page", fixture.Echo("X-Id", fixture.Varying("X-Id"))).Hold()

	herd := site.Follow(3, "/page")
	origin.Release()

	wantDistinctBodies(t, append(herd, site.Get("/page")))
	origin.WantRequests(4)
}

func TestConnectionHeaderCannotMisfileAKey(t *testing.T) {
	site := rig.Start(t, fixture.CacheWith("key {\ninclude {header.X-Tenant}\n}"))
	origin := site.Origin.Script("/page", fixture.Echo("X-Tenant", fixture.Hello))

	site.Get("/page", "X-Tenant: red", "Connection: X-Tenant").Want(200, "")
	site.Get("/page", "X-Tenant: red").Want(200, "red")
	site.Get("/page").Want(200, "").WantCache("hit")
	origin.WantRequests(2)
}

func TestBypassSeesNoHeaderThatConnectionNames(t *testing.T) {
	t.Run("present", func(t *testing.T) {
		site := rig.Start(t, fixture.CacheWith("bypass {\nheader X-Preview 1\n}"))
		site.Origin.Script("/page", fixture.Echo("X-Preview", fixture.Hello))
		site.Get("/page")

		site.Get("/page", "X-Preview: 1", "Connection: X-Preview").Want(200, "").WantCache("hit")
		site.Get("/page", "X-Preview: 1").Want(200, "1")
	})
	t.Run("absent", func(t *testing.T) {
		site := rig.Start(t, fixture.CacheWith("bypass {\nnot header X-Edition public\n}"))
		site.Origin.Script("/page", fixture.Echo("X-Edition", fixture.Hello))

		site.Get("/page", "X-Edition: public", "Connection: X-Edition").Want(200, "")
		site.Get("/page", "X-Edition: public").Want(200, "public")
	})
}

func TestRewrittenHostKeepsPublicHostsApart(t *testing.T) {
	site := rig.Start(t, "route {\nrequest_header X-Site {host}\nrequest_header Host app.internal\ncollapsed_forwarding\n}")
	site.Origin.Script("/page", fixture.Echo("X-Site", fixture.Hello))

	site.Get("/page", "Host: a.example").Want(200, "a.example")
	site.Get("/page", "Host: b.example").Want(200, "b.example")
	site.WantEntries(2)

	site.WantPurged(1, `{"urls": ["http://a.example/page"]}`)
	site.Get("/page", "Host: a.example").WantCache("!hit")
	site.Get("/page", "Host: b.example").Want(200, "b.example").WantCache("hit")
}

// trustingLoopback has both places in which Caddy can be told to trust a proxy.
var trustingLoopback = map[string]rig.Config{
	"server": {
		Global: "servers {\ntrusted_proxies static 127.0.0.1/32\n}",
		Site:   fixture.CacheWith("default_ttl 1m") + "reverse_proxy $ORIGIN",
	},
	"reverse_proxy": {Site: fixture.CacheWith("default_ttl 1m") + "reverse_proxy $ORIGIN {\ntrusted_proxies 127.0.0.1/32\n}"},
}

func TestTrustedForwardedProtoIsInTheKey(t *testing.T) {
	for name, config := range trustingLoopback {
		t.Run(name, func(t *testing.T) {
			site := rig.Run(t, config)
			site.Origin.Script("/page", func(r *http.Request, _ int) rig.Reply {
				if r.Header.Get("X-Forwarded-Proto") == "http" {
					return rig.Reply{Status: 301, Header: rig.Lines{"Location: https://" + r.Host + "/page"}}
				}
				return rig.Reply{Body: "hello"}
			})

			site.Get("/page", "X-Forwarded-Proto: http").WantStatus(301)
			site.Get("/page", "X-Forwarded-Proto: https").Want(200, "hello")
			site.Get("/page", "X-Forwarded-Proto: https").Want(200, "hello").WantCache("hit")
			site.Get("/page", "X-Forwarded-Proto: http").WantStatus(301)
		})
	}
}

func TestTrustedForwardedHostIsInTheKeyAndCanBePurged(t *testing.T) {
	for name, config := range trustingLoopback {
		t.Run(name, func(t *testing.T) {
			site := rig.Run(t, config)
			site.Origin.Script("/page", fixture.Echo("X-Forwarded-Host", fixture.Hello))

			site.Get("/page", "X-Forwarded-Host: a.example").Want(200, "a.example")
			site.Get("/page", "X-Forwarded-Host: b.example").Want(200, "b.example")

			site.WantPurged(1, `{"urls": ["http://a.example/page"]}`)
			site.Get("/page", "X-Forwarded-Host: a.example").WantCache("!hit")
			site.Get("/page", "X-Forwarded-Host: b.example").Want(200, "b.example").WantCache("hit")
		})
	}
}

func TestUntrustedForwardedHeadersNeitherSplitNorPoison(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	origin := site.Origin.Script("/page", func(r *http.Request, _ int) rig.Reply {
		return rig.Reply{CacheControl: "max-age=60", Body: r.Header.Get("X-Forwarded-Proto") + "://" + r.Header.Get("X-Forwarded-Host")}
	})

	site.Get("/page", "Host: a.example", "X-Forwarded-Proto: https", "X-Forwarded-Host: b.example").Want(200, "http://a.example")
	site.Get("/page", "Host: a.example").Want(200, "http://a.example").WantCache("hit")
	origin.WantRequests(1)
}

func TestCookieThatChoosesTheOriginByAPlaceholderIsKeyed(t *testing.T) {
	rig.Slow(t)
	const (
		cache  = "collapsed_forwarding\n"
		mapped = "map {cookie.track} {backend} {\nbeta $ORIGIN2\ndefault $ORIGIN\n}\n"
		set    = "vars backend $ORIGIN\n@beta header Cookie *track=beta*\nvars @beta backend $ORIGIN2\n"
	)
	for name, directives := range map[string]string{
		"map":            mapped + cache + "reverse_proxy {backend}",
		"map after":      "route {\n" + cache + mapped + "reverse_proxy {backend}\n}",
		"vars":           "route {\n" + set + cache + "reverse_proxy {vars.backend}\n}",
		"root":           "root $DIR/{cookie.track}\nheader Cache-Control max-age=60\n" + cache + "file_server",
		"file_server":    "header Cache-Control max-age=60\n" + cache + "file_server {\nroot $DIR/{cookie.track}\n}",
		"header_up Host": cache + "reverse_proxy $ORIGIN {\nheader_up Host {cookie.track}\n}",
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Run(t, rig.Config{Site: directives})
			site.WriteFile("stable/page", "stable")
			site.WriteFile("beta/page", "beta")
			beta := rig.Reply{CacheControl: "max-age=60", Body: "beta"}
			site.Origin2.Serve("/page", beta)
			site.Origin.Script("/page", func(r *http.Request, _ int) rig.Reply {
				if r.Host == "beta" {
					return beta
				}
				return rig.Reply{CacheControl: "max-age=60", Body: "stable"}
			})

			for _, outcome := range []string{"stored", "hit"} {
				site.Get("/page", "Cookie: track=stable").Want(200, "stable").WantCache(outcome)
				site.Get("/page", "Cookie: track=beta").Want(200, "beta").WantCache(outcome)
			}
			if warnings := site.Log.Find("chosen after the cache"); len(warnings) > 0 {
				t.Errorf("a sound set-up got %v", warnings)
			}
		})
	}
}

func TestChoiceThatCannotBeKeyedIsWarnedOf(t *testing.T) {
	balanced := func(policy string) string {
		return "collapsed_forwarding\nreverse_proxy $ORIGIN $ORIGIN2 {\nlb_policy " + policy + "\n}"
	}
	for name, directives := range map[string]string{
		"lb_policy header":  balanced("header Cookie"),
		"lb_policy cookie":  balanced("cookie"),
		"lb_policy ip_hash": balanced("ip_hash"),
		"vars with a matcher": `
			@beta header Cookie *track=beta*
			route {
				collapsed_forwarding
				vars backend $ORIGIN
				vars @beta backend $ORIGIN2
				reverse_proxy {vars.backend}
			}`,
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Run(t, rig.Config{Site: directives})

			if got := site.Log.Find("chosen after the cache"); len(got) != 1 || got[0].Level != "warn" || got[0].Cure == "" {
				t.Errorf("got %v, want one warning with a cure", got)
			}
		})
	}
}

func TestCacheInHandleErrorsPassesThrough(t *testing.T) {
	site := rig.Run(t, rig.Config{Site: `
		route {
			@down header X-Down 1
			error @down 503
			error 404
		}
		handle_errors {
			route {
				collapsed_forwarding
				header Cache-Control max-age=60
				respond "error {err.status_code}" {err.status_code}
			}
		}`})

	site.Get("/page").Want(404, "error 404")
	site.Get("/page", "X-Down: 1").Want(503, "error 503")
	site.WantEntries(0)
}

func TestForwardAuthPlaceholdersReachEveryFetch(t *testing.T) {
	site := rig.Run(t, rig.Config{Site: `
		header >X-Upstream {upstream_hostport}
		forward_auth $ORIGIN2 {
			uri /check
		}
		collapsed_forwarding
		reverse_proxy $ORIGIN {
			header_up X-User {rp.header.Remote-User}
		}`})
	site.Origin2.Serve("/check", rig.Reply{Header: rig.Lines{"Remote-User: ann"}})
	refreshed := site.Origin.Serve("/refreshed", rig.Reply{CacheControl: "max-age=60, stale-while-revalidate=600", Age: 70}, rig.Reply{CacheControl: "max-age=60"})
	askedAgain := site.Origin.Serve("/again", rig.Reply{CacheControl: "max-age=1", Age: 5, ETag: `"a"`}, rig.Reply{Status: 304, ETag: `"b"`}, rig.Reply{})

	for range 2 {
		site.Get("/refreshed").Wait()
		site.Get("/again").Wait()
	}

	refreshed.AwaitRequests(2)
	askedAgain.WantRequests(3)
	for _, r := range append(refreshed.Requests(), askedAgain.Requests()...) {
		if got := r.Header.Get("X-User"); got != "ann" {
			t.Errorf("the origin was asked as %q", got)
		}
	}
}

func TestStaleCopyReplacesAPassedErrorWhateverBecomesOfItsBody(t *testing.T) {
	for name, fault := range map[string]rig.Fault{"cut": rig.Cut, "stalled": rig.Stall} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, "collapsed_forwarding")
			site.Origin.Serve("/page",
				rig.Reply{CacheControl: "public, max-age=1, stale-if-error=600", Age: 5, ETag: `"a"`, Body: "old body"},
				rig.Reply{Status: 503, Body: rig.Text("e", 2000), Fault: fault})
			site.Get("/page").Want(200, "old body")

			site.Get("/page", "X-Signature: x", "Range: bytes=0-2").Want(206, "old")
		})
	}
}

func TestBypassCookiesCountOneThatAHandlerHasRemoved(t *testing.T) {
	site := rig.Start(t, "request_header X-Badge {cookie.sid}\nrequest_header -Cookie\n"+fixture.CacheWith("bypass_cookies sid"))
	site.Origin.Script("/me", func(r *http.Request, _ int) rig.Reply {
		return rig.Reply{CacheControl: "max-age=60", Body: r.Header.Get("X-Badge")}
	})

	for _, name := range []string{"ann", "bob"} {
		site.Get("/me", "Cookie: sid="+name).Want(200, name).WantCache("detail=bypass")
	}
	for _, cookie := range []string{"sid =eve", "SID=eve", "a=1; \u2000sid=eve"} {
		site.Get("/me", "Cookie: "+cookie).WantCache("detail=bypass")
	}
	site.Get("/me", "Cookie: other=1").WantCache("stored")
}
