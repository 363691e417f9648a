package channel

import (
	"fmt"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/corral/corral/internal/cli/probe"
	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

const followFeed = "cache_channel http://$ORIGIN2/feed\n"

// startFollowing returns a site that is connected to somebody else's feed.
func startFollowing(t *testing.T, config func(directives string) rig.Config, cache string) (*rig.Site, *rig.Feed) {
	site := rig.Run(t, config(cache+"\n"))
	feed := site.Origin2.Feed("/feed")
	feed.StaleSince(time.Hour, "urn:earlier")
	site.Reload(config(cache + "\n" + followFeed))
	site.AwaitConnected(feed.URL)
	return site, feed
}

func onDisk(directives string) rig.Config { return fixture.DiskConfig(directives, "16MiB") }

func TestEndedCopyWaitsItsTurnAtABusyOrigin(t *testing.T) {
	rig.Slow(t)
	site, feed := startFollowing(t, rig.Proxy, fixture.CacheWith("origin_limit 2"))
	fixture.ExtendedPage(site, "/page", feed.URL)
	busy := site.Origin.Hold("/busy", fixture.Hello)
	site.Go("/busy?1")
	site.Go("/busy?2")
	busy.AwaitRequests(2)
	feed.Stale(site.URL("/page"))
	site.AwaitEvents(feed.URL, 2)

	herd := site.Follow(20, "/page")
	busy.Release()

	herd.Want(200, "v2")
}

func TestEndedCopyStandsInForErrorsButNotForSlowness(t *testing.T) {
	rig.Slow(t)
	site, feed := startFollowing(t, rig.Proxy, fixture.CacheWith("timeout 18s"))
	fixture.ExtendedPage(site, "/ended", feed.URL)
	feed.Stale(site.URL("/ended"))
	site.AwaitEvents(feed.URL, 2)
	site.Origin.Serve("/ended", fixture.Hanging)
	fixture.StoreOld(site, fixture.FailingKeys+1)
	fixture.BeginOutage(site)

	waiting := site.Follow(1, "/ended")
	site.Origin.Serve("*", rig.Reply{Status: 503})
	site.Send(rig.Ask(fixture.Nth(fixture.FailingKeys))).Want(200, "old")

	waiting.Want(200, "v1").WantCache("fwd=stale", "detail=stale-if-error")
}

func TestGapOutlastsARestart(t *testing.T) {
	site, feed := startFollowing(t, onDisk, "collapsed_forwarding")
	feed.KeepLast(20)
	fixture.ExtendedPage(site, "/page", feed.URL)
	feed.Fail(rig.Reply{Status: 503})
	feed.Stale(site.URL("/page"))
	for i := range 50 {
		feed.Stale(fixture.Nth(i))
	}
	feed.Mend()
	site.Log.Await("may have missed events")
	site.AwaitPoll(feed.URL, time.Now())
	site.AwaitWritten()

	site.Process.Kill()
	site.Process.Start()
	site.AwaitConnected(feed.URL)

	site.Get("/page").Want(200, "v2")
}

func TestRestartSubscribesAgainAndGoesOnFromItsPlace(t *testing.T) {
	site := rig.Run(t, onDisk(fixture.FollowOwnSite))
	feed := site.Origin.Feed("/feed")
	fixture.ExtendedPage(site, "/first", "/feed")
	site.Origin.Script("/fresh", fixture.Editions(`max-age=600, channel="/feed"`))
	site.Get("/fresh")
	// Its event and its second fetch are too close for the feed's dates to order them.
	fixture.ExtendedPage(site, "/renewed", "/feed")
	feed.Stale("/renewed")
	site.AwaitEvents("/feed", 1)
	site.Get("/renewed").Want(200, "v2")
	site.AwaitPoll("/feed", time.Now())
	site.AwaitWritten()

	site.Process.Kill()
	site.Process.Start()
	site.AwaitConnected("/feed")
	feed.StaleSince(time.Hour, "/fresh")
	site.AwaitEvents("/feed", 2)

	site.Get("/fresh").Want(200, "v2")
	fixture.WantExtended(site, "/renewed", "v2")
	fixture.WantExtended(site, "/first", "v1")
}

func TestTwoSavesInOneSecondGiveTheFinalText(t *testing.T) {
	rig.Slow(t)
	site, feed := startFollowing(t, rig.Proxy, "collapsed_forwarding")
	saved := time.Now()
	save := func(text string) {
		site.Origin.Serve("/page", rig.Reply{Handler: func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Cache-Control", fixture.OnChannel(feed.URL))
			w.Header().Set("Date", saved.UTC().Format(http.TimeFormat))
			w.Header().Set("Etag", `"its time and size"`)
			http.ServeContent(w, r, "page.txt", saved, strings.NewReader(text))
		}})
	}
	save("draft")
	site.Get("/page").Want(200, "draft")

	save("final")
	feed.Stale(site.URL("/page"))
	site.AwaitEvents(feed.URL, 2)
	site.Get("/page").Want(200, "final")

	save("again")
	site.WantPurged(1, `{"all": true, "soft": true}`)
	site.Get("/page").Want(200, "again")
}

