package herd

import (
	"bufio"
	"crypto/tls"
	"fmt"
	"math/rand/v2"
	"net/http"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

// statusClientGone is Caddy's answer to a client that leaves before its response.
const statusClientGone = 499

func TestFollowersOutliveTheirLeader(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	origin := site.Origin.Hold("/page", fixture.Hello)

	leader := site.Go("/page")
	followers := site.Follow(50, "/page")
	leader.Disconnect()
	site.AwaitClients(50)
	origin.Release()

	followers.Want(200, "hello")
	origin.WantRequests(1)
}

// A TLS client says that it is closing before it closes its socket, and may read an answer in between.
func TestAClientThatIsHangingUpGetsCaddysOwnAnswer(t *testing.T) {
	for name, directives := range map[string]string{"without the cache": "", "with it": "collapsed_forwarding"} {
		t.Run(name, func(t *testing.T) {
			config := rig.Proxy(directives)
			config.TLS = true
			site := rig.Run(t, config)
			origin := site.Origin.Hold("/page", fixture.Hello)
			defer origin.Release()
			conn, isTLS := site.DialTLS().(*tls.Conn)
			if !isTLS {
				t.Fatal("the connection is not TLS")
			}

			if _, err := fmt.Fprintf(conn, "GET /page HTTP/1.1\r\nHost: %s\r\n\r\n", conn.ConnectionState().ServerName); err != nil {
				t.Fatal(err)
			}
			origin.AwaitRequests(1)
			if err := conn.CloseWrite(); err != nil {
				t.Fatal(err)
			}

			got, err := http.ReadResponse(bufio.NewReader(conn), nil)
			if err != nil {
				t.Fatal(err)
			}
			defer func() { _ = got.Body.Close() }()
			if got.StatusCode != statusClientGone || got.ContentLength != 0 {
				t.Errorf("got %d with %d bytes, want an empty %d", got.StatusCode, got.ContentLength, statusClientGone)
			}
		})
	}
}

func TestLeaderLeavesInMidBody(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	origin := site.Origin.Serve("/page", fixture.Long).HoldBody()

	leader := site.Go("/page")
	followers := site.Follow(20, "/page")
	leader.AwaitBytes(1)
	leader.Disconnect()
	site.AwaitClients(20)
	origin.Release()

	followers.Want(200, fixture.Long.Body)
	site.Get("/page").Want(200, fixture.Long.Body).WantCache("hit")
	origin.WantRequests(1)
}

func TestLeaderStopsReading(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	body := rig.Text("more than the sockets hold", 16<<20)
	origin := site.Origin.Hold("/page", rig.Reply{CacheControl: "max-age=60", Body: body})

	leader := site.Lead(rig.Request{Target: "/page", Stalls: true})
	followers := site.Follow(2, "/page")
	origin.Release()

	followers.Want(200, body)
	leader.Resume()
	leader.Want(200, body)
	origin.WantRequests(1)
}

func TestFollowersStreamAndJoinInMidBody(t *testing.T) {
	for name, chunked := range map[string]bool{"sized": false, "chunked": true} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, `collapsed_forwarding`)
			origin := site.Origin.Hold("/page", rig.Reply{CacheControl: "max-age=60", Body: "firstlater", Chunked: chunked}).HoldBody()

			early := site.Follow(5, "/page")
			origin.ReleaseHeaders()
			early.AwaitBytes(len("first"))
			late := site.Follow(5, "/page")
			late.AwaitBytes(len("first"))
			origin.Release()

			append(early, late...).Want(200, "firstlater")
			origin.WantRequests(1)
		})
	}
}

func TestAbandonedFetchIsStillStored(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	origin := site.Origin.Hold("/page", fixture.Hello)

	site.Follow(3, "/page").Disconnect()
	site.AwaitClients(0)
	origin.Release()

	site.Get("/page").Want(200, "hello").WantCache("hit")
	origin.WantRequests(1)
}

func TestAbandonedFetchThatWillNotBeStoredIsCancelled(t *testing.T) {
	for _, cacheControl := range []string{"no-store", ""} {
		t.Run(cacheControl, func(t *testing.T) {
			site := rig.Start(t, `collapsed_forwarding`)
			origin := site.Origin.Serve("/page", rig.Reply{CacheControl: cacheControl, Body: fixture.Long.Body}).HoldBody()

			client := site.Go("/page")
			client.AwaitBytes(1)
			client.Disconnect()

			origin.AwaitCancelled(1)
			origin.WantRequests(1)
			site.WantEntries(0)
		})
	}
}

func TestHalfABodyIsNeverAWholeOne(t *testing.T) {
	for name, chunked := range map[string]bool{"sized": false, "chunked": true} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, fixture.CacheWith("delay 1ms"))
			cut := fixture.Long
			cut.Chunked, cut.Fault = chunked, rig.Cut
			origin := site.Origin.Serve("/page", cut, fixture.Long).HoldBody()

			herd := site.Follow(10, "/page")
			herd.AwaitBytes(1)
			origin.Release()

			herd.WantBroken()
			site.WantEntries(0)
			site.Get("/page").Want(200, fixture.Long.Body).WantCache("!hit")
			origin.WantRequests(2)
		})
	}
}

func TestEveryFinishedBodyIsExactUnderChurn(t *testing.T) {
	rig.Slow(t)
	config := rig.Proxy(`
		header X-Client {header.X-Client}
		header >X-Origin "^(.*)$" "edited-$1"
		collapsed_forwarding`).WithCorral("max_object_size 64KiB")
	config.TLS = true
	site := rig.Run(t, config)
	body := func(path string) string { return rig.Text(path, 10_000*len(path)) }
	origin := site.Origin.Script("*", func(r *http.Request, n int) rig.Reply {
		return rig.Reply{CacheControl: "max-age=60", Header: rig.Lines{"X-Origin: value"}, Body: body(r.URL.Path), Chunked: n%2 == 0}
	})
	protocols := []*http.Client{site.HTTP1(), site.HTTP2(), site.HTTP3()}
	random := rand.New(rand.NewPCG(1, 2))

	const urls, clients = 24, 20
	for u := range urls {
		// Paths of several lengths put bodies on both sides of max_object_size.
		path := fmt.Sprintf("/%0*d", 2+u%8, u)
		origin.Hold()
		herd := site.FollowEach(clients, func(i int) rig.Request {
			return rig.Request{Target: path, Header: rig.Lines{fmt.Sprint("X-Client: ", i)}, Via: protocols[i%3]}
		})
		order := random.Perm(clients)
		left := order[:6]
		for i, client := range left {
			if i == len(left)/2 {
				origin.Release()
			}
			herd[client].Disconnect()
		}

		want := body(path)
		for _, i := range order[len(left):] {
			herd[i].Want(200, want).WantHeader("X-Client", fmt.Sprint(i)).WantHeader("X-Origin", "edited-value")
		}
		for _, i := range left {
			switch got := herd[i].Wait(); {
			case got.Err != nil:
			case got.Status == statusClientGone:
				herd[i].Want(statusClientGone, "")
			default:
				herd[i].Want(200, want)
			}
		}
		site.Settle()
	}
	origin.WantRequests(urls)
}
