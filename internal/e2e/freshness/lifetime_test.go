package freshness

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

func TestLifetimes(t *testing.T) {
	rig.Slow(t)
	type replies map[string]rig.Reply
	expires := rig.Lines{"Expires: " + time.Now().Add(time.Hour).UTC().Format(http.TimeFormat)}
	forbidden := func(more replies) replies {
		for _, directive := range []string{"private", "no-store", "no-cache"} {
			more[directive] = rig.Reply{CacheControl: directive, ETag: `"v1"`}
		}
		return more
	}
	for name, c := range map[string]struct {
		subdirectives  string
		reused, passed replies
	}{
		"defaults": {"", replies{
			"max-age":       {CacheControl: "max-age=100", Age: 50},
			"s-maxage-wins": {CacheControl: "max-age=1, s-maxage=100", Age: 50},
			"expires":       {Header: expires},
			"tenth-of-age":  {Header: fixture.Modified(10 * time.Hour), Age: 3000},
			"cdn-wins":      {CacheControl: "no-store", Header: rig.Lines{"CDN-Cache-Control: max-age=60"}},
		}, replies{
			"silent":         {},
			"aged-out":       {CacheControl: "max-age=100", Age: 100},
			"max-age-wins":   {CacheControl: "max-age=10", Age: 20, Header: expires},
			"bad-expires":    {Header: rig.Lines{"Expires: 0"}},
			"past-a-tenth":   {Header: fixture.Modified(10 * time.Hour), Age: 4000},
			"past-a-day":     {Header: fixture.Modified(100 * fixture.Day), Age: 90_000},
			"no-heuristic":   {Status: 403, Header: fixture.Modified(fixture.Day)},
			"plain-404":      {Status: 404},
			"cdn-forbids-it": {CacheControl: "max-age=60", Header: rig.Lines{"CDN-Cache-Control: no-store"}},
		}},
		"default_ttl": {"default_ttl 100s", replies{
			"silent":       {Age: 50},
			"stated-stays": {CacheControl: "max-age=1000", Age: 500},
		}, forbidden(replies{
			"aged-out":     {Age: 150},
			"stated-short": {CacheControl: "max-age=10", Age: 20},
			"error":        {Status: 500},
			"with-cookie":  {Header: rig.Lines{"Set-Cookie: a=1"}},
		})},
		"max_ttl": {"max_ttl 100s", replies{
			"under": {CacheControl: "max-age=1000", Age: 50},
		}, replies{
			"over":           {CacheControl: "max-age=1000", Age: 150},
			"heuristic-over": {Header: fixture.Modified(100 * fixture.Day), Age: 150},
			"silent":         {},
		}},
		"force_ttl": {"force_ttl 100s", replies{
			"lengthened": {CacheControl: "max-age=10", Age: 50},
			"silent":     {Age: 50},
		}, forbidden(replies{
			"shortened": {CacheControl: "max-age=1000", Age: 150},
		})},
		"negative_ttl": {"negative_ttl 100s", replies{
			"204": {Status: 204}, "400": {Status: 400}, "403": {Status: 403}, "404": {Status: 404},
			"410": {Status: 410}, "500": {Status: 500}, "503": {Status: 503},
		}, replies{
			"200": {}, "401": {Status: 401}, "429": {Status: 429},
			"aged-out": {Status: 404, Age: 150},
			"no-store": {Status: 404, CacheControl: "no-store"},
		}},
		"negative_ttl with statuses": {"negative_ttl 100s 404 429", replies{
			"404": {Status: 404}, "429": {Status: 429},
		}, replies{
			"500": {Status: 500},
		}},
		"refresh_pattern": {`refresh_pattern first\.png$ 0 0% 0` + "\n" + `refresh_pattern \.png$ 100s 50% 1000s`, replies{
			"within-min.png":     {Age: 50},
			"within-percent.png": {Header: fixture.Modified(1000 * time.Second), Age: 400},
			"stated.png":         {CacheControl: "max-age=5000", Age: 2000},
		}, replies{
			"past-min.png":     {Age: 150},
			"past-percent.png": {Header: fixture.Modified(1000 * time.Second), Age: 600},
			"past-max.png":     {Header: fixture.Modified(100 * fixture.Day), Age: 1100},
			"first.png":        {Age: 50},
			"unmatched.txt":    {Age: 50},
		}},
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, fixture.CacheWith(c.subdirectives))
			for path, reply := range c.reused {
				fixture.WantReuse(site, "/reused/"+path, reply, true)
			}
			for path, reply := range c.passed {
				fixture.WantReuse(site, "/passed/"+path, reply, false)
			}
		})
	}
}

func TestNoCacheRevalidatesEveryTimeDespiteDefaultTTL(t *testing.T) {
	site := rig.Start(t, fixture.CacheWith("default_ttl 1h"))
	origin := site.Origin.Serve("/page",
		rig.Reply{CacheControl: "no-cache", ETag: `"v1"`, Body: "hello"},
		rig.Reply{Status: 304, CacheControl: "no-cache", ETag: `"v1"`})
	site.Get("/page").Want(200, "hello")

	for n := 2; n <= 4; n++ {
		site.Get("/page").Want(200, "hello").WantCache("fwd-status=304")
		origin.WantHeader(n, "If-None-Match", `"v1"`)
	}
	origin.WantRequests(4)
}

