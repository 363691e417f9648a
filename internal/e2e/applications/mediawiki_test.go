package applications

import (
	"encoding/json"
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/rig"
)

const (
	mainPage     = "/index.php/Main_Page"
	wikiPassword = "a long password"
	wikiSettings = `
$wgUsePathInfo = true;
$wgArticlePath = '/index.php/$1';
$wgCacheDirectory = '%s';
$wgPingback = $wgUseInstantCommons = $wgEnableEmail = false;
$wgJobRunRate = 0;
`
)

// wiki is Debian's MediaWiki on SQLite, behind a site.
type wiki struct {
	t                   *testing.T
	site                *rig.Site
	php                 *php
	cli, root, settings string
}

func startWiki(t *testing.T) *wiki {
	t.Helper()
	root, cli, dir := installed(t, "/usr/share/mediawiki"), rig.Program(t, "php"), t.TempDir()
	installed(t, "/usr/lib/php/*/pdo_sqlite.so")
	installed(t, "/usr/lib/php/*/curl.so")
	w := &wiki{t: t, site: rig.Start(t, ""), cli: cli, root: root, settings: dir + "/LocalSettings.php"}
	w.php = startPHP(t, "env[MW_CONFIG_FILE] = "+w.settings)
	addr := w.site.URL(siteAddress)
	w.maintain("", "install.php", "--dbtype=sqlite", "--dbpath="+dir, "--confpath="+dir, "--server=http://"+addr,
		"--scriptpath=", "--skins=Vector", "--pass="+wikiPassword, "Test", "Marjorie")
	cdn := printed(t, recipes, "MediaWiki", "php", "127.0.0.1:6081", w.site.URL(purgeAddress), "wiki.example.com", addr)
	write(t, w.settings, read(t, w.settings)+cdn+fmt.Sprintf(wikiSettings, dir))
	return w
}

func (w *wiki) maintain(input, script string, args ...string) {
	w.t.Helper()
	cmd := exec.CommandContext(w.t.Context(), w.cli, append([]string{"maintenance/" + script}, args...)...)
	cmd.Env, cmd.Stdin = []string{"MW_CONFIG_FILE=" + w.settings}, strings.NewReader(input)
	finish(w.t, cmd, w.root)
}

func (w *wiki) configure(before, inside string) {
	w.site.Reload(adding(w.php.recipe("MediaWiki", "/srv/mediawiki", w.root), before, inside))
	w.site.Purge(`{"all": true}`)
}

func (w *wiki) logIn() string {
	w.t.Helper()
	var answer struct {
		Query struct{ Tokens struct{ LoginToken string } }
	}
	call := w.site.Get("/api.php?action=query&meta=tokens&type=login&format=json").WantStatus(200)
	must(w.t, json.Unmarshal([]byte(call.Wait().Body), &answer))
	login := submit(w.site, "/api.php", rig.Lines{oneLine(cookiesOf(call))}, "action", "clientlogin", "format", "json", "username", "Marjorie",
		"password", wikiPassword, "logintoken", answer.Query.Tokens.LoginToken, "loginreturnurl", w.site.URL("/"))
	return oneLine(cookiesOf(wantText(w.t, login, "PASS")))
}

func TestMediaWikiKeepsMembersAndGuestsApart(t *testing.T) {
	w := startWiki(t)
	w.configure("", "")
	w.php.wantRuns(1, func() {
		for _, guest := range guests(w.site, 30, mainPage) {
			wantText(t, guest, "MediaWiki has been installed", "!campaign")
		}
	})

	const secret = `"wgUserName":"Marjorie"`
	member := w.logIn()
	for name, lines := range carelessLines {
		t.Log("the preset", name)
		w.configure(lines.before, lines.inside)
		for range 2 {
			wantText(t, w.site.Get(mainPage, member), secret)
			wantHidden(t, w.site.Get(mainPage, "Cookie: _ga=2"), secret)
		}
		w.site.Get(mainPage).WantCache("hit")
	}
}

func TestMediaWikiPurgesAnEditedPage(t *testing.T) {
	w := startWiki(t)
	w.configure("", "")
	w.site.Get(mainPage)
	wantText(t, w.site.Get(mainPage), "!edited-text").WantCache("hit")

	// The script ends only after its purge requests have been answered.
	w.maintain("edited-text", "edit.php", "--user=Marjorie", "Main Page")

	wantText(t, w.site.Get(mainPage), "edited-text")
}

// mobileFrontend chooses a view as the extension does, which Debian does not ship.
const mobileFrontend = `
$wgHooks['BeforePageDisplay'][] = function ($out) {
	$request = $out->getRequest();
	$phone = $request->getHeader('User-Agent') === 'phone' && $request->getCookie('stopMobileRedirect', '') !== 'true';
	$out->addHTML($phone ? 'phone-view' : 'desktop-view');
	if ($GLOBALS['wgMFVaryOnUA'] ?? false) {
		$out->addVaryHeader('User-Agent');
	}
};
`

func TestMediaWikiGivesPhonesAndDesktopsTheirViews(t *testing.T) {
	w := startWiki(t)
	write(t, w.settings, read(t, w.settings)+mobileFrontend)
	w.configure("", "")

	for range 2 {
		wantText(t, w.site.Get(mainPage, "User-Agent: phone", "Cookie: stopMobileRedirect=true"), "desktop-view")
		wantText(t, w.site.Get(mainPage, "User-Agent: phone"), "phone-view")
		wantText(t, w.site.Get(mainPage, "User-Agent: desktop"), "desktop-view")
	}
	w.site.Get(mainPage, "User-Agent: phone").WantCache("hit")
}
