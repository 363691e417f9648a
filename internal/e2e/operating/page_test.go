package operating

import (
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/rig"
)

func TestPageIsOnTheAdminEndpointAndItsViewerOnlyReads(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	if page := rig.AdminOK(t, site, "GET", "/corral/", ""); !strings.Contains(page, "<title>Corral</title>") || strings.Contains(page, " src=") {
		t.Errorf("got %.200s", page)
	}
	viewer := rig.Decode[map[string]string](t, site.Spawn("corral", "page", "--json"))["url"]
	site.Get(viewer + "stats").WantStatus(200)
	rig.WantContains(t, site.Get(viewer+"report").WantStatus(404).Wait().Body, "no route observes")
	site.Get(viewer + "entries").WantStatus(400)
	site.Get("POST " + viewer + "stats").WantStatus(405)
	site.Get("POST " + viewer + "purge").WantStatus(404)
	site.Get(viewer[:strings.LastIndex(viewer[:len(viewer)-1], "/")] + "/stats").WantStatus(404)
}

func TestPageListensWhereItIsTold(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, `collapsed_forwarding`)
	address := "127.0.0.1:" + rig.FreePort(t)
	viewer := rig.Decode[map[string]string](t, site.Spawn("corral", "page", "--json", "--listen", address))["url"]
	rig.WantContains(t, viewer, "http://"+address+"/")
	rig.WantContains(t, site.Get(viewer+"top?by=bytes").WantStatus(200).Wait().Body, `"by":"bytes"`)
	rig.WantContains(t, site.Command("corral", "page", "--listen", address).Stderr, "--listen", "address already in use")
}
