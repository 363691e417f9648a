package channel

import (
	"bytes"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

func archivedAt(href string) rig.Reply {
	return rig.Atom(`<link rel="prev-archive" href="` + href + `"/>`)
}

func movedTo(location string) rig.Reply {
	return rig.Reply{Status: http.StatusFound, Header: rig.Lines{"Location: " + location}}
}

// wantPollRefused names a feed from a page, and asserts that the cause is logged and the page not extended.
func wantPollRefused(site *rig.Site, page, feed, cause string) {
	site.Origin.Script(page, fixture.Editions(fixture.OnChannel(feed)))
	site.Get(page)
	site.AwaitDropped(feed, cause)
	site.Log.Await(cause)
	site.Get(page).Want(200, "v2")
}

func TestHeaderCannotNameAFeedThatIsNotAllowed(t *testing.T) {
	site := rig.Start(t, "collapsed_forwarding\ncache_channel {\nallow http://$ORIGIN2/shop http://$ORIGIN/\n}")
	forbidden := site.Origin2.Serve("*", rig.Atom(""))
	site.Origin2.Feed("/shop/feed")

	for i, feed := range []string{
		"http://$ORIGIN2/feed", "//$ORIGIN2/feed", "http://$ORIGIN2/shopping", "https://$ORIGIN2/shop/other",
		"http://$ORIGIN2/shop/../feed", "http://$ORIGIN2/shop/%2e%2e/feed", "http://$ORIGIN2/shop/%252e%252e/feed",
		"http://$ORIGIN2/shop%2Ffeed2", "http://$ORIGIN2/feed?/shop/", "http://$ORIGIN@$ORIGIN2/feed", "http://user@$ORIGIN2/shop/other",
	} {
		page := fmt.Sprint("/page/", i)
		site.Origin.Script(page, fixture.Editions(fixture.OnChannel(strings.TrimSpace(site.URL(" "+feed)))))
		site.Get(page)
		site.Get(page).Want(200, "v2")
	}
	if got := site.Channels(); len(got) != 0 {
		t.Errorf("following %+v", got)
	}
	site.Log.Await("names a channel that is not allowed")

	fixture.ExtendedPage(site, "/allowed", site.URL("http://$ORIGIN2/shop/feed"))
	forbidden.WantRequests(0)
}

func TestHostCannotSteerAPollOrLendItCredentials(t *testing.T) {
	site := rig.Start(t, fixture.FollowOwnSite)
	forbidden := site.Origin2.Serve("*", rig.Atom(""))
	feed := site.Origin.Feed("/feed")
	site.Origin.Script("/page", fixture.Editions(fixture.OnChannel("/feed")))

	site.Get("/page", "Host: "+site.Origin2.Addr(), "Cookie: user=1", "Authorization: Bearer secret")
	site.AwaitConnected(site.Origin2.Addr() + "/feed")

	forbidden.WantRequests(0)
	feed.Route.WantHeader(1, "Cookie", "")
	feed.Route.WantHeader(1, "Authorization", "")
}

func TestFeedCannotLeadToOneThatIsNotAllowed(t *testing.T) {
	for name, base := range map[string]string{"own site": "", "allowed": "http://$ORIGIN"} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, "collapsed_forwarding\ncache_channel {\nallow http://$ORIGIN/feeds\n}")
			base := site.URL(base)
			forbidden, target := site.Origin2.Serve("*", rig.Atom("")), site.URL("http://$ORIGIN2/feeds/x")
			site.Origin.Serve("/feeds/redirect", movedTo(target))
			site.Origin.Serve("/feeds/archive", archivedAt(target))
			site.Origin.Serve("/feeds/both", archivedAt("redirect"))
			site.Origin.Serve("/feeds/base", rig.Atom(`<link rel="prev-archive" xml:base="`+target+`" href="y"/>`))

			wantPollRefused(site, "/page/redirect", base+"/feeds/redirect", "this URL is not allowed")
			// An archive may be read beside the polls, and then its channel stays connected.
			for _, feed := range []string{"archive", "both", "base"} {
				site.Origin.Script("/page/"+feed, fixture.Editions(fixture.OnChannel(base+"/feeds/"+feed)))
				site.Get("/page/" + feed)
				rig.WantContains(t, site.Log.Await("/feeds/"+feed+`"`).Line, "this URL is not allowed")
				site.Get("/page/"+feed).Want(200, "v2")
			}
			forbidden.WantRequests(0)

			site.Origin.Serve("/feeds/moved", movedTo("/feeds/sound"))
			site.Origin.Feed("/feeds/sound")
			fixture.ExtendedPage(site, "/page/moved", base+"/feeds/moved")
		})
	}
}

