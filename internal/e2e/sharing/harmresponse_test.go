package sharing

import (
	"maps"
	"net/http"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

// These tests are about set-ups in which the response that the cache sees is not the one that
// the origin sent, or not the one that the client gets.

const (
	// accelProxy serves the file that the origin names in X-Accel-Redirect.
	accelProxy = `
		root $DIR
		reverse_proxy $ORIGIN {
			@accel header X-Accel-Redirect *
			handle_response @accel {
				rewrite * {rp.header.X-Accel-Redirect}
				file_server
			}
		}`
	// accelIntercept does the same from in front of the proxy.
	accelIntercept = `
		intercept {
			@accel header X-Accel-Redirect *
			handle_response @accel {
				root $DIR
				rewrite * {resp.header.X-Accel-Redirect}
				file_server
			}
		}
	`
	// sorryProxy turns a 503 into a 200 with the file sorry.txt.
	sorryProxy = `
		root $DIR
		reverse_proxy $ORIGIN {
			@down status 503
			handle_response @down {
				rewrite * /sorry.txt
				file_server
			}
		}`
)

func sendsAccelToFile(cacheControl string) rig.Reply {
	return rig.Reply{CacheControl: cacheControl, Header: rig.Lines{"X-Accel-Redirect: /file.txt"}}
}

func TestGuardedDownloadStaysWithItsOwner(t *testing.T) {
	rig.Slow(t)
	for name, directives := range map[string]string{
		"handle_response": "collapsed_forwarding" + accelProxy,
		"intercept after": "route {\ncollapsed_forwarding" + accelIntercept + "reverse_proxy $ORIGIN\n}",
		"second proxy": `
			collapsed_forwarding
			reverse_proxy $ORIGIN {
				@accel header X-Accel-Redirect *
				handle_response @accel {
					rewrite * {rp.header.X-Accel-Redirect}
					reverse_proxy $ORIGIN2
				}
			}`,
	} {
		// X-Badge is no credential by its name, so only the origin's Cache-Control protects the file.
		for _, header := range []string{"Private-Token", "X-Badge"} {
			t.Run(name+"/"+header, func(t *testing.T) {
				site := rig.Run(t, rig.Config{Site: directives})
				fixture.WriteMonthOldFile(t, site, "file.txt", "payslip")
				site.Origin2.Serve("/file.txt", rig.Reply{CacheControl: "public, max-age=60", Body: "payslip"})
				origin := site.Origin.Script("/download", func(r *http.Request, _ int) rig.Reply {
					if r.Header.Get(header) != "owner" {
						return rig.Reply{Status: 403}
					}
					return rig.Reply{Handler: func(w http.ResponseWriter, _ *http.Request) {
						w.Header().Set("Cache-Control", "private, no-store")
						w.Header().Set("X-Accel-Redirect", "/file.txt")
						_ = http.NewResponseController(w).Flush() // intercept would keep a Content-Length
					}}
				})

				site.Get("/download", header+": owner").Want(200, "payslip")
				site.Get("/download").Want(403, "")
				origin.WantRequests(2)
			})
		}
	}
}

func TestOnlyTheOriginsLifetimeCountsForASubstituteFile(t *testing.T) {
	site := rig.Run(t, rig.Config{Site: "collapsed_forwarding" + accelProxy})
	fixture.WriteMonthOldFile(t, site, "file.txt", "file")

	fixture.WantReuse(site, "/stated", sendsAccelToFile("max-age=60"), true)
	fixture.WantReuse(site, "/unstated", sendsAccelToFile(""), false)
	site.Get("/stated").Want(200, "file")
}

func TestSubstitutesOwnLifetimeIsNotForPersonalRequests(t *testing.T) {
	site := rig.Run(t, rig.Config{Site: `
		collapsed_forwarding
		reverse_proxy $ORIGIN {
			handle_response {
				header Cache-Control max-age=60
				copy_response
			}
		}`})
	origin := site.Origin.Script("/page", fixture.Echo("Cookie", rig.Reply{}))

	site.Get("/page", "Cookie: user=ann").Want(200, "user=ann")
	site.Get("/page").Want(200, "")
	site.Get("/page").Want(200, "").WantCache("hit")
	site.Get("/page", "Cookie: user=bob").Want(200, "user=bob")
	origin.WantRequests(3)
}

func TestStricterSubstituteOutranksTheOrigin(t *testing.T) {
	site := rig.Run(t, rig.Config{Site: `
		collapsed_forwarding
		reverse_proxy $ORIGIN {
			handle_response {
				header Cache-Control private
				copy_response
			}
		}`})

	fixture.WantReuse(site, "/page", fixture.Hello, false)
}

func TestErrorPageFromAFileIsNotStored(t *testing.T) {
	site := rig.Run(t, rig.Config{Site: fixture.CacheWith("delay 1ns") + sorryProxy})
	fixture.WriteMonthOldFile(t, site, "sorry.txt", "sorry")
	origin := site.Origin.Serve("/page", rig.Reply{Status: 503}, fixture.Hello)

	site.Get("/page").Want(200, "sorry")
	site.Get("/page").Want(200, "hello")
	origin.WantRequests(2)
}

func TestStaleCopyStandsInForAnErrorPage(t *testing.T) {
	for name, stale := range map[string]rig.Reply{
		"ETag": fixture.Old,
		// The error page is older, so file_server would answer 304 to this date.
		"Last-Modified": {CacheControl: "max-age=60", Age: 70, Header: fixture.Modified(fixture.Day), Body: "old"},
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Run(t, rig.Config{Site: fixture.CacheWith("delay 1ns") + sorryProxy})
			fixture.WriteMonthOldFile(t, site, "sorry.txt", "sorry")
			origin := site.Origin.Serve("/page", stale, rig.Reply{Status: 503}, fixture.Renewed)
			site.Get("/page")

			site.Get("/page").Want(200, "old")
			site.Get("/page").Want(200, "new")
			origin.WantRequests(3)
		})
	}
}

