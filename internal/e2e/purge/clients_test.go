package purge

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

// A clientCase is a request as its client writes it, and the pages that it purges, separated by spaces.
type clientCase struct {
	purges  string
	request []string
}

func sends(purges string, request ...string) clientCase { return clientCase{purges, request} }

const (
	everything = "every page"
	refused    = "no page, with a 400"
)

// sendRaw writes a request byte for byte, since Go's client would escape its target. A line without a colon is the body.
func sendRaw(t *testing.T, site *rig.Site, request []string) (status int, answer string) {
	t.Helper()
	conn, err := net.Dial("tcp", site.URL("127.0.0.1:$PORT"))
	rig.Must(t, err)
	defer func() { _ = conn.Close() }()
	header, body := request[1:], ""
	if last := len(header) - 1; last >= 0 && !strings.Contains(header[last], ":") {
		header, body = header[:last], header[last]
	}
	lines := slices.Concat([]string{request[0] + " HTTP/1.1", fixture.PurgedHost, fmt.Sprint("Content-Length: ", len(body))}, header, []string{"", body})
	_, err = io.WriteString(conn, strings.Join(lines, "\r\n"))
	rig.Must(t, err)
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	rig.Must(t, err)
	defer func() { _ = response.Body.Close() }()
	text, err := io.ReadAll(response.Body)
	rig.Must(t, err)
	return response.StatusCode, string(text)
}

// testClient stores pages, each with its tags in a header, and checks which of them each request leaves.
func testClient(t *testing.T, tagHeader string, pages map[string]string, cases ...clientCase) {
	t.Helper()
	site := rig.Start(t, "collapsed_forwarding\ncache_purge")
	for target, tags := range pages {
		reply := rig.Reply{CacheControl: "max-age=600", Header: rig.Lines{"Content-Type: text/html"}, Body: "hello"}
		if tags != "" {
			reply.Header = append(reply.Header, tagHeader+": "+tags)
			site.Origin.Serve(target, reply)
		} else {
			site.Origin.Serve("*", reply)
		}
	}
	for target := range pages {
		site.Get(target, fixture.PurgedHost).WantCache("stored")
	}
	for _, c := range cases {
		status, answer := sendRaw(t, site, c.request)
		if want := map[bool]int{false: 200, true: 400}[c.purges == refused]; status != want {
			t.Errorf("%.200q: got %d %s; want %d", c.request, status, answer, want)
		}
		for target := range pages {
			want := c.purges == everything || slices.Contains(strings.Fields(c.purges), target)
			if purged := !site.Get(target, fixture.PurgedHost).Wait().Cache("hit"); purged != want {
				t.Errorf("%.200q: %s purged is %t", c.request, target, purged)
			}
		}
	}
}

// batch returns as many tags as fill the largest header that any of the clients sends.
func batch(format, separator string) string {
	var tags []string
	for i := range 8000 / len(fmt.Sprintf(format, 9000)+separator) {
		tags = append(tags, fmt.Sprintf(format, 9000+i))
	}
	return strings.Join(tags, separator)
}

// Read in Proxy Cache Purge 5.6, whose tags came with 5.4, and in the VCL of its tests.
func TestClientProxyCachePurge(t *testing.T) {
	const url, regex, tags = "X-Purge-Method: default", "X-Purge-Method: regex", "X-Purge-Method: tags"
	testClient(t, "X-Cache-Tags", map[string]string{
		"/": "site-1,home", "/post/": "site-1,p-41", "/post-2/": "site-1,p-410", "/post/feed/": "site-1,feed", "/a_(b)/c": "", "/s?p=41": "",
	},
		sends("/post/", "PURGE /post/", url),
		sends("/s?p=41", "PURGE /s?p=41", url),
		sends("/post/", "PURGE /post/", url, "X-Purge-Key: password", "X-Datadog-Tags: a=b"),
		sends(everything, "PURGE /.*", regex),
		sends("/post/ /post/feed/", "PURGE /post/.*", regex),
		sends("/a_(b)/c", "PURGE /a_(b)/.*", regex),
		sends(refused, "PURGE /c++/.*", regex),
		sends("/ /post/", "PURGE /", tags, "X-Cache-Tags-Pattern: p-41|home"),
		sends("/post/", "PURGE /", tags, "X-Cache-Tags-Pattern: p-41"),
		sends("/post/", "PURGE /", tags, "X-Cache-Tags-Pattern: "+batch("t-%d", "|")+"|p-41"),
		sends("/post/ /post-2/", "PURGE /", tags, "X-Cache-Tags-Pattern: p-[0-9]+"),
		sends(refused, "PURGE /", tags),
		sends(refused, "PURGE /", "X-Purge-Method: everything"),
	)
}

