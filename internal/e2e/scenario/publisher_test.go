package scenario

import (
	"crypto/rand"
	"encoding/xml"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/corral/corral/internal/e2e/rig"
)

// publishing returns a site that follows its own feed at /changes, and the feed's name. Each name is new,
// because the sites of this process share one data directory.
func publishing(subdirectives string) (config rig.Config, name string) {
	name = rand.Text()
	return rig.Proxy(followOwnSite + "cache_channel_feed /changes " + name + " {\n" + subdirectives + "\n}\n"), name
}

// draftFeed is what a poller that knows only the draft and RFC 5005 reads.
type draftFeed struct {
	XMLName   xml.Name    `xml:"http://www.w3.org/2005/Atom feed"`
	Precision int         `xml:"http://purl.org/syndication/cache-channel precision"`
	Lifetime  int         `xml:"http://purl.org/syndication/cache-channel lifetime"`
	Archive   *struct{}   `xml:"http://purl.org/syndication/history/1.0 archive"`
	Links     []draftLink `xml:"link"`
	Entries   []struct {
		ID      string    `xml:"id"`
		Updated time.Time `xml:"updated"`
		Link    draftLink `xml:"link"`
		Stale   *struct{} `xml:"http://purl.org/syndication/cache-channel stale"`
	} `xml:"entry"`
}

type draftLink struct {
	Rel  string `xml:"rel,attr"`
	Href string `xml:"href,attr"`
}

func (f *draftFeed) link(rel string) string {
	for _, link := range f.Links {
		if link.Rel == rel {
			return link.Href
		}
	}
	return ""
}

// walkFeed returns every stale URI of /changes and its archives, oldest first.
func walkFeed(t *testing.T, site *rig.Site) (uris []string) {
	t.Helper()
	ids := map[string]bool{}
	for current, next := site.URL("/changes"), site.URL("/changes"); next != ""; {
		got := site.Get(next).WantStatus(200).WantHeader("Content-Type", "application/atom+xml; charset=utf-8").Wait()
		var feed draftFeed
		if err := xml.Unmarshal([]byte(got.Body), &feed); err != nil {
			t.Fatal(err)
		}
		archived := feed.Archive != nil && feed.link("current") == current
		if feed.link("self") != next || archived == (next == current) || feed.Precision == 0 || feed.Lifetime == 0 ||
			!strings.HasPrefix(got.Header.Get("Cache-Control"), "max-age=") {
			t.Fatalf("%s has the header %v and the body\n%.700s", next, got.Header, got.Body)
		}
		for _, entry := range feed.Entries {
			if ids[entry.ID] || entry.Stale == nil || entry.Link.Rel != "alternate" || time.Since(entry.Updated).Abs() > time.Hour {
				t.Fatalf("%s has the entry %+v", next, entry)
			}
			ids[entry.ID], uris = true, append(uris, entry.Link.Href)
		}
		next = feed.link("prev-archive")
	}
	slices.Reverse(uris)
	return uris
}

func wantFeed(t *testing.T, site *rig.Site, want ...string) {
	t.Helper()
	if got := walkFeed(t, site); !slices.Equal(got, want) {
		t.Errorf("the feed has %d events, want %d: %.300s", len(got), len(want), fmt.Sprint(got))
	}
}

func manyURIs(n int) (uris []string) {
	for i := range n {
		uris = append(uris, fmt.Sprint("/item/", i))
	}
	return uris
}

// At this precision a poll that was not held would come long after the barrier has given up.
func TestOwnPublisherTellsAtOnceAlsoAfterAReload(t *testing.T) {
	config, name := publishing("precision 1h")
	site := rig.Run(t, config)
	extendedPage(site, "/page", "/changes")

	site.Publish(name, "/page")
	site.AwaitEvents("/changes", 1)
	site.Get("/page").Want(200, "v2")

	site.Reload(config)
	wantExtended(site, "/page", "v2")
	site.Publish(name, append([]string{"/page"}, manyURIs(500)...)...)
	site.AwaitEvents("/changes", 502)
	site.Get("/page").Want(200, "v3")
	wantExtended(site, "/page", "v3")
}

func TestDraftOnlyPollerWalksOurArchives(t *testing.T) {
	config, name := publishing("")
	site := rig.Run(t, config)
	wantFeed(t, site)

	uris := manyURIs(650)
	for _, cut := range [][2]int{{0, 200}, {200, 201}, {201, 650}} {
		site.Publish(name, uris[cut[0]:cut[1]]...)
		wantFeed(t, site, uris[:cut[1]]...)
	}
	etag := site.Get("/changes").Wait().Header.Get("Etag")
	site.Get("/changes", "If-None-Match: "+etag).Want(304, "")
	site.Get("/changes?archive=other-0").WantStatus(404)
}

