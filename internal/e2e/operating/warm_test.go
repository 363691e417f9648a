package operating

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/corral/corral/internal/cli/warm"
	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

func sitemapOf(root, item string, urls ...string) string {
	text := `<?xml version="1.0" encoding="UTF-8"?>` + "\n<" + root + ` xmlns="http://www.sitemaps.org/schemas/sitemap/0.9">` + "\n"
	for _, url := range urls {
		text += fmt.Sprintf("<%s><loc>%s</loc></%[1]s>\n", item, url)
	}
	return text + "</" + root + ">\n"
}

func warmed(t *testing.T, site *rig.Site, exitCode int, input string, args ...string) warm.Result {
	t.Helper()
	got := site.Begin(input, append([]string{"corral", "warm", "--json"}, args...)...).Wait()
	if got.ExitCode != exitCode {
		t.Fatalf("got %+v, want the exit code %d", got, exitCode)
	}
	return rig.Decode[warm.Result](t, got.Stdout)
}

func wantCounts(t *testing.T, got warm.Result, want warm.Counts) {
	t.Helper()
	if got.Counts != want {
		t.Errorf("got %+v, want %v", got, want)
	}
}

func TestAfterWarmingEveryBrowserGetsHits(t *testing.T) {
	rig.Slow(t)
	const pages = 1000
	site := rig.Start(t, "encode\ncollapsed_forwarding")
	site.Origin.KeepAlive()
	origin := site.Origin.Script("*", func(r *http.Request, _ int) rig.Reply {
		reply := rig.Reply{CacheControl: "max-age=600", Header: rig.Lines{"Content-Type: text/html", "Vary: Accept-Encoding"}, Body: "page"}
		if !strings.HasSuffix(r.URL.Path, "00") { // the rest are too short for this origin to compress
			reply.Body, reply.Header = rig.Gzipped("page"), append(reply.Header, "Content-Encoding: gzip")
		}
		return reply
	})
	var urls []string
	for i := range pages {
		urls = append(urls, site.URL(fmt.Sprintf("/café (1)/%03d?a=1&amp;b=ü", i)))
	}
	xml := rig.Lines{"Content-Type: text/xml"}
	site.Origin.Serve("/sitemap.xml", rig.Reply{Header: xml, Body: sitemapOf("sitemapindex", "sitemap",
		site.URL("/a.xml"), site.URL("/b.xml.gz"), site.URL("/sitemap.xml")) + strings.Repeat("\n", 600)})
	site.Origin.Serve("/a.xml", rig.Reply{Header: xml, Body: sitemapOf("urlset", "url", urls[:600]...)})
	site.Origin.Serve("/b.xml.gz", rig.Reply{Header: rig.Lines{"Content-Type: application/gzip"}, Body: rig.Gzipped(sitemapOf("urlset", "url", urls[500:]...))})

	wantCounts(t, warmed(t, site, 0, "", site.URL("/sitemap.xml")), warm.Counts{Stored: pages})

	fetches, hits := origin.Count(), statsOf(t, site).Outcomes["hit"]
	if fetches != pages+2*10 {
		t.Errorf("the origin saw %d requests, want one a page, and two more for each of ten that it does not compress", fetches)
	}
	browsers := []string{"gzip, deflate, br, zstd", "gzip, deflate, br", "gzip, deflate"}
	site.Flood(pages*len(browsers), func(i int) (rig.Request, string) {
		body := rig.Gzipped("page")
		if i%100 == 0 {
			body = "page"
		}
		return rig.Ask(fmt.Sprintf("/caf%%C3%%A9%%20(1)/%03d?a=1&b=%%C3%%BC", i%pages), "Accept-Encoding: "+browsers[i/pages], "User-Agent: Firefox"), body
	})
	origin.WantRequests(fetches)
	if got := statsOf(t, site).Outcomes["hit"] - hits; got != 3*pages {
		t.Errorf("browsers got %d hits, want %d", got, 3*pages)
	}
}