func TestUnreasonableFeedsAreRefused(t *testing.T) {
	site := rig.Start(t, fixture.FollowOwnSite)
	endless := func(w http.ResponseWriter, _ *http.Request) {
		block := bytes.Repeat([]byte(" "), 64<<10)
		for err := error(nil); err == nil; {
			_, err = w.Write(block)
		}
	}
	entities := `<!DOCTYPE feed [<!ENTITY a "aaaaaaaa"><!ENTITY b "&a;&a;&a;&a;&a;&a;&a;&a;">]>` + rig.Atom("<title>&b;</title>").Body
	site.Origin.Serve("/loop/1", archivedAt("/loop/2"))
	site.Origin.Serve("/loop/2", archivedAt("/loop/1"))

	for _, c := range []struct {
		feed, cause string
		reply       rig.Reply
	}{
		{"/announced", "too large", rig.Reply{Header: rig.Lines{"Content-Length: 17000000"}, Body: rig.Text("feed", 64<<10), Fault: rig.Stall}},
		{"/entities", "declares entities", rig.Reply{Body: entities}},
		{"/deep", "nest more than", rig.Atom(strings.Repeat("<a>", 1000))},
		{"/loop", "run in a loop", archivedAt("/loop/1")},
		{"/circle", "10 redirects", movedTo("/circle")},
		{"/endless", "too large", rig.Reply{Handler: endless}},
	} {
		site.Origin.Serve(c.feed, c.reply)
		wantPollRefused(site, "/page"+c.feed, c.feed, c.cause)
	}
}

func TestChannelsBeyondTheLimitAreRefused(t *testing.T) {
	site := rig.Run(t, rig.Proxy(fixture.FollowOwnSite).WithCorral("max_channels 2"))
	site.Origin.Feed("/one")
	site.Origin.Feed("/two")
	surplus := site.Origin.Feed("/three")
	fixture.ExtendedPage(site, "/page/1", "/one")
	fixture.ExtendedPage(site, "/page/2", "/two")

	site.Origin.Script("/page/3", fixture.Editions(fixture.OnChannel("/three")))
	site.Get("/page/3")
	site.Get("/page/3").Want(200, "v2")

	if cure := site.Log.Await("too many channels").Cure; !strings.Contains(cure, "max_channels") {
		t.Errorf("the cure is %q", cure)
	}
	surplus.Route.WantRequests(0)
	fixture.WantExtended(site, "/page/1", "v1")
	fixture.WantExtended(site, "/page/2", "v1")
}

func TestBadChannelValuesInACaddyfileStopTheLoad(t *testing.T) {
	site, wantRefused := fixture.Refusal(t)
	for line, accepted := range map[string]string{
		"cache_channel ftp://$ORIGIN2/feed":             "http or https",
		"cache_channel on":                              "http or https",
		"cache_channel http://me:secret@$ORIGIN2/feed":  "without credentials",
		"cache_channel http://$ORIGIN2/a off":           "feed URL",
		"cache_channel off {\nmaxage\n}":                "off alone",
		"cache_channel {\nallow\n}":                     "URL prefix",
		"cache_channel {\nallow feeds\n}":               "http or https",
		"cache_channel {\nallow http://$ORIGIN2/?a\n}":  "without a query",
		"cache_channel {\nmaxage -1s\n}":                fixture.ADuration,
		"cache_channel {\nheader X-Key\n}":              "value",
		"cache_channel {\nheader X:Key 1\n}":            "header name",
		"cache_channel {\nalow http://$ORIGIN2\n}":      "allow",
		"cache_channel_feed /feed":                      "name",
		"cache_channel_feed /feed ../up":                "letters",
		"cache_channel_feed shop {\nprecision 500ms\n}": "whole seconds",
		"cache_channel_feed shop {\nlifetime 0\n}":      "whole seconds",
		"cache_channel_feed shop {\ntoken\n}":           "text",
	} {
		wantRefused(line, site.TryReload(rig.Proxy(line)), accepted, fixture.APlace)
	}
	for lines, accepted := range map[string]string{
		"cache_channel_feed shop {\ntoken {env.CORRAL_UNSET}\n}":                   "is empty",
		"cache_channel_feed /a shop\ncache_channel_feed /b shop {\nlifetime 1h\n}": "given twice",
	} {
		wantRefused(lines, site.TryReload(rig.Proxy(lines)), accepted)
	}
	wantRefused("max_channels", site.TryReload(rig.Proxy(fixture.FollowOwnSite).WithCorral("max_channels -1")), fixture.ANumber, fixture.APlace)
}

func TestBadChannelValuesInJSONStopTheLoad(t *testing.T) {
	rig.Slow(t)
	site, wantRefused := fixture.Refusal(t)
	const publisher = `"retries":1},{"handler":"cache_channel_feed"`
	for fields, accepted := range map[string]string{
		`"cache_channel":{"url":"/feed"}`:             "http or https",
		`"cache_channel":{"allow":[""]}`:              "http or https",
		`"cache_channel":{"maxage":"soon"}`:           fixture.ADuration,
		`"cache_channel":{"header":{"X-Key":"a\nb"}}`: "one line",
		`"cache_channel":{"off":true,"maxage":"1h"}`:  "off alone",
		`"cache_channel":{"alow":[]}`:                 "alow",
		publisher:                                     "letters",
		publisher + `,"name":"a/b"`:                   "letters",
		publisher + `,"name":"a","precision":30`:      "whole seconds",
		publisher + `,"name":"a","lifetime":"-1h"`:    "whole seconds",
	} {
		wantRefused(fields, site.LoadJSON(fixture.WithFields(t, site, fields)), accepted)
	}
}
