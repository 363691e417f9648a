package sharing

import (
	"net/http"
	"testing"

	"github.com/caddyserver/caddy/v2"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
	"github.com/corral/corral/internal/reach"
)

// Corral looks for another name than Caddy has, as it would after Caddy had changed its own.
func TestRouteThatNeedsABrokenReachPassesEverything(t *testing.T) {
	rig.Slow(t)
	const (
		cache   = "collapsed_forwarding\n"
		proxy   = "reverse_proxy $ORIGIN\n"
		renamed = "renamed"
	)
	guessable := rig.Reply{Header: rig.Lines{fixture.LongUnchanged}}
	replacing := func(block string) string {
		return block + "handle_response {\nheader Cache-Control max-age=60\nrespond {header.X-User}\n}\n}\n"
	}
	for name, c := range map[string]struct {
		rename      func(*reach.Names)
		site, sites string
		reply       rig.Reply
		everyRoute  bool
	}{
		"the type of the vars": {
			rename: func(n *reach.Names) { n.VarsKey = caddy.ReplacerCtxKey },
			site:   fixture.WithESI() + proxy, reply: rig.Reply{CacheControl: "private"}, everyRoute: true,
		},
		"the key of route groups": {
			rename: func(n *reach.Names) { n.GroupsKey = caddy.CtxKey(renamed) },
			site:   "handle /page {\n" + cache + "}\nhandle {\nrespond wrong\n}\n" + proxy, reply: rig.Reply{CacheControl: "private"},
		},
		"the key of handle_response": {
			rename: func(n *reach.Names) { n.AfterResponseKey = caddy.CtxKey(renamed) },
			site:   "forward_auth $ORIGIN2 {\nuri /check\n}\n" + cache + proxy, reply: guessable,
		},
		"the deferred header writer": {
			rename: func(n *reach.Names) { n.HeadersPackage = renamed },
			site:   "header >Cache-Control private\n" + cache + proxy, reply: fixture.Hello,
		},
		"the compiled routes": {
			rename: func(n *reach.Names) { n.ChainField = renamed },
			site:   "request_header -Cookie\ninvoke app", sites: "&(app) {\nroute {\n" + cache + proxy + "}\n}\n", reply: guessable,
		},
		"the compiled routes, with esi": {
			rename: func(n *reach.Names) { n.ChainField = renamed },
			site:   "invoke app", sites: "&(app) {\nroute {\n" + fixture.WithESI() + proxy + "}\n}\n", reply: rig.Reply{CacheControl: "private"},
		},
		"the placeholders of reverse_proxy": {
			rename: func(n *reach.Names) { n.ProxyPrefix = renamed },
			site:   cache + replacing("reverse_proxy $ORIGIN {\n"), reply: rig.Reply{CacheControl: "private"},
		},
		"the placeholders of intercept": {
			rename: func(n *reach.Names) { n.InterceptPrefix = renamed },
			site:   "route {\n" + cache + replacing("intercept {\n") + proxy + "}", reply: rig.Reply{CacheControl: "private"},
		},
		"the placeholders of errors": {
			rename: func(n *reach.Names) { n.ErrorPrefix = renamed },
			site:   cache + replacing("reverse_proxy $ORIGIN {\n"), reply: rig.Reply{CacheControl: "private"},
		},
		"the placeholder of the user": {
			rename: func(n *reach.Names) { n.UserPlaceholder = renamed },
			site:   fixture.BasicAuth + cache + proxy, reply: guessable,
		},
	} {
		t.Run(name, func(t *testing.T) {
			known := reach.Known
			t.Cleanup(func() { reach.Known = known })
			c.rename(&reach.Known)
			site := rig.Run(t, rig.Config{Site: c.site, Sites: c.sites + "http://:$PORT2 {\n" + cache + proxy + "}"})
			site.Origin2.Serve("/check", rig.Reply{})
			site.Origin.Script("/page", func(r *http.Request, n int) rig.Reply {
				if r.Header.Get("Surrogate-Capability") != "" {
					t.Error("the origin was told of ESI that will not be assembled")
				}
				return fixture.Echo("X-User", c.reply)(r, n)
			})
			site.Origin.Serve("/plain", fixture.Hello)
			site.Log.Await("so the route passes everything")

			for _, who := range []string{"ann", "bob", "ann"} {
				lines := map[bool]rig.Lines{true: {fixture.Credentials(who)}, false: {"Cookie: id=" + who}}[name == "the placeholder of the user"]
				if name == "the key of handle_response" {
					lines = nil
				}
				site.Get("/page", append(lines, "X-User: "+who)...).Want(200, who).WantCache("fwd=bypass")
			}

			site.Get("http://127.0.0.1:$PORT2/plain").Want(200, "hello")
			site.Get("http://127.0.0.1:$PORT2/plain").WantCache(map[bool]string{true: "fwd=bypass", false: "hit"}[c.everyRoute])
			for _, entry := range site.Log.Find("so the route passes everything") {
				if entry.Level != "error" || entry.Cure == "" {
					t.Errorf("got %+v, want an error with a cure", entry)
				}
			}
		})
	}
}
