package operating

import (
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

func TestStoreSurvivesAReload(t *testing.T) {
	rig.Slow(t)
	for name, config := range map[string]rig.Config{
		"same config":    rig.Proxy(`collapsed_forwarding`),
		"our settings":   rig.Proxy(fixture.CacheWith("timeout 5s", "retries 1")),
		"a new setter":   rig.Proxy("max_stale 5m\ncollapsed_forwarding"),
		"our store size": rig.Proxy(`collapsed_forwarding`).WithCorral("max_memory 128MiB"),
		"another site":   {Site: "collapsed_forwarding\nreverse_proxy $ORIGIN", Sites: "http://:$PORT2 {\ncollapsed_forwarding\nreverse_proxy $ORIGIN2\n}"},
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, `collapsed_forwarding`)
			origin := site.Origin.Serve("/page", fixture.Hello)
			site.Get("/page")

			site.Reload(config)

			site.Get("/page").Want(200, "hello").WantCache("hit")
			origin.WantRequests(1)
		})
	}
}

func TestFetchSurvivesAReload(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	origin := site.Origin.Hold("/page", fixture.Hello)

	before := site.Follow(10, "/page")
	site.Reload(rig.Proxy(fixture.CacheWith("retries 1")))
	after := site.Follow(10, "/page")
	origin.Release()

	append(before, after...).Want(200, "hello")
	site.Get("/page").WantCache("hit")
	origin.WantRequests(1)
}

// reverse_proxy is provisioned after the cache, so this load fails with our part done.
func TestFailedReloadKeepsStoreAndFetch(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	stored, held := site.Origin.Serve("/stored", fixture.Hello), site.Origin.Hold("/held", fixture.Hello)
	site.Get("/stored")
	before := site.Follow(5, "/held")

	err := site.TryReload(rig.Config{Corral: "max_memory 1MiB", Site: `
		collapsed_forwarding
		reverse_proxy $ORIGIN {
			trusted_proxies not-an-address
		}`})
	if err == nil || !strings.Contains(err.Error(), "provision") {
		t.Fatalf("got %v, want a failure to provision", err)
	}
	after := site.Follow(5, "/held")
	held.Release()

	append(before, after...).Want(200, "hello")
	site.Get("/stored").Want(200, "hello").WantCache("hit")
	stored.WantRequests(1)
	held.WantRequests(1)

	// The refused limit must not have been applied.
	body := rig.Text("large", 2<<20)
	site.Origin.Serve("/large", rig.Reply{CacheControl: "max-age=60", Body: body})
	site.Get("/large")
	site.Get("/large").Want(200, body).WantCache("hit")
}

// The store is closed under requests that run on after Cleanup.
func TestFetchOutlivesTheCachesRemoval(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	origin := site.Origin.Hold("/page", fixture.Hello)

	herd := site.Follow(10, "/page")
	site.Reload(rig.Proxy(""))
	origin.Release()

	herd.Want(200, "hello")
	origin.WantRequests(1)
}

func TestCaddyAsAProcess(t *testing.T) {
	config := rig.Proxy(`collapsed_forwarding`)
	config.Process = true
	site := rig.Run(t, config)
	origin := site.Origin.Serve("/page", fixture.Hello)

	site.Get("/page").WantCache("stored")
	site.Reload(config)
	site.Get("/page").WantCache("hit")

	site.Process.Restart()
	site.Get("/page").Want(200, "hello").WantCache("fwd=uri-miss")
	site.Process.Kill()
	site.Process.Start()
	site.Get("/page").Want(200, "hello").WantCache("fwd=uri-miss")
	origin.WantRequests(3)

	if got := site.Command("list-modules"); got.ExitCode != 0 || !strings.Contains(got.Stdout, "http.handlers.collapsed_forwarding") {
		t.Errorf("caddy list-modules gave %+v", got)
	}
}
