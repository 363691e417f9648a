package outage

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

// These tests are about who does not wait under origin_limit.

func TestCaddysOwnFilesNeverWait(t *testing.T) {
	const cache = "root $DIR\ncollapsed_forwarding {\norigin_limit 2 {\nqueue 0\n}\ndefault_ttl 1h\nbypass /bypassed.css\n}\n"
	for name, handlers := range map[string]string{
		"by matcher":   "@app not file\nreverse_proxy @app $ORIGIN\nfile_server",
		"by pass_thru": "file_server {\npass_thru\n}\nreverse_proxy $ORIGIN",
		"in a handle":  "@css path *.css\nhandle @css {\nfile_server\n}\nhandle {\nreverse_proxy $ORIGIN\n}",
		"by a rewrite": "@app not file\nhandle @app {\nrewrite * /crawl/app\nreverse_proxy $ORIGIN\n}\nfile_server",
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Run(t, rig.Config{Global: fixture.BehindProxy, Site: "route {\n" + cache + handlers + "\n}"})
			for _, file := range []string{"new.css", "stale.css", "bypassed.css"} {
				site.WriteFile(file, "body {}")
			}
			site.Get("/stale.css").WantCache("stored")
			site.Admin("POST", "/corral/purge", `{"all": true, "soft": true}`)
			origin := site.Origin.Hold("*", fixture.Hello)
			crawler := crawl(t, site, 2, 2)

			for _, target := range []string{"/new.css", "/stale.css", "/bypassed.css"} {
				site.Send(rig.Ask(target)).Want(200, "body {}").WantCache("!detail=origin-busy")
			}
			site.Send(rig.Ask("/page")).WantStatus(503).WantHeader("Retry-After", "5").WantCache("detail=shed")

			origin.Release()
			crawler.Want(200, "hello")
			origin.WantRequests(2)
			awaitQueue(t, site, 0, 0)
		})
	}
}

// callsOwnAPI is a page whose rendering asks the site for /api.
func callsOwnAPI(site *rig.Site) rig.Reply {
	return rig.Reply{Handler: func(w http.ResponseWriter, _ *http.Request) {
		got := site.Send(rig.Ask("/api")).Wait()
		w.WriteHeader(got.Status)
		_, _ = io.WriteString(w, got.Body)
	}}
}

func TestPagesThatCallTheirOwnSite(t *testing.T) {
	const pages = 4
	for name, c := range map[string]struct{ lines, matcher string }{
		"without except": {lines: "wait 100ms"},
		"a block":        {lines: "except {\npath /other\n}\nexcept {\npath /api\n}"},
		"a name":         {lines: "except @api", matcher: "@api path /api\n"},
	} {
		t.Run(name, func(t *testing.T) {
			config := limited(fmt.Sprintf("origin_limit %d {\n%s\n}", pages, c.lines))
			config.Site = c.matcher + config.Site
			site := rig.Run(t, config)
			site.Origin.Serve("/api", fixture.Hello)
			origin := site.Origin.Hold("*", callsOwnAPI(site))
			crawler := crawl(t, site, pages, pages)

			origin.Release()

			if strings.Contains(c.lines, "except") {
				crawler.Want(200, "hello")
			} else {
				rig.WantContains(t, site.Log.Await("waited in vain").Line, "except /api/*")
			}
		})
	}
}

func TestExemptRequestWaitsForNoQueuedFetch(t *testing.T) {
	site := rig.Run(t, limited("origin_limit 1 {\nexcept {\nheader X-Internal *\n}\n}"))
	site.Origin.Serve("/api", fixture.Hello)
	origin := site.Origin.Hold("*", fixture.Hello)
	crawl(t, site, 1, 1)
	outsider := site.Send(rig.Ask("/api"))
	awaitQueue(t, site, 1, 1)

	site.Send(rig.Ask("/api", "X-Internal: 1")).Want(200, "hello")

	awaitQueue(t, site, 1, 1)
	origin.Release()
	outsider.Want(200, "hello")
}

func TestExceptSeesWhatIsStripped(t *testing.T) {
	site := rig.Run(t, limited("strip_cookies *\nkey {\nkeep_query id\n}\n"+
		"origin_limit 1 {\nqueue 0\nexcept {\nquery live=1\n}\nexcept {\nheader Cookie *vip=*\n}\n}"))
	site.Origin.Serve("/api", rig.Reply{CacheControl: "no-store", Body: "hello"})
	origin := site.Origin.Hold("*", fixture.Hello)
	crawl(t, site, 1, 1)

	site.Send(rig.Ask("/api")).WantStatus(503)
	site.Send(rig.Ask("/api?live=1")).Want(200, "hello")
	site.Send(rig.Ask("/api", "Cookie: vip=1")).Want(200, "hello")
	origin.Release()
}

func TestQuietHostGoesAheadOfABusyOnesVisitors(t *testing.T) {
	const visitors = 60
	site := rig.Run(t, limited("origin_limit 1"))
	origin := site.Origin.Hold("*", fixture.Hello)
	busy := site.HerdEach(visitors, func(i int) rig.Request {
		return rig.Ask(fmt.Sprint("/busy/", i), "Host: busy.test", fmt.Sprint("X-Forwarded-For: 192.0.2.", i))
	})
	awaitQueue(t, site, 1, visitors-1)
	quiet := site.Send(rig.Ask("/quiet", "Host: quiet.test", "X-Forwarded-For: 192.0.2.200"))
	awaitQueue(t, site, 1, visitors)

	origin.Release()

	append(busy, quiet).Want(200, "hello")
	if third := origin.Requests()[2].URI; third != "/quiet" {
		t.Errorf("the third request was for %s", third)
	}
}
