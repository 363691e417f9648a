package ranges

import (
	"net/http"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

// These tests are about request headers that the cache would take over, but the origin depends on.

func TestSignedRangeReachesTheOrigin(t *testing.T) {
	for name, request := range map[string]rig.Request{
		"header":    rig.Ask("/object", "Authorization: AWS4-HMAC-SHA256 Credential=test, SignedHeaders=host;range, Signature=00"),
		"presigned": rig.Ask("/object?X-Amz-SignedHeaders=host%3Brange&X-Amz-Signature=00"),
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, `collapsed_forwarding`)
			origin := site.Origin.Script("/object", func(r *http.Request, _ int) rig.Reply {
				if r.Header.Get("Range") != "bytes=1-2" {
					return rig.Reply{Status: 403}
				}
				return ranged("", "hello")
			})

			site.Get(request.Target, append(request.Header, "Range: bytes=1-2")...).Want(206, "el")
			origin.WantRequests(1)
		})
	}
}

func TestValidatorsStayOnARequestWithACredential(t *testing.T) {
	const date = "Mon, 01 Jan 2024 00:00:00 GMT"
	site := rig.Start(t, `collapsed_forwarding`)
	origin := site.Origin.Serve("/page", rig.Reply{Status: 304, ETag: `"mine"`}, fixture.Hello)

	site.Get("/page", "Authorization: Bearer a", `If-None-Match: "mine"`, "If-Modified-Since: "+date).Want(304, "")
	site.Get("/page").Want(200, "hello")

	origin.WantHeader(1, "If-None-Match", `"mine"`)
	origin.WantHeader(1, "If-Modified-Since", date)
	origin.WantRequests(2)
}

func TestRangeWithACredentialIsCutFromASharedCopy(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	origin := site.Origin.Serve("/page", ranged("public, max-age=60", "hello"))
	site.Get("/page")

	site.Get("/page", "Authorization: Bearer a", "Range: bytes=1-2").Want(206, "el").WantCache("hit")
	origin.WantRequests(1)
}

func TestRangeStaysOnAKeyThatVariesOnIt(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	site.Origin.Script("/page", fixture.Echo("Range", fixture.Varying("Range")))
	site.Get("/page").Want(200, "")

	// The origin ignores ranges, so a cache may cut its answer. These cover all of it.
	for _, asked := range []string{"bytes=0-", "bytes=0-99"} {
		if got := site.Get("/page", "Range: "+asked).Wait(); got.Body != asked {
			t.Errorf("got %v, want the origin's answer to %s", got, asked)
		}
	}
	site.Get("/page").Want(200, "")
}

func TestRangeInAnotherUnitGoesToTheOrigin(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	origin := site.Origin.Script("/list", func(r *http.Request, _ int) rig.Reply {
		if r.Header.Get("Range") == "items=0-9" {
			return rig.Reply{Status: 206, CacheControl: "max-age=60", Header: rig.Lines{"Content-Range: items 0-9/50"}, Body: "ten"}
		}
		return rig.Reply{CacheControl: "max-age=60", Body: "fifty"}
	})

	for range 2 {
		site.Get("/list", "Range: items=0-9").Want(206, "ten").WantHeader("Content-Range", "items 0-9/50")
		site.Get("/list").Want(200, "fifty")
	}
	origin.WantRequests(3)
}

func TestRangedLeaderOfAChunkedPrivateResponseAsksOnce(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	origin := site.Origin.Serve("/page", rig.Reply{CacheControl: "private", Chunked: true, Body: fixture.Long.Body})

	site.Get("/page", "Range: bytes=10-19").Want(200, fixture.Long.Body)
	origin.WantRequests(1)
}

func TestOfferOfH2CIsCached(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	origin := site.Origin.Serve("/page", fixture.Hello)
	offer := rig.Lines{"Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AAMAAABkAAQAAP__"}

	site.Get("/page", offer...).Want(200, "hello").WantCache("stored")
	site.Get("/page", offer...).Want(200, "hello").WantCache("hit")
	origin.WantRequests(1)
	origin.WantHeader(1, "Upgrade", "")
}
