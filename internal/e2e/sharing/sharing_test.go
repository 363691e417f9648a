package sharing

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

func wantDistinctBodies(t *testing.T, herd rig.Herd) {
	t.Helper()
	seen := map[string]bool{}
	for _, call := range herd {
		body := call.WantStatus(200).Wait().Body
		if seen[body] {
			t.Fatalf("two clients got %q", body)
		}
		seen[body] = true
	}
}

func TestRepliesForTheLeaderOnly(t *testing.T) {
	rig.Slow(t)
	for name, c := range map[string]struct {
		reply  rig.Reply
		header rig.Lines
	}{
		"private":                   {reply: rig.Reply{CacheControl: "private, max-age=60"}},
		"no-store":                  {reply: rig.Reply{CacheControl: "no-store, max-age=60"}},
		"no-cache":                  {reply: rig.Reply{CacheControl: "no-cache, max-age=60"}},
		"vary star":                 {reply: rig.Reply{CacheControl: "max-age=60", Header: rig.Lines{"Vary: *"}}},
		"event stream":              {reply: rig.Reply{CacheControl: "max-age=60", Header: rig.Lines{"Content-Type: text/event-stream"}}},
		"cookie without a lifetime": {reply: rig.Reply{Header: rig.Lines{"Set-Cookie: session=1"}}},
		"max-age=0":                 {reply: rig.Reply{CacheControl: "max-age=0"}},
		"authorized":                {reply: fixture.Hello, header: rig.Lines{"Authorization: Bearer a"}},
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, `collapsed_forwarding`)
			origin := site.Origin.Script("/page", fixture.NumberedBodies(c.reply)).Hold()

			leader := site.Go("/page", c.header...)
			followers := site.Follow(5, "/page", c.header...)
			origin.Step(1)
			origin.Step(6) // all five are at the origin together

			leader.Want(200, "reply 1")
			wantDistinctBodies(t, append(followers, leader))
			origin.WantRequests(6)
		})
	}
}

func TestRepliesForEveryFollower(t *testing.T) {
	rig.Slow(t)
	for name, c := range map[string]struct {
		status       int
		cacheControl string
	}{
		"max-age":            {200, "max-age=60"},
		"s-maxage":           {200, "s-maxage=60"},
		"a window for stale": {200, "public, max-age=0, stale-if-error=60"},
		"404 with max-age":   {404, "max-age=60"},
		"502":                {502, ""},
		"503":                {503, ""},
		"504":                {504, ""},
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, `collapsed_forwarding`)
			origin := site.Origin.Hold("/page", rig.Reply{Status: c.status, CacheControl: c.cacheControl, Body: "shared"})

			herd := site.FollowEach(10, fixture.User)
			origin.Release()

			herd.Want(c.status, "shared")
			origin.WantRequests(1)
		})
	}
}

func TestUsersGetTheirOwnPrivatePages(t *testing.T) {
	for _, directive := range []string{"no-store", "private"} {
		t.Run(directive, func(t *testing.T) {
			site := rig.Start(t, `collapsed_forwarding`)
			origin := site.Origin.Script("/page", fixture.Echo("Cookie", rig.Reply{CacheControl: directive})).Hold()
			wantOwn := func(herd rig.Herd) {
				for i, call := range herd {
					call.Want(200, fixture.Cookie(i)).WantCache("!stored", "!hit")
				}
			}

			// The first wave takes two turns at the origin: the leader, then the rest.
			first := site.FollowEach(10, fixture.User)
			origin.Step(1)
			origin.Step(10)
			wantOwn(first)

			// The key is remembered, so the next takes one.
			second := site.HerdEach(10, fixture.User)
			origin.Step(20)
			wantOwn(second)
			origin.WantRequests(20)
			site.WantEntries(0)
		})
	}
}

func TestStorableReplyClearsTheMemoryOfAPrivateKey(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	origin := site.Origin.Serve("/page", rig.Reply{CacheControl: "private", Body: "mine"}, fixture.Old, fixture.Renewed)
	site.Get("/page").Want(200, "mine").WantCache("fwd=uri-miss", "detail=private")
	site.Get("/page").Want(200, "old")

	origin.Hold()
	herd := site.Follow(10, "/page")
	origin.Release()

	herd.Want(200, "new")
	origin.WantRequests(3)
}

func TestSetCookieGoesToTheLeaderOnly(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	origin := site.Origin.Hold("/page", rig.Reply{CacheControl: "public, max-age=60", Header: rig.Lines{"Set-Cookie: session=a"}, Body: "hello"})

	leader := site.Go("/page")
	followers := site.Follow(5, "/page")
	origin.Release()

	leader.Want(200, "hello").WantHeader("Set-Cookie", "session=a")
	followers.Want(200, "hello").WantHeader("Set-Cookie", "")
	site.Get("/page").Want(200, "hello").WantCache("hit").WantHeader("Set-Cookie", "")
	origin.WantRequests(1)
}

