package applications

import (
	"cmp"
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

// startNext runs the recipe, with a user's own lines in its block.
func startNext(t *testing.T, lines string) *rig.Site {
	t.Helper()
	return rig.Run(t, adding(recipe(t, recipes, "Next.js", "localhost:3000", "$ORIGIN"), "", lines))
}

func TestNextJSPageAndPayloadStayApart(t *testing.T) {
	for name, vary := range map[string]string{"as sent": nextVary, "with Vary replaced": "Vary: Accept-Encoding"} {
		t.Run(name, func(t *testing.T) {
			site := startNext(t, "")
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
	site := startNext(t, "")
	site.Origin.Script("/members", func(r *http.Request, _ int) rig.Reply {
		if r.Header.Get("Cookie")+r.Header.Get("Authorization") == "" {
			return rig.Reply{Status: 307, Header: rig.Lines{"Location: /"}}
		}
		return nextPage(nextStatic, "members")
	})
	site.Origin.Serve("/", nextPage(nextStatic, "published"), nextPage(nextDynamic, "draft"))

	for _, login := range []string{"Cookie: session=1", "Cookie: connect.sid=1", "Cookie: PHPSESSID=1", "Authorization: Bearer 1"} {
		site.Get("/members", login).Want(200, "members")
		site.Get("/members").WantStatus(307)
	}
	site.Get("/").Want(200, "published")
	site.Get("/", "Cookie: __prerender_bypass=1").Want(200, "draft")
	site.Get("/").Want(200, "published")
	// Caddy's path matcher takes this for a static file, and Next.js for a page under /members.
	site.Get("/members/a/..%2f..%2f_next/static/a.js", "Cookie: session=1").WantCache("detail=bypass")
}

func TestNextJSDeployIsSeen(t *testing.T) {
	site := startNext(t, "")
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

func TestNextJSRedirectsTheHomePageByLanguage(t *testing.T) {
	site := startNext(t, "")
	home := site.Origin.Script("/", func(r *http.Request, _ int) rig.Reply {
		language := cmp.Or(cookieOf(r, "NEXT_LOCALE"), r.Header.Get("Accept-Language"))
		if language != "en" {
			return rig.Reply{Status: 307, Header: rig.Lines{"Location: /" + language}}
		}
		return nextPage(nextStatic, "English")
	})
	about := site.Origin.Serve("/about", nextPage(nextStatic, "about"))

	for range 2 {
		site.Get("/", "Accept-Language: en").Want(200, "English")
		site.Get("/", "Accept-Language: fr").WantHeader("Location", "/fr")
		site.Get("/", "Accept-Language: fr", "Cookie: NEXT_LOCALE=en").Want(200, "English")
		site.Get("/", "Accept-Language: en", "Cookie: NEXT_LOCALE=de").WantHeader("Location", "/de")
	}
	home.WantRequests(6)
	site.Get("/about", "Accept-Language: en")
	site.Get("/about", "Accept-Language: fr")
	about.WantRequests(1)
}

func TestNextJSRedirectsByACookieInTheKey(t *testing.T) {
	site := rig.Run(t, recipe(t, recipes, "Next.js", "localhost:3000", "$ORIGIN", "include ", "include {cookie.plan} "))
	site.Origin.Script("/pricing", func(r *http.Request, _ int) rig.Reply {
		if cookieOf(r, "plan") == "pro" {
			return rig.Reply{Status: 308, Header: rig.Lines{"Location: /pro"}}
		}
		return nextPage(nextStatic, "prices")
	})

	for range 2 {
		site.Get("/pricing", "Cookie: plan=pro").WantStatus(308)
		site.Get("/pricing").Want(200, "prices")
	}
}

func TestNextJSStrippedCookieIsNoLogin(t *testing.T) {
	site := startNext(t, "strip_cookies _hj*")
	site.Origin.Script("/", func(r *http.Request, _ int) rig.Reply { return nextPage(nextStatic, r.Header.Get("Cookie")) })

	site.Get("/", "Cookie: _hjSession_1=a").Want(200, "")
	site.Get("/", "Cookie: _hjSession_1=b; _hjSessionUser_1=b").WantCache("hit")
	site.Get("/", "Cookie: _hjSession_1=c; session=c").WantCache("detail=bypass")
}

func TestNextJSStaticFilesOutlastPages(t *testing.T) {
	site := startNext(t, "max_ttl 10m")
	site.Origin.Serve("/_next/static/a.js", rig.Reply{CacheControl: "public, max-age=31536000, immutable", Age: 300 * 86400})
	site.Origin.Serve("/young", rig.Reply{CacheControl: nextStatic, Age: 300})
	site.Origin.Serve("/old", rig.Reply{CacheControl: nextStatic, Age: 900})

	for _, path := range []string{"/_next/static/a.js", "/young"} {
		site.Get(path)
		site.Get(path).WantCache("hit")
	}
	site.Get("/old")
	if got := site.Get("/old").Wait(); got.Cache("hit") {
		t.Errorf("got %v, want a page younger than max_ttl", got)
	}
}
