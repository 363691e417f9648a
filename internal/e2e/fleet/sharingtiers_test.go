//go:build unix

package fleet

import (
	"net/http"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

// Each page is fetched by one node, and then asked for by someone else: of a second node, and of the first from its disk.
func TestNarrowedCopiesStayNarrowOnDiskAndInAFleet(t *testing.T) {
	t.Parallel()
	redis := rig.StartRedis(t)
	f := runSiblings(t, 2, rig.Proxy("collapsed_forwarding").WithCorral("disk $DIR/cache 16MiB\n"+fixture.RedisOption(redis.URL(), fixture.PatientRedis)), redis)
	const ann, bob = "Cookie: id=ann", "Cookie: id=bob"
	pages := map[string]struct {
		script        rig.Script
		first, second string // header lines
		want          string
	}{
		"/members-download": {fixture.ForCookie(rig.Reply{CacheControl: "public, max-age=0"}), ann, "A: b", "for "},
		"/form":             {fixture.Echo("A", rig.Reply{CacheControl: "max-age=60", Header: rig.Lines{"Set-Cookie: csrftoken=1"}}), "A: a", "A: b", "b"},
		"/renewed":          {fixture.ViewOr304(rig.Lines{`ETag: "1"`, "Vary: Accept, Cookie"}, rig.Lines{"Vary: Accept"}), ann, bob, "for id=bob"},
		"/template":         {fixture.TagsIfAsked, fixture.CDNCapability, "A: b", "inline"},
		"/refusal": {func(r *http.Request, _ int) rig.Reply {
			if r.Header.Get("Cookie") == "" {
				return rig.Reply{Status: 401, CacheControl: "max-age=60"}
			}
			return rig.Reply{CacheControl: "private", Body: "welcome"}
		}, "A: a", bob, "welcome"},
	}
	fetcher, other := f.Nodes[0], f.Nodes[1]
	for path, page := range pages {
		f.Origin.Script(path, page.script)
		for range 2 {
			fetcher.Get(path, fleetHost, page.first)
		}
	}
	fetcher.AwaitWritten()
	for path, page := range pages {
		other.Get(path, fleetHost, page.second).Want(200, page.want)
	}

	redis.Kill()
	fetcher.Process.Restart()

	fetcher.Get("/renewed", fleetHost, ann).Want(200, "for id=ann").WantCache("hit")
	fetcher.Get("/refusal", fleetHost).WantStatus(401).WantCache("hit")
	for path, page := range pages {
		fetcher.Get(path, fleetHost, page.second).Want(200, page.want)
	}
}
