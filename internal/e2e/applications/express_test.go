package applications

import (
	"testing"

	"github.com/corral/corral/internal/e2e/rig"
)

func startExpress(t *testing.T) framework {
	t.Helper()
	const modules = "/usr/share/nodejs"
	installed(t, modules+"/express/package.json")
	installed(t, modules+"/cookie-parser/package.json")
	t.Setenv("NODE_PATH", modules)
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
