package purge

import (
	"fmt"
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

func purgedCount(n int) string { return fmt.Sprintf("{\"purged\":%d}\n", n) }

func TestEachPurgeProtocolPurgesOnlyItsPage(t *testing.T) {
	config := rig.Proxy("collapsed_forwarding\ncache_purge")
	site := rig.Run(t, config)
	post, rest := fixture.ServePosts(site.Origin)
	fixture.StorePosts(site)
	site.Reload(config)
	for _, request := range fixture.PurgeProtocols {
		before := post.Count()
		fixture.SendPurge(site, request).Want(200, purgedCount(2))
		post.WantRequests(before)
		fixture.WantOnlyThePostPurged(t, site, request)
	}
	fixture.SendPurge(site, []string{"PURGE /", "X-Magento-Tags-Pattern: .*"}).Want(200, purgedCount(3))
	fixture.SendPurge(site, []string{"PURGE /.*"}).Want(200, purgedCount(0))
	fixture.SendPurge(site, []string{"BAN /", "X-Host: b.example"}).WantStatus(400)
	site.Get("/post/1", fixture.OtherHost).WantCache("hit")
	rest.WantRequests(0)
}

func TestEachPurgeProtocolReachesTheDisk(t *testing.T) {
	config := rig.Proxy("collapsed_forwarding\ncache_purge").WithCorral("disk $DIR/cache 64MiB")
	config.Process = true
	site := rig.Run(t, config)
	fixture.ServePosts(site.Origin)
	fixture.StorePosts(site)
	for _, request := range fixture.PurgeProtocols {
		site.AwaitWritten()
		site.Process.Crash()
		fixture.SendPurge(site, request).Want(200, purgedCount(2))
		fixture.WantOnlyThePostPurged(t, site, request)
	}
	config.Site = "cache_purge {\nhosts *\n}\n" + strings.Replace(config.Site, "cache_purge", "", 1)
	site.Reload(config)
	site.AwaitWritten()
	site.Process.Crash()
	site.Get("PURGE /post/1").Want(200, purgedCount(3))
}

func TestPatternsReachAFetchInProgress(t *testing.T) {
	site := rig.Start(t, "collapsed_forwarding\ncache_purge")
	post, _ := fixture.ServePosts(site.Origin)
	for pattern, reaches := range map[string]bool{"^p_[0-9]$": true, "^q_[0-9]$": false} {
		site.Purge(`{"all": true}`)
		before := post.Hold().Count()
		call := site.Go("/post/1")
		post.AwaitRequests(before + 1)
		site.Send(rig.Ask("BAN /", "X-Cache-Tags: "+pattern)).WantStatus(200)
		post.Release()
		call.WantStatus(200)
		if site.Get("/post/1").Wait().Cache("hit") == reaches {
			t.Errorf("%s: want the fetch purged to be %v", pattern, reaches)
		}
	}
}

func TestPurgesComeBeforeOtherDirectives(t *testing.T) {
	for _, directive := range []string{
		"redir https://a.example{uri}",
		"basic_auth {\nalice $2a$04$012345678901234567890uDbq1fJYcEzGmQzrJb1uZ5kXn3yQ0a6e\n}",
		"handle {\nrespond 418\n}",
		"php_fastcgi $ORIGIN",
	} {
		t.Run(strings.Fields(directive)[0], func(t *testing.T) {
			rig.Start(t, directive+"\ncache_purge").Get("PURGE /page").Want(200, purgedCount(0))
		})
	}
}

func TestPurgesOnAListenerOfTheirOwn(t *testing.T) {
	rig.Slow(t)
	config := func(block string) rig.Config {
		c := rig.Proxy("collapsed_forwarding {\nkey {\nstrip_query utm_*\n}\n}")
		c.Sites = "http://:$PORT2 {\ncache_purge {\n" + block + "\n}\n}"
		return c
	}
	site := rig.Run(t, config(""))
	fixture.ServePosts(site.Origin)
	for _, c := range []struct {
		block, path, header string
		purged              int
	}{
		{"", "/post/1?utm_source=x", site.URL("Host: a.example:$PORT2"), 2},
		{"", "/post/1", "Host: a.example:1", 0},
		{"hosts B.example", "/.*", fixture.PurgedHost, 1},
		{"hosts a.example b.example", "/post/1", "", 3},
		{"hosts b.example c.example", "/", "xkey: posts", 1},
		{"hosts b.example", "/", "X-Magento-Tags-Pattern: .*", 1},
		{"hosts *", "/post/1?utm_source=x", "", 3},
		{"hosts *", "/post-.*", "", 1},
		{"hosts *", "/", "xkey: p_1", 3},
		{"hosts *", "/.*", "", 4},
	} {
		site.Reload(config(c.block))
		fixture.StorePosts(site)
		// A new client, as the reload has closed the last one's connection.
		request := rig.Request{Target: "PURGE http://127.0.0.1:$PORT2" + c.path, Via: site.HTTP1()}
		if c.header != "" {
			request.Header = rig.Lines{c.header}
		}
		var got rig.Response
		rig.Await(t, "the new listener", func() bool { got = site.Send(request).Wait(); return got.Err == nil })
		if got.Body != purgedCount(c.purged) {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}

func TestAStrangerCannotPurge(t *testing.T) {
	rig.Slow(t)
	const trusting, bearer = "servers {\ntrusted_proxies static 127.0.0.1\n}", "Authorization: Bearer secret"
	for i, c := range []struct {
		global, block string
		header        []string
		status        int
	}{
		{"", "from 192.0.2.0/24", nil, 403},
		{"", "from 192.0.2.0/24", []string{"X-Forwarded-For: 192.0.2.1"}, 403},
		{"", "from private_ranges", nil, 200},
		{"", "", []string{"X-Forwarded-For: 127.0.0.1"}, 403},
		{"", "", []string{"Forwarded: for=192.0.2.1"}, 403},
		{trusting, "", []string{"X-Forwarded-For: 192.0.2.1"}, 403},
		{trusting, "", []string{"X-Forwarded-For: unknown"}, 403},
		{trusting, "", []string{"X-Real-IP: 192.0.2.1"}, 403},
		{trusting, "from 192.0.2.0/24", []string{"X-Forwarded-For: 192.0.2.1"}, 200},
		{"", "token secret", nil, 403},
		{"", "token secret", []string{bearer + "s"}, 403},
		{"", "token secret", []string{bearer, "X-Forwarded-For: 192.0.2.1"}, 200},
		{"", "token secret\nfrom 192.0.2.1", []string{bearer}, 403},
		{"", "token secret\nfrom 127.0.0.1", nil, 403},
	} {
		t.Run(fmt.Sprint(i), func(t *testing.T) {
			config := rig.Proxy("collapsed_forwarding\ncache_purge {\n" + c.block + "\n}")
			config.Global = c.global
			site := rig.Run(t, config)
			post, _ := fixture.ServePosts(site.Origin)
			site.Get("/post/1")
			site.Get("PURGE /post/1", c.header...).WantStatus(c.status)
			post.WantRequests(1)
			if site.Get("/post/1").Wait().Cache("hit") != (c.status == 403) {
				t.Errorf("%+v: the store does not agree with the status", c)
			}
		})
	}
}

func TestAStrangerCannotPurgeThroughALocalProxy(t *testing.T) {
	config := rig.Proxy("collapsed_forwarding\ncache_purge")
	config.Sites = "http://:$PORT2 {\nreverse_proxy 127.0.0.1:$PORT\n}"
	site := rig.Run(t, config)
	fixture.ServePosts(site.Origin)
	fixture.StorePosts(site)
	site.Get("PURGE http://127.0.0.1:$PORT2/.*", fixture.PurgedHost).WantStatus(403)
	site.WantEntries(4)
}

func TestAnUnreadablePurgeIsRefusedWhole(t *testing.T) {
	site := rig.Start(t, "collapsed_forwarding\ncache_purge")
	fixture.ServePosts(site.Origin)
	fixture.StorePosts(site)
	for cause, request := range map[string][]string{
		"missing closing )": {"PURGE /", "xkey: posts", "X-Magento-Tags-Pattern: ((^|,)p_1(,|$)"},
		"missing closing ]": {"PURGE /[.*", "X-Purge-Method: regex"},
		"RE2":               {"BAN /", "X-Url: ^/(?!admin)"},
		"too costly":        {"BAN /", "X-Url: (abc){1000}"},
		"at most 4096":      {"BAN /", "X-Url: " + strings.Repeat("a", 5000)},
		"is empty":          {"BAN /", "X-Cache-Tags:"},
		"nothing to ban":    {"BAN /post/1"},
		"no keys":           {"PURGEKEYS /post/1"},
	} {
		rig.WantContains(t, fixture.SendPurge(site, request).WantStatus(400).Wait().Body, cause)
	}
	site.WantEntries(4)
}

func TestBadPurgeSettingsDoNotLoad(t *testing.T) {
	site := rig.Start(t, "")
	for line, cause := range map[string]string{
		"token {env.CORRAL_UNSET}": "is empty",
		"token {evn.TOKEN}":        "cannot be read",
		`token ""`:                 "wrong arguments",
		"from nowhere":             "from: bad value",
		"hosts *.example":          "hosts: bad value",
		"hosts https://a.example":  "hosts: bad value",
	} {
		rig.WantContains(t, fmt.Sprint(site.TryReload(rig.Proxy("cache_purge {\n"+line+"\n}"))), cause)
	}
}
