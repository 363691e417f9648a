package applications

import (
	"io"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/rig"
)

// framework is a running site from testdata. Each has the same pages, and the members alice and bob.
// Under /control/ it lets a test hold its requests.
type framework struct {
	t         *testing.T
	port, dir string
	config    rig.Config // with the cache
}

// newFramework chooses a port and writes the members' reports. The caller starts the program.
func newFramework(t *testing.T) framework {
	t.Helper()
	f := framework{t: t, port: rig.FreePort(t), dir: t.TempDir()}
	f.config = rig.Config{Site: "collapsed_forwarding\nreverse_proxy " + f.addr()}
	for _, name := range []string{"alice", "bob"} {
		write(t, f.dir+"/"+name+".txt", "Report of "+name)
	}
	return f
}

func (f framework) addr() string { return "127.0.0.1:" + f.port }

// control calls one of the application's controls, past Caddy.
func (f framework) control(name string) string {
	f.t.Helper()
	response, err := http.Get("http://" + f.addr() + "/control/" + name)
	must(f.t, err)
	defer func() { _ = response.Body.Close() }()
	answer, err := io.ReadAll(response.Body)
	must(f.t, err)
	if response.StatusCode != http.StatusOK {
		f.t.Fatalf("the control %s gave %d %s", name, response.StatusCode, answer)
	}
	return string(answer)
}

// frameworkSite is a Caddy in front of a framework.
type frameworkSite struct {
	*rig.Site
	framework
	cached bool
}

// withAndWithoutCache runs a test behind a plain proxy, which shows what is right, and then behind the cache.
func (f framework) withAndWithoutCache(name string, test func(*testing.T, frameworkSite)) {
	f.t.Run(name, func(t *testing.T) {
		t.Run("without the cache", func(t *testing.T) { test(t, f.behind(t, false)) })
		t.Run("with the cache", func(t *testing.T) { test(t, f.behind(t, true)) })
	})
}

func (f framework) behind(t *testing.T, cached bool) frameworkSite {
	t.Helper()
	f.t = t
	config := rig.Config{Site: "reverse_proxy " + f.addr()}
	if cached {
		config = f.config
	}
	t.Cleanup(func() { f.control("reset") })
	return frameworkSite{Site: rig.Run(t, config), framework: f, cached: cached}
}

// get makes one request from start to end, with no fetch in progress before or after it.
func (s frameworkSite) get(target string, header ...string) *rig.Call {
	s.t.Helper()
	if s.cached {
		return s.Get(target, header...)
	}
	call := s.Send(rig.Ask(target, header...))
	call.Wait()
	return call
}

// atOnce has the application answer none of the requests until each has reached it or waits on a fetch.
// The first request leads.
func (s frameworkSite) atOnce(requests ...rig.Request) (herd rig.Herd) {
	s.t.Helper()
	s.control("hold")
	for _, request := range requests {
		herd = append(herd, s.Send(request))
		rig.Await(s.t, request.Target+" to be held", func() bool { return s.waiting() >= len(herd) })
	}
	s.control("release")
	return herd
}

// waiting counts the requests that the application holds, and those that follow one of them.
func (s frameworkSite) waiting() int {
	s.t.Helper()
	count, err := strconv.Atoi(s.control("held"))
	must(s.t, err)
	if s.cached {
		for _, fetch := range s.Stats().Fetches {
			count += fetch.Clients - 1
		}
	}
	return count
}

// wantHit asserts that a call was a hit, if there is a cache.
func (s frameworkSite) wantHit(call *rig.Call) {
	s.t.Helper()
	if s.cached {
		call.WantCache("hit")
	}
}

var hiddenField = regexp.MustCompile(`type="hidden" name="([^"]+)" value="([^"]+)"`)

// submitForm posts the form that a new guest got, with its token, the cookies that came with it, and further fields.
func (s frameworkSite) submitForm(target string, form *rig.Call, fields ...string) *rig.Call {
	s.t.Helper()
	got := form.WantStatus(200).Wait()
	token := hiddenField.FindStringSubmatch(got.Body)
	if token == nil {
		s.t.Fatalf("got %v, want a form with a token", got)
	}
	return submit(s.Site, target, rig.Lines{oneLine(cookiesOf(form))}, append(fields, token[1], token[2])...)
}

// wantPublicPageShared keeps the other tests from passing because nothing is cached.
func wantPublicPageShared(site frameworkSite, member string) {
	site.get("/about").Want(200, "About us")
	site.wantHit(site.get("/about").Want(200, "About us"))
	site.wantHit(site.get("/about", member).Want(200, "About us"))
}