func TestEditorWhoPublishesSeesTheNewPage(t *testing.T) {
	edits := 1000
	if testing.Short() {
		edits = 25
	}
	config, name := fixture.Publishing("")
	site := rig.Run(t, config)
	var edition atomic.Int64
	site.Origin.Script("/page", func(*http.Request, int) rig.Reply {
		return rig.Reply{CacheControl: fixture.OnChannel("/changes"), Body: fmt.Sprint(edition.Load())}
	})
	site.Get("/page")
	site.AwaitConnected("/changes")

	for range edits {
		want := fmt.Sprint(edition.Add(1))
		site.Publish(name, "/", "urn:news", "/page")
		site.Send(rig.Ask("/page")).Want(200, want)
	}
}

func TestEmptyStoreReadsNoHistory(t *testing.T) {
	site := rig.Start(t, fixture.FollowOrigin2)
	feed := site.Origin2.Feed("/feed")
	for i := range 1000 {
		feed.StaleSince(time.Hour, fixture.Nth(i))
		feed.Archive()
	}

	fixture.ExtendedPage(site, "/page", feed.URL)

	if got := archivesAsked(feed); len(got) > 2 {
		t.Errorf("%d archives were read", len(got))
	}
}

func archivesAsked(feed *rig.Feed) map[string]int {
	asked := map[string]int{}
	for _, seen := range feed.Route.Requests() {
		if strings.Contains(seen.URI, "?") {
			asked[seen.URI]++
		}
	}
	return asked
}

func TestCatchingUpKeepsWhatItHasRead(t *testing.T) {
	rig.Slow(t)
	site, feed := startFollowing(t, rig.Proxy, "collapsed_forwarding")
	fixture.ExtendedPage(site, "/changed", feed.URL)
	fixture.ExtendedPage(site, "/same", feed.URL)
	feed.Fail(rig.Reply{Status: 503})
	feed.Stale(site.URL("/changed"))
	for i := range 300 {
		feed.Stale(fixture.Nth(i))
		feed.Archive()
	}
	feed.FailEvery(100)

	feed.Mend()
	site.AwaitEvents(feed.URL, 302)

	site.Get("/changed").Want(200, "v2")
	fixture.WantExtended(site, "/same", "v1")
	requests := 0
	for _, times := range archivesAsked(feed) {
		requests += times
	}
	if requests != 303 {
		t.Errorf("300 archives took %d requests, want 3 more for the failures", requests)
	}
}

func TestEmptyPagesAreNoGap(t *testing.T) {
	rig.Slow(t)
	site, feed := startFollowing(t, rig.Proxy, "collapsed_forwarding")
	fixture.ExtendedPage(site, "/page", feed.URL)
	feed.Stale("/other")
	site.AwaitEvents(feed.URL, 2)

	for range 3 {
		feed.Archive()
		site.AwaitPoll(feed.URL, time.Now())
	}

	fixture.WantExtended(site, "/page", "v1")
}

// relay forwards to a site under the Host that it was asked for.
func relay(t *testing.T, site *rig.Site) http.HandlerFunc {
	target, err := url.Parse(site.URL("/"))
	if err != nil {
		t.Fatal(err)
	}
	proxy := httputil.NewSingleHostReverseProxy(target)
	proxy.Transport, proxy.ErrorHandler = site.HTTP1().Transport, func(http.ResponseWriter, *http.Request, error) {}
	return proxy.ServeHTTP
}

func TestOneLostPollDoesNotDropTheChannel(t *testing.T) {
	rig.Slow(t)
	config, _ := fixture.Publishing("precision 6s")
	site := rig.Run(t, config)
	polls := site.Origin2.Serve("/changes", rig.Reply{Handler: relay(t, site)}, rig.Reply{Handler: relay(t, site)}, fixture.Hanging, rig.Reply{Handler: relay(t, site)})
	config.Site = strings.Replace(config.Site, "cache_channel\n", "cache_channel http://$ORIGIN2/changes\n", 1)

	site.Reload(config)
	polls.AwaitRequests(5)

	if dropped := site.Log.Find("channel dropped"); len(dropped) > 0 {
		t.Errorf("the channel dropped: %v", dropped)
	}
}

