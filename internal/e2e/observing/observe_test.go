package observing

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"golang.org/x/net/websocket"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
	"github.com/corral/corral/internal/report"
)

func observing(lines ...string) string {
	return strings.Replace(fixture.CacheWith(lines...), "collapsed_forwarding", "collapsed_forwarding observe", 1)
}

// observed returns the report once it has counted so many requests. A response ends a moment after its client has it.
func observed(t *testing.T, site *rig.Site, requests int) (got report.Observed) {
	t.Helper()
	rig.Await(t, fmt.Sprint(requests, " requests to be observed"), func() bool {
		got = rig.Decode[report.Observed](t, rig.AdminOK(t, site, "GET", "/corral/report", ""))
		return got.Forecast.Requests == int64(requests)
	})
	return got
}

const (
	secret = "hunter2"
	visits = 90
)

// visit has every fifth request carry a line, on a page that shows whether it does.
func visit(t *testing.T, site *rig.Site, line string) {
	t.Helper()
	name, value, _ := strings.Cut(line, ": ")
	site.Origin.Script("/members", func(r *http.Request, n int) rig.Reply {
		page := rig.Reply{CacheControl: "public, max-age=60", Body: fmt.Sprintf("<p>%d<p>confidential: guest", n)}
		if r.Header.Get(name) == value {
			page.Body = fmt.Sprintf("<p>%d<p>confidential: member", n)
		}
		if r.Header.Get("Accept-Encoding") == "gzip" && n%2 == 0 {
			page.Header, page.Body = rig.Lines{"Content-Encoding: gzip"}, rig.Gzipped(page.Body)
		}
		return page
	})
	for i := range visits {
		request := rig.Ask("/members?ticket="+secret+"&"+secret, fixture.TakesGzip)
		if i%5 == 4 {
			request.Header = append(request.Header, line)
		}
		site.Send(request).WantStatus(200).WantHeader("Cache-Status", "")
	}
}

func TestDifferenceIsFoundAndItsCureEndsIt(t *testing.T) {
	for _, c := range []struct{ line, setting, input, cure string }{
		{"Cookie: connect.sid=" + secret, "", "cookie connect.sid", "bypass_cookies connect.sid"},
		{"Cookie: user[id]{x}=" + secret, "", "cookie user?id??x?", "bypass_cookies user?id??x?"},
		{"Cookie: sid=" + secret, "strip_cookies s*", "cookie sid", "header_regexp"},
		{"Cookie: " + secret, "", "cookie ?", "header_regexp"},
		{"X-Api-Key: " + secret, "", "header X-Api-Key", "header X-Api-Key *"},
		{"Accept-Language: de", "key {\nsort_query\n}", "language", "Accept-Language"},
		{"User-Agent: Mobile", "", "device", "User-Agent"},
	} {
		t.Run(c.input, func(t *testing.T) {
			site := rig.Start(t, observing(c.setting))
			visit(t, site, c.line)

			found := observed(t, site, visits).Differences
			if len(found) != 1 || strings.Join(found[0].Inputs, ",") != c.input || !strings.Contains(found[0].Cure, c.cure) ||
				!strings.HasSuffix(found[0].URL, "/members?ticket=") {
				t.Fatalf("found %+v", found)
			}
			shown := rig.AdminOK(t, site, "GET", "/corral/report", "") + site.Log.String()
			if strings.Contains(shown, secret) || strings.Contains(shown, "confidential") {
				t.Errorf("a value or a page's text is in:\n%s", shown)
			}

			site.Reload(rig.Proxy(observing(c.setting, found[0].Cure)))
			visit(t, site, c.line)
			if got := observed(t, site, visits); len(got.Differences) > 0 || got.Compared < visits/2 {
				t.Errorf("after the cure, got %+v", got)
			}

			site.Reload(rig.Proxy(fixture.CacheWith(c.setting, found[0].Cure)))
			rig.WantContains(t, site.Get("/members").Wait().Body, "guest")
			rig.WantContains(t, site.Get("/members", c.line).Wait().Body, "member")
		})
	}
}

func TestReportOutlastsAReloadAndIsACommand(t *testing.T) {
	rig.Slow(t)
	config := rig.Proxy(observing())
	config.Process = true
	site := rig.Run(t, config)
	visit(t, site, "Cookie: sid="+secret)
	observed(t, site, visits)

	config.Site += "\nheader X-New 1"
	site.Reload(config)

	rig.WantContains(t, rig.Corral(t, site, "report", "--address", site.AdminAddr()), "had 90 requests", "differ by cookie sid", "\n  bypass_cookies sid\n")
	rig.WantContains(t, rig.Corral(t, site, "report", "--json", "--address", site.AdminAddr()), `"cure":"bypass_cookies sid"`)
	site.Reload(rig.Proxy("collapsed_forwarding"))
	if code, answer := site.Admin("GET", "/corral/report", ""); code != 404 || !strings.Contains(answer, "collapsed_forwarding observe") {
		t.Errorf("without observe, got %d %s", code, answer)
	}
}