func wantOwnAccounts(site frameworkSite, alice, bob string) {
	herd := site.atOnce(rig.Ask("/account", alice), rig.Ask("/account", bob), rig.Ask("/account"))
	herd[0].Want(200, "Account of alice")
	herd[1].Want(200, "Account of bob")
	herd[2].WantStatus(302)

	site.get("/account", alice).Want(200, "Account of alice")
	site.get("/account", bob).Want(200, "Account of bob")
	site.get("/account").WantStatus(302)
}

// wantOwnReports returns the call that began the first download.
func wantOwnReports(site frameworkSite, alice, bob string) *rig.Call {
	herd := site.atOnce(rig.Ask("/report", alice), rig.Ask("/report", bob), rig.Ask("/report"))
	herd[0].Want(200, "Report of alice").WantHeader("Content-Disposition", `attachment; filename="alice.txt"`)
	herd[1].Want(200, "Report of bob").WantHeader("Content-Disposition", `attachment; filename="bob.txt"`)
	herd[2].WantStatus(302)

	site.get("/report", alice).Want(200, "Report of alice")
	site.get("/report", bob).Want(200, "Report of bob")
	site.get("/report").WantStatus(302)
	return herd[0]
}

func formForGuestsAtOnce(t *testing.T, site frameworkSite) {
	guest := rig.Ask("/contact")
	wantFormsAccepted(t, site, site.atOnce(guest, guest, guest))
}

func formForGuestsInTurn(t *testing.T, site frameworkSite) {
	wantFormsAccepted(t, site, rig.Herd{site.get("/contact"), site.get("/contact"), site.get("/contact")})
}

// wantFormsAccepted asserts that each guest can post their form, and has a cookie that no other has.
func wantFormsAccepted(t *testing.T, site frameworkSite, forms rig.Herd) {
	seen := map[string]bool{}
	for _, form := range forms {
		form.WantHeader("Cache-Control", "max-age=60")
		site.submitForm("/contact", form, "message", "the fish").Want(200, "Thanks for the fish")
		cookies := oneLine(cookiesOf(form))
		if seen[cookies] {
			t.Errorf("two guests were given %s", cookies)
		}
		seen[cookies] = true
	}
	// The application does check the token.
	submit(site.Site, "/contact", nil, "message", "the fish").WantStatus(403)
}

// visitor is a browser that keeps its cookies.
type visitor struct {
	site    frameworkSite
	cookies map[string]string
}

// newVisitor has only a cookie of analytics.
func (s frameworkSite) newVisitor() visitor {
	return visitor{site: s, cookies: map[string]string{"_ga": "1"}}
}

func (v visitor) cookieLine() string {
	var pairs rig.Lines
	for _, name := range slices.Sorted(maps.Keys(v.cookies)) {
		pairs = append(pairs, name+"="+v.cookies[name])
	}
	return oneLine(pairs)
}

func (v visitor) keepCookies(call *rig.Call) *rig.Call {
	for _, line := range call.Wait().Header["Set-Cookie"] {
		pair, _, _ := strings.Cut(line, ";")
		name, value, _ := strings.Cut(pair, "=")
		v.cookies[name] = value
		if value == "" || value == `""` {
			delete(v.cookies, name)
		}
	}
	return call
}

func (v visitor) get(target string, header ...string) *rig.Call {
	v.site.t.Helper()
	return v.keepCookies(v.site.get(target, append(header, v.cookieLine())...))
}

// post sends fields with the token of a form, if it has one.
func (v visitor) post(target string, form *rig.Call, fields ...string) *rig.Call {
	v.site.t.Helper()
	if token := hiddenField.FindStringSubmatch(form.WantStatus(200).Wait().Body); token != nil {
		fields = append(fields, token[1], token[2])
	}
	return v.keepCookies(submit(v.site.Site, target, rig.Lines{v.cookieLine()}, fields...))
}

func (s frameworkSite) member(name string) visitor {
	s.t.Helper()
	v := s.newVisitor()
	v.post("/login", v.get("/login"), "username", name, "password", "password of "+name).WantStatus(302)
	return v
}

// pages is what differs between the sites. Each greets its visitor at /home, which states a lifetime, and at /plain.
type pages struct {
	shared, forms  []string
	refusal        int // the status for a form without its token
	languageCookie string
}