// Read in a development snapshot of W3 Total Cache. It marks no pattern, as it has Varnish run every URL as one.
func TestClientW3TotalCache(t *testing.T) {
	testClient(t, "", map[string]string{"/": "", "/blog/": "", "/blog/post/": "", "/sitemap.xml": "", "/post-sitemap1.xml": ""},
		sends("/blog/", "PURGE /blog/"),
		sends(everything, "PURGE /.*"),
		sends("/blog/ /blog/post/", "PURGE /blog/.*"),
		sends("/sitemap.xml /post-sitemap1.xml", `PURGE /([a-z0-9_\-]*?)sitemap([a-z0-9_\-]*)?\.xml`),
		sends("/sitemap.xml /post-sitemap1.xml", `PURGE /sitemap\.xml|[a-z]+-sitemap[0-9]\.xml`),
		sends(refused, `PURGE /(?!news)sitemap\.xml`),
	)
}

// Read in MediaWiki 1.39. It uses the cache as a proxy, and leaves some signs of a pattern unescaped in a title.
func TestClientMediaWiki(t *testing.T) {
	pages := map[string]string{}
	var cases []clientCase
	for _, target := range []string{
		"/wiki/Go", "/wiki/Go_(game)", "/wiki/Go_(game)?action=history", "/wiki/M*A*S*H", "/wiki/Sagittarius_A*", "/wiki/C%2B%2B",
		"/wiki/%5C", "/wiki/:(", "/wiki/Ke$ha", "/wiki/Caf%C3%A9", "/w/index.php?title=Go&action=history",
	} {
		pages[target] = ""
		cases = append(cases, sends(target, "PURGE http://a.example"+target, "Proxy-Connection: Keep-Alive"))
	}
	testClient(t, "", pages, cases...)
}

// Read in the CacheInvalidate module of Magento 2.0 to 2.4, and in its varnish7.vcl.
func TestClientMagento(t *testing.T) {
	const pattern = "X-Magento-Tags-Pattern: "
	testClient(t, "X-Magento-Tags", map[string]string{"/": "store,cms_p_2", "/bag": "store,cat_p_1", "/hat": "store,cat_p_10"},
		sends("/bag", "PURGE /", pattern+"((^|,)cat_p_1(,|$))"),
		sends("/ /bag", "PURGE /", pattern+"((^|,)cat_p_1(,|$))|((^|,)cms_p_2(,|$))"),
		sends("/bag", "PURGE /", pattern+batch("((^|,)cat_p_%d(,|$))", "|")+"|((^|,)cat_p_1(,|$))"),
		sends(everything, "PURGE /", pattern+".*"),
		// Some releases cut a long pattern into batches at any bar.
		sends(refused, "PURGE /", pattern+"((^|,)cat_p_1(,|$))|((^"),
		sends(refused, "PURGE /", pattern+",)cat_p_1(,|$))|((^|,)cms_p_2(,"),
		sends(refused, "PURGE /", pattern+"$))|((^|,)cat_p_1(,|$))"),
		// Deploy scripts ban by a response header of this name.
		sends(refused, "PURGE /", "X-Pool: blue"),
		sends(refused, "PURGE /", "X-Pool: blue", pattern+"((^|,)cat_p_1(,|$))"),
	)
}

var drupalPages = map[string]string{
	"/": "node_list config:system.site", "/node/1": "node:1 odd[1]", "/node/10": "node:10", "/node/1/talk": "comment_list",
}

// Read in a development snapshot of Drupal's Generic HTTP Purger. The site chooses its method, path, headers and body.
func TestClientDrupalHTTPPurger(t *testing.T) {
	const agent = "User-Agent: purge_purger_http module for Drupal 8."
	testClient(t, "Purge-Cache-Tags", drupalPages,
		sends("/node/1", "BAN /", "Purge-Cache-Tags: node:1"),
		sends("/node/1", "PURGE /", "Purge-Cache-Tags: node:1"),
		sends("/node/1", "BAN /", "Cache-Tags: node:1"),
		sends("/ /node/1", "BAN /", "Purge-Cache-Tags: config:system.site|node:1"),
		sends("/ /node/1", "BAN /", "Purge-Cache-Tags: node_list,node:1"),
		sends("/ /node/1", "BAN /", "Purge-Cache-Tags: node_list\tnode:1"),
		sends("/ /node/1", "BAN /", "X-Cache-Tags: node_list,node:1"),
		sends("/node/1", "BAN /", "Purge-Cache-Tags: odd[1]"),
		sends("/node/1", "BAN /", `Purge-Cache-Tags: \bnode:1\b`),
		sends("/node/1", "PURGE /node/1"),
		sends("/node/1 /node/10 /node/1/talk", "PURGE /node/*"),
		sends("/node/1/talk", "PURGE /node/*/talk"),
		// Its purger of everything sends what one of paths sends for the front page.
		sends(everything, "PURGE /", agent),
		sends(everything, "PURGE /", agent, "X-Nodes: node:1"),
		sends("/", "PURGE /", agent, "X-Purge-Method: exact"),
		sends("/node/1", "PURGE /node/1", agent),
		sends("", "PURGE /site", agent),
		sends(refused, "PURGE /", agent, "node_list"),
		sends(refused, "BAN /"),
		sends(refused, "BAN /", agent),
		sends(refused, "PURGE /https://a.example/node/1", agent),
		sends(refused, "BAN /", "Purge-Cache-Tags:"),
		sends(refused, "BAN /", "Purge-Cache-Tags: [invalidation:expression]"),
		sends(refused, "PURGE /%5Binvalidations:separated_pipe%5D"),
		sends(refused, "BAN /", "X-Url: http://a.example/node/1"),
		sends(refused, "PURGE /", "X-Url: ^/node/"),
		sends(refused, "PURGE /", "X-Drupal-Cache-Tags: node:1"),
		sends(refused, "PURGE /", "X-Invalidate-Type: everything"),
		sends(refused, "PURGE /", "node_list"),
	)
}

