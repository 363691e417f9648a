//go:build unix

package browser

import (
	"strings"
	"testing"
)

func TestOpenPageIsQuiet(t *testing.T) {
	site := start(t, cached)
	b := open(t, site, desktop, "")
	b.awaitRounds(1)
	lines := func() int { return len(site.Log.Find("admin.api")) }

	firstRound, firstLine := evaluate[int](b, "round"), lines()
	b.awaitRounds(20)
	logged := lines() - firstLine
	perRound := float64(logged) / float64(evaluate[int](b, "round")-firstRound)

	for pace, most := range map[string]float64{"touched": 50, "untouched": 17} {
		if perMinute := perRound * 60000 / evaluate[float64](b, "realPace.%s", pace); perMinute > most || perMinute == 0 {
			t.Errorf("while the page is %s, Caddy logs %.1f lines a minute; want at most %.0f", pace, perMinute, most)
		}
	}
	if asked := len(site.Log.Find("/corral/report")); asked != 1 {
		t.Errorf("with no route that observes, the report was asked for %d times", asked)
	}
	b.want(`byID('observed').hidden`)
}

func TestStoppedViewerIsNotBlamedOnCaddy(t *testing.T) {
	site := start(t, cached)
	b := newTab(t, desktop)
	// A command ends with the site that spawned it.
	t.Run("while it runs", func(t *testing.T) {
		config := cached
		config.Process = true
		b.visit(startViewer(t, start(t, config), "--address", site.AdminAddr()))
		b.awaitText("#state", "Live")
	})

	b.awaitText("#state", `"caddy corral page" has stopped`, "These figures are from")
	if state := b.text("#state"); strings.Contains(state, "from Caddy") {
		t.Errorf("the page says %q", state)
	}
}
