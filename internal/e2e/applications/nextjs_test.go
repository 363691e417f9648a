package applications

import (
	"net/http"
	"testing"

	"github.com/corral/corral/internal/e2e/rig"
)

// These headers are those of a production build of Next.js 15.5.
const (
	nextVary    = "Vary: rsc, next-router-state-tree, next-router-prefetch, next-router-segment-prefetch, Accept-Encoding"
	nextStatic  = "s-maxage=31536000"
	nextISR     = "s-maxage=10, stale-while-revalidate=31535990"
	nextDynamic = "private, no-cache, no-store, max-age=0, must-revalidate"
)

func nextPage(cacheControl, body string) rig.Reply {
	return rig.Reply{CacheControl: cacheControl, Header: rig.Lines{nextVary}, Body: body}
}

func TestNextJSPageAndPayloadStayApart(t *testing.T) {
	for name, vary := range map[string]string{"as sent": nextVary, "with Vary replaced": "Vary: Accept-Encoding"} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, preset("nextjs"))
			origin := site.Origin.Script("/", func(r *http.Request, _ int) rig.Reply {
				return rig.Reply{CacheControl: nextStatic, Header: rig.Lines{vary}, Body: "rsc=" + r.Header.Get("Rsc")}
			})

			for range 2 {
				site.Get("/", "RSC: 1").Want(200, "rsc=1")
				site.Get("/", "Cookie: _ga=1").Want(200, "rsc=")
			}
			origin.WantRequests(2)
		})
	}
}

func TestNextJSGuardedPagesAndDraftsAreNotShared(t *testing.T) {
	site := rig.Start(t, preset("nextjs"))
	site.Origin.Script("/members", func(r *http.Request, _ int) rig.Reply {
		if r.Header.Get("Cookie")+r.Header.Get("Authorization") == "" {
			return rig.Reply{Status: 307, Header: rig.Lines{"Location: /"}}
		}
		return nextPage(nextStatic, "members")
	})
	site.Origin.Serve("/", nextPage(nextStatic, "published"), nextPage(nextDynamic, "draft"))
	site.Origin.Serve("/_next/static/a.js", rig.Reply{CacheControl: "public, max-age=31536000, immutable"})

	for _, login := range []string{"Cookie: session=1", "Authorization: Bearer 1"} {
		site.Get("/members", login).Want(200, "members")
		site.Get("/members").WantStatus(307)
	}
	site.Get("/").Want(200, "published")
	site.Get("/", "Cookie: __prerender_bypass=1").Want(200, "draft")
	site.Get("/").Want(200, "published")
	site.Get("/_next/static/a.js", "Cookie: session=1").WantCache("stored")
}

func TestNextJSDeployIsSeen(t *testing.T) {
	site := rig.Start(t, preset("nextjs"))
	for path, cacheControl := range map[string]string{"/static": nextStatic, "/isr": nextISR} {
		old := nextPage(cacheControl, "old")
		old.Age = 121
		site.Origin.Serve(path, old, nextPage(cacheControl, "new"), nextPage(cacheControl, "newer"))

		site.Get(path).Want(200, "old")
		site.Get(path).Want(200, "new")
		site.Get(path).Want(200, "new")
		site.Purge(`{"prefixes": ["` + site.URL("/") + `"]}`)
		site.Get(path).Want(200, "newer")
	}
}