func TestUnstatedLifetimeIsNotForPersonalRequests(t *testing.T) {
	rig.Slow(t)
	for subdirective, reply := range map[string]rig.Reply{
		"":                            {Header: fixture.Modified(100 * fixture.Day)},
		"default_ttl 1h":              {},
		"force_ttl 1h":                {},
		"negative_ttl 1h":             {Status: 404},
		"refresh_pattern . 1h 10% 1d": {},
	} {
		for _, personal := range []string{"Cookie: session=1", "Authorization: Bearer a"} {
			t.Run(subdirective+"/"+personal, func(t *testing.T) {
				site := rig.Start(t, fixture.CacheWith(subdirective))
				origin := site.Origin.Script("/page", fixture.NumberedBodies(reply))
				status := max(reply.Status, 200)

				site.Get("/page", personal).Want(status, "reply 1")
				site.Get("/page").Want(status, "reply 2")
				site.Get("/page").Want(status, "reply 2")
				site.Get("/page", personal).Want(status, "reply 3")
				origin.WantRequests(3)
				origin.WantHeader(3, "If-Modified-Since", "") // a 304 would hand over the anonymous page
			})
		}
	}
}

func TestIgnoredCookiesAreNotPersonal(t *testing.T) {
	site := rig.Start(t, fixture.CacheWith("default_ttl 1h", "ignore_cookies _ga* theme"))
	origin := site.Origin.Script("/page", fixture.NumberedBodies(rig.Reply{}))

	site.Get("/page", "Cookie: _ga=1; _ga_X=2").Want(200, "reply 1")
	site.Get("/page", "Cookie: theme=dark").Want(200, "reply 1")
	site.Get("/page").Want(200, "reply 1")
	site.Get("/page", "Cookie: _ga=1; themes=x").Want(200, "reply 2")
	site.Get("/page", "Cookie: _ga=1", "Cookie: session=x").Want(200, "reply 3")
	origin.WantRequests(3)
}

func TestClientCacheControlCountsOnlyWhenHonoured(t *testing.T) {
	aging := rig.Reply{CacheControl: "max-age=100", Age: 50, ETag: `"v1"`}
	for _, honoured := range []bool{false, true} {
		t.Run(fmt.Sprint(honoured), func(t *testing.T) {
			subdirective := ""
			if honoured {
				subdirective = "honor_client_cache_control"
			}
			site := rig.Start(t, fixture.CacheWith(subdirective))
			for directive, c := range map[string]struct {
				reply   rig.Reply
				fetches map[bool]int
			}{
				"no-cache":     {aging, map[bool]int{false: 1, true: 2}},
				"max-age=10":   {aging, map[bool]int{false: 1, true: 2}},
				"max-age=90":   {aging, map[bool]int{false: 1, true: 1}},
				"min-fresh=80": {aging, map[bool]int{false: 1, true: 2}},
				"max-stale=60": {fixture.Old, map[bool]int{false: 2, true: 1}},
				"max-stale=5":  {fixture.Old, map[bool]int{false: 2, true: 2}},
			} {
				origin := site.Origin.Serve("/"+directive, c.reply)
				site.Get("/" + directive)
				site.Get("/"+directive, "Cache-Control: "+directive).Want(200, c.reply.Body)
				origin.WantRequests(c.fetches[honoured])
			}
		})
	}
}

func TestOnlyIfCachedIsAlwaysObeyed(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	origin := site.Origin.Serve("/page", fixture.Hello)

	site.Get("/page", "Cache-Control: only-if-cached").WantStatus(504)
	origin.WantRequests(0)
	site.Get("/page")
	site.Get("/page", "Cache-Control: only-if-cached").Want(200, "hello")
	origin.WantRequests(1)
}

func TestOuterCacheControlCounts(t *testing.T) {
	site := rig.Start(t, `
		header /lifetime Cache-Control max-age=60
		header /private Cache-Control private
		header /no-store Cache-Control no-store
		collapsed_forwarding`)

	fixture.WantReuse(site, "/lifetime", rig.Reply{}, true)
	fixture.WantReuse(site, "/private", fixture.Hello, false)
	fixture.WantReuse(site, "/no-store", fixture.Hello, false)
}

func TestQualifiedDirectivesWithholdOnlyTheirFields(t *testing.T) {
	for _, directive := range []string{"private", "no-cache"} {
		t.Run(directive, func(t *testing.T) {
			site := rig.Start(t, `collapsed_forwarding`)
			origin := site.Origin.Serve("/page", rig.Reply{CacheControl: `max-age=60, ` + directive + `="X-User"`, Header: rig.Lines{"X-User: ann"}})

			site.Get("/page").WantHeader("X-User", "ann")
			site.Get("/page").WantCache("hit").WantHeader("X-User", "")
			origin.WantRequests(1)
		})
	}
}

func TestEquivalentRequestsShareAVariant(t *testing.T) {
	for name, spellings := range map[string][]string{
		"Accept-Encoding": {"gzip, deflate, br", "br,gzip", "GZIP;q=1.0, br"},
		"Accept-Language": {"en, de", "en,de", "EN, De"},
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, `collapsed_forwarding`)
			origin := site.Origin.Script("/page", fixture.NumberedBodies(fixture.Varying(name)))

			for _, spelling := range spellings {
				site.Get("/page", name+": "+spelling).Want(200, "reply 1")
			}
			site.Get("/page").Want(200, "reply 2")
			origin.WantRequests(2)
		})
	}
}
