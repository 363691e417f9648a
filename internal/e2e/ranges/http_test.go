package ranges

import (
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/websocket"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

func TestConditionalLeaderStillFetchesTheWholeObject(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	origin := site.Origin.Hold("/page", fixture.Renewed)

	leader := site.Go("/page", `If-None-Match: "new"`)
	heads := site.Follow(5, "HEAD /page")
	gets := site.Follow(5, "/page")
	origin.Release()

	leader.Want(304, "").WantHeader("ETag", `"new"`)
	heads.Want(200, "").WantHeader("Content-Length", "3")
	gets.Want(200, "new")
	site.Get("/page").Want(200, "new").WantCache("hit")
	origin.WantRequests(1)
	origin.WantHeader(1, "If-None-Match", "")
}

func TestStoredCopyAnswersConditionsAndRanges(t *testing.T) {
	const modified = "Mon, 01 Jan 2024 00:00:00 GMT"
	site := rig.Start(t, `collapsed_forwarding`)
	origin := site.Origin.Serve("/page", rig.Reply{CacheControl: "max-age=60", ETag: `"v1"`, Header: rig.Lines{"Last-Modified: " + modified}, Body: "0123456789"})
	site.Get("/page")

	site.Get("/page", `If-None-Match: "v0", W/"v1"`).Want(304, "").WantCache("hit")
	site.Get("/page", `If-None-Match: "v0"`, "If-Modified-Since: "+modified).Want(200, "0123456789")
	site.Get("/page", "If-Modified-Since: "+modified).Want(304, "")
	site.Get("HEAD /page").Want(200, "").WantHeader("Content-Length", "10")
	site.Get("/page", "Range: bytes=2-4").Want(206, "234").WantHeader("Content-Range", "bytes 2-4/10")
	site.Get("/page", "Range: bytes=-2").Want(206, "89")
	site.Get("/page", "Range: bytes=7-").Want(206, "789")
	site.Get("/page", "Range: bytes=10-").WantStatus(416).WantHeader("Content-Range", "bytes */10")
	site.Get("/page", "Range: bytes=0-0", `If-Range: "v1"`).Want(206, "0")
	site.Get("/page", "Range: bytes=0-0", `If-Range: "v0"`).Want(200, "0123456789")
	origin.WantRequests(1)
}

func TestHundredRangesShareOneFetch(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	origin := site.Origin.Hold("/page", fixture.Long)

	herd := site.FollowEach(100, func(i int) rig.Request {
		return rig.Ask("/page", fmt.Sprintf("Range: bytes=%d-%d", i*1000, i*1001))
	})
	origin.Release()

	for i, call := range herd {
		call.Want(206, fixture.Long.Body[i*1000:i*1001+1]).
			WantHeader("Content-Range", fmt.Sprintf("bytes %d-%d/%d", i*1000, i*1001, len(fixture.Long.Body)))
	}
	origin.WantRequests(1)
	origin.WantHeader(1, "Range", "bytes=0-1048575")
}

// ranged answers as a file server does, ranges included.
func ranged(cacheControl, body string) rig.Reply {
	return rig.Reply{Handler: func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", cacheControl)
		http.ServeContent(w, r, "page.txt", time.Time{}, strings.NewReader(body))
	}}
}

func TestRangeFarAheadOfTheFillIsForwarded(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, `collapsed_forwarding`)
	body := rig.Text("film", 20<<20)
	origin := site.Origin.Serve("/page", rig.Reply{CacheControl: "max-age=60", Body: body}, ranged("max-age=60", body)).HoldBody()

	leader := site.Go("/page")
	leader.AwaitBytes(1)
	site.Go("/page", "Range: bytes=20000000-20000009").Want(206, body[20000000:20000010])
	origin.Release()

	leader.Want(200, body)
	site.Get("/page").Want(200, body).WantCache("hit")
	origin.WantRequests(2)
	origin.WantHeader(2, "Range", "bytes=20000000-20000009")
}

func TestRangeOnAPrivateKeyIsForwarded(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	origin := site.Origin.Serve("/page", ranged("private", "0123456789"))

	site.Get("/page", "Range: bytes=0-1").Want(206, "01")
	site.Get("/page", "Range: bytes=2-3").Want(206, "23")
	origin.WantRequests(2)
	origin.WantHeader(2, "Range", "bytes=2-3")
}

func TestGetNeverFollowsAHead(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	origin := site.Origin.Hold("/page", fixture.Hello)

	head := site.Go("HEAD /page")
	origin.AwaitRequests(1)
	get := site.Go("/page")
	origin.Step(2)

	head.Want(200, "").WantHeader("Content-Length", "5")
	get.Want(200, "hello")
	origin.WantRequests(2)
	if method := origin.Requests()[0].Method; method != http.MethodHead {
		t.Errorf("the origin got the HEAD as a %s", method)
	}
}

func TestOtherMethodsPassStraightThrough(t *testing.T) {
	for _, method := range []string{"POST", "PUT", "DELETE", "OPTIONS"} {
		t.Run(method, func(t *testing.T) {
			site := rig.Start(t, `collapsed_forwarding`)
			origin := site.Origin.Hold("/page", fixture.Hello)

			herd := site.Herd(3, method+" /page")
			origin.Step(3)

			herd.Want(200, "hello").WantCache("fwd=method")
			origin.WantRequests(3)
			site.WantEntries(0)
		})
	}
}

