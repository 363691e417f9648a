package applications

import (
	"net/http"
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/rig"
)

// startDrupal runs the recipe before an origin that answers as Drupal does with the generic purger's tags header.
func startDrupal(t *testing.T) (*rig.Site, *rig.Route) {
	t.Helper()
	site := rig.Run(t, recipe(t, recipes, "Drupal", "drupal:8080", "$ORIGIN"))
	return site, site.Origin.Script("*", func(r *http.Request, _ int) rig.Reply {
		if user := cookieOf(r, "SSESS0a1b") + r.Header.Get("Authorization"); user != "" {
			return rig.Reply{CacheControl: "must-revalidate, no-cache, private", Body: "page of " + user}
		}
		return rig.Reply{CacheControl: "max-age=86400, public", Body: "page", Header: rig.Lines{
			"Content-Type: text/html; charset=UTF-8", "Vary: Cookie", "Expires: Sun, 19 Nov 1978 05:00:00 GMT",
			"Purge-Cache-Tags: config:system.site http_response node:" + strings.TrimPrefix(r.URL.Path, "/node/"),
		}}
	})
}

func TestDrupalKeepsMembersAndGuestsApart(t *testing.T) {
	site, pages := startDrupal(t)

	guests(site, 20, "/node/1").Want(200, "page")
	pages.WantRequests(1)
	site.Get("/node/1", "Cookie: _ga=1; SSESS0a1b=ann").Want(200, "page of ann")
	site.Get("/node/1", "Authorization: Basic Ym9i").Want(200, "page of Basic Ym9i")
	wantAskedAgain(t, site.Get("/node/1").Want(200, "page").WantCache("hit"))
	for path := range strings.FieldsSeq("/admin /fr/admin/content /update.php/selection /cron/key /user/reset/1/2/hash") {
		site.Get(path).WantCache("detail=bypass")
	}
}

func TestDrupalPurgesByTag(t *testing.T) {
	site, _ := startDrupal(t)
	site.Get("/node/1").WantHeader("Purge-Cache-Tags", "")
	site.Get("/node/10")

	sendPurge(site, "BAN", "/", "Purge-Cache-Tags: node:1")
	site.Get("/node/1").WantCache("stored").WantHeader("Purge-Cache-Tags", "")
	site.Get("/node/10").WantCache("hit").WantHeader("Purge-Cache-Tags", "")

	sendPurge(site, "BAN", "/", "Purge-Cache-Tags: config:system.site")
	site.Get("/node/10").WantCache("stored")
}
