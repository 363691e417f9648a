package channel

import (
	"os"
	"testing"
	"time"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

func TestChannelKeepsAPageUntilItsEvent(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, fixture.FollowOrigin2)
	feed := site.Origin2.Feed("/feed")
	origin := site.Origin.Script("/page", fixture.Editions(`max-age=1, channel-maxage, channel="`+feed.URL+`"`))
	site.Origin.Script("/capped", fixture.Editions(`max-age=1, channel-maxage=2, channel="`+feed.URL+`"`))
	site.Origin.Script("/plain", fixture.Editions(`max-age=1, channel="`+feed.URL+`"`))
	for _, path := range []string{"/page", "/capped", "/plain"} {
		site.Get(path)
	}

	for lifetime, fetched := 1, time.Now(); lifetime <= 3; lifetime++ {
		site.AwaitPoll(feed.URL, fetched.Add(time.Duration(lifetime)*time.Second))
		fixture.WantExtended(site, "/page", "v1")
	}
	origin.WantRequests(1)
	if age := site.Get("/page").Wait().Header.Get("Age"); age != "0" && age != "1" && age != "2" {
		t.Errorf("got Age %s, want the time since the last poll", age)
	}
	site.Get("/capped").Want(200, "v2")
	site.Get("/plain").Want(200, "v2")

	feed.Stale(site.URL("/page"))
	site.AwaitEvents(feed.URL, 1)
	site.Get("/page").Want(200, "v2").WantCache("fwd=stale")
	site.Get("/page").Want(200, "v2").WantCache("hit")
}

func TestEventReachesAGroupInEverySpellingOnItsOwnChannelOnly(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, fixture.FollowOwnSite)
	feed := site.Origin.Feed("/feed")
	site.Origin.Feed("/other")
	members := map[string]rig.Script{
		"/directive": fixture.Editions(fixture.OnChannel("/feed") + `, group="urn:a", group="urn:sale"`),
		"/link":      fixture.Editions(fixture.OnChannel("/feed"), `Link: <urn:sale>; rev=invalidates`),
		"/groups":    fixture.Editions(fixture.OnChannel("/feed"), `Cache-Groups: "urn:sale"`),
		"/key":       fixture.Editions(fixture.OnChannel("/feed"), `Surrogate-Key: a urn:sale`),
		"/tag":       fixture.Editions(fixture.OnChannel("/feed"), `Cache-Tag: a, urn:sale`),
		"/fresh":     fixture.Editions(`max-age=600, channel="/feed", group="urn:sale"`),
	}
	others := map[string]rig.Script{
		"/ungrouped":  fixture.Editions(fixture.OnChannel("/feed")),
		"/elsewhere":  fixture.Editions(fixture.OnChannel("/other") + `, group="urn:sale"`),
		"/no-channel": fixture.Editions(`max-age=600, group="urn:sale"`),
	}
	for _, pages := range []map[string]rig.Script{members, others} {
		for path, script := range pages {
			site.Origin.Script(path, script)
			site.Get(path)
		}
	}
	site.AwaitConnected("/feed")
	site.AwaitConnected("/other")
	for path := range members {
		site.Get(path).Want(200, "v1")
	}

	feed.Stale("urn:sale")
	site.AwaitEvents("/feed", 1)

	for path := range members {
		site.Get(path).Want(200, "v2")
	}
	for path := range others {
		site.Get(path).Want(200, "v1")
	}
}

func TestExtensionEndsWithinThePrecisionOfAFault(t *testing.T) {
	rig.Slow(t)
	html, err := os.ReadFile("../../../testdata/feeds/not-a-feed.html")
	if err != nil {
		t.Fatal(err)
	}
	faults := map[string]rig.Reply{
		"/503": {Status: 503}, "/404": {Status: 404}, "/drop": fixture.Dropped, "/hang": fixture.Hanging, "/html": {Body: string(html)}, "/empty": {},
		"/stall":   {Body: rig.Atom("").Body, Fault: rig.Stall},
		"/cut":     {Body: rig.Atom("").Body, Fault: rig.Cut},
		"/aged":    {Body: rig.Atom("").Body, Age: 60},
		"/another": rig.Atom(`<link rel="self" href="/somebody-else"/>`),
	}
	site := rig.Start(t, fixture.FollowOwnSite)
	site.Origin.Feed("/clock")
	fixture.ExtendedPage(site, "/page/clock", "/clock")
	feeds := map[string]*rig.Feed{}
	for name := range faults {
		feeds[name] = site.Origin.Feed(name)
		fixture.ExtendedPage(site, "/page"+name, name)
	}

	for name, fault := range faults {
		feeds[name].Fail(fault)
	}
	// A sound channel tells the time.
	site.AwaitPoll("/clock", time.Now().Add(rig.FeedPrecision))

	for name := range faults {
		site.Get("/page"+name).Want(200, "v2").WantCache("fwd=stale")
		feeds[name].Mend()
	}
	site.Log.Await("an HTML page came back")
	site.Log.Await("channel dropped")
	fixture.WantExtended(site, "/page/clock", "v1")
	for name := range faults {
		site.AwaitConnected(name)
		fixture.WantExtended(site, "/page"+name, "v2")
	}
}