func TestSetCookieOnA304GoesToTheLeaderOnly(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	withCookie := fixture.Unchanged
	withCookie.Header = rig.Lines{"Age: 0", "Set-Cookie: session=a"}
	origin := site.Origin.Serve("/page", fixture.Old, withCookie)
	site.Get("/page")

	origin.Hold()
	leader := site.Go("/page")
	followers := site.Follow(5, "/page")
	origin.Release()

	leader.Want(200, "old").WantHeader("Set-Cookie", "session=a")
	followers.Want(200, "old").WantHeader("Set-Cookie", "").WantCache("fwd=stale", "fwd-status=304", "collapsed")
	site.Get("/page").WantCache("hit").WantHeader("Set-Cookie", "")
	origin.WantRequests(2)
}

func TestSetCookiePassStoresNothing(t *testing.T) {
	site := rig.Start(t, fixture.CacheWith("set_cookie pass"))
	origin := site.Origin.Script("/page", func(_ *http.Request, n int) rig.Reply {
		return rig.Reply{CacheControl: "max-age=60", Header: rig.Lines{"Set-Cookie: " + fixture.Cookie(n)}}
	})

	site.Get("/page").WantHeader("Set-Cookie", fixture.Cookie(1))
	site.Get("/page").WantHeader("Set-Cookie", fixture.Cookie(2))
	origin.WantRequests(2)
	site.WantEntries(0)
}

func TestPrivate304IsForTheLeaderOnly(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	origin := site.Origin.Serve("/page", fixture.Old,
		rig.Reply{Status: 304, CacheControl: "private", ETag: `"old"`},
		rig.Reply{CacheControl: "private", Body: "own"})
	site.Get("/page")

	origin.Hold()
	leader := site.Go("/page")
	followers := site.Follow(3, "/page")
	origin.Release()

	leader.Want(200, "old")
	followers.Want(200, "own")
	origin.WantRequests(5)
}

func TestAuthorizedReplyNeedsLeaveToBeShared(t *testing.T) {
	for cacheControl, shared := range map[string]bool{
		"max-age=60":                  false,
		"public, max-age=60":          true,
		"s-maxage=60":                 true,
		"must-revalidate, max-age=60": true,
	} {
		t.Run(cacheControl, func(t *testing.T) {
			site := rig.Start(t, `collapsed_forwarding`)
			origin := site.Origin.Script("/page", fixture.NumberedBodies(rig.Reply{CacheControl: cacheControl}))
			fetches := 2
			if shared {
				fetches = 1
			}

			site.Get("/page", "Authorization: Bearer a").Want(200, "reply 1")
			site.Get("/page").Want(200, fmt.Sprint("reply ", fetches))
			origin.WantRequests(fetches)
		})
	}
}

func TestReplyWithoutALifetimeGoesToLookAlikes(t *testing.T) {
	for _, status := range []int{200, 404, 500} {
		t.Run(fmt.Sprint(status), func(t *testing.T) {
			site := rig.Start(t, `collapsed_forwarding`)
			origin := site.Origin.Hold("/page", rig.Reply{Status: status, Body: "shared"})

			herd := site.FollowEach(10, func(i int) rig.Request {
				return rig.Ask("/page", "Cookie: same=1",
					fmt.Sprint("User-Agent: browser/", i),
					fmt.Sprint("Referer: http://example.test/", i),
					fmt.Sprint("X-Forwarded-For: 192.0.2.", i),
					fmt.Sprintf("Traceparent: 00-%032x-%016x-01", i+1, i+1))
			})
			origin.Release()

			herd.Want(status, "shared")
			origin.WantRequests(1)
			site.WantEntries(0)
		})
	}
}

func TestUnlikeRequestsRegroupSideBySide(t *testing.T) {
	for _, name := range []string{"Cookie", "X-Api-Key", "Accept", "Accept-Language"} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, `collapsed_forwarding`)
			origin := site.Origin.Script("/page", fixture.Echo(name, rig.Reply{})).Hold()
			values := []string{"de", "en", "fr"}
			request := func(i int) rig.Request { return rig.Ask("/page", name+": "+values[i%3]) }
			wantOwn := func(herd rig.Herd) {
				for i, call := range herd {
					call.Want(200, values[i%3])
				}
			}

			first := site.FollowEach(12, request)
			origin.Step(1)
			awaitGroups(t, site, 2, 4)
			origin.Step(3)
			wantOwn(first)
			site.Settle()

			// The split is remembered, so later requests go straight to their own flight.
			second := site.FollowEach(12, request)
			origin.Step(6)
			wantOwn(second)
			origin.WantRequests(6)
		})
	}
}

