package sharing

import (
	"fmt"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

// These tests are about one client's answer, which must not be taken for everyone's.

func TestWhichUnmarkedStatusesGoToLookAlikes(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	for status, shared := range map[int]bool{
		200: true, 301: true, 404: true, 410: true, 500: true, 503: true,
		201: false, 202: false, 302: false, 303: false, 307: false, 400: false, 401: false, 403: false, 429: false,
	} {
		path := fmt.Sprint("/", status)
		origin := site.Origin.Script(path, fixture.NumberedBodies(rig.Reply{Status: status})).Hold()

		leader := site.Go(path)
		follower := site.Follow(1, path)
		origin.Release()

		leader.Want(status, "reply 1")
		if shared {
			follower.Want(status, "reply 1")
		} else {
			follower.Want(status, "reply 2")
		}
		site.Settle()
	}
}

func TestLookAlikesGetTheirOwnLoginRedirect(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	login := func(state string) rig.Reply {
		return rig.Reply{Status: 302, Header: rig.Lines{"Location: /login?state=" + state}}
	}
	origin := site.Origin.Hold("/page", login("a"), login("b"))

	leader := site.Go("/page")
	follower := site.Follow(1, "/page")
	origin.Release()

	leader.WantStatus(302).WantHeader("Location", "/login?state=a")
	follower.Want(302, "").WantHeader("Location", "/login?state=b")
	origin.WantRequests(2)
}

func TestOneClients429IsNotItsLookAlikes(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	origin := site.Origin.Hold("/page", rig.Reply{Status: 429, Header: rig.Lines{"Retry-After: 60"}}, rig.Reply{Body: "hello"})

	leader := site.Go("/page")
	follower := site.Follow(1, "/page")
	origin.Release()

	leader.WantStatus(429)
	follower.Want(200, "hello")
	origin.WantRequests(2)
}

func TestUnmarkedPassSharesOnlyWhatHasALifetime(t *testing.T) {
	site := rig.Start(t, fixture.CacheWith("unmarked pass"))
	unmarked := site.Origin.Script("/unmarked", fixture.NumberedBodies(rig.Reply{})).Hold()
	marked := site.Origin.Hold("/marked", fixture.Hello)

	own := site.Follow(5, "/unmarked")
	shared := site.Follow(5, "/marked")
	unmarked.Release()
	marked.Release()

	wantDistinctBodies(t, own)
	shared.Want(200, "hello")
	unmarked.WantRequests(5)
	marked.WantRequests(1)
}

var answersForOneClient = map[string]rig.Reply{
	"private":  {Status: 200, CacheControl: "private", Body: "mine"},
	"no-store": {Status: 200, CacheControl: "no-store", Body: "mine"},
	"401":      {Status: 401},
	"403":      {Status: 403},
}

func TestMembersAnswerLeavesTheGuestsCopy(t *testing.T) {
	rig.Slow(t)
	for name, answer := range answersForOneClient {
		for _, member := range []string{"Cookie: user=ann", "Authorization: Bearer ann"} {
			t.Run(name+"/"+member, func(t *testing.T) {
				site := rig.Start(t, `collapsed_forwarding`)
				origin := site.Origin.Serve("/page", fixture.Old, answer, rig.Reply{Status: 503})
				site.Get("/page")

				site.Get("/page", member).Want(answer.Status, answer.Body)
				site.Get("/page").Want(200, "old")
				origin.WantRequests(3)
			})
		}
	}
}

func TestGuestsAnswerEndsTheGuestsCopy(t *testing.T) {
	for name, answer := range answersForOneClient {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, `collapsed_forwarding`)
			site.Origin.Serve("/page", fixture.Old, answer, rig.Reply{Status: 503})
			site.Get("/page")

			site.Get("/page").Want(answer.Status, answer.Body)
			site.Get("/page").WantStatus(503)
		})
	}
}

func TestMembersAnswerStopsNobodyElsesCollapsing(t *testing.T) {
	for name, answer := range answersForOneClient {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, `collapsed_forwarding`)
			origin := site.Origin.Serve("/page", answer, fixture.Hello)
			site.Get("/page", "Authorization: Bearer ann").Want(answer.Status, answer.Body)

			origin.Hold()
			guests := site.Follow(10, "/page")
			origin.Release()

			guests.Want(200, "hello")
			origin.WantRequests(2)
		})
	}
}

func TestSlowFetchDoesNotReplaceALaterOne(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding off`)
	slow := site.Origin.Hold("/page", rig.Reply{CacheControl: "max-age=60", Body: "v1"})
	first := site.Go("/page")
	slow.AwaitRequests(1)

	site.Origin.Serve("/page", rig.Reply{CacheControl: "max-age=60", Body: "v2"})
	site.Go("/page").Want(200, "v2")
	rig.Await(t, "v2 to be stored", func() bool { return site.Stats().Entries == 1 })
	slow.Release()

	first.WantStatus(200)
	site.Get("/page").Want(200, "v2").WantCache("hit")
}

func TestSafeMethodsInvalidateNothing(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	site.Origin.Serve("/page", fixture.Hello, rig.Reply{Body: "listing"})
	site.Get("/page")

	for _, method := range []string{"QUERY", "PROPFIND", "REPORT", "SEARCH"} {
		site.Get(method+" /page").Want(200, "listing")
		site.Get("/page").Want(200, "hello").WantCache("hit")
	}
}