func TestPollTellsACacheHowOldAnAnswerMayBe(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, "")
	polls := site.Origin2.Script("/feed", func(r *http.Request, _ int) rig.Reply {
		reply := rig.Atom("")
		reply.Age = 60
		if oldest, err := strconv.Atoi(strings.TrimPrefix(r.Header.Get("Cache-Control"), "max-age=")); err == nil {
			reply.Age = min(reply.Age, oldest)
		}
		return reply
	})

	site.Reload(rig.Proxy("collapsed_forwarding\n" + followFeed))
	polls.AwaitRequests(3)

	site.AwaitConnected("/feed")
	if failed := site.Log.Find("poll failed"); len(failed) > 0 {
		t.Errorf("a poll failed: %v", failed)
	}
}

func TestNobodyWaitsWhereAnExtensionRunsOut(t *testing.T) {
	rig.Slow(t)
	for name, c := range map[string]struct {
		directive, detail string
		age               int
	}{
		"refresh window":         {"refresh_stale_window 300s", "detail=channel", 400},
		"stale while revalidate": {"stale_while_revalidate 300s", "detail=stale-while-revalidate", 700},
	} {
		t.Run(name, func(t *testing.T) {
			site, feed := startFollowing(t, rig.Proxy, fixture.CacheWith(c.directive))
			aged := rig.Reply{CacheControl: `max-age=1, channel-maxage=600, channel="` + feed.URL + `"`, Age: c.age, Body: "old"}
			origin := site.Origin.Serve("/page", aged, fixture.Renewed)
			site.Origin.Serve("/ended", aged, fixture.Renewed)
			site.Get("/page")
			site.Get("/ended")
			feed.Stale(site.URL("/ended"))
			site.AwaitEvents(feed.URL, 2)

			site.Get("/page").Want(200, "old").WantCache("hit", c.detail)
			origin.WantRequests(2)
			site.Get("/page").Want(200, "new").WantCache("hit")
			site.Get("/ended").Want(200, "new")
		})
	}
}

func TestEventNamesWhatClientsSeeBehindAProxy(t *testing.T) {
	rig.Slow(t)
	config := rig.Proxy(fixture.FollowOwnSite)
	config.Global = "servers {\ntrusted_proxies static 127.0.0.1/32\n}"
	site := rig.Run(t, config)
	publish := func(entries string) {
		site.Origin.Serve("/feed", rig.Atom(`<link rel="self" href="https://shop.example/feed"/>`+entries))
	}
	publish("")
	public := []string{"X-Forwarded-Host: shop.example", "X-Forwarded-Proto: https"}
	pages := map[string]string{"/by-url": "", "/by-group": `, group="/sale"`, "/by-path": `, group="https://shop.example/news"`}
	for path, group := range pages {
		site.Origin.Script(path, fixture.Editions(fixture.OnChannel("/feed")+group))
		site.Get(path, public...)
	}
	site.AwaitConnected("/feed")

	var entries string
	for _, uri := range []string{"https://shop.example/by-url", "https://shop.example/sale", "/news"} {
		entries += `<entry><link href="` + uri + `"/><cc:stale/></entry>`
	}
	publish(entries)
	site.AwaitEvents("/feed", 3)

	for path := range pages {
		site.Get(path, public...).Want(200, "v2")
	}
}

func TestEventThatCanMatchNothingSaysSo(t *testing.T) {
	_, name := fixture.Publishing("")
	config := rig.Proxy("collapsed_forwarding\ncache_channel http://127.0.0.1:$PORT2/changes {\nmaxage\n}")
	config.Sites = "http://:$PORT2 {\ncache_channel_feed /changes " + name + "\n}"
	site := rig.Run(t, config)
	site.Origin.Serve("/post", fixture.Hello)
	site.AwaitConnected("/changes")
	site.Get("/post")

	site.Publish(name, "/post")
	site.Log.Await("an event names a host that has no response on its channel")

	if _, body := site.Admin(http.MethodPost, "/corral/feeds/"+name+"/events", `{"uris": ["/blog/*"]}`); !strings.Contains(body, "not a wildcard") {
		t.Errorf("got %s", body)
	}
}

