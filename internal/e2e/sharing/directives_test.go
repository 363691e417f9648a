package sharing

import (
	"net/http"
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

func TestHitNeverSkipsAGuard(t *testing.T) {
	for name, guard := range map[string]string{
		"basic_auth":   fixture.BasicAuth,
		"forward_auth": "forward_auth $ORIGIN2 {\nuri /check\n}",
		"respond":      "@anonymous not header Authorization *\nrespond @anonymous 401",
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, "collapsed_forwarding\n"+guard)
			origin := site.Origin.Serve("/page", rig.Reply{CacheControl: "public, max-age=60", Body: "members"})
			site.Origin2.Script("/check", func(r *http.Request, _ int) rig.Reply {
				if r.Header.Get("Authorization") == "" {
					return rig.Reply{Status: 401}
				}
				return rig.Reply{}
			})

			site.Get("/page", fixture.Credentials("ann")).Want(200, "members")
			site.Get("/page", fixture.Credentials("bob")).Want(200, "members").WantCache("hit")
			site.Get("/page").Want(401, "")
			origin.WantRequests(1)
		})
	}
}

// forward_auth serves as a gate: it holds the fetch until its client has gone, so all
// that follows runs on the detached request alone.
func TestDetachedFetchKeepsRootMapAndRegexp(t *testing.T) {
	site := rig.Run(t, rig.Config{Site: `
		root $DIR/public
		map {path} {section} {
			~^/api/(\w+)/ "section-${1}"
			default none
		}
		@api path_regexp api ^/api/\w+/(\d+)$
		vars @api id {re.api.1}
		route {
			collapsed_forwarding
			forward_auth $ORIGIN2 {
				uri /gate
			}
			header Cache-Control max-age=60
			reverse_proxy /api/* $ORIGIN {
				header_up X-Values "{section} {re.api.1} {vars.id} {http.request.orig_uri}"
			}
			file_server
		}`})
	site.WriteFile("public/doc.go", "from the root") // the working directory has a doc.go too
	gate := site.Origin2.Serve("/gate", rig.Reply{})
	origin := site.Origin.Script("*", fixture.Echo("X-Values", rig.Reply{}))

	for path, body := range map[string]string{"/doc.go": "from the root", "/api/books/7": "section-books 7 7 /api/books/7"} {
		gate.Hold()
		before := gate.Count()
		leader := site.Send(rig.Ask(path))
		gate.AwaitRequests(before + 1)
		leader.Disconnect()
		site.AwaitClients(0)
		gate.Release()

		site.Get(path).Want(200, body).WantCache("hit")
	}
	gate.WantRequests(2)
	origin.WantRequests(1)
}

// A handle block after the cache must still know that an earlier one of its group has run.
func TestDetachedFetchKeepsRouteGroups(t *testing.T) {
	site := rig.Start(t, `
		handle /page {
			collapsed_forwarding
		}
		handle {
			respond "the other handle"
		}`)
	origin := site.Origin.Serve("/page", fixture.Hello)

	site.Get("/page").Want(200, "hello")
	site.Get("/page").Want(200, "hello").WantCache("hit")
	origin.WantRequests(1)
}

func TestLeadersLogNamesTheUpstream(t *testing.T) {
	site := rig.Start(t, "log\nlog_append upstream {http.reverse_proxy.upstream.hostport}\ncollapsed_forwarding")
	origin := site.Origin.Serve("/page", fixture.Hello)

	site.Get("/page").Want(200, "hello")

	if line := site.Log.Await("handled request").Line; !strings.Contains(line, `"upstream":"`+site.Origin.Addr()+`"`) {
		t.Errorf("the access log does not name the upstream: %s", line)
	}
	origin.WantRequests(1)
}

