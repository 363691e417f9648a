package channel

import (
	"crypto/rand"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

// At this precision a poll that was not held would come long after the barrier has given up.
func TestOwnPublisherTellsAtOnceAlsoAfterAReload(t *testing.T) {
	config, name := fixture.Publishing("precision 1h")
	site := rig.Run(t, config)
	fixture.ExtendedPage(site, "/page", "/changes")

	site.Publish(name, "/page")
	site.AwaitEvents("/changes", 1)
	site.Get("/page").Want(200, "v2")

	site.Reload(config)
	fixture.WantExtended(site, "/page", "v2")
	site.Publish(name, append([]string{"/page"}, fixture.ManyURIs(500)...)...)
	site.AwaitEvents("/changes", 502)
	site.Get("/page").Want(200, "v3")
	fixture.WantExtended(site, "/page", "v3")
}

func TestDraftOnlyPollerWalksOurArchives(t *testing.T) {
	config, name := fixture.Publishing("")
	site := rig.Run(t, config)
	fixture.WantFeed(t, site)

	uris := fixture.ManyURIs(650)
	for _, cut := range [][2]int{{0, 200}, {200, 201}, {201, 650}} {
		site.Publish(name, uris[cut[0]:cut[1]]...)
		fixture.WantFeed(t, site, uris[:cut[1]]...)
	}
	etag := site.Get("/changes").Wait().Header.Get("Etag")
	site.Get("/changes", "If-None-Match: "+etag).Want(304, "")
	site.Get("/changes?archive=other-0").WantStatus(404)
}

func TestPublishingNeedsTheToken(t *testing.T) {
	const event = `{"uris": ["/page"]}`
	config, _ := fixture.Publishing("token secret")
	config.Site += "\ncache_channel_feed /closed " + rand.Text()
	site := rig.Run(t, config)

	site.Post("/changes", event).WantStatus(401).WantHeader("WWW-Authenticate", "Bearer")
	for _, credentials := range []string{"Bearer wrong", "Bearer", "Bearer secre", "Bearer secrets", "Basic secret", "secret"} {
		site.Post("/changes", event, "Authorization: "+credentials).WantStatus(401)
		site.Post("/closed", event, "Authorization: "+credentials).WantStatus(401)
	}
	site.Get("DELETE /changes", "Authorization: Bearer secret").WantStatus(405)
	fixture.WantFeed(t, site)

	site.Post("/changes", event, "Authorization: Bearer secret").Want(200, "{\"published\":1}\n")
	fixture.WantFeed(t, site, "/page")
}

func TestMalformedEventChangesNothing(t *testing.T) {
	config, name := fixture.Publishing("token secret")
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
	fixture.WantFeed(t, site)
}

func TestMarkupInAURIStaysText(t *testing.T) {
	config, name := fixture.Publishing("")
	site := rig.Run(t, config)
	uris := []string{`/a"/><cc:stale/></entry><entry><link href="/b`, `/<script>alert('x')</script>?a=1&amp;b=]]>`, "/café"}

	site.Publish(name, uris...)

	fixture.WantFeed(t, site, uris...)
	if body := site.Get("/changes").Wait().Body; strings.Contains(body, "<script") {
		t.Errorf("the feed is\n%s", body)
	}
}

func TestEventsGoAfterTheLifetime(t *testing.T) {
	rig.Slow(t)
	config, name := fixture.Publishing("precision 1s\nlifetime 1s")
	site := rig.Run(t, config)
	published := time.Now()
	site.Publish(name, fixture.ManyURIs(250)...)

	rig.Await(t, "the events to go", func() bool { return !strings.Contains(site.Get("/changes").Wait().Body, "<entry>") })

	if kept := time.Since(published); kept < 999*time.Millisecond {
		t.Errorf("they were kept for %v", kept)
	}
	fixture.WantFeed(t, site)
}

func TestAcknowledgedEventSurvivesAKill(t *testing.T) {
	config, name := fixture.Publishing("token secret")
	config.Process = true
	site := rig.Run(t, config)

	site.Publish(name, "/one")
	site.Post("/changes", `{"uris": ["/two"]}`, "Authorization: Bearer secret").WantStatus(200)
	site.Process.Kill()
	site.Process.Start()

	site.Publish(name, "/three")
	fixture.WantFeed(t, site, "/one", "/two", "/three")
}

// The polls would be held for longer than any barrier waits.
func TestHeldPollsDelayNeitherAReloadNorTheExit(t *testing.T) {
	config, _ := fixture.Publishing("precision 1h")
	config.Process = true
	// The origin hears of a marked poll just before the publisher does.
	config.Site += "\n@marked header X-Marked 1\nforward_auth @marked $ORIGIN2 {\nuri /arrived\n}"
	site := rig.Run(t, config)
	arrived := site.Origin2.Serve("/arrived", rig.Reply{})
	fixture.ExtendedPage(site, "/page", "/changes")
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
	config, name := fixture.Publishing("")
	config.TLS = true
	site := rig.Run(t, config)
	fixture.ExtendedPage(site, "/page", "/changes")

	site.Publish(name, "/page")
	site.AwaitEvents("/changes", 1)

	site.Get("/page").Want(200, "v2")
}