func TestOuterPrivateCountsInEveryForm(t *testing.T) {
	rig.Slow(t)
	public := rig.Reply{CacheControl: "public, max-age=60", Header: rig.Lines{"X-Policy: private"}}
	for name, c := range map[string]struct {
		header string
		reply  rig.Reply
	}{
		"set":         {"Cache-Control private", public},
		"add":         {"+Cache-Control private", public},
		"default":     {"?Cache-Control private", rig.Reply{Header: fixture.Modified(30 * fixture.Day)}},
		"late set":    {">Cache-Control private", public},
		"replace":     {">Cache-Control public private", public},
		"defer":       {"{\nCache-Control private\ndefer\n}", public},
		"match":       {"{\nCache-Control private\nmatch status 2xx\n}", public},
		"placeholder": {">Cache-Control {http.response.header.X-Policy}", public},
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, "header "+c.header+"\ncollapsed_forwarding")
			origin := site.Origin.Script("/page", fixture.NumberedBodies(c.reply)).Hold()

			herd := rig.Herd{site.Go("/page"), site.Go("/page")}
			origin.Release()

			wantDistinctBodies(t, append(herd, site.Get("/page")))
			site.WantEntries(0)
		})
	}
}

func TestOuterVaryCountsInEveryForm(t *testing.T) {
	rig.Slow(t)
	for name, c := range map[string]struct {
		header string
		reply  rig.Reply
	}{
		"with the lifetime": {"{\nCache-Control max-age=60\nVary Cookie\n}", rig.Reply{}},
		"set":               {"Vary Cookie", fixture.Hello},
		"add":               {"+Vary Cookie", fixture.Varying("Accept")},
		"default":           {"?Vary Cookie", fixture.Hello},
		"late set":          {">Vary Cookie", fixture.Hello},
		"replace":           {">Vary Accept Cookie", fixture.Varying("Accept")},
		"defer":             {"{\nVary Cookie\ndefer\n}", fixture.Hello},
		"match":             {"{\nVary Cookie\nmatch status 2xx\n}", fixture.Hello},
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, "header "+c.header+"\ncollapsed_forwarding")
			origin := site.Origin.Script("/page", fixture.Echo("Cookie", c.reply))

			for _, outcome := range []string{"stored", "hit"} {
				for i := range 2 {
					site.Get("/page", "Cookie: "+fixture.Cookie(i)).Want(200, fixture.Cookie(i)).WantCache(outcome)
				}
			}
			origin.WantRequests(2)
		})
	}
}

