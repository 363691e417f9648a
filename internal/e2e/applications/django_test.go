package applications

import "testing"

func startDjango(t *testing.T) framework {
	t.Helper()
	installed(t, "/usr/lib/python3/dist-packages/django/__init__.py")
	f := newFramework(t)
	// Another python3 on the PATH would not see Debian's packages.
	spawn(t, installed(t, "/usr/bin/python3"), "testdata/django_site.py", f.port, f.dir)
	awaitListener(t, "tcp", f.addr())
	return f
}

// djangoLogin returns a member's Cookie line.
func djangoLogin(site frameworkSite, name string) string {
	login := site.submitForm("/login", site.get("/login"), "username", name, "password", "password of "+name)
	return oneLine(cookiesOf(login.WantStatus(302)))
}

func TestDjangoRecipe(t *testing.T) {
	django := startDjango(t)
	site := pages{shared: []string{"/home", "/plain"}, forms: []string{"/contact"}, refusal: 403, languageCookie: "django_language"}

	django.config = recipe(t, "frameworks.md", "Django", "app:8000", django.addr())
	django.wantRecipeWorks(site)
	django.withAndWithoutCache("cache_page without Cookie in Vary", djangoCookiesOutsideVary)

	t.Run("the example of session_cookies", func(t *testing.T) {
		django.t = t
		django.config = recipe(t, "sharing.md", "Cookies and parameters that do not count", "app:8080", django.addr())
		site.shared = []string{"/home"}
		django.wantRecipeWorks(site)
		django.withAndWithoutCache("cache_page without Cookie in Vary", djangoCookiesOutsideVary)
	})
}

// Django takes the language and flash messages from cookies, and names only Accept-Language in Vary.
func djangoCookiesOutsideVary(_ *testing.T, site frameworkSite) {
	site.get("/terms", "Cookie: django_language=fr").Want(200, "Terms in fr").WantHeader("Vary", "Accept-Language")
	site.get("/terms").Want(200, "Terms in en")
	site.get("/terms", "Cookie: csrftoken=a; django_language=de").Want(200, "Terms in de")
	site.wantHit(site.get("/terms", "Cookie: csrftoken=b").Want(200, "Terms in en"))
	site.wantHit(site.get("/terms", "Cookie: _ga=1; django_language=fr").Want(200, "Terms in fr"))

	v := site.newVisitor()
	v.post("/contact", v.get("/contact"), "flash", "Saved").WantStatus(302)
	v.get("/terms").Want(200, "Terms in en (Saved)")
	site.wantHit(v.get("/terms").Want(200, "Terms in en"))
}

func TestDjango(t *testing.T) {
	django := startDjango(t)

	django.withAndWithoutCache("public page", func(_ *testing.T, site frameworkSite) {
		wantPublicPageShared(site, djangoLogin(site, "alice"))
	})
	django.withAndWithoutCache("login", func(_ *testing.T, site frameworkSite) {
		alice, bob := djangoLogin(site, "alice"), djangoLogin(site, "bob")
		wantOwnAccounts(site, alice, bob)

		site.get("/logout", alice).WantStatus(302)
		site.get("/account", alice).WantStatus(302)
		site.get("/account", bob).Want(200, "Account of bob")
	})
	django.withAndWithoutCache("form for guests at once", formForGuestsAtOnce)
	django.withAndWithoutCache("form for guests in turn", formForGuestsInTurn)
	django.withAndWithoutCache("download", func(_ *testing.T, site frameworkSite) {
		wantOwnReports(site, djangoLogin(site, "alice"), djangoLogin(site, "bob"))
	})
	django.withAndWithoutCache("304 without Cookie in Vary", djangoRevalidation)
}

func djangoRevalidation(t *testing.T, site frameworkSite) {
	const etag = `"first-edition"`
	alice, bob := djangoLogin(site, "alice"), djangoLogin(site, "bob")
	site.get("/news", alice).Want(200, "News in en for alice").
		WantHeader("Vary", "Accept-Language, Cookie").WantHeader("ETag", etag)

	if site.cached {
		site.WantPurged(1, `{"all": true, "soft": true}`)
		site.get("/news", alice).Want(200, "News in en for alice")
	} else {
		site.get("/news", alice, "If-None-Match: "+etag).WantStatus(304).WantHeader("Vary", "Accept-Language")
	}
	if got := site.control("not-modified"); got != "1" {
		t.Fatalf("Django has sent %s 304s, want 1", got)
	}

	site.get("/news").Want(200, "News in en for a guest")
	site.get("/news", bob).Want(200, "News in en for bob")
	site.get("/news", bob, "Accept-Language: fr").Want(200, "News in fr for bob")
	site.get("/news", alice).Want(200, "News in en for alice")
	site.wantHit(site.get("/news").Want(200, "News in en for a guest"))
}
