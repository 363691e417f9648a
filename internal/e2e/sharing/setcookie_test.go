package sharing

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

// numberedForm gives each request its own number, in the body and as the value of each cookie.
func numberedForm(vary string, cookies ...string) rig.Script {
	return func(_ *http.Request, n int) rig.Reply {
		reply := rig.Reply{CacheControl: "max-age=60", Body: fmt.Sprint(n)}
		if vary != "" {
			reply.Header = rig.Lines{"Vary: " + vary}
		}
		for _, name := range cookies {
			reply.Header = append(reply.Header, fmt.Sprintf("Set-Cookie: %s=%d; Expires=Fri, 01 Jan 2100 00:00:00 GMT; Path=/", name, n))
		}
		return reply
	}
}

func TestPageThatDependsOnItsCookieIsItsClientsAlone(t *testing.T) {
	rig.Slow(t)
	inKey := "key {\ninclude {cookie.lang}\n}"
	replaced := rig.Config{Site: "collapsed_forwarding\nreverse_proxy $ORIGIN {\nhandle_response {\ncopy_response\n}\n}"}
	bare, strip := rig.Proxy("collapsed_forwarding"), rig.Proxy(fixture.CacheWith("set_cookie strip"))
	for name, c := range map[string]struct {
		config rig.Config
		form   rig.Script
		shared bool
	}{
		"Cookie in Vary":             {bare, numberedForm("Accept-Language, cookie", "sessionid"), false},
		"Cookie in an outer Vary":    {rig.Proxy("header +Vary Cookie\ncollapsed_forwarding"), numberedForm("", "sessionid"), false},
		"csrf":                       {bare, numberedForm("", "csrftoken"), false},
		"xsrf, after a balancer's":   {bare, numberedForm("", "AWSALB", "XSRF-TOKEN"), false},
		"behind handle_response":     {replaced, numberedForm("", "AWSALB", "_Csrf"), false},
		"in the key":                 {rig.Proxy(fixture.CacheWith(inKey)), numberedForm("", "Lang"), false},
		"in the key, with strip":     {rig.Proxy(fixture.CacheWith(inKey, "set_cookie strip")), numberedForm("", "lang"), false},
		"the whole header is keyed":  {rig.Proxy(fixture.CacheWith("key {\ninclude {header.Cookie}\n}")), numberedForm("", "lang"), false},
		"in the key through a map":   {rig.Proxy("map {cookie.lang} {tongue} {\ndefault en\n}\n" + fixture.CacheWith("key {\ninclude {tongue}\n}")), numberedForm("", "lang"), false},
		"in the rewritten URI":       {rig.Proxy("uri query +lang {cookie.lang}\ncollapsed_forwarding"), numberedForm("", "lang"), false},
		"a cookie with no sign":      {bare, numberedForm("", "visitor"), true},
		"not the one in the key":     {rig.Proxy(fixture.CacheWith(inKey)), numberedForm("", "visitor"), true},
		"balancers":                  {bare, numberedForm("Cookie", "AWSALBCORS", "__cf_bm", "ARRAffinitySameSite"), true},
		"balancers, handle_response": {replaced, numberedForm("Cookie", "AWSALB", "AWSALBCORS"), true},
		"strip, written out":         {strip, numberedForm("Cookie", "csrftoken"), true},
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Run(t, c.config)
			origin := site.Origin.Script("/form", c.form).Hold()
			leader := site.Go("/form")
			followers := site.Follow(2, "/form")
			origin.Release()

			leader.Want(200, "1")
			for _, call := range append(followers, site.Get("/form")) {
				if c.shared {
					call.Want(200, "1").WantHeader("Set-Cookie", "")
					continue
				}
				got := call.WantStatus(200).WantCache("detail=set-cookie").Wait()
				rig.WantContains(t, got.Header.Get("Set-Cookie"), "="+got.Body+";")
			}
			origin.WantRequests(map[bool]int{true: 1, false: 4}[c.shared])
		})
	}
}

func TestKeyedCookieThatKeepsItsValueIsNoSign(t *testing.T) {
	site := rig.Start(t, fixture.CacheWith("key {\ninclude {cookie.lang}\n}"))
	site.Origin.Serve("/page", rig.Reply{CacheControl: "max-age=60", Header: rig.Lines{"Set-Cookie: lang=fr; Max-Age=600"}})

	site.Get("/page", "Cookie: a=b; lang=fr").WantCache("stored")
	site.Get("/page", "Cookie: lang=fr").WantCache("hit")
	site.Get("/page", "Cookie: lang=de").WantCache("detail=set-cookie")
}

func TestCookieBesideAZeroLifetimeIsNotShared(t *testing.T) {
	site := rig.Start(t, "collapsed_forwarding")
	site.Origin.Serve("/page", rig.Reply{CacheControl: "public, max-age=0", Header: rig.Lines{"Set-Cookie: connect.sid=1"}})

	site.Get("/page").WantCache("detail=set-cookie")
	site.WantEntries(0)
}

func TestProbeNamesTheCookieAndItsCure(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, "collapsed_forwarding")
	site.Origin.Script("/form", numberedForm("Cookie", "AWSALB", "visitor", "csrftoken"))

	rig.WantContains(t, rig.Corral(t, site, "probe", "-n", "2", site.URL("/form")), `the cookie "csrftoken"`, "set_cookie strip")

	site.Reload(rig.Proxy(fixture.CacheWith("set_cookie strip")))
	rig.WantContains(t, rig.Corral(t, site, "probe", "-n", "2", site.URL("/form")), "Stored for 60s")
}

func TestPageThatUsesUpACookieIsItsClientsAlone(t *testing.T) {
	for _, deletion := range []string{`""; Max-Age=0`, "; Expires=Thu, 01 Jan 1970 00:00:00 GMT", "deleted; Max-Age=0"} {
		t.Run(deletion, func(t *testing.T) {
			site := rig.Start(t, "collapsed_forwarding")
			site.Origin.Script("/page", fixture.ForCookie(rig.Reply{CacheControl: "max-age=60", Header: rig.Lines{"Set-Cookie: messages=" + deletion}}))

			site.Get("/page", "Cookie: messages=saved").Want(200, "for messages=saved").WantCache("detail=set-cookie")

			site.Get("/page").Want(200, "for ").WantCache("stored")
		})
	}
}