func TestOuterVaryThatCannotBeReadIsNotShared(t *testing.T) {
	site := rig.Start(t, "header >Vary {http.response.header.X-Varies}\ncollapsed_forwarding")
	site.Origin.Script("/page", fixture.Echo("Cookie", rig.Reply{CacheControl: "max-age=60", Header: rig.Lines{"X-Varies: Cookie"}}))

	for i := range 2 {
		site.Get("/page", "Cookie: "+fixture.Cookie(i)).Want(200, fixture.Cookie(i))
	}
}

func TestOuterHeaderThatDoesNotApplyLeavesAPageCached(t *testing.T) {
	for name, header := range map[string]string{
		"default": "?Cache-Control private",
		"replace": ">Cache-Control public private",
		"match":   "{\nCache-Control private\nmatch status 5xx\n}",
		"path":    "/account >Cache-Control private",
	} {
		t.Run(name, func(t *testing.T) {
			fixture.WantReuse(rig.Start(t, "header "+header+"\ncollapsed_forwarding"), "/page", fixture.Hello, true)
		})
	}
}

func TestOuterHeaderForMembersKeepsThemFromTheGuestsCopy(t *testing.T) {
	for _, header := range []string{"Cache-Control private", ">Cache-Control private", "+Vary Cookie", ">Vary Cookie"} {
		t.Run(header, func(t *testing.T) {
			site := rig.Start(t, "@member header Cookie *user=*\nheader @member "+header+"\ncollapsed_forwarding")
			site.Origin.Script("/page", fixture.Echo("Cookie", fixture.Hello))

			site.Get("/page", "Cookie: user=ann").Want(200, "user=ann")
			site.Get("/page").Want(200, "")
			site.Get("/page").Want(200, "").WantCache("hit")
			site.Get("/page", "Cookie: user=bob").Want(200, "user=bob")
			site.Get("/page").Want(200, "")
		})
	}
}

func TestHeaderDownEchoesEachClientsOwnHeader(t *testing.T) {
	site := rig.Run(t, rig.Config{Site: `
		collapsed_forwarding
		reverse_proxy $ORIGIN {
			header_down Access-Control-Allow-Origin {header.Origin}
		}`})
	site.Origin.Serve("/page", fixture.Hello)

	for _, from := range []string{"https://a.example", "https://b.example", "https://a.example"} {
		site.Get("/page", "Origin: "+from).Want(200, "hello").WantHeader("Access-Control-Allow-Origin", from)
	}
}

func TestResponseThatInterceptReplacesIsNotCut(t *testing.T) {
	for _, cacheControl := range []string{"", "private", "max-age=60"} {
		t.Run(cacheControl, func(t *testing.T) {
			site := rig.Start(t, accelIntercept+"collapsed_forwarding")
			file := rig.Text("file", 5000)
			site.WriteFile("file.txt", file)
			reply := sendsAccelToFile(cacheControl)
			reply.Body = "see elsewhere"
			site.Origin.Serve("/download", reply)

			for range 2 {
				site.Get("/download", "Range: bytes=4990-").Want(206, file[4990:])
			}
		})
	}
}

func TestResponseThatInterceptReplacesIsNotMadeA304(t *testing.T) {
	site := rig.Start(t, `
		intercept {
			@found status 200
			handle_response @found {
				respond "replaced"
			}
		}
		collapsed_forwarding`)
	site.Origin.Serve("/page", rig.Reply{CacheControl: "max-age=60", ETag: `"stub"`, Body: "original"})

	for range 2 {
		site.Get("/page", `If-None-Match: "stub"`).Want(200, "replaced")
	}
}