func TestExactlyOneCodingAndOnlyWhenAsked(t *testing.T) {
	rig.Slow(t)
	plain := func(*http.Request, int) rig.Reply { return fixture.Long }
	compressing := func(r *http.Request, _ int) rig.Reply {
		reply := fixture.Varying("Accept-Encoding")
		reply.Body = fixture.Long.Body
		if strings.Contains(r.Header.Get("Accept-Encoding"), "gzip") {
			reply.Header, reply.Body = append(reply.Header, "Content-Encoding: gzip"), rig.Gzipped(fixture.Long.Body)
		}
		return reply
	}
	const outside = "encode gzip\ncollapsed_forwarding"
	const inside = "route {\ncollapsed_forwarding\nencode gzip\n}"
	for name, c := range map[string]struct {
		directives string
		script     rig.Script
	}{
		"encode outside":            {outside, plain},
		"encode inside":             {inside, plain},
		"origin":                    {"collapsed_forwarding", compressing},
		"origin and encode outside": {outside, compressing},
	} {
		for first, leader := range []string{"gzip leads", "identity leads"} {
			t.Run(name+"/"+leader, func(t *testing.T) {
				site := rig.Start(t, c.directives)
				origin := site.Origin.Script("/page", c.script).Hold()
				request := func(i int) rig.Request {
					if i%2 == first {
						return rig.Ask("/page", "Accept-Encoding: gzip")
					}
					return rig.Ask("/page")
				}
				check := func(herd rig.Herd) {
					for i, call := range herd {
						if i%2 != first {
							call.Want(200, fixture.Long.Body).WantHeader("Content-Encoding", "")
						} else if got := call.Wait(); c.directives == inside && got.Header.Get("Content-Encoding") == "" {
							// encode sets no Vary on a response that it left alone, so that one serves everyone.
							call.Want(200, fixture.Long.Body)
						} else {
							rig.WantGzipOf(t, call, fixture.Long.Body)
						}
					}
				}

				herd := rig.Herd{site.Lead(request(0))}
				herd = append(herd, site.FollowEach(5, func(i int) rig.Request { return request(i + 1) })...)
				origin.Release()
				check(herd)
				site.Settle()
				check(site.HerdEach(2, request).WantCache("hit"))
				if n := origin.Count(); n > 2 {
					t.Errorf("the origin saw %d requests, want at most one for each coding", n)
				}
			})
		}
	}
}

func TestOuterHeadersStayWithTheirClient(t *testing.T) {
	site := rig.Start(t, `
		header X-Client {header.X-Client}
		header >X-Origin "^(.*)$" "$1+edit"
		collapsed_forwarding`)
	origin := site.Origin.Serve("/page", rig.Reply{CacheControl: "max-age=60", Header: rig.Lines{"X-Origin: value"}})

	for _, name := range []string{"ann", "bob", "eve"} {
		site.Get("/page", "X-Client: "+name).WantHeader("X-Client", name).WantHeader("X-Origin", "value+edit")
	}
	origin.WantRequests(1)
}

func TestFileOfUnknownTypeIsNotSniffed(t *testing.T) {
	site := rig.Run(t, rig.Config{Site: "root $DIR\nroute {\ncollapsed_forwarding\nheader Cache-Control max-age=60\nfile_server\n}"})
	site.WriteFile("upload.unknown-type", "<html>")

	site.Get("/upload.unknown-type").Want(200, "<html>").WantHeader("Content-Type", "")
	site.Get("/upload.unknown-type").Want(200, "<html>").WantHeader("Content-Type", "").WantCache("hit")
}

func TestSecondCacheInOneRequestPassesThrough(t *testing.T) {
	site := rig.Start(t, "route {\n"+fixture.CacheWith("name shop")+fixture.CacheWith("name shop")+"}")
	origin := site.Origin.Serve("/page", fixture.Hello)

	site.Get("/page").Want(200, "hello")
	got := site.Get("/page").Want(200, "hello").WantCache("hit").Wait().Header.Values("Cache-Status")
	if strings.Count(strings.Join(got, ","), "corral") != 1 {
		t.Errorf("got Cache-Status %q, want one member", got)
	}
	origin.WantRequests(1)
	site.WantEntries(1)
}

func TestCacheInANamedRoute(t *testing.T) {
	site := rig.Run(t, rig.Config{Site: "invoke cached", Sites: `
		&(cached) {
			route {
				collapsed_forwarding
				reverse_proxy $ORIGIN
			}
		}`})
	origin := site.Origin.Serve("/page", fixture.Hello)

	site.Get("/page").Want(200, "hello")
	site.Get("/page").Want(200, "hello").WantCache("hit")
	origin.WantRequests(1)
}

// Each of these hands the cache a writer of its own kind.
func TestHitsPassThroughOuterWriters(t *testing.T) {
	rig.Slow(t)
	for name, outer := range map[string]string{
		"intercept": "intercept {\n@failed status 500\nreplace_status @failed 200\n}",
		"templates": "templates", "log": "log", "push": "push", "encode": "encode zstd", "header": "header >X-Late 1",
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, outer+"\ncollapsed_forwarding")
			origin := site.Origin.Serve("/page", fixture.Hello)
			site.Get("/page").Want(200, "hello")
			site.Get("/page").Want(200, "hello").WantCache("hit")
			site.Get("/page", "Range: bytes=1-2").Want(206, "el").WantCache("hit")
			site.Get("/page", "Range: bytes=0-0,3-4").WantStatus(206).WantCache("hit")
			origin.WantRequests(1)
		})
	}
}
