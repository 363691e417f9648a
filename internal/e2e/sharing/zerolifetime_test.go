package sharing

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

// asksEachTime are the ways of saying "public", and yet "ask me".
var asksEachTime = map[string]rig.Reply{
	"max-age=0":          {CacheControl: "public, max-age=0"},
	"s-maxage=0":         {CacheControl: "public, max-age=600, s-maxage=0"},
	"a past Expires":     {CacheControl: "public", Header: rig.Lines{"Expires: Mon, 01 Jan 2024 00:00:00 GMT"}},
	"for CDNs":           {Header: rig.Lines{"CDN-Cache-Control: public, max-age=0"}},
	"no-cache":           {CacheControl: "public, no-cache", Header: rig.Lines{fixture.LongUnchanged}},
	"a cancelled window": {CacheControl: "public, max-age=0, must-revalidate, stale-if-error=60"},
	"an empty window":    {CacheControl: "public, max-age=0, stale-while-revalidate=0"},
	"another's channel":  {CacheControl: fixture.OnChannel("/feed")},
}

func TestZeroLifetimeKeepsAMembersAnswerToThatMember(t *testing.T) {
	for name, reply := range asksEachTime {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, fixture.CacheWith("stale_while_revalidate 1m"))
			origin := site.Origin.Script("/page", fixture.ForCookie(reply)).Hold()
			ann, bob, guest := site.Go("/page", "Cookie: id=ann"), site.Go("/page", "Cookie: id=bob"), site.Go("/page")
			origin.Release()

			ann.Want(200, "for id=ann").WantCache("!stored")
			bob.Want(200, "for id=bob")
			guest.Want(200, "for ")

			site.Purge(`{"all": true}`)
			site.Get("/page", "Cookie: id=ann").Want(200, "for id=ann")
			site.WantEntries(0)
			site.Origin.Serve("/page", rig.Reply{Status: 503, Body: "down"})
			site.Get("/page").Want(503, "down")
		})
	}
}

func TestGuestsCopyWithAZeroLifetimeIsForGuests(t *testing.T) {
	site := rig.Start(t, "collapsed_forwarding")
	origin := site.Origin.Script("/page", fixture.ForCookie(rig.Reply{CacheControl: "public, max-age=0", ETag: `W/"1"`})).Hold()
	guests := site.Follow(20, "/page")
	ann := site.Go("/page", "Cookie: id=ann")
	origin.Release()

	guests.Want(200, "for ")
	ann.Want(200, "for id=ann")
	site.Get("/page", "Cookie: id=bob").Want(200, "for id=bob")
	origin.WantRequests(3)
	origin.WantHeader(3, "If-None-Match", "")

	site.Origin.Serve("/page", rig.Reply{Status: 503, Body: "down"})
	site.Get("/page").Want(200, "for ").WantCache("detail=stale-if-error")
	site.Get("/page", "Cookie: id=ann").Want(503, "down")
}

// A 304 that skips the view would confirm the guests' copy to a member.
func TestMemberRevalidatesNoCopyOfTheGuests(t *testing.T) {
	for _, control := range []string{"no-cache", "public, no-cache", "max-age=0"} {
		t.Run(control, func(t *testing.T) {
			site := rig.Start(t, "collapsed_forwarding")
			origin := site.Origin.Script("/page", fixture.ForCookie(rig.Reply{CacheControl: control, ETag: `"1"`}))
			site.Get("/page").WantCache("stored")

			site.Get("/page", "Cookie: id=ann").Want(200, "for id=ann")
			site.Get("/page").Want(200, "for ")

			origin.WantHeader(2, "If-None-Match", "")
			origin.WantHeader(3, "If-None-Match", `"1"`)
		})
	}
}

func TestResponseItselfCanGrantMoreThanAZeroLifetime(t *testing.T) {
	for name, c := range map[string]struct {
		directives, control string
		shared              bool
	}{
		"stale-while-revalidate": {"", "public, max-age=0, stale-while-revalidate=60", true},
		"stale-if-error":         {"", "public, max-age=0, stale-if-error=60", true},
		"a followed channel":     {"cache_channel", fixture.OnChannel("/feed"), true},
		"a tie":                  {"cache_channel http://$ORIGIN/feed", "public, max-age=0", false},
		"force_ttl":              {"force_ttl 1m", "public, max-age=0", false},
		"max_stale":              {"max_stale 1h", "public, max-age=0", false},
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, fixture.CacheWith(c.directives))
			site.Origin.Feed("/feed")
			origin := site.Origin.Script("/page", fixture.ForCookie(rig.Reply{CacheControl: c.control})).Hold()
			ann, bob := site.Go("/page", "Cookie: id=ann"), site.Go("/page", "Cookie: id=bob")
			origin.Release()

			ann.Want(200, "for id=ann")
			bob.Want(200, map[bool]string{true: "for id=ann", false: "for id=bob"}[c.shared])
		})
	}
}

func TestStoredRefusalAnswersNoPersonalRequest(t *testing.T) {
	for _, code := range []int{401, 403, 407} {
		t.Run(fmt.Sprint(code), func(t *testing.T) {
			site := rig.Start(t, "collapsed_forwarding")
			origin := site.Origin.Script("/page", func(r *http.Request, _ int) rig.Reply {
				if password := r.Header.Get("Authorization"); password != "right" {
					return rig.Reply{Status: code, CacheControl: "public, max-age=600", Body: "not with " + password}
				}
				return rig.Reply{CacheControl: "private", Body: "welcome"}
			}).Hold()
			guest, follower := site.Go("/page"), site.Go("/page", "Authorization: right")
			origin.Release()
			guest.Want(code, "not with ")
			follower.Want(200, "welcome")

			site.Get("/page", "Authorization: wrong").Want(code, "not with wrong").WantCache("!stored")
			site.Get("/page", "Authorization: right").Want(200, "welcome")
			site.Get("/page").Want(code, "not with ").WantCache("hit")
		})
	}
}

func TestThousandMembersMakeOneFetchForAPageWithALifetime(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, "collapsed_forwarding")
	origin := site.Origin.Hold("/page", fixture.Hello)
	herd := site.FollowEach(1000, fixture.User)
	origin.Release()

	herd.Want(200, "hello")
	origin.WantRequests(1)
}

func TestMembersValidatorReachesTheOriginBesideAGuestsCopy(t *testing.T) {
	site, f := rig.Start(t, "collapsed_forwarding"), fixture.NewFilm(fixture.Unit, "Cache-Control: public, max-age=0", `ETag: "v1"`)
	site.Origin.Serve("/film", f.Reply())
	site.Get("/film").WantCache("stored")

	site.Get("/film", "Cookie: _ga=1", `If-None-Match: "v1"`).WantStatus(304)
	f.WantRange(site, 0, 100, "Cookie: _ga=1")

	f.WantSent(t, fixture.Unit+100)
}
