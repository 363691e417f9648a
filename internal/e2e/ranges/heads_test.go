package ranges

import (
	"net/http"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

func wantMethods(t *testing.T, origin *rig.Route, want ...string) {
	t.Helper()
	origin.WantRequests(len(want))
	for i, request := range origin.Requests() {
		if i < len(want) && request.Method != want[i] {
			t.Errorf("request %d was a %s, want a %s", i+1, request.Method, want[i])
		}
	}
}

func TestHeadsShareOneRequestAndACopyOfTheirOwn(t *testing.T) {
	site := rig.Start(t, "collapsed_forwarding")
	origin := site.Origin.Hold("/manifest", fixture.Hello, fixture.Renewed)

	herd := site.Follow(30, "HEAD /manifest")
	origin.Release()

	herd.Want(200, "").WantHeader("Content-Length", "5")
	site.Get("HEAD /manifest").WantHeader("Content-Length", "5").WantCache("hit")
	site.Get("/manifest").Want(200, "new")
	site.Get("HEAD /manifest").WantHeader("Content-Length", "3").WantCache("hit")
	wantMethods(t, origin, http.MethodHead, http.MethodGet)
}

func TestCopyOfAHeadIsRenewedByAHeadAndPurged(t *testing.T) {
	site := rig.Start(t, fixture.CacheWith("refresh_stale_window 50s"))
	renewed := site.Origin.Serve("/stale", fixture.Old, fixture.Unchanged)
	refreshed := site.Origin.Serve("/expiring", fixture.Expiring, fixture.Renewed)

	for range 3 {
		site.Get("HEAD /stale").WantStatus(200).WantHeader("Content-Length", "3")
		site.Get("HEAD /expiring").WantStatus(200)
	}

	wantMethods(t, renewed, http.MethodHead, http.MethodHead)
	renewed.WantHeader(2, "If-None-Match", `"old"`)
	wantMethods(t, refreshed, http.MethodHead, http.MethodHead)
	site.WantPurged(2, `{"all": true}`)
}

func TestHeadsAreSharedByTheRulesForGets(t *testing.T) {
	site := rig.Start(t, "collapsed_forwarding")
	site.Origin.Script("/varied", func(r *http.Request, _ int) rig.Reply {
		return rig.Reply{CacheControl: "max-age=60", Header: rig.Lines{"Vary: X-Colour", "X-Seen: " + r.Header.Get("X-Colour")}}
	})
	private := site.Origin.Serve("/private", rig.Reply{CacheControl: "private"})
	refused := site.Origin.Serve("/refused", rig.Reply{Status: 405, CacheControl: "max-age=60"}, rig.Reply{Status: 405}, fixture.Hello)

	for range 2 {
		for _, colour := range []string{"red", "blue"} {
			site.Get("HEAD /varied", "X-Colour: "+colour).WantHeader("X-Seen", colour)
		}
		site.Get("HEAD /private")
		site.Get("HEAD /refused").WantStatus(405)
	}

	site.Get("HEAD /varied", "X-Colour: red").WantCache("hit")
	private.WantRequests(2)
	site.Get("/refused").Want(200, "hello")
	refused.WantRequests(3)
}

func TestHeadLeavesTheStaleCopyOfAGet(t *testing.T) {
	site := rig.Start(t, "collapsed_forwarding")
	origin := site.Origin.Serve("/page", fixture.Old, rig.Reply{Status: 405}, fixture.Dropped)
	site.Get("/page")

	site.Get("HEAD /page").WantStatus(405)
	site.Get("HEAD /page").WantStatus(200).WantCache("detail=stale-if-error")

	site.Get("/page").Want(200, "old")
	origin.WantHeader(2, "If-None-Match", "")
}

func TestCopyOfAHeadStaysInMemory(t *testing.T) {
	redis := rig.StartRedis(t)
	site := rig.Run(t, rig.Proxy("collapsed_forwarding").WithCorral("disk $DIR/cache 64MiB\n"+fixture.RedisOption(redis.URL(), fixture.PatientRedis)))
	site.AwaitInTouch(true)
	site.Origin.Serve("/page", fixture.Varying("Accept"))

	site.Get("HEAD /page")
	site.Get("HEAD /page").WantCache("hit")

	site.AwaitWritten()
	if onDisk, inRedis := site.Disk().Entries, redis.Keys("*:object:*"); onDisk != 0 || len(inRedis) != 0 {
		t.Errorf("the disk has %d entries, and Redis %q", onDisk, inRedis)
	}
}