// Read in a development snapshot of varnish_purge: its zero-configuration purger and zeroconfig.vcl.
func TestClientDrupalVarnishPurge(t *testing.T) {
	const agent = "User-Agent: Drupal/8.6.1 (+https://www.drupal.org/) GuzzleHttp/6.3.3"
	testClient(t, "Cache-Tags", drupalPages,
		sends("/ /node/1", "BAN /tags", "Cache-Tags: node_list node:1"),
		sends("/ /node/1", "BAN /tags", "Cache-Tags: node_list|node:1"),
		sends("/node/1", "PURGE /node/1", "Accept-Encoding: gzip"),
		sends("/node/1 /node/10 /node/1/talk", "BAN /node/*"),
		sends("/node/1/talk", "BAN /.*talk.*"),
		sends(everything, "BAN /.*"),
		sends("/", "PURGE /", agent),
		sends(everything, "BAN /site", agent),
		sends("", "PURGE /site", agent),
		sends("", "PURGE /site"),
		sends(refused, "BAN /site"),
		sends(everything, "PURGE /", "User-Agent: varnish_purger module for Drupal 8."),
	)
}

// Read in development snapshots of the Varnish, xkey and Souin purgers of API Platform's core.
func TestClientAPIPlatform(t *testing.T) {
	pages := func(separator string) map[string]string {
		return map[string]string{"/books": "/books/1" + separator + "/books", "/books/10": "/books/10", "/pairs": "/pairs/a=1;b=x-y.z"}
	}
	t.Run("Varnish", func(t *testing.T) {
		testClient(t, "Cache-Tags", pages(","),
			sends("/books", "BAN /", `ApiPlatform-Ban-Regex: (/books/1)($|\,)`),
			sends("/books /pairs", "BAN /", `ApiPlatform-Ban-Regex: (/books|/pairs/a\=1;b\=x\-y\.z)($|\,)`),
			sends("/books", "BAN /", "ApiPlatform-Ban-Regex: ("+batch("/books/%d", "|")+`|/books/1)($|\,)`),
		)
	})
	t.Run("xkey", func(t *testing.T) {
		testClient(t, "xkey", pages(" "),
			sends("/books /pairs", "PURGE /", "xkey: /books/1 /pairs/a=1;b=x-y.z"),
			sends("/books /books/10", "PURGE /", "xkey: /books, /books/10"),
		)
	})
	t.Run("Souin", func(t *testing.T) {
		testClient(t, "Surrogate-Key", pages(", "),
			sends("/books /pairs", "PURGE /souin-api/souin", "Surrogate-Key: /books/1, /pairs/a=1;b=x-y.z"),
		)
	})
}

// Read in the Varnish client of FOSHttpCache 2, with fos_ban.vcl and fos_tags_xkey.vcl.
func TestClientFOSHttpCache(t *testing.T) {
	ban := func(purges, url, contentType, host string, more ...string) clientCase {
		return sends(purges, append([]string{"BAN /", "X-Url: " + url, "X-Content-Type: " + contentType, "X-Host: " + host}, more...)...)
	}
	testClient(t, "X-Cache-Tags", map[string]string{"/": "home", "/post/1": "posts,post-1", "/post/10": "posts,post-10"},
		sends("/post/1", "PURGE /post/1"),
		ban("/ /post/1", ".*", ".*", ".*", `X-Cache-Tags: (^|,)(home|post\-1)(,|$)`),
		ban("/post/1", ".*", ".*", ".*", `X-Cache-Tags: (post\-1)(,.+)?$`),
		ban("/post/1 /post/10", "/post/.*", "text/html", "^(a.example|b.example)$"),
		ban("", "/post/.*", "image/png", ".*"),
		ban(refused, ".*", ".*", "^(b.example)$"),
		ban(everything, ".*", ".*", ".*"),
		ban(refused, ".*", ".*", ".*", "My-Cache-Tags: (^|,)(home)(,|$)"),
		sends("/ /post/1", "PURGEKEYS /", "xkey-softpurge: home post-1"),
		sends("/ /post/1", "PURGEKEYS /", "xkey-purge: home post-1"),
		sends(refused, "PURGEKEYS /", "my-header: home"),
		sends(refused, "PURGE /", "Clear-Cache: true"),
	)
}
