package herd

import (
	"net"
	"net/http"
	"net/http/fcgi"
	"testing"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

func TestThousandClientsOnAColdKey(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	origin := site.Origin.Hold("/page", fixture.Hello)

	leader := site.Go("/page")
	followers := site.Follow(999, "/page")
	origin.Release()

	leader.Want(200, "hello").WantCache("fwd=uri-miss", "stored", "!collapsed")
	followers.Want(200, "hello").WantCache("fwd=uri-miss", "collapsed")
	site.Get("/page").Want(200, "hello").WantCache("hit", "ttl")
	origin.WantRequests(1)
}

func TestThousandClientsOnAnExpiredKey(t *testing.T) {
	rig.Slow(t)
	for name, c := range map[string]struct {
		reply rig.Reply
		body  string
	}{"unchanged": {fixture.Unchanged, "old"}, "changed": {fixture.Renewed, "new"}} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, `collapsed_forwarding`)
			origin := site.Origin.Serve("/page", fixture.Old, c.reply)
			site.Get("/page").Want(200, "old")

			origin.Hold()
			herd := site.Follow(1000, "/page")
			origin.Release()

			herd.Want(200, c.body).WantCache("fwd=stale")
			site.Get("/page").Want(200, c.body).WantCache("hit")
			origin.WantRequests(2)
			origin.WantHeader(2, "If-None-Match", `"old"`)
		})
	}
}

// file_server cannot be held or counted, so a handler between it and the cache asks the
// origin for leave first, and takes the response's freshness from there.
func TestThousandClientsBeforeFileServer(t *testing.T) {
	rig.Slow(t)
	site := rig.Run(t, rig.Config{Site: `
		root $DIR
		route {
			collapsed_forwarding
			go_handler
			file_server
		}`})
	body := rig.Text("file", 4000)
	site.WriteFile("page.txt", body)
	origin := site.Origin.Serve("/leave", fixture.Old, fixture.Renewed)
	client := site.HTTP1()
	rig.SetHandler(t, func(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
		leave, err := client.Get("http://" + site.Origin.Addr() + "/leave")
		if err != nil {
			return err
		}
		_ = leave.Body.Close()
		w.Header().Set("Cache-Control", "max-age=60")
		w.Header()["Age"] = leave.Header["Age"]
		return next.ServeHTTP(w, r)
	})

	for wave, reason := range []string{"fwd=uri-miss", "fwd=stale"} {
		origin.Hold()
		herd := site.Follow(1000, "/page.txt")
		origin.Release()

		herd.Want(200, body).WantCache(reason)
		site.Settle()
		origin.WantRequests(wave + 1)
	}
}

// startPHP runs a site whose origin is reached through php_fastcgi.
func startPHP(t *testing.T, cache string) *rig.Site {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
	site := rig.Run(t, rig.Config{Site: "root $DIR\n" + cache + "\nphp_fastcgi " + listener.Addr().String()})
	site.WriteFile("index.php", "")
	go func() { _ = fcgi.Serve(listener, site.Origin) }()
	return site
}

func TestHerdBeforePHPFastCGI(t *testing.T) {
	site := startPHP(t, `collapsed_forwarding`)
	origin := site.Origin.Script("*", fixture.EchoURI).Hold()

	herd := site.Follow(100, "/post/1")
	origin.Release()

	herd.Want(200, "/post/1")
	site.Get("/post/2").Want(200, "/post/2")
	site.Get("/post/1").Want(200, "/post/1").WantCache("hit")
	origin.WantRequests(2)
}

// FastCGI ignores cancellation, so the successor must not wait for the first fetch to end.
func TestSilentFastCGIIsReplaced(t *testing.T) {
	rig.Slow(t)
	site := startPHP(t, fixture.CacheWith(fixture.ShortTimeout))
	origin := site.Origin.Serve("*", fixture.Hanging, fixture.Hello)

	site.Herd(10, "/page").Want(200, "hello")
	origin.WantRequests(2)
}

func TestCollapsingOffStillCaches(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding off`)
	origin := site.Origin.Hold("/page", fixture.Hello)

	herd := site.Herd(10, "/page")
	origin.AwaitRequests(10)
	origin.Release()

	herd.Want(200, "hello").WantCache("!collapsed")
	site.Get("/page").Want(200, "hello").WantCache("hit")
	origin.WantRequests(10)
}

func TestKeysDoNotWaitForEachOther(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	slow := site.Origin.Hold("/slow", fixture.Hello)
	quick := site.Origin.Serve("/quick", fixture.Renewed)

	herd := site.Follow(5, "/slow")
	site.Go("/quick").Want(200, "new")
	slow.Release()

	herd.Want(200, "hello")
	slow.WantRequests(1)
	quick.WantRequests(1)
}

// Clients that arrive as the fetch ends must find either the flight or the entry.
func TestNoGapBetweenFlightAndStore(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	origin := site.Origin.Script("*", fixture.EchoURI)

	const keys, clients = 200, 16
	site.Flood(keys*clients, func(i int) (rig.Request, string) { return fixture.Numbered(i / clients) })
	origin.WantRequests(keys)
}
