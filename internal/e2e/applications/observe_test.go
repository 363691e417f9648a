package applications

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/rig"
	"github.com/corral/corral/internal/report"
)

// browse has guests, of whom many come back, and now and then one of the others, read the pages in a random order.
func browse(site *rig.Site, pages []string, others []string, requests int) {
	random := rand.New(rand.NewPCG(1, 1))
	for range requests {
		cookies := []string{fmt.Sprint("_ga=", random.IntN(20))}
		if random.IntN(5) == 0 {
			cookies = append(cookies, others[random.IntN(len(others))])
		}
		site.Send(rig.Ask(pages[random.IntN(len(pages))], "Cookie: "+strings.Join(cookies, "; "))).WantStatus(200)
	}
}

func differences(t *testing.T, site *rig.Site) []report.Difference {
	t.Helper()
	return rig.Decode[report.Observed](t, rig.AdminOK(t, site, "GET", "/corral/report", "")).Differences
}

func TestObserveNamesWordPresssLoginCookie(t *testing.T) {
	site := rig.Start(t, "")
	root, php := installWordPress(t, site.URL("http://127.0.0.1:$PORT")), startPHP(t)
	config := php.recipe("WordPress", "/srv/wordpress", root)
	config.Site = strings.NewReplacer("collapsed_forwarding", "collapsed_forwarding observe", "preset wordpress", "ignore_cookies *\ndefault_ttl 1m").Replace(config.Site)
	site.Reload(config)
	form := site.Get("/wp-login.php")
	member := cookiesOf(submit(site, "/wp-login.php", rig.Lines{oneLine(cookiesOf(form))}, "log", "marjorie", "pwd", "password", "testcookie", "1"))
	// A browser sends its other cookies only to the admin area.
	member = slices.DeleteFunc(member, func(line string) bool { return !strings.Contains(line, "wordpress_logged_in_") })

	browse(site, []string{"/", "/open/"}, []string{strings.TrimPrefix(oneLine(member), "Cookie: ")}, 120)

	found := differences(t, site)
	for _, d := range found {
		if len(d.Inputs) != 1 || !strings.HasPrefix(d.Cure, "bypass_cookies wordpress_logged_in_") {
			t.Errorf("found %+v", d)
		}
	}
	if len(found) != 2 {
		t.Errorf("found %+v, want both pages", found)
	}
}

func TestObserveNamesDjangosLanguageCookie(t *testing.T) {
	site := rig.Run(t, rig.Config{Site: "collapsed_forwarding observe\nreverse_proxy " + startDjango(t).addr()})

	browse(site, []string{"/terms", "/about"}, []string{"django_language=fr", "django_language=de"}, 300)

	if found := differences(t, site); len(found) != 1 || !strings.HasSuffix(found[0].URL, "/terms") || found[0].Cure != "bypass_cookies django_language" {
		t.Errorf("found %+v", found)
	}
}