const guestsGreeting = "Hello in en to a guest"

var greetings = []string{"/home", "/plain"}

// wantRecipeWorks asserts that the config spares the application, and changes nothing that a visitor sees.
func (f framework) wantRecipeWorks(p pages) {
	f.t.Run("100 guests", func(t *testing.T) { p.oneRenderEach(t, f.behind(t, true)) })
	f.withAndWithoutCache("logins", ownGreetings)
	f.withAndWithoutCache("forms", p.formsAccepted)
	f.withAndWithoutCache("flash messages", flashShownOnce)
	f.withAndWithoutCache("languages", p.chosenLanguages)
}

func (p pages) oneRenderEach(t *testing.T, site frameworkSite) {
	for i, page := range p.shared {
		site.control("hold")
		herd := guests(site.Site, 100, page)
		site.AwaitClients(100)
		site.control("release")
		herd.Want(200, guestsGreeting)
		site.newVisitor().get(page).Want(200, guestsGreeting)
		if got := site.control("renders"); got != strconv.Itoa(i+1) {
			t.Errorf("got %s renders after %s, want %d", got, page, i+1)
		}
	}
}

func ownGreetings(_ *testing.T, site frameworkSite) {
	alice, bob := site.member("alice"), site.member("bob")
	for _, page := range greetings {
		herd := site.atOnce(rig.Ask(page, alice.cookieLine()), rig.Ask(page), rig.Ask(page, bob.cookieLine()))
		herd[0].Want(200, "Hello in en to alice")
		herd[1].Want(200, guestsGreeting)
		herd[2].Want(200, "Hello in en to bob")

		alice.get(page).Want(200, "Hello in en to alice")
		site.newVisitor().get(page).Want(200, guestsGreeting)
	}
	wantOwnAccounts(site, alice.cookieLine(), bob.cookieLine())

	alice.get("/logout").WantStatus(302)
	alice.get("/home").Want(200, guestsGreeting)
	alice.get("/account").WantStatus(302)
	bob.get("/home").Want(200, "Hello in en to bob")
}

func (p pages) formsAccepted(_ *testing.T, site frameworkSite) {
	for _, page := range p.forms {
		guest := rig.Ask(page)
		for _, form := range site.atOnce(guest, guest, guest) {
			v := site.newVisitor()
			v.post(page, v.keepCookies(form), "message", "the fish").Want(200, "Thanks for the fish")
		}
		// Each opens the form in two tabs. The second must spoil neither the first, nor the next visitor's.
		// A POST purges the page, so all the tabs are opened first.
		first, second := site.newVisitor(), site.newVisitor()
		visitors := []visitor{first, first, second, second}
		var tabs rig.Herd
		for _, v := range visitors {
			tabs = append(tabs, v.get(page))
		}
		for i, v := range visitors {
			v.post(page, tabs[i], "message", "the fish").Want(200, "Thanks for the fish")
		}
		submit(site.Site, page, nil, "message", "the fish").WantStatus(p.refusal)
	}
}

func flashShownOnce(_ *testing.T, site frameworkSite) {
	// The first round finds the cache empty, and the second finds the guests' copy.
	for range 2 {
		for _, page := range greetings {
			v := site.newVisitor()
			v.post("/contact", v.get("/contact"), "flash", "Saved").WantStatus(302)
			v.get(page).Want(200, guestsGreeting+" (Saved)")
			site.newVisitor().get(page).Want(200, guestsGreeting)
			v.get(page).Want(200, guestsGreeting)
		}
	}
}

func (p pages) chosenLanguages(_ *testing.T, site frameworkSite) {
	chooser := site.newVisitor()
	chooser.post("/language", chooser.get("/contact"), "language", "fr").WantStatus(302)
	// On a later day, only the language's cookie is left.
	returning := site.newVisitor()
	returning.cookies[p.languageCookie] = chooser.cookies[p.languageCookie]

	for range 2 {
		for _, page := range greetings {
			chooser.get(page).Want(200, "Hello in fr to a guest")
			returning.get(page).Want(200, "Hello in fr to a guest")
			site.newVisitor().get(page).Want(200, guestsGreeting)
			site.newVisitor().get(page, "Accept-Language: de").Want(200, "Hello in de to a guest")
			returning.get(page, "Accept-Language: de").Want(200, "Hello in fr to a guest")
		}
	}
	site.wantHit(returning.get("/home"))
	site.wantHit(site.newVisitor().get("/home", "Accept-Language: de"))
}
