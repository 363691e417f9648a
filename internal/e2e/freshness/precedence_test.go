package freshness

import (
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

// In each set-up SET is the directive, and WIN the value that must count for /a/b/page.
var precedences = map[string]rig.Config{
	"alone":                           rig.Proxy("SET WIN\ncollapsed_forwarding"),
	"matcher over bare":               rig.Proxy("SET /a/* WIN\nSET LOSE\ncollapsed_forwarding"),
	"matcher over bare, written last": rig.Proxy("SET LOSE\nSET /a/* WIN\ncollapsed_forwarding"),
	"longer path":                     rig.Proxy("SET /a/b/* WIN\nSET /a/* LOSE\ncollapsed_forwarding"),
	"longer path, written last":       rig.Proxy("SET /a/* LOSE\nSET /a/b/* WIN\ncollapsed_forwarding"),
	"named matcher over bare":         rig.Proxy("@get method GET\nSET @get WIN\nSET LOSE\ncollapsed_forwarding"),
	"matcher that misses":             rig.Proxy("SET /other/* LOSE\nSET WIN\ncollapsed_forwarding"),
	"inside over bare":                rig.Proxy("SET LOSE\n" + fixture.CacheWith("SET WIN")),
	"matcher over inside":             rig.Proxy("SET /a/* WIN\n" + fixture.CacheWith("SET LOSE")),
	"inside over an equal matcher":    rig.Proxy("SET /a/* LOSE\ncollapsed_forwarding /a/* {\nSET WIN\n}"),
	"inside over a wider matcher":     rig.Proxy("SET /a/* LOSE\ncollapsed_forwarding /a/b/* {\nSET WIN\n}"),
	"narrower matcher over inside":    rig.Proxy("SET /a/b/* WIN\ncollapsed_forwarding /a/* {\nSET LOSE\n}"),
	"inherited by a block":            rig.Proxy("SET WIN\nhandle /a/* {\ncollapsed_forwarding\n}"),
	"inner over outer matcher":        rig.Proxy("SET /a/b/page LOSE\nhandle /a/* {\nSET WIN\ncollapsed_forwarding\n}"),
	"inner inside over outer matcher": rig.Proxy("SET /a/b/page LOSE\nhandle /a/* {\n" + fixture.CacheWith("SET WIN") + "}"),
	"inner over outer inside":         rig.Proxy("handle /a/* {\nSET WIN\n}\n" + fixture.CacheWith("SET LOSE")),
	"innermost of three":              rig.Proxy("SET LOSE\nhandle /a/* {\nSET LOSE\nhandle /a/b/* {\nSET WIN\ncollapsed_forwarding\n}\n}"),
	"not from a sibling block":        rig.Proxy("SET WIN\nhandle /other/* {\nSET LOSE\n}\nhandle /a/* {\ncollapsed_forwarding\n}"),
	"not from a site on another port": {
		Site:  "SET WIN\ncollapsed_forwarding\nreverse_proxy $ORIGIN",
		Sites: "http://:$PORT2 {\nSET /a/* LOSE\ncollapsed_forwarding\nreverse_proxy $ORIGIN\n}",
	},
	"not from a site on the same port": {
		Sites: "http://other.test:$PORT {\nSET /a/* LOSE\ncollapsed_forwarding\nreverse_proxy $ORIGIN\n}\n" +
			"http://127.0.0.1:$PORT {\nSET WIN\ncollapsed_forwarding\nreverse_proxy $ORIGIN\n}",
	},
}

// eachPrecedence runs every set-up both ways round, so that a default cannot pass for a win.
func eachPrecedence(t *testing.T, directive, on string, check func(site *rig.Site, isOn bool)) {
	for name, config := range precedences {
		for win, lose := range map[string]string{on: "0", "0": on} {
			t.Run(name+"/"+win, func(t *testing.T) {
				fill := strings.NewReplacer("SET", directive, "WIN", win, "LOSE", lose).Replace
				check(rig.Run(t, rig.Config{Site: fill(config.Site), Sites: fill(config.Sites)}), win == on)
			})
		}
	}
}

func TestPrecedenceOfMaxStale(t *testing.T) {
	rig.Slow(t)
	eachPrecedence(t, "max_stale", "1m", func(site *rig.Site, isOn bool) {
		origin := site.Origin.Serve("*", fixture.Old, rig.Reply{Status: 503})
		site.Get("/a/b/page")

		if isOn {
			site.Get("/a/b/page").Want(200, "old")
		} else {
			site.Get("/a/b/page").WantStatus(503)
		}
		origin.WantRequests(2)
	})
}

func TestPrecedenceOfRefreshStaleWindow(t *testing.T) {
	rig.Slow(t)
	eachPrecedence(t, "refresh_stale_window", "40s", func(site *rig.Site, isOn bool) {
		origin := site.Origin.Serve("*", fixture.Expiring, fixture.Renewed)
		site.Get("/a/b/page")
		site.Get("/a/b/page").Want(200, "old").WantCache("hit")

		if isOn {
			origin.AwaitRequests(2)
		} else {
			site.Get("/a/b/page").Want(200, "old")
			origin.WantRequests(1)
		}
	})
}

func TestTheTwoSettersDoNotHideEachOther(t *testing.T) {
	site := rig.Start(t, "max_stale 0\nhandle /a/* {\nrefresh_stale_window 40s\ncollapsed_forwarding\n}")
	stale := site.Origin.Serve("/a/stale", fixture.Old, rig.Reply{Status: 503})
	ahead := site.Origin.Serve("/a/ahead", fixture.Expiring, fixture.Renewed)
	site.Get("/a/stale")
	site.Get("/a/ahead")

	site.Get("/a/stale").WantStatus(503)
	site.Get("/a/ahead").Want(200, "old")
	ahead.AwaitRequests(2)
	stale.WantRequests(2)
}
