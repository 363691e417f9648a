package scenario

import (
	"context"
	"net/url"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/corral/corral/internal/e2e/rig"
)

// rendered returns a page's DOM after its script has run for a few seconds of the browser's virtual time.
func rendered(t *testing.T, browser, address string) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	profile, err := os.MkdirTemp("", "corral-browser-")
	if err != nil {
		t.Fatal(err)
	}
	// Not t.TempDir, which fails the test if the browser's children are still writing there.
	defer func() { _ = os.RemoveAll(profile) }()
	args := []string{
		"--headless", "--disable-gpu", "--no-first-run", "--disable-background-networking", "--disable-component-update",
		"--disable-sync", "--user-data-dir=" + profile, "--virtual-time-budget=3500", "--dump-dom", address,
	}
	if os.Getuid() == 0 {
		args = append(args, "--no-sandbox")
	}
	dom, err := exec.CommandContext(ctx, browser, args...).Output()
	if err != nil {
		t.Fatal(err)
	}
	body, _, _ := strings.Cut(string(dom), "<script>")
	return body
}

func TestPageShowsTrafficAndKeepsMarkupAsText(t *testing.T) {
	browser := rig.Program(t, "chromium")
	site := rig.Start(t, "collapsed_forwarding\ncache_channel http://$ORIGIN2/feed")
	site.Origin.Serve("*", rig.Reply{CacheControl: "max-age=60", Header: rig.Lines{"Cache-Tag: <img src=x id=group>"}})
	site.Origin.Serve("/private", rig.Reply{CacheControl: "private"})
	site.Origin.Hold("/<b>held", hello)
	site.Get("/%3Cb%3Estored")
	site.Get("/%3Cb%3Estored")
	site.Get("/private")
	site.Follow(8, "/%3Cb%3Eheld")
	site.Log.Await("poll failed")
	viewer := decoded[map[string]string](t, site.Spawn("corral", "page", "--json"))["url"]

	dom := rendered(t, browser, viewer+"#prefix="+url.QueryEscape(site.URL("/")))

	wantContains(t, dom, ">Live<", "<polyline", `<td class="">hit</td><td class="number">1</td>`, "send Cache-Control: public",
		`/&lt;b&gt;held</td><td class="number">7</td>`, "/&lt;b&gt;stored", "&lt;img src=x id=group&gt;", "the feed answered 418")
	if strings.Contains(dom, "<img") || strings.Contains(dom, "<b>") {
		t.Errorf("markup got into the page:\n%s", dom)
	}
}

func TestPageIsOnTheAdminEndpointAndItsViewerOnlyReads(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	if page := adminOK(t, site, "GET", "/corral/", ""); !strings.Contains(page, "<title>Corral</title>") || strings.Contains(page, " src=") {
		t.Errorf("got %.200s", page)
	}
	viewer := decoded[map[string]string](t, site.Spawn("corral", "page", "--json"))["url"]
	site.Get(viewer + "stats").WantStatus(200)
	site.Get("POST " + viewer + "stats").WantStatus(405)
	site.Get("POST " + viewer + "purge").WantStatus(404)
	site.Get(viewer[:strings.LastIndex(viewer[:len(viewer)-1], "/")] + "/stats").WantStatus(404)
}
