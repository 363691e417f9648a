package purge

import (
	"slices"
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

// hostlessPurges are from clients that send the cache's address as Host. Each means the page /post.
var hostlessPurges = [][]string{
	{"PURGE /", "X-Magento-Tags-Pattern: ((^|,)post(,|$))"},
	{"PURGE /", "X-Magento-Tags-Pattern: .*"},
	{"BAN /tags", "Cache-Tags: post"},
	{"BAN /site", "User-Agent: Drupal/10.3"},
	{"PURGE /post", "User-Agent: purge_purger_http module for Drupal 8."},
	{"BAN /", `ApiPlatform-Ban-Regex: (post)($|\,)`},
	{"BAN /", "X-Host: .*", "X-Url: ^/post"},
	{"PURGEKEYS /", "xkey-purge: post"},
}

var urlPurges = [][]string{{"PURGE /post"}, {"PURGE /.*"}}

// A hostCase is the Host of some purges, and the hosts whose page they reach, separated by spaces.
type hostCase struct {
	purges  [][]string
	host    string
	reaches string
}

const (
	cachedSite    = "collapsed_forwarding\nreverse_proxy $ORIGIN"
	purgeListener = "http://:$PORT2 {\ncache_purge\nrespond 405\n}\n"
)

// testHosts stores /post under each of the hosts, and sends each case's purges to a port.
func testHosts(t *testing.T, config rig.Config, port, hosts string, cases ...hostCase) {
	t.Helper()
	site := rig.Run(t, config)
	site.Origin.Serve("*", rig.Reply{CacheControl: "max-age=600", Header: rig.Lines{"Cache-Tags: post"}, Body: "hello"})
	isHit := func(host string) bool { return site.Get("/post", site.URL("Host: "+host)).Wait().Cache("hit") }
	for host := range strings.FieldsSeq(hosts) {
		isHit(host)
	}
	for _, c := range cases {
		for _, request := range c.purges {
			target := strings.Replace(request[0], " ", " http://127.0.0.1:"+port, 1)
			got := site.Get(target, slices.Concat(request[1:], []string{site.URL("Host: " + c.host)})...).Wait()
			if want := map[bool]int{false: 200, true: 400}[c.reaches == refused]; got.Status != want {
				t.Errorf("%q at %s: got %v; want %d", request, c.host, got, want)
			}
			for host := range strings.FieldsSeq(hosts) {
				want := c.reaches == everything || slices.Contains(strings.Fields(c.reaches), host)
				if purged := !isHit(host); purged != want {
					t.Errorf("%q at %s: %s purged is %t", request, c.host, host, purged)
				}
			}
		}
	}
}

func TestPurgeAmongNamedSites(t *testing.T) {
	config := rig.Config{Sites: purgeListener +
		"http://a.example:$PORT, http://*.b.example:$PORT {\nrequest_header -Cookie\n" + cachedSite + "\n}\n" +
		"http://c.example:$PORT, http://php:$PORT {\n" + cachedSite + "\n}\n" +
		"http://uncached.example:$PORT, http://caddy:$PORT {\nreverse_proxy $ORIGIN\n}"}
	testHosts(t, config, "$PORT2", "a.example a.example:$PORT x.b.example c.example php",
		hostCase{hostlessPurges, "127.0.0.1", everything},
		hostCase{[][]string{{"PURGE /site", "User-Agent: Drupal/8.6"}}, "127.0.0.1:$PORT2", everything},
		hostCase{hostlessPurges, "localhost:$PORT2", everything},
		hostCase{hostlessPurges, "caddy", everything},
		hostCase{hostlessPurges, "cache.example", refused},
		hostCase{urlPurges, "127.0.0.1:$PORT2", refused},
		hostCase{urlPurges, "cache.example", ""},
		hostCase{hostlessPurges, "uncached.example", ""},
		hostCase{hostlessPurges, "A.example", "a.example a.example:$PORT"},
		hostCase{hostlessPurges, "a.example:$PORT2", "a.example a.example:$PORT"},
		hostCase{hostlessPurges, "a.example:$PORT", "a.example:$PORT"},
		hostCase{urlPurges, "a.example", "a.example a.example:$PORT"},
		hostCase{hostlessPurges, "x.b.example", "x.b.example"},
		hostCase{hostlessPurges, "php", "c.example php"},
		hostCase{urlPurges, "php", "php"},
		hostCase{hostlessPurges, "c.example", "c.example"},
	)
}

func TestPurgeAtTheCachesAddressReachesASiteOfAnyName(t *testing.T) {
	config := rig.Config{Site: "@old header X-Old 1\nheader @old X-New 1\n@purge method PURGE BAN PURGEKEYS\n" +
		"route {\nrespond /ghost/* 404\ncache_purge @purge\n" + cachedSite + "\n}", Sites: purgeListener}
	for _, port := range []string{"$PORT", "$PORT2"} {
		t.Run(port, func(t *testing.T) {
			testHosts(t, config, port, "a.example b.internal varnish",
				hostCase{hostlessPurges, "127.0.0.1", everything},
				hostCase{hostlessPurges, "[::1]:" + port, everything},
				hostCase{hostlessPurges, "varnish", everything},
				hostCase{hostlessPurges, "cache.shop.svc.cluster.local", everything},
				hostCase{urlPurges, "varnish", "varnish"},
				hostCase{hostlessPurges, "a.example", "a.example"},
				hostCase{hostlessPurges, "b.internal", "b.internal"},
				hostCase{hostlessPurges, "idle.example", ""},
			)
		})
	}
}

func TestPurgeReachesNoHostThatItsSenderCannotName(t *testing.T) {
	t.Setenv("TENANT", "wiki")
	const aliases = "http://wiki:$PORT, http://shop:$PORT, http://a.example:$PORT {\n"
	listener := func(guard string) rig.Config {
		return rig.Config{Site: cachedSite, Sites: "http://:$PORT2 {\nroute {\n" + guard + "\ncache_purge\n}\n}"}
	}
	for name, c := range map[string]struct {
		config rig.Config
		port   string
	}{
		"a block":        {rig.Config{Site: cachedSite, Sites: "http://wiki:$PORT2 {\ncache_purge\n}"}, "$PORT2"},
		"a matcher":      {rig.Config{Site: "@wiki host wiki\ncache_purge @wiki\n" + cachedSite}, "$PORT"},
		"a placeholder":  {rig.Config{Site: "@wiki host {env.TENANT}\ncache_purge @wiki\n" + cachedSite}, "$PORT"},
		"an expression":  {rig.Config{Site: "@wiki expression `{host} == 'wiki'`\ncache_purge @wiki\n" + cachedSite}, "$PORT"},
		"a guard":        {listener("@other not host wiki\nabort @other"), "$PORT2"},
		"among aliases":  {rig.Config{Sites: aliases + "@wiki host wiki\ncache_purge @wiki\n" + cachedSite + "\n}"}, "$PORT"},
		"a token each":   {rig.Config{Sites: aliases + "@other not host wiki\nroute {\ncache_purge @other {\ntoken a\n}\ncache_purge\n" + cachedSite + "\n}\n}"}, "$PORT"},
		"a handle":       {rig.Config{Sites: aliases + "@other not host wiki\nhandle @other {\n" + cachedSite + "\n}\nhandle {\ncache_purge\n" + cachedSite + "\n}\n}"}, "$PORT"},
		"a map":          {listener("map {host} {ok} {\nwiki yes\n}\n@other not vars {ok} yes\nabort @other"), "$PORT2"},
		"a rewrite":      {listener("@other not host wiki\nrewrite @other /denied\nrespond /denied 403"), "$PORT2"},
		"forward_auth":   {listener("forward_auth $ORIGIN {\nuri /check\n}"), "$PORT2"},
		"an empty block": {rig.Config{Site: cachedSite, Sites: "http://a.example:$PORT2 {\n}\n" + purgeListener}, "$PORT2"},
		"other blocks":   {rig.Config{Site: "cache_purge\n" + cachedSite, Sites: "http://shop:$PORT, http://a.example:$PORT {\n" + cachedSite + "\n}"}, "$PORT"},
	} {
		t.Run(name, func(t *testing.T) {
			testHosts(t, c.config, c.port, "wiki shop a.example", hostCase{hostlessPurges, "wiki", "wiki"})
		})
	}
}

func TestPurgeInASitesBlockReachesItsOtherNames(t *testing.T) {
	config := rig.Config{Sites: "http://a.example:$PORT, http://php:$PORT {\ncache_purge\n" + cachedSite + "\n}\n" +
		"http://b.example:$PORT {\n" + cachedSite + "\n}\n" +
		"http://varnish:$PORT, http://cache.example:$PORT {\ncache_purge\nrespond 405\n}"}
	testHosts(t, config, "$PORT", "a.example a.example:$PORT php:$PORT b.example",
		hostCase{hostlessPurges, "php:$PORT", "a.example a.example:$PORT php:$PORT"},
		hostCase{hostlessPurges, "varnish", refused},
		hostCase{hostlessPurges, "cache.example", refused},
	)
}

func TestPurgeWithoutAPortKeepsToItsOwnServer(t *testing.T) {
	site := rig.Run(t, rig.Config{Sites: "http://a.example:$PORT {\n" + cachedSite + "\n}\nhttp://a.example:$PORT2 {\ncache_purge\n" + cachedSite + "\n}"})
	site.Origin.Serve("*", fixture.Hello)
	for _, port := range []string{"$PORT", "$PORT2"} {
		site.Get("http://127.0.0.1:"+port+"/post", site.URL("Host: a.example:"+port)).WantCache("stored")
	}
	site.Get("PURGE http://127.0.0.1:$PORT2/post", "Host: a.example").Want(200, purgedCount(1))
	site.Get("/post", site.URL("Host: a.example:$PORT")).WantCache("hit")
}

func TestPurgeMayNameAHostThatNoBlockDoes(t *testing.T) {
	const forwarded = "X-Forwarded-Host: public.example"
	backend := func(lines string) string { return purgeListener + "http://backend.example:$PORT {\n" + lines + "\n}" }
	for name, config := range map[string]rig.Config{
		"a trusted proxy":  {Sites: backend(cachedSite), Global: "servers {\ntrusted_proxies static 127.0.0.1\n}"},
		"a rewritten Host": {Sites: backend("route {\nrequest_header Host public.example\n" + cachedSite + "\n}")},
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Run(t, config)
			site.Origin.Serve("*", rig.Reply{CacheControl: "max-age=600", Header: rig.Lines{"xkey: post"}, Body: "hello"})
			site.Get("/post", "Host: backend.example", forwarded).WantCache("stored")
			site.Get("PURGE http://127.0.0.1:$PORT2/", "Host: public.example", "xkey: post").Want(200, purgedCount(1))
		})
	}
}

func TestPurgeWithoutAnyCacheIsAnswered(t *testing.T) {
	rig.Start(t, "cache_purge").Get("PURGE /", "xkey: post").Want(200, purgedCount(0))
}