// awaitGroups waits until the fetches in progress are that many, of that size each.
func awaitGroups(t *testing.T, site *rig.Site, groups, size int) {
	t.Helper()
	rig.Await(t, fmt.Sprintf("%d fetches of %d clients", groups, size), func() bool {
		fetches := site.Stats().Fetches
		for _, fetch := range fetches {
			if fetch.Clients != size {
				return false
			}
		}
		return len(fetches) == groups
	})
}

func TestClientCertificatesDoNotLookAlike(t *testing.T) {
	site := rig.Run(t, rig.Config{TLS: true, Site: `
		collapsed_forwarding
		reverse_proxy $ORIGIN {
			header_up X-Subject {tls_client_subject}
		}`})
	origin := site.Origin.Script("/page", fixture.Echo("X-Subject", rig.Reply{})).Hold()
	clients := []*http.Client{site.Certified("ann"), site.Certified("bob")}

	herd := site.FollowEach(2, func(i int) rig.Request { return rig.Request{Target: "/page", Via: clients[i]} })
	origin.Release()

	herd[0].Want(200, "CN=ann")
	herd[1].Want(200, "CN=bob")
	origin.WantRequests(2)
}

func TestAuthenticatedUsersDoNotLookAlike(t *testing.T) {
	site := rig.Run(t, rig.Config{Site: fixture.BasicAuth + `
		route {
			request_header -Authorization
			collapsed_forwarding
			reverse_proxy $ORIGIN {
				header_up X-User {http.auth.user.id}
			}
		}`})
	origin := site.Origin.Script("/page", fixture.Echo("X-User", rig.Reply{})).Hold()
	users := []string{"ann", "bob"}

	herd := site.FollowEach(2, func(i int) rig.Request { return rig.Ask("/page", fixture.Credentials(users[i])) })
	origin.Release()

	herd[0].Want(200, "ann")
	herd[1].Want(200, "bob")
	origin.WantRequests(2)
}

func TestReplyWithoutALifetimeIsNotGivenToLatecomers(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	origin := site.Origin.Script("/page", fixture.NumberedBodies(rig.Reply{Chunked: true})).HoldBody()

	leader := site.Go("/page")
	leader.AwaitBytes(1)
	late := site.Go("/page")
	origin.AwaitRequests(2)
	origin.Release()

	leader.Want(200, "reply 1")
	late.Want(200, "reply 2")
	origin.WantRequests(2)
}

func TestVariantsAreFetchedSideBySide(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	origin := site.Origin.Script("/page", fixture.Echo("X-Colour", fixture.Varying("X-Colour"))).Hold()
	colours := []string{"red", "green", "blue", "grey"}

	herd := site.FollowEach(200, func(i int) rig.Request { return rig.Ask("/page", "X-Colour: "+colours[i%4]) })
	origin.Step(1)
	origin.Step(4)

	for i, call := range herd {
		call.Want(200, colours[i%4])
	}
	for _, colour := range colours {
		site.Get("/page", "X-Colour: "+colour).Want(200, colour).WantCache("hit")
	}
	origin.WantRequests(4)
}

// Each response varies on a header that the one before did not, so regrouping never helps.
func TestNobodyWaitsThroughThreeUselessReplies(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	origin := site.Origin.Script("/page", func(r *http.Request, n int) rig.Reply {
		return fixture.Echo("X-Own", fixture.Varying([]string{"X-First", "X-Second", "X-Own"}[min(n, 3)-1]))(r, n)
	}).Hold()

	leader := site.Go("/page", "X-First: leader", "X-Own: leader")
	followers := site.FollowEach(6, func(i int) rig.Request {
		return rig.Ask("/page", fmt.Sprint("X-Second: ", i), fmt.Sprint("X-Own: ", i))
	})
	origin.Step(1)
	origin.Step(2)
	origin.AwaitRequests(7)
	origin.Release()

	leader.Want(200, "leader")
	for i, call := range followers {
		call.Want(200, fmt.Sprint(i))
	}
	origin.WantRequests(7)
}

// reverse_proxy drops a header that Connection names, so the origin answers as if it were absent.
func TestConnectionHeaderCannotMisfileAVariant(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	origin := site.Origin.Script("/page", fixture.Echo("X-Colour", fixture.Varying("X-Colour")))

	site.Get("/page", "X-Colour: red", "Connection: X-Colour").WantStatus(200)
	site.Get("/page", "X-Colour: red").Want(200, "red")
	site.Get("/page").Want(200, "")
	origin.WantRequests(2)
}