func TestForecastIsWhatTheCacheThenDoes(t *testing.T) {
	lines := []string{"default_ttl 1m", "session_cookies sid", "bypass /admin", "key {\nstrip_query utm\n}"}
	play := func(site *rig.Site) (sent, origin int) {
		replies := map[string]rig.Reply{
			"/page": fixture.Tagged("Cache-Tag: news"), "/plain": {}, "/private": {CacheControl: "private"}, "/admin": fixture.Hello,
			"/varied": fixture.Varying("X-Colour"), "/stale": {CacheControl: "max-age=60", Age: 70}, "/missing": {Status: 404},
		}
		route := site.Origin.Script("*", func(r *http.Request, _ int) rig.Reply { return replies[r.URL.Path] })
		get := func(target string, header ...string) {
			sent++
			site.Get(target, header...)
			if code, _ := site.Admin("GET", "/corral/report", ""); code == 200 {
				observed(t, site, sent)
			}
		}
		for round := range 6 {
			for _, path := range []string{"/page", "/plain?utm=" + fmt.Sprint(round), "/private", "/admin", "/stale", "/missing", "HEAD /page"} {
				get(path, "Cookie: _ga=1")
			}
			get("/plain", "Cookie: sid=ann")
			get("/varied", fmt.Sprint("X-Colour: ", round%2))
			switch round {
			case 1:
				site.Purge(`{"groups": ["news"]}`)
			case 2:
				get("POST /plain")
			case 3:
				site.Purge(`{"prefixes": ["` + site.URL("/v") + `"]}`)
			}
		}
		return sent, route.Count()
	}
	site := rig.Start(t, observing(lines...))
	sent, asked := play(site)
	forecast := observed(t, site, sent).Forecast
	site.WantEntries(0)

	site.Reload(rig.Proxy(fixture.CacheWith(lines...)))
	_, cached := play(site)

	if asked != sent || forecast.OriginRequests != int64(cached) || forecast.OriginSecondsSpared <= 0 {
		t.Errorf("of %d requests the origin got %d; the forecast is %+v, and with the cache it got %d", sent, asked, forecast, cached)
	}
}

func TestNothingIsHeldUp(t *testing.T) {
	site := rig.Start(t, observing("origin_limit 1", "cache_channel http://$ORIGIN/feed"))
	feed := site.Origin.Serve("/feed", fixture.Hello)
	large := rig.Text("large", 8<<20)
	for path, reply := range map[string]rig.Reply{
		"/events": {Header: rig.Lines{"Content-Type: text/event-stream"}, Chunked: true, Body: "data: 1\n\ndata: 2\n\n"},
		"/text":   {CacheControl: "max-age=60", Chunked: true, Body: "first half, second half"},
		"/large":  {CacheControl: "max-age=60", Body: large},
	} {
		origin := site.Origin.Serve(path, reply).HoldBody()
		herd := site.Herd(2, path)
		herd.AwaitBytes(len(reply.Body)/2 - len(reply.Body)/100)
		origin.Release()
		herd.Want(200, reply.Body)
	}

	site.Origin.Serve("/socket", rig.Reply{Handler: websocket.Handler(func(conn *websocket.Conn) { _, _ = io.Copy(conn, conn) }).ServeHTTP})
	conn, err := websocket.Dial(site.URL("ws://127.0.0.1:$PORT/socket"), "", site.URL("/"))
	rig.Must(t, err)
	defer func() { _ = conn.Close() }()
	var echo string
	rig.Must(t, websocket.Message.Send(conn, "ping"))
	if err := websocket.Message.Receive(conn, &echo); err != nil || echo != "ping" {
		t.Errorf("got %q, %v", echo, err)
	}
	feed.WantRequests(0)
}

func TestCacheBehindAnObserverKeepsWorking(t *testing.T) {
	site := rig.Run(t, rig.Config{Site: "route {\ncollapsed_forwarding observe\ncollapsed_forwarding\nreverse_proxy $ORIGIN\n}"})
	origin := site.Origin.Serve("/page", fixture.Hello)

	site.Get("/page").Want(200, "hello")
	site.Get("/page").Want(200, "hello").WantCache("hit")

	origin.WantRequests(1)
	observed(t, site, 2)
}