func TestWarmSaysWhyTheRestWasNotStored(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, "respond /early 200\n"+fixture.CacheWith("retries 0"))
	elsewhere := site.Origin2.Serve("*", fixture.Hello)
	var list []string
	for path, reply := range map[string]rig.Reply{
		"/page": fixture.Hello, "/cached": fixture.Hello, "/early": fixture.Hello, "/private": {CacheControl: "private"}, "/old": fixture.Old,
		"/language": {CacheControl: "max-age=60", Header: rig.Lines{"Vary: Accept-Language"}},
		"/events":   {Header: rig.Lines{"Content-Type: text/event-stream"}, Chunked: true, Body: "data: 1\n\n", Fault: rig.Stall},
		"/missing":  {Status: 404}, "/cut": {CacheControl: "max-age=60", Body: "half", Fault: rig.Cut},
		"/moved": {Status: 301, Header: rig.Lines{"Location: new"}},
		"/loop":  {Status: 302, Header: rig.Lines{"Location: /loop"}},
		"/away":  {Status: 302, Header: rig.Lines{"Location: " + site.URL("http://$ORIGIN2/")}},
	} {
		site.Origin.Serve(path, reply)
		list = append(list, site.URL(path))
	}
	site.Origin.Serve("/new", fixture.Hello)
	site.Get("/cached")
	list = append(list, site.URL("http://$ORIGIN2/page"), "ftp://\x1b[2J/file")
	site.Origin.Serve("/urls.txt", rig.Reply{Body: strings.Join(list, "\n")})

	got := site.Command("corral", "warm", site.URL("/urls.txt"))

	rig.WantContains(t, got.Stdout, "3 stored, 1 already stored, 4 not stored, 2 skipped, 4 failed.",
		"1 not stored (private)", "public, max-age", "(not-seen)", "(not-kept)", "(event-stream)", "vary by Accept-Language",
		"/missing: it answered 404", "/cut: its body broke off", "/loop: it redirects more than", "urls.txt, line 14: bad URL",
		"/away: it redirects to a host that was not given", "/page: it is on a host that was not given")
	if wantOnlyText(t, got.Stdout+got.Stderr); got.ExitCode != 1 {
		t.Errorf("got %+v", got)
	}
	elsewhere.WantRequests(0)
}

func TestWarmReadsFilesAndStandardInput(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, `collapsed_forwarding`)
	site.Origin.Serve("*", fixture.Hello)
	file := site.WriteFile("sitemap.xml.gz", rig.Gzipped(sitemapOf("urlset", "url", site.URL("/a"), site.URL("/b"))))

	wantCounts(t, warmed(t, site, 0, "\ufeff"+site.URL("/b")+"\r\n\r\n"+site.URL("/c#part")+"\r\n", file, "-", site.URL("/d")), warm.Counts{Stored: 4})

	site.WantEntries(4)
	rig.WantContains(t, site.Begin("\n", "corral", "warm", "-").Wait().Stdout, "standard input: it names no URL")
}

func TestWarmReachesOneNodeUnderTheSitesName(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, `collapsed_forwarding`)
	origin := site.Origin.Serve("/page", fixture.Hello)
	site.Origin.Serve("/sitemap.xml", rig.Reply{Body: sitemapOf("urlset", "url", "http://shop.invalid/page")})

	wantCounts(t, warmed(t, site, 1, "", site.URL("/sitemap.xml")), warm.Counts{Skipped: 1})
	wantCounts(t, warmed(t, site, 0, "", "-H", "Host: shop.invalid", "-H", "Accept-Language: de", site.URL("/sitemap.xml")), warm.Counts{Stored: 1})

	site.Get("/page", "Host: shop.invalid").WantCache("hit")
	origin.WantHeader(1, "Accept-Language", "de")
}