func TestFeedThatNoRequestReachesDrawsAWarning(t *testing.T) {
	const warning = "no request reaches this cache_channel_feed"
	_, name := fixture.Publishing("")
	feed := "cache_channel_feed /changes " + name + "\n"
	for sites, warnings := range map[string]int{
		"http://:$PORT2 {\n" + feed + "reverse_proxy $ORIGIN\n}":                                        0,
		"http://:$PORT2 {\n" + feed + "handle /app/* {\nreverse_proxy $ORIGIN\n}\n}":                    0,
		"http://:$PORT2 {\nhandle /changes {\n" + feed + "}\nhandle {\nreverse_proxy $ORIGIN\n}\n}":     0,
		"http://a.test:$PORT2 {\nreverse_proxy $ORIGIN\n}\nhttp://:$PORT2 {\n" + feed + "}":             0,
		"http://a.test:$PORT2 {\nreverse_proxy $ORIGIN\n}\nhttp://b.test:$PORT2 {\n" + feed + "}":       0,
		"http://:$PORT2 {\nforward_auth $ORIGIN {\nuri /auth\n}\n" + feed + "reverse_proxy $ORIGIN2\n}": 0,
		"http://:$PORT2 {\n" + feed + "handle {\nreverse_proxy $ORIGIN\n}\n}":                           1,
	} {
		t.Run("Caddyfile", func(t *testing.T) {
			if got := rig.Run(t, rig.Config{Sites: sites}).Log.Find(warning); len(got) != warnings {
				t.Errorf("%s\ndrew %d warnings", sites, len(got))
			}
		})
	}
	for _, host := range []string{"", "a.test"} {
		t.Run("admin API", func(t *testing.T) {
			site := rig.Run(t, rig.Config{Sites: "http://" + host + ":$PORT2 {\ncollapsed_forwarding\nreverse_proxy $ORIGIN\n}", Process: true})
			route := `{"match": [{"path": ["/changes"]}], "handle": [{"handler": "cache_channel_feed", "name": "` + name + `"}]}`
			const routes = "/config/apps/http/servers/srv0/routes"
			if status, body := site.Admin(http.MethodPut, routes+"/0", route); status != 200 || len(site.Log.Find(warning)) > 0 {
				t.Fatalf("the cure gave %d %s, and the warnings %v", status, body, site.Log.Find(warning))
			}
			site.Admin(http.MethodPost, routes, route)
			site.Log.Await(warning)
		})
	}
}

func TestProbeSaysWhyAChannelIsNotFollowed(t *testing.T) {
	for directives, want := range map[string]string{
		"collapsed_forwarding": "has no cache_channel", fixture.FollowOwnSite: "not under allow", fixture.FollowOrigin2: "",
	} {
		t.Run(want, func(t *testing.T) {
			site := rig.Start(t, directives)
			site.Origin.Serve("/page", rig.Reply{CacheControl: `max-age=60, channel="` + site.Origin2.Feed("/feed").URL + `"`})
			result := rig.Decode[probe.Result](t, rig.Corral(t, site, "probe", "--json", site.URL("/page")))
			if !strings.Contains(result.Channel, want) || want == "" && result.Channel != "" {
				t.Errorf("got %q, want %q", result.Channel, want)
			}
		})
	}
}

func TestCopyFromBeforeTheSubscriptionIsRevalidated(t *testing.T) {
	rig.Slow(t)
	config, name := fixture.Publishing("")
	site := rig.Run(t, rig.Proxy(strings.Replace(config.Site, "cache_channel\n", "", 1)))
	site.Origin.Script("/page", fixture.Editions(`max-age=600, channel="/changes"`))
	site.Get("/page")
	rig.Await(t, "the copy to age", func() bool { return site.Get("/page").Wait().Header.Get("Age") == "3" })

	site.Reload(config)
	site.Publish(name, "/page")

	site.Get("/page").Want(200, "v2")
}

func TestPublishingWaitsForASubscriptionThatResumes(t *testing.T) {
	config, name := fixture.Publishing("")
	config.Process, config.Corral = true, "disk $DIR/cache 16MiB\n"+fixture.RedisOption(rig.StartRedis(t).URL(), fixture.PatientRedis)
	site := rig.Run(t, config)
	site.AwaitInTouch(true)
	fixture.ExtendedPage(site, "/first", "/changes")
	fixture.ExtendedPage(site, "/page", "/changes")
	site.AwaitWritten()

	site.Process.Kill()
	site.Process.Start()
	site.AwaitInTouch(true)
	site.Publish(name, "/page")

	site.Get("/page").Want(200, "v2")
}