func TestEventArchivedDuringAnOutageIsHonoured(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, fixture.FollowOrigin2)
	feed := site.Origin2.Feed("/feed")
	feed.StaleSince(time.Hour, "urn:earlier")
	fixture.ExtendedPage(site, "/changed", feed.URL)
	fixture.ExtendedPage(site, "/same", feed.URL)

	feed.Fail(rig.Reply{Status: 503})
	site.AwaitDropped(feed.URL, "503")
	feed.Stale(site.URL("/changed"))
	feed.Archive()
	feed.Stale("urn:later")
	feed.Archive()
	feed.Mend()
	site.AwaitConnected(feed.URL)

	site.Get("/changed").Want(200, "v2")
	fixture.WantExtended(site, "/same", "v1")
}

func TestPublishersClockLosesNoEvent(t *testing.T) {
	rig.Slow(t)
	for _, skew := range []time.Duration{-10 * time.Minute, 10 * time.Minute} {
		t.Run(skew.String(), func(t *testing.T) {
			site := rig.Start(t, fixture.FollowOrigin2)
			feed := site.Origin2.Feed("/feed")
			feed.Skew(skew)
			feed.Fail(rig.Reply{Status: 503})
			feed.StaleSince(time.Minute, site.URL("/before"))
			for _, path := range []string{"/before", "/history", "/live"} {
				site.Origin.Script(path, fixture.Editions(fixture.OnChannel(feed.URL)))
				site.Get(path)
			}

			feed.Stale(site.URL("/history"))
			feed.Mend()
			site.AwaitEvents(feed.URL, 2)
			site.Get("/history").Want(200, "v2")
			fixture.WantExtended(site, "/before", "v1")
			fixture.WantExtended(site, "/live", "v1")

			feed.Stale(site.URL("/live"))
			site.AwaitEvents(feed.URL, 3)
			site.Get("/live").Want(200, "v2")
			fixture.WantExtended(site, "/live", "v2")
			fixture.WantExtended(site, "/history", "v2")
		})
	}
}

func TestFeedURLTiesRepliesAndGetsItsHeader(t *testing.T) {
	t.Setenv("FEED_KEY", "secret")
	site := rig.Start(t, "")
	feed := site.Origin2.Feed("/feed")
	site.Reload(rig.Proxy("collapsed_forwarding\ncache_channel /live off\ncache_channel http://$ORIGIN2/feed {\nmaxage\nheader X-Key {env.FEED_KEY}\n}"))
	site.AwaitConnected(feed.URL)
	feed.Route.WantHeader(1, "X-Key", "secret")
	site.Origin.Script("/page", fixture.Editions("public, max-age=0"))
	site.Origin.Script("/live", fixture.Editions(fixture.OnChannel(feed.URL)))
	site.Origin.Script("/two", fixture.Editions(fixture.OnChannel(feed.URL)+`, channel="/other"`))

	for path, second := range map[string]string{"/page": "v1", "/live": "v2", "/two": "v2"} {
		site.Get(path)
		site.Get(path).Want(200, second)
	}
}

func TestSubscriptionGoesOnThroughTheNewHandlers(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, fixture.FollowOwnSite)
	site.Origin.Feed("/feed")
	moved := site.Origin2.Feed("/feed")
	fixture.ExtendedPage(site, "/changed", "/feed")
	fixture.ExtendedPage(site, "/same", "/feed")

	site.Reload(rig.Proxy(fixture.FollowOwnSite + "reverse_proxy /feed $ORIGIN2"))
	fixture.WantExtended(site, "/changed", "v1")
	moved.Stale("/changed")
	site.AwaitEvents("/feed", 1)

	site.Get("/changed").Want(200, "v2")
	fixture.WantExtended(site, "/same", "v1")
	if n := len(site.Log.Find("channel connected")); n != 1 {
		t.Errorf("the channel connected %d times, want once", n)
	}

	site.Reload(rig.Proxy(`collapsed_forwarding`))
	site.Get("/same").Want(200, "v2")
	if got := site.Channels(); len(got) != 0 {
		t.Errorf("still following %+v", got)
	}
}

func TestUnusedChannelIsDropped(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, fixture.FollowOwnSite)
	site.Origin.Feed("/feed")
	fixture.ExtendedPage(site, "/page", "/feed")

	site.WantPurged(1, `{"all": true}`)

	rig.Await(t, "the channel to go", func() bool { return len(site.Channels()) == 0 })
}