func TestWarmIsBoundedShowsProgressAndCanBeStopped(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, `collapsed_forwarding`)
	origin := site.Origin.Hold("*", fixture.Hello)
	site.Origin.Serve("/0", fixture.Hello)
	var list string
	for i := range 10 {
		list += site.URL(fmt.Sprintln("/" + fmt.Sprint(i)))
	}

	command := site.Begin(list, "corral", "warm", "-c", "3", "-")

	origin.AwaitRequests(3)
	rig.Await(t, "a line of progress", func() bool { return strings.Contains(command.Stderr.String(), "0 failed; 9 to go") })
	origin.WantRequests(3)
	command.Interrupt()
	if got := command.Wait(); got.ExitCode != 1 || !strings.HasPrefix(got.Stdout, "1 stored, 0 already stored, 0 not stored, 0 skipped, 0 failed.") {
		t.Errorf("got %+v", got)
	}
}

func TestWarmFollowsRobotsAndFeeds(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, `collapsed_forwarding`)
	site.Origin.Serve("*", fixture.Hello)
	elsewhere := site.Origin2.Serve("*", fixture.Hello)
	away := site.URL("http://$ORIGIN2/away")
	for path, body := range map[string]string{
		"/robots.txt":  "User-agent: *\nDisallow: /a\nSitemap: " + site.URL("/sitemap.xml") + "\nsitemap: /news\nSitemap: /robots.txt\nSitemap: " + away,
		"/sitemap.xml": sitemapOf("urlset", "url", site.URL("/a")),
		"/news":        "<rss><channel><item><link>/b</link></item></channel></rss>",
		"/rss":         "<rss><channel><link>/home</link><item><link>" + site.URL("/c") + "</link></item><item><link>" + away + "</link></item></channel></rss>",
		"/blog/atom": `<feed xmlns="http://www.w3.org/2005/Atom" xml:base="posts/"><entry><link href="d"/><link rel="enclosure" href="/film"/></entry>` +
			`<entry xml:base="` + away + `"><link href="e"/></entry></feed>`,
	} {
		site.Origin.Serve(path, rig.Reply{Body: body})
	}

	wantCounts(t, warmed(t, site, 0, "", site.URL("/robots.txt")), warm.Counts{Stored: 2, Skipped: 1})
	wantCounts(t, warmed(t, site, 0, "", site.URL("/rss")), warm.Counts{Stored: 1, Skipped: 1})
	wantCounts(t, warmed(t, site, 0, "", site.URL("/blog/atom")), warm.Counts{Stored: 1, Skipped: 1})

	for _, path := range []string{"/a", "/b", "/c", "/blog/posts/d"} {
		site.Get(path).WantCache("hit")
	}
	elsewhere.WantRequests(0)
}

func TestWarmFailsOnADocumentThatLeadsToNothing(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, `collapsed_forwarding`)
	site.Origin.Serve("*", rig.Reply{CacheControl: "max-age=60", Header: rig.Lines{"Content-Type: text/html"}, Body: "<!doctype html><html>home</html>"})
	site.Origin.Serve("/bare/robots.txt", rig.Reply{CacheControl: "max-age=60", Body: "User-agent: *\nDisallow:\n"})
	site.Origin.Serve("/empty/robots.txt", rig.Reply{CacheControl: "max-age=60"})
	site.Origin.Serve("/rss", rig.Reply{CacheControl: "max-age=60", Body: "<rss><channel><link>/</link></channel></rss>"})
	site.Origin.Serve("/warning", rig.Reply{CacheControl: "max-age=60", Header: rig.Lines{"Content-Type: application/rss+xml"}, Body: "Warning in feed.php<rss/>"})
	args := []string{site.URL("/about-sitemaps")}
	for _, path := range []string{"/bare/robots.txt", "/empty/robots.txt", "/rss", "/warning", "/robots.txt", "/sitemap_index.xml?v=2", "/feed.xml"} {
		args = append(args, site.URL(path))
	}

	wantCounts(t, warmed(t, site, 1, "", args...), warm.Counts{Stored: 1, Failed: 7})
}