func TestUnsafeMethodInvalidatesEveryVariant(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	origin := site.Origin.Script("/page", func(r *http.Request, n int) rig.Reply {
		if r.Method == http.MethodPut {
			return rig.Reply{Status: 403}
		}
		return fixture.NumberedBodies(fixture.Varying("X-Colour"))(r, n)
	})
	site.Get("/page", "X-Colour: red").Want(200, "reply 1")
	site.Get("/page", "X-Colour: blue").Want(200, "reply 2")

	site.Get("PUT /page").WantStatus(403)
	site.Get("/page", "X-Colour: red").Want(200, "reply 1")

	site.Get("POST /page").WantStatus(200)
	site.Get("/page", "X-Colour: red").Want(200, "reply 5")
	site.Get("/page", "X-Colour: blue").Want(200, "reply 6")
	origin.WantRequests(6)
}

func TestUnsafeMethodInvalidatesItsLocation(t *testing.T) {
	for _, name := range []string{"Location", "Content-Location"} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, `collapsed_forwarding`)
			origin := site.Origin.Serve("/page", fixture.Hello, fixture.Renewed)
			site.Origin.Serve("/form", rig.Reply{Status: 201, Header: rig.Lines{name + ": /page"}})

			site.Get("/page").Want(200, "hello")
			site.Get("POST /form").WantStatus(201)
			site.Get("/page").Want(200, "new")
			origin.WantRequests(2)
		})
	}
}

func TestUnsafeMethodReachesAFetchInProgress(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	origin := site.Origin.Serve("/page", fixture.Long, rig.Reply{Handler: func(http.ResponseWriter, *http.Request) {}}, fixture.Renewed).HoldBody()

	before := site.Go("/page")
	before.AwaitBytes(1)
	site.Go("POST /page").WantStatus(200)
	after := site.Go("/page")
	origin.Release()

	before.Want(200, fixture.Long.Body)
	after.Want(200, "new")
	site.Get("/page").Want(200, "new")
	origin.WantRequests(3)
}

func TestWebSocketPassesThrough(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	mirror := websocket.Handler(func(conn *websocket.Conn) { _, _ = io.Copy(conn, conn) })
	origin := site.Origin.Serve("/page", fixture.Hello, rig.Reply{Handler: mirror.ServeHTTP})
	site.Get("/page") // a stored copy must not answer the upgrade

	conn, err := websocket.Dial(site.URL("ws://127.0.0.1:$PORT/page"), "", site.URL("/"))
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = conn.Close() }()
	if err := websocket.Message.Send(conn, "ping"); err != nil {
		t.Fatal(err)
	}
	var got string
	if err := websocket.Message.Receive(conn, &got); err != nil || got != "ping" {
		t.Errorf("got %q, %v; want the message back", got, err)
	}
	origin.WantRequests(2)
}

func TestLeaderGetsEarlyHints(t *testing.T) {
	const link = "</style.css>; rel=preload"
	site := rig.Start(t, `collapsed_forwarding`)
	hinted := fixture.Hello
	hinted.Hints = rig.Lines{"Link: " + link}
	origin := site.Origin.Hold("/page", hinted)

	leader := site.Go("/page")
	followers := site.Follow(3, "/page")
	origin.Release()

	if got := leader.Want(200, "hello").WantHeader("Link", "").Wait().Hints.Get("Link"); got != link {
		t.Errorf("the leader was hinted %q, want %q", got, link)
	}
	followers.Want(200, "hello")
	site.Get("/page").Want(200, "hello").WantCache("hit").WantHeader("Link", "")
	origin.WantRequests(1)
}

func TestTrailersArrive(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	trailed := fixture.Hello
	trailed.Trailer = rig.Lines{"X-Checksum: 42"}
	origin := site.Origin.Hold("/page", trailed)

	herd := site.Follow(3, "/page")
	origin.Release()

	for _, call := range herd.Want(200, "hello").WantHeader("X-Checksum", "") {
		if got := call.Wait().Trailer.Get("X-Checksum"); got != "42" {
			t.Errorf("got trailer %q, want 42", got)
		}
	}
	origin.WantRequests(1)
}

func TestHitCarriesItsAgeAndUpstreamStatus(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	origin := site.Origin.Serve("/page", rig.Reply{CacheControl: "max-age=5000", Age: 1000, Header: rig.Lines{"Cache-Status: upstream; hit"}})
	site.Get("/page")

	header := site.Get("/page").Wait().Header
	if age, _ := strconv.Atoi(header.Get("Age")); age < 1000 || age >= 2000 {
		t.Errorf("got Age %q, want the origin's 1000 and a little", header.Get("Age"))
	}
	if got := strings.Join(header.Values("Cache-Status"), ", "); !strings.HasPrefix(got, "upstream; hit, corral; hit; ttl=") {
		t.Errorf("got Cache-Status %q, want ours after the upstream's", got)
	}
	origin.WantRequests(1)
}

// An HTTP/3 GET has ContentLength -1, which must not be taken for a body.
func TestEveryProtocolHits(t *testing.T) {
	config := rig.Proxy(`collapsed_forwarding`)
	config.TLS = true
	site := rig.Run(t, config)
	origin := site.Origin.Serve("/page", fixture.Hello)

	site.Send(rig.Request{Target: "/page", Via: site.HTTP3()}).Want(200, "hello").WantCache("stored")
	site.Settle()
	for _, client := range []*http.Client{site.HTTP1(), site.HTTP2(), site.HTTP3()} {
		site.Send(rig.Request{Target: "/page", Via: client}).Want(200, "hello").WantCache("hit")
	}
	origin.WantRequests(1)
}