func TestPublishingNeedsTheToken(t *testing.T) {
	const event = `{"uris": ["/page"]}`
	config, _ := publishing("token secret")
	config.Site += "\ncache_channel_feed /closed " + rand.Text()
	site := rig.Run(t, config)

	site.Post("/changes", event).WantStatus(401).WantHeader("WWW-Authenticate", "Bearer")
	for _, credentials := range []string{"Bearer wrong", "Bearer", "Bearer secre", "Bearer secrets", "Basic secret", "secret"} {
		site.Post("/changes", event, "Authorization: "+credentials).WantStatus(401)
		site.Post("/closed", event, "Authorization: "+credentials).WantStatus(401)
	}
	site.Get("DELETE /changes", "Authorization: Bearer secret").WantStatus(405)
	wantFeed(t, site)

	site.Post("/changes", event, "Authorization: Bearer secret").Want(200, "{\"published\":1}\n")
	wantFeed(t, site, "/page")
}

func TestMalformedEventChangesNothing(t *testing.T) {
	config, name := publishing("token secret")
	site := rig.Run(t, config)

	for _, body := range []string{
		`{}`, `null`, `/page`, `{"uris": []}`, `{"uris": "/page"}`, `{"urls": ["/page"]}`, `{"uris": ["/page"]} 1`, `{"uris": ["/page"`,
		`{"uris": ["/page", ""]}`, `{"uris": ["/page", "/a\nb"]}`, `{"uris": ["/page", "/%zz"]}`, `{"uris": ["/page", "/\uffff"]}`,
		"{\"uris\": [\"/caf\xe9\"]}", `{"uris": ["/` + strings.Repeat("a", 8<<10) + `"]}`, `{"uris": [` + strings.Repeat(`"/a",`, 10_000) + `"/a"]}`,
	} {
		site.Post("/changes", body, "Authorization: Bearer secret").WantStatus(400)
		if status, reply := site.Admin(http.MethodPost, "/corral/feeds/"+name+"/events", body); status != 400 {
			t.Errorf("%.60s gave %d %s, want 400", body, status, reply)
		}
	}
	if status, _ := site.Admin(http.MethodPost, "/corral/feeds/unknown/events", `{"uris": ["/page"]}`); status != 404 {
		t.Errorf("an unknown feed gave %d, want 404", status)
	}
	wantFeed(t, site)
}

func TestMarkupInAURIStaysText(t *testing.T) {
	config, name := publishing("")
	site := rig.Run(t, config)
	uris := []string{`/a"/><cc:stale/></entry><entry><link href="/b`, `/<script>alert('x')</script>?a=1&amp;b=]]>`, "/café"}

	site.Publish(name, uris...)

	wantFeed(t, site, uris...)
	if body := site.Get("/changes").Wait().Body; strings.Contains(body, "<script") {
		t.Errorf("the feed is\n%s", body)
	}
}

func TestEventsGoAfterTheLifetime(t *testing.T) {
	rig.Slow(t)
	config, name := publishing("precision 1s\nlifetime 1s")
	site := rig.Run(t, config)
	published := time.Now()
	site.Publish(name, manyURIs(250)...)

	rig.Await(t, "the events to go", func() bool { return !strings.Contains(site.Get("/changes").Wait().Body, "<entry>") })

	if kept := time.Since(published); kept < 999*time.Millisecond {
		t.Errorf("they were kept for %v", kept)
	}
	wantFeed(t, site)
}

func TestAcknowledgedEventSurvivesAKill(t *testing.T) {
	config, name := publishing("token secret")
	config.Process = true
	site := rig.Run(t, config)

	site.Publish(name, "/one")
	site.Post("/changes", `{"uris": ["/two"]}`, "Authorization: Bearer secret").WantStatus(200)
	site.Process.Kill()
	site.Process.Start()

	site.Publish(name, "/three")
	wantFeed(t, site, "/one", "/two", "/three")
}

// The polls would be held for longer than any barrier waits.
func TestHeldPollsDelayNeitherAReloadNorTheExit(t *testing.T) {
	config, _ := publishing("precision 1h")
	config.Process = true
	// The origin hears of a marked poll just before the publisher does.
	config.Site += "\n@marked header X-Marked 1\nforward_auth @marked $ORIGIN2 {\nuri /arrived\n}"
	site := rig.Run(t, config)
	arrived := site.Origin2.Serve("/arrived", rig.Reply{})
	extendedPage(site, "/page", "/changes")
	etag := site.Get("/changes").Wait().Header.Get("Etag")

	for i, end := range []func(){func() { site.Reload(config) }, site.Process.Stop} {
		poll := site.Send(rig.Ask("/changes", "X-Marked: 1", "Prefer: wait=600", "If-None-Match: "+etag))
		arrived.AwaitRequests(i + 1)
		if poll.Done() {
			t.Fatalf("the poll was not held: %v", poll.Wait())
		}
		end()
		poll.Want(304, "")
	}
}

func TestOwnChannelWorksOverTLS(t *testing.T) {
	config, name := publishing("")
	config.TLS = true
	site := rig.Run(t, config)
	extendedPage(site, "/page", "/changes")

	site.Publish(name, "/page")
	site.AwaitEvents("/changes", 1)

	site.Get("/page").Want(200, "v2")
}
