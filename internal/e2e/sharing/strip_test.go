package sharing

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

func TestSessionCookiesLeaveGuestsAlike(t *testing.T) {
	for name, before := range map[string]string{"alone": "", "after request_header": "request_header -X-Api-Key\n"} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, before+"collapsed_forwarding {\nsession_cookies sid_*\ndefault_ttl 1m\n}")
			origin := site.Origin.Script("/page", fixture.Echo("Cookie", rig.Reply{})).Hold()

			guests := site.FollowEach(30, func(i int) rig.Request { return rig.Ask("/page", fmt.Sprintf("Cookie: _ga=%d; consent=%d", i, i)) })
			origin.Release()

			guests.Want(200, "")
			origin.WantRequests(1)
			site.Get("/page", "Cookie: _ga=1; sid_a=ann").Want(200, "_ga=1; sid_a=ann")
			site.Get("/page", "Cookie: other=1").Want(200, "").WantCache("hit")
		})
	}
}

func TestOriginSeesOnlyTheCookieThatTheKeyDoes(t *testing.T) {
	site := rig.Start(t, "collapsed_forwarding {\nsession_cookies sid\ndefault_ttl 1m\nkey {\ninclude {cookie.lang}\n}\n}")
	origin := site.Origin.Script("/page", fixture.Echo("Cookie", rig.Reply{}))

	site.Get("/page", "Cookie: _ga=1; lang=de; lang=fr").Want(200, "lang=de")
	site.Get("/page", `Cookie: lang="de"`).Want(200, "lang=de").WantCache("hit")
	site.Get("/page", `Cookie: LANG=it; lang="fr`).Want(200, "")
	site.Get("/page").Want(200, "").WantCache("hit")
	origin.WantRequests(2)
}

func TestRequestsThatPassKeepTheirCookiesAndQuery(t *testing.T) {
	site := rig.Start(t, `
		header /private Cache-Control private
		collapsed_forwarding {
			session_cookies sid
			bypass {
				path /bypassed
			}
			key {
				strip_query gclid
			}
		}`)
	site.Origin.Script("*", func(r *http.Request, _ int) rig.Reply {
		return rig.Reply{Body: r.URL.RawQuery + " " + r.Header.Get("Cookie")}
	})

	for _, target := range []string{"/bypassed", "/private", "POST /page"} {
		site.Get(target+"?gclid=A", "Cookie: csrf=1").Want(200, "gclid=A csrf=1")
	}
	site.Get("/socket?gclid=A", "Cookie: csrf=1", "Connection: Upgrade", "Upgrade: websocket").Want(200, "gclid=A csrf=1")
}

func TestStrippedCookiesMakeNoVariants(t *testing.T) {
	site := rig.Start(t, "collapsed_forwarding {\nstrip_cookies _ga*\n}")
	origin := site.Origin.Script("/page", fixture.Echo("Cookie", rig.Reply{CacheControl: "max-age=60", Header: rig.Lines{"Vary: Cookie"}}))

	for i := range 30 {
		site.Get("/page", fmt.Sprintf("Cookie: _ga=%d; _ga_X=%d", i, i)).Want(200, "")
	}
	origin.WantRequests(1)
	site.Get("/page", "Cookie: _ga=1; theme=dark").Want(200, "theme=dark")
}

func TestStrippedParametersReachNoPage(t *testing.T) {
	for name, directives := range map[string]string{"collapsing": "", "with off": " off"} {
		t.Run(name, func(t *testing.T) {
			site := rig.Run(t, rig.Config{Site: "collapsed_forwarding" + directives + ` {
					key {
						strip_query gclid utm_*
					}
				}
				reverse_proxy $ORIGIN {
					header_up X-Seen "{uri} {http.request.orig_uri} {query}"
				}`})
			origin := site.Origin.Script("/page", func(r *http.Request, _ int) rig.Reply {
				return rig.Reply{CacheControl: "max-age=60", Body: r.RequestURI + " " + r.Header.Get("X-Seen")}
			})
			const clean = "/page?p=2 /page?p=2 /page?p=2 p=2"

			site.Get("HEAD /page?gclid=A&p=2").WantHeader("Content-Length", fmt.Sprint(len(clean)))
			site.Get("/page?gclid=A&p=2").Want(200, clean)
			site.Get("/page?p=2&utm_source=B").Want(200, clean).WantCache("hit")
			origin.WantRequests(2)

			site.Admin("POST", "/corral/purge", `{"urls": ["`+site.URL("/page?p=2&gclid=C")+`"]}`)
			site.WantEntries(0)
		})
	}
}

func TestErrorPagesGetWhatWasStripped(t *testing.T) {
	site := rig.Run(t, rig.Config{Site: `
		root $DIR
		collapsed_forwarding {
			strip_cookies name
			key {
				strip_query gclid
			}
		}
		file_server
		handle_errors {
			respond "{cookie.name} {query}"
		}`})

	site.Get("/missing?gclid=A", "Cookie: name=ann").Want(404, "ann gclid=A")
}
