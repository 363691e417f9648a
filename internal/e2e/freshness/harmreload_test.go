package freshness

import (
	"testing"
	"time"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

// These tests are about a browser's reload, which outranks a lifetime that was only guessed.

func TestBrowserReloadShowsAnEditedFile(t *testing.T) {
	for _, reload := range []string{"max-age=0", "no-cache"} {
		t.Run(reload, func(t *testing.T) {
			site := rig.Run(t, rig.Config{Site: "root $DIR\ncollapsed_forwarding\nfile_server"})
			fixture.WriteMonthOldFile(t, site, "page.txt", "old")
			site.Get("/page.txt").Want(200, "old")
			site.WriteFile("page.txt", "edited")
			site.Get("/page.txt").Want(200, "old").WantCache("hit")

			site.Get("/page.txt", "Cache-Control: "+reload).Want(200, "edited")
			site.Get("/page.txt").Want(200, "edited")
		})
	}
}

func TestBrowserReloadsRevalidateOnceASecond(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, `collapsed_forwarding`)
	guessed := rig.Reply{ETag: `"a"`, Header: fixture.Modified(30 * fixture.Day), Body: "hello"}
	origin := site.Origin.Serve("/page", guessed, rig.Reply{Status: 304, ETag: `"a"`})
	site.Get("/page")

	began := time.Now()
	site.Get("/page", "Cache-Control: no-cache").Want(200, "hello").WantCache("fwd-status=304")
	origin.WantHeader(2, "If-None-Match", `"a"`)
	for range 20 {
		site.Get("/page", "Cache-Control: no-cache").Want(200, "hello")
	}

	// A slow machine only loosens this bound.
	revalidations := origin.Count() - 1
	if most := int(time.Since(began)/time.Second) + 1; revalidations > most {
		t.Errorf("the origin saw %d revalidations, want at most %d", revalidations, most)
	}
	rig.Await(t, "a later reload to revalidate", func() bool {
		return site.Get("/page", "Cache-Control: no-cache").Wait().Cache("fwd-status=304")
	})
}

func TestBrowserReloadsCollapse(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	origin := site.Origin.Serve("/page", rig.Reply{Header: fixture.Modified(30 * fixture.Day), Body: "old"}, fixture.Renewed)
	site.Get("/page")

	origin.Hold()
	leader := site.Go("/page", "Cache-Control: no-cache")
	var others rig.Herd
	for range 10 {
		others = append(others, site.Go("/page", "Cache-Control: no-cache"))
	}
	origin.Release()

	leader.Want(200, "new")
	for _, call := range others {
		call.WantStatus(200) // either copy will do within the second
	}
	origin.WantRequests(2)
}

func TestBrowserReloadLeavesAChosenLifetimeAlone(t *testing.T) {
	for name, c := range map[string]struct{ subdirective, cacheControl string }{
		"max-age":         {"", "max-age=60"},
		"default_ttl":     {"default_ttl 1m", ""},
		"refresh_pattern": {"refresh_pattern . 1m 20% 1h", ""},
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, fixture.CacheWith(c.subdirective))
			origin := site.Origin.Serve("/page", rig.Reply{CacheControl: c.cacheControl, Header: fixture.Modified(30 * fixture.Day), Body: "hello"})
			site.Get("/page")

			site.Get("/page", "Cache-Control: no-cache").Want(200, "hello").WantCache("hit")
			origin.WantRequests(1)
		})
	}
}