func TestRedirectToItsOwnKeyIsNotStored(t *testing.T) {
	site := rig.Start(t, fixture.CacheWith("default_ttl 1m", "key {\nignore_query utm_*\n}"))
	site.Origin.Script("/", func(r *http.Request, _ int) rig.Reply {
		if r.URL.RawQuery == "utm_source=x&" {
			return rig.Reply{Status: 301, Header: rig.Lines{"Location: http://" + r.Host + "/?utm_source=x"}}
		}
		return rig.Reply{Body: "home"}
	})

	site.Get("/?utm_source=x&").WantStatus(301)
	site.Get("/").Want(200, "home")
	site.Get("/?utm_source=x").Want(200, "home").WantCache("hit")
}

func Test304WithAnotherETagRenewsNothing(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	origin := site.Origin.Serve("/page", fixture.Old, rig.Reply{Status: 304, CacheControl: "max-age=60", ETag: `"new"`}, fixture.Renewed)
	site.Get("/page")

	site.Get("/page").Want(200, "new")
	site.Get("/page").Want(200, "new").WantCache("hit")
	origin.WantRequests(3)
	origin.WantHeader(3, "If-None-Match", "")
}

// Servers that compress spell one version's ETag differently on a 200 and on a 304.
func Test304WithAnotherSpellingOfTheETagRenews(t *testing.T) {
	for _, c := range []struct{ stored, confirmed string }{
		{`"old-gzip"`, `"old"`}, {`"old"`, `"old-gzip"`}, {`W/"old"`, `"old"`}, {`"old"`, `W/"old"`},
	} {
		t.Run(c.stored+" "+c.confirmed, func(t *testing.T) {
			site := rig.Start(t, `collapsed_forwarding`)
			first, second := fixture.Old, fixture.Unchanged
			first.ETag, second.ETag = c.stored, c.confirmed
			origin := site.Origin.Serve("/page", first, second)
			site.Get("/page")

			site.Get("/page").Want(200, "old").WantCache("fwd-status=304")
			site.Get("/page").Want(200, "old").WantCache("hit")
			origin.WantRequests(2)
		})
	}
}

func TestCompressBehindTemplatesStillRenders(t *testing.T) {
	site := rig.Start(t, "templates\n"+fixture.CacheWith("compress"))
	origin := site.Origin.Serve("/page", rig.Reply{CacheControl: "max-age=60", Body: `{{.Cookie "user"}} ` + fixture.Article.Body})

	for _, name := range []string{"ann", "bob", "eve"} {
		site.Get("/page", fixture.TakesGzip, "Cookie: user="+name).Want(200, name+" "+fixture.Article.Body)
	}
	origin.WantRequests(1)
}

func TestTemplatesAfterTheCacheAreWarnedOf(t *testing.T) {
	site := rig.Start(t, "route {\ncollapsed_forwarding\ntemplates\n}")

	if got := site.Log.Find("templates run after"); len(got) != 1 || got[0].Level != "warn" || got[0].Cure == "" {
		t.Errorf("got %v, want one warning with a cure", got)
	}
}

// A dial that the proxy no longer waits for may still read the vars, and a write beside that kills the process.
func TestReplacedResponseLeavesTheVarsAlone(t *testing.T) {
	site := rig.Run(t, rig.Config{Site: "route {\ncollapsed_forwarding\ngo_handler\nreverse_proxy $ORIGIN {\nhandle_response {\nrespond replaced\n}\n}\n}"})
	site.Origin.Serve("/page", rig.Reply{CacheControl: "private"})
	rig.SetHandler(t, func(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
		vars, _ := r.Context().Value(caddyhttp.VarsCtxKey).(map[string]any)
		before := maps.Clone(vars)
		err := next.ServeHTTP(w, r)
		for name, value := range vars {
			if strings.HasPrefix(name, "corral.") && before[name] != value {
				t.Errorf("%s was set after the proxy had run", name)
			}
		}
		return err
	})

	for range 2 { // a fetch, then a pass
		site.Get("/page").Want(200, "replaced").WantCache("detail=private")
	}
}
