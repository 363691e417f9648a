package freshness

import (
	"net/http"
	"regexp"
	"strconv"
	"testing"
	"time"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

var ttlParameter = regexp.MustCompile(`; ttl=(\d+)`)

// wantTTL asserts the lifetime that a reply is stored with, to the nearest hundred seconds; 0 is none.
func wantTTL(t *testing.T, site *rig.Site, path string, reply rig.Reply, seconds int) {
	t.Helper()
	site.Origin.Serve(path, reply)
	site.Get(path)
	got, status := 0, site.Get(path).Wait().Header.Get("Cache-Status")
	if match := ttlParameter.FindStringSubmatch(status); match != nil {
		got, _ = strconv.Atoi(match[1])
	}
	if (got+50)/100*100 != seconds {
		t.Errorf("%s: got %q, want a lifetime of %d s", path, status, seconds)
	}
}

func typed(contentType string) rig.Reply {
	return rig.Reply{Header: rig.Lines{"Content-Type: " + contentType}}
}

func TestFirstLineWhoseConditionsHoldGivesTheLifetime(t *testing.T) {
	site := rig.Start(t, fixture.CacheWith(
		"default_ttl 100s",
		"default_ttl 200s {\npath /static/* *.css\ncontent_type image/*\n}",
		"default_ttl 300s {\npath /static/*\n}",
		"default_ttl 400s {\nstatus 302 307\n}",
		"default_ttl 0 {\npath /api/*\n}",
		"force_ttl 500s {\ncontent_type application/json\n}",
		"max_ttl 600s", "max_ttl 700s {\npath /long/*\n}",
		"negative_ttl 200s 404", "negative_ttl 0 410", "negative_ttl 300s",
	))
	stated := rig.Reply{CacheControl: "max-age=9000"}

	wantTTL(t, site, "/page", rig.Reply{}, 100)
	wantTTL(t, site, "/static/a", typed("Image/PNG; x=1"), 200)
	wantTTL(t, site, "/STATIC/b", rig.Reply{}, 300)
	wantTTL(t, site, "/static/gone", rig.Reply{Status: 404}, 200)
	wantTTL(t, site, "/moved", rig.Reply{Status: 307, Header: rig.Lines{"Location: /page"}}, 400)
	wantTTL(t, site, "/see", rig.Reply{Status: 303, Header: rig.Lines{"Location: /page"}}, 0)
	wantTTL(t, site, "/api/old", rig.Reply{Header: rig.Lines{fixture.LongUnchanged}}, 0)
	wantTTL(t, site, "/json", rig.Reply{CacheControl: "max-age=5", Header: rig.Lines{"Content-Type: application/json"}}, 500)
	wantTTL(t, site, "/private", rig.Reply{CacheControl: "private", Header: rig.Lines{"Content-Type: application/json"}}, 0)
	wantTTL(t, site, "/stated", stated, 600)
	wantTTL(t, site, "/long/stated", stated, 700)
	wantTTL(t, site, "/withdrawn", rig.Reply{Status: 410}, 0)
	wantTTL(t, site, "/refused", rig.Reply{Status: 405}, 300)

	site.Get("/static/b", "Cookie: id=ann").WantCache("!hit")
	site.Get("/STATIC/b", "Cache-Control: no-cache").WantCache("hit")
}

func TestErrorAtTheTargetOfAFollowedRedirectGetsNoLifetime(t *testing.T) {
	site := rig.Run(t, rig.Config{Site: fixture.CacheWith("default_ttl 200s {\nstatus 307\n}") +
		"\nreverse_proxy $ORIGIN {\n@moved status 307\nhandle_response @moved {\nreverse_proxy $ORIGIN2\n}\n}"})
	site.Origin2.Serve("/blob", rig.Reply{})
	site.Origin2.Serve("/refused", rig.Reply{Status: 403})

	wantTTL(t, site, "/blob", rig.Reply{Status: 307}, 200)
	wantTTL(t, site, "/refused", rig.Reply{Status: 307}, 0)
}

func TestLifetimeFromTheConfigDoesNotDependOnTheOriginsClock(t *testing.T) {
	slow := rig.Lines{"Date: " + time.Now().Add(-1000*time.Second).UTC().Format(http.TimeFormat)}
	for line, reply := range map[string]rig.Reply{
		"default_ttl 200s":              {Header: slow},
		"force_ttl 200s":                {Header: slow, CacheControl: "max-age=5"},
		"max_ttl 200s":                  {Header: slow, CacheControl: "max-age=9000"},
		"negative_ttl 200s":             {Header: slow, Status: 404},
		"refresh_pattern . 200s 10% 1d": {Header: slow},
	} {
		t.Run(line, func(t *testing.T) { wantTTL(t, rig.Start(t, fixture.CacheWith(line)), "/page", reply, 200) })
	}
}

func TestCDNCacheControlIsAStructuredField(t *testing.T) {
	site := rig.Start(t, "collapsed_forwarding")
	for i, c := range []struct {
		field   string
		seconds int
	}{
		{"max-age=600;tier=edge", 600}, {"max-age=0, max-age=600", 600}, {"max-age=600, no-store=?0", 600},
		{"max-age=600, max-age=0", 0}, {"max-age=600, private;why=1", 0}, {"max-age=600; private, x=(", 0},
	} {
		wantTTL(t, site, "/"+strconv.Itoa(i), rig.Reply{Header: rig.Lines{"CDN-Cache-Control: " + c.field}}, c.seconds)
	}
}

var maxAge = regexp.MustCompile(`max-age=(\d+)`)

// wantTold asserts a Cache-Control, whose max-age is given without the response's Age.
func wantTold(t *testing.T, call *rig.Call, want string) {
	t.Helper()
	header := call.Wait().Header
	age, _ := strconv.Atoi(header.Get("Age"))
	got := maxAge.ReplaceAllStringFunc(header.Get("Cache-Control"), func(member string) string {
		seconds, _ := strconv.Atoi(member[len("max-age="):])
		return "max-age=" + strconv.Itoa(seconds-age)
	})
	if got != want || len(header["Cache-Control"]) != 1 {
		t.Errorf("got %q at the age of %d, want %q", header["Cache-Control"], age, want)
	}
}

func TestBrowserTTL(t *testing.T) {
	site := rig.Start(t, fixture.CacheWith("browser_ttl 1m", "browser_ttl 0 {\npath /ask\n}", "default_ttl 1h"))
	expires := rig.Lines{"Expires: Thu, 01 Jan 2099 00:00:00 GMT", "Pragma: public"}
	site.Origin.Serve("/page", rig.Reply{CacheControl: "public, max-age=9000, s-maxage=9000, no-transform", Age: 500, ETag: `"1"`, Header: expires})
	site.Origin.Serve("/ask", fixture.Hello)
	site.Origin.Serve("/guests", rig.Reply{})
	site.Origin.Serve("/cookie", rig.Reply{CacheControl: "public, max-age=9000", Header: rig.Lines{"Set-Cookie: visitor=1"}})
	site.Origin.Serve("/private", rig.Reply{CacheControl: "private, max-age=5"})
	site.Origin.Serve("/stale", fixture.Old, fixture.Dropped)

	for _, header := range []rig.Lines{nil, nil, {`If-None-Match: "1"`}} {
		wantTold(t, site.Get("/page", header...).WantHeader("Expires", "").WantHeader("Pragma", ""), "public, no-transform, max-age=60")
	}
	wantTold(t, site.Get("/ask"), "no-cache")
	wantTold(t, site.Get("/guests"), "private, max-age=60")
	wantTold(t, site.Get("/cookie"), "private, max-age=60")
	wantTold(t, site.Get("/cookie"), "public, max-age=60")
	for range 2 {
		wantTold(t, site.Get("/private"), "private, max-age=5")
	}
	site.Get("/stale")
	wantTold(t, site.Get("/stale").Want(200, "old"), "no-cache")

	// This one is passed on, as the URL was private, and then kept.
	site.Origin.Serve("/private", fixture.Hello)
	site.Get("/private").WantCache("stored").WantHeader("Cache-Control", "max-age=60")
}

func TestBrowserTTLKeepsFromOtherCachesWhatOnlyTheKeyTellsApart(t *testing.T) {
	for _, c := range []struct{ include, vary, want string }{
		{"{cookie.lang}", "Accept", "private, max-age=60"},
		{"{cookie.lang}", "Cookie", "max-age=60"},
		{"{header.x-tenant}", "X-Tenant", "max-age=60"},
		{"{client_ip}", "Cookie", "private, max-age=60"},
		{"{query.page}", "Accept", "max-age=60"},
	} {
		t.Run(c.include+" "+c.vary, func(t *testing.T) {
			site := rig.Start(t, fixture.CacheWith("browser_ttl 1m", "key {\ninclude "+c.include+"\n}"))
			site.Origin.Serve("/page", fixture.Varying(c.vary))

			wantTold(t, site.Get("/page"), c.want)
		})
	}
}

func TestBrowserTTLKeepsFromOtherCachesWhatARewriteOrRootTellsApart(t *testing.T) {
	for directive, want := range map[string]string{
		"rewrite * /u/{cookie.user}{uri}":                 "private, max-age=60",
		"@beta header X-Beta 1\nrewrite @beta /beta{uri}": "private, max-age=60",
		"root * /srv/{cookie.user}":                       "private, max-age=60",
		"rewrite * /index.php?route={path}":               "max-age=60",
		"root * /srv/{host}":                              "max-age=60",
	} {
		t.Run(directive, func(t *testing.T) {
			site := rig.Start(t, directive+"\n"+fixture.CacheWith("browser_ttl 1m"))
			site.Origin.Serve("*", fixture.Hello)

			wantTold(t, site.Get("/me", "Cookie: user=ann"), want)
		})
	}
}

func TestBrowserTTLLetsNoCacheShareWhatOnlyCorralWasToldToKeep(t *testing.T) {
	site := rig.Start(t, fixture.CacheWith("browser_ttl 1m"))
	for i, c := range []struct {
		header rig.Lines
		want   string
	}{
		{rig.Lines{"Surrogate-Control: max-age=600;corral"}, "private, max-age=60"},
		{rig.Lines{"X-Accel-Expires: 600", "Cache-Control: max-age=0"}, "private, max-age=60"},
		{rig.Lines{"X-Accel-Expires: 600", "Cache-Control: max-age=9, s-maxage=0"}, "private, max-age=60"},
		{rig.Lines{"X-Accel-Expires: 600", "Expires: 0"}, "private, max-age=60"},
		{rig.Lines{"Cache-Control: max-age=0, s-maxage=600"}, "max-age=60"},
		{rig.Lines{"Expires: Thu, 01 Jan 2099 00:00:00 GMT"}, "max-age=60"},
	} {
		site.Origin.Serve(fixture.Nth(i), rig.Reply{Header: c.header})
		wantTold(t, site.Get(fixture.Nth(i)).WantCache("stored"), c.want)
		wantTold(t, site.Get(fixture.Nth(i)).WantCache("hit"), c.want)
	}
}

func TestBrowserTTLLengthensNoErrorUnlessItNamesItsStatus(t *testing.T) {
	site := rig.Start(t, fixture.CacheWith("browser_ttl 1d", "browser_ttl 1h {\nstatus 410\n}", "negative_ttl 100s 404 410 503"))
	// A Date from the last second would add that to the lifetime.
	ahead := rig.Lines{"Date: Thu, 01 Jan 2099 00:00:00 GMT"}
	for i, c := range []struct {
		reply rig.Reply
		want  string
	}{
		{rig.Reply{Status: 404, Header: ahead}, "private, max-age=100"},
		{rig.Reply{Status: 503, Header: ahead}, "private, max-age=100"},
		{rig.Reply{Status: 302, CacheControl: "max-age=200", Header: rig.Lines{"Location: /"}}, "max-age=200"},
	} {
		site.Origin.Serve(fixture.Nth(i), c.reply)
		site.Get(fixture.Nth(i)).WantHeader("Cache-Control", c.want)
		site.Get(fixture.Nth(i)).WantHeader("Cache-Control", c.want).WantCache("hit")
	}
	site.Origin.Serve("/gone", rig.Reply{Status: 410})
	wantTold(t, site.Get("/gone"), "private, max-age=3600")
	site.Origin.Serve("/long", rig.Reply{Status: 404, CacheControl: "max-age=900000"})
	wantTold(t, site.Get("/long"), "max-age=86400")
}

func TestBrowserTTLShortensA304Or206ThatIsPassedOn(t *testing.T) {
	site := rig.Start(t, fixture.CacheWith("browser_ttl 1m", "bypass /bypassed"))
	for i, c := range []struct {
		status                     int
		condition, control, wanted string
	}{
		{304, `If-None-Match: "1"`, "public, max-age=9000", "public, max-age=60"},
		{206, "Range: bytes=0-0", "public, max-age=9000", "public, max-age=60"},
		{304, `If-None-Match: "1"`, "public, max-age=5", "public, max-age=5"},
		{304, `If-None-Match: "1"`, "private, max-age=9000", "private, max-age=9000"},
		{304, `If-None-Match: "1"`, "max-age=0, s-maxage=9000", "max-age=0, s-maxage=9000"},
		{304, `If-None-Match: "1"`, "", ""},
	} {
		reply := rig.Reply{Status: c.status, CacheControl: c.control, ETag: `"1"`}
		if c.status == 206 {
			reply.Body, reply.Header = "a", rig.Lines{"Content-Range: bytes 0-0/9"}
		}
		site.Origin.Serve("*", reply)
		site.Get(fixture.Nth(i), "Authorization: Bearer a", c.condition).WantStatus(c.status).WantHeader("Cache-Control", c.wanted)
		site.Get("/bypassed", "Authorization: Bearer a", c.condition).WantHeader("Cache-Control", c.control)
	}
}
