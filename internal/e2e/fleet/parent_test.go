package fleet

import (
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

// startTiers runs the recipe in docs/fleet.md: two edges in front of two parents.
func startTiers(t *testing.T) (origin *rig.Origin, edges []*rig.Site) {
	_, recipe, _ := strings.Cut(rig.ReadFile(t, "../../../docs/fleet.md"), "# Each edge\nexample.com {\n")
	edge, recipe, _ := strings.Cut(recipe, "\n}\n\n# Each parent\nhttp://:8080 {\n")
	parent, _, found := strings.Cut(recipe, "\n}\n")
	if !found {
		t.Fatal("docs/fleet.md has lost its recipe")
	}
	parents := rig.RunFleet(t, 2, rig.Config{Site: strings.ReplaceAll(parent, "app:8080", "$ORIGIN")})
	for i, node := range parents.Nodes {
		edge = strings.ReplaceAll(edge, fmt.Sprint("parent", i+1, ":8080"), node.URL("127.0.0.1:$PORT"))
	}
	return parents.Origin, rig.RunFleet(t, 2, rig.Config{Site: edge}).Nodes
}

func TestParentTier(t *testing.T) {
	rig.Slow(t)
	t.Parallel()
	const host = "Host: example.com"
	app, edges := startTiers(t)

	for i := range 6 {
		path := fmt.Sprint("/page/", i)
		origin := app.Hold(path, rig.Reply{CacheControl: "max-age=600", Body: path})
		herd := append(edges[0].Follow(10, path, host), edges[1].Follow(10, path, host)...)
		origin.Release()
		herd.Want(200, path)
		origin.WantRequests(1)
	}

	app.Serve("/aged", rig.Reply{CacheControl: "max-age=600", Age: 100, Body: "aged"})
	for _, c := range []struct {
		edge         *rig.Site
		parent, self string
	}{{edges[0], "fwd=uri-miss", "fwd=uri-miss"}, {edges[1], "hit", "fwd=uri-miss"}, {edges[1], "hit", "hit"}} {
		got := c.edge.Get("/aged", host).Want(200, "aged").Wait()
		members := strings.Split(strings.Join(got.Header.Values("Cache-Status"), ","), ",")
		if len(members) != 2 || !strings.Contains(members[0], c.parent) || !strings.Contains(members[1], c.self) {
			t.Errorf("got Cache-Status %q, want %s and then %s", members, c.parent, c.self)
		}
		if age, _ := strconv.Atoi(strings.Join(got.Header.Values("Age"), ",")); age < 100 || age > 120 {
			t.Errorf("got Age %q, want the origin's 100 and the time since", got.Header.Values("Age"))
		}
	}

	feed := app.Feed("/feed")
	app.Serve("/news", rig.Reply{CacheControl: fixture.OnChannel("/feed"), Body: "before"})
	for _, edge := range edges {
		rig.Await(t, "the channel to extend the page", func() bool {
			members := edge.Get("/news", host).WantStatus(200).Wait().Header.Values("Cache-Status")
			return strings.Contains(members[len(members)-1], "detail=channel")
		})
	}
	app.Serve("/news", rig.Reply{CacheControl: fixture.OnChannel("/feed"), Body: "after"})
	feed.Stale("http://example.com/news")
	for _, edge := range edges {
		rig.Await(t, "the event to reach the edge", func() bool { return edge.Get("/news", host).WantStatus(200).Wait().Body == "after" })
	}
}
