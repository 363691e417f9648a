package applications

import (
	"testing"

	"github.com/corral/corral/internal/e2e/rig"
)

func startRails(t *testing.T) framework {
	t.Helper()
	const gems = "/usr/share/rubygems-integration/all/specifications"
	installed(t, gems+"/railties-*")
	installed(t, gems+"/webrick-*")
	t.Setenv("RAILS_ENV", "production")
	f := newFramework(t)
	// Another ruby on the PATH would not see Debian's packages.
	spawn(t, installed(t, "/usr/bin/ruby"), "testdata/rails_site.rb", f.port, f.dir)
	awaitListener(t, "tcp", f.addr())
	return f
}

func TestRailsRecipe(t *testing.T) {
	rails := startRails(t)
	rails.config = recipe(t, "frameworks.md", "Rails", "app:3000", rails.addr())

	// The form is under expires_in 60, public: true.
	rails.wantRecipeWorks(pages{shared: []string{"/home", "/validated"}, forms: []string{"/contact"}, refusal: 422, languageCookie: "locale"})

	// From its Last-Modified, the article's lifetime would be guessed as 12 hours.
	rails.withAndWithoutCache("an edit under fresh_when", func(t *testing.T, site frameworkSite) {
		site.get("/article").Want(200, "Edition 1").WantHeader("Cache-Control", "public")
		site.control("edit")
		rig.Await(t, "the edit to show", func() bool { return site.get("/article").Wait().Body == "Edition 2" })
	})
	rails.withAndWithoutCache("formats of one URL", func(_ *testing.T, site frameworkSite) {
		const browser = "Accept: text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8"
		site.get("/product", browser).Want(200, "A page")
		site.get("/product", "Accept: application/json").Want(200, "[]")
		site.get("/product", browser, "X-Requested-With: XMLHttpRequest").Want(200, "A row")
		site.wantHit(site.get("/product", browser).Want(200, "A page"))
	})
}
