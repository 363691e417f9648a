package applications

import (
	"os"
	"testing"

	"github.com/corral/corral/internal/e2e/rig"
)

func startExpress(t *testing.T) framework {
	t.Helper()
	const modules = "/usr/share/nodejs"
	installed(t, modules+"/express/package.json")
	installed(t, modules+"/cookie-parser/package.json")
	// .ci/run installs here what Debian lacks.
	cache, err := os.UserCacheDir()
	must(t, err)
	fromNpm := cache + "/corral/express/node_modules"
	installed(t, fromNpm+"/express-session/package.json")
	t.Setenv("NODE_PATH", fromNpm+":"+modules)
	f := newFramework(t)
	spawn(t, rig.Program(t, "node"), "testdata/express_site.js", f.port, f.dir)
	awaitListener(t, "tcp", f.addr())
	return f
}

// expressLogin returns a member's Cookie line.
func expressLogin(site frameworkSite, name string) string {
	login := submit(site.Site, "/login", nil, "username", name, "password", "password of "+name)
	return oneLine(cookiesOf(login.WantStatus(302)))
}

func TestExpressRecipe(t *testing.T) {
	express := startExpress(t)
	express.config = recipe(t, "frameworks.md", "Express", "app:3000", express.addr())
	express.wantRecipeWorks(pages{shared: []string{"/home", "/plain"}, forms: []string{"/contact", "/survey"}, refusal: 403, languageCookie: "lang"})
}

func TestExpress(t *testing.T) {
	express := startExpress(t)

	express.withAndWithoutCache("public page", func(_ *testing.T, site frameworkSite) {
		wantPublicPageShared(site, expressLogin(site, "alice"))
	})
	express.withAndWithoutCache("login", func(_ *testing.T, site frameworkSite) {
		wantOwnAccounts(site, expressLogin(site, "alice"), expressLogin(site, "bob"))
	})
	express.withAndWithoutCache("form for guests at once", formForGuestsAtOnce)
	express.withAndWithoutCache("form for guests in turn", formForGuestsInTurn)
	express.withAndWithoutCache("download", func(_ *testing.T, site frameworkSite) {
		first := wantOwnReports(site, expressLogin(site, "alice"), expressLogin(site, "bob"))
		first.WantHeader("Cache-Control", "public, max-age=0")
	})
	express.withAndWithoutCache("download while the application fails", func(_ *testing.T, site frameworkSite) {
		alice, bob := expressLogin(site, "alice"), expressLogin(site, "bob")
		site.get("/report", alice).Want(200, "Report of alice")

		site.control("fail")

		site.get("/report").WantStatus(500)
		site.get("/report", bob).WantStatus(500)
	})
}
