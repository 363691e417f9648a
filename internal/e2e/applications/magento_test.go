package applications

import (
	"cmp"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/rig"
)

const (
	magentoPublic = "max-age=86400, public, s-maxage=86400"
	magentoMember = "Cookie: PHPSESSID=member; X-Magento-Vary=wholesale"
)

func magentoRecipe(t *testing.T) rig.Config {
	t.Helper()
	return recipe(t, recipes, "Magento", "magento:8080", "$ORIGIN")
}

// magentoPage answers as Magento does for Varnish. It renews the session, takes the context from that or from the
// store's cookie, and has X-Magento-Vary follow the context.
func magentoPage(r *http.Request, n int) rig.Reply {
	session, context := cmp.Or(cookieOf(r, "PHPSESSID"), fmt.Sprint("guest", n)), cookieOf(r, "store")
	if session == "member" {
		context = "wholesale"
	}
	header := rig.Lines{"Content-Type: text/html; charset=UTF-8", "Pragma: cache", "Expires: Fri, 01 Jan 2100 00:00:00 GMT",
		"Set-Cookie: PHPSESSID=" + session + "; path=/; HttpOnly"}
	if context != "" || cookieOf(r, "X-Magento-Vary") != "" {
		header = append(header, "Set-Cookie: X-Magento-Vary="+cmp.Or(context, "deleted")+"; path=/")
	}
	return rig.Reply{CacheControl: magentoPublic, Header: header, Body: cmp.Or(context, "retail") + " prices"}
}

// wantAskedAgain asserts that a response has no lifetime in a browser.
func wantAskedAgain(t *testing.T, call *rig.Call) {
	t.Helper()
	header := call.Wait().Header
	control := header.Get("Cache-Control")
	forbidden := strings.Contains(control, "no-cache") || strings.Contains(control, "max-age=0")
	if !forbidden && strings.Contains(control, "max-age") || !forbidden && header.Get("Expires")+header.Get("Last-Modified") != "" {
		t.Errorf("a browser may keep a response with %v", header)
	}
}

func TestMagentoGuestsShareOneRender(t *testing.T) {
	site := rig.Run(t, magentoRecipe(t))
	page := site.Origin.Script("/bags.html", magentoPage)

	sessions := 0
	for _, guest := range guests(site, 20, "/bags.html").Want(200, "retail prices") {
		sessions += len(guest.Wait().Header["Set-Cookie"])
	}
	site.Get("/bags.html", "Cookie: PHPSESSID=other; form_key=a").Want(200, "retail prices").WantHeader("Set-Cookie", "")
	page.WantRequests(1)
	if sessions > 1 {
		t.Errorf("%d guests were given one session", sessions)
	}
}

func TestMagentoKeepsContextsApart(t *testing.T) {
	site := rig.Run(t, magentoRecipe(t))
	site.Origin.Script("*", magentoPage)

	// These have a cookie that does not fit their session, as after it has expired. None may fill the cache.
	wantAskedAgain(t, site.Get("/", "Cookie: PHPSESSID=member").Want(200, "wholesale prices"))
	wantAskedAgain(t, site.Get("/", "Cookie: PHPSESSID=ended; X-Magento-Vary=wholesale").Want(200, "retail prices"))
	for range 2 {
		wantAskedAgain(t, site.Get("/", magentoMember).Want(200, "wholesale prices"))
		wantAskedAgain(t, site.Get("/").Want(200, "retail prices"))
		site.Get("/", "Cookie: store=french").Want(200, "french prices")
	}
	site.Get("/", magentoMember).WantCache("hit")
	for path := range strings.FieldsSeq("/customer/section/load/ /fr/checkout/cart/ /rest/V1/carts/mine /health_check.php /static/a.js /media/a.jpg") {
		site.Get(path).WantCache("detail=bypass")
	}
}

func TestMagentoPresetAloneHasBrowsersAskAgain(t *testing.T) {
	site := rig.Start(t, preset("magento"))
	site.Origin.Script("/", magentoPage)

	wantAskedAgain(t, site.Get("/", "Cookie: PHPSESSID=member"))
	wantAskedAgain(t, site.Get("/", magentoMember))
	wantAskedAgain(t, site.Get("/", magentoMember).WantCache("hit"))
}

func TestMagentoSharesGraphQLAmongGuestsOfOneStore(t *testing.T) {
	const query = "/graphql?query=%7Bproducts%7D"
	site := rig.Run(t, magentoRecipe(t))
	site.Origin.Script("/graphql", func(r *http.Request, _ int) rig.Reply {
		return rig.Reply{CacheControl: magentoPublic, Header: rig.Lines{"Content-Type: application/json"},
			Body: r.Header.Get("Authorization") + r.Header.Get("Cookie") + r.Header.Get("Store") + r.Header.Get("Content-Currency")}
	})

	for range 2 {
		for _, line := range []string{"Authorization: Bearer ann", "Cookie: PHPSESSID=ann", "Store: french", "Content-Currency: EUR"} {
			_, value, _ := strings.Cut(line, ": ")
			wantAskedAgain(t, site.Get(query, line, "X-Magento-Cache-Id: a").Want(200, value))
			site.Get(query, "X-Magento-Cache-Id: a").Want(200, "")
		}
	}
	site.Get(query, "Store: french").WantCache("hit")
}

func TestMagentoBlocksAreAssembledOnHTTPS(t *testing.T) {
	config := magentoRecipe(t)
	config.TLS = true
	site := rig.Run(t, config)
	site.Origin.Script("/", func(r *http.Request, n int) rig.Reply {
		page := magentoPage(r, n)
		// Magento names its blocks with http, whatever the page's scheme.
		page.Body = fmt.Sprintf(`top <esi:include src="http://%s/page_cache/block/esi/blocks/%%5B%%22menu%%22%%5D/" />`+
			`<esi:include src="http://%[1]s/gone" /> end`, r.Host)
		return page
	})
	site.Origin.Script("*", magentoPage)
	site.Origin.Serve("/gone", rig.Reply{Status: 404, Body: "not found"})

	for range 2 {
		site.Get("/", magentoMember).Want(200, "top wholesale prices end")
		site.Get("/").Want(200, "top retail prices end")
	}
}

func TestMagentoCategoryIsPurgedByAnyOfItsTags(t *testing.T) {
	const products = 2600
	site := rig.Run(t, magentoRecipe(t))
	tags := make([]string, products)
	for i := range tags {
		tags[i] = fmt.Sprint("cat_p_", i+1)
	}
	site.Origin.Script("/all.html", func(r *http.Request, n int) rig.Reply {
		page := magentoPage(r, n)
		page.Header = append(page.Header, "X-Magento-Tags: "+strings.Join(tags, ","))
		return page
	})
	site.Get("/all.html").WantHeader("X-Magento-Tags", "")

	for _, pattern := range []string{"((^|,)cat_p_1(,|$))", "((^|,)cms_b(,|$))|((^|,)cat_p_2600(,|$))", ".*"} {
		sendPurge(site, "PURGE", "/", "X-Magento-Tags-Pattern: ((^|,)cat_p_2601(,|$))")
		site.Get("/all.html").WantCache("hit")
		sendPurge(site, "PURGE", "/", "X-Magento-Tags-Pattern: "+pattern)
		site.Get("/all.html").WantCache("stored")
	}
}

func TestMagentoNewProductReplacesIts404(t *testing.T) {
	site := rig.Run(t, magentoRecipe(t))
	site.Origin.Serve("/new.html", rig.Reply{Status: 404, CacheControl: magentoPublic, Age: 5}, rig.Reply{Body: "new"})

	site.Get("/new.html").WantStatus(404)
	site.Get("/new.html").Want(200, "new")
}

func TestMagentoExpiredPageStandsInWhileItIsDown(t *testing.T) {
	site := rig.Run(t, magentoRecipe(t))
	site.Origin.Script("/", func(r *http.Request, n int) rig.Reply {
		page := magentoPage(r, n)
		page.Age = 2 * 86400
		return page
	})
	site.Get("/").Want(200, "retail prices")

	site.Origin.Down()
	site.Get("/").Want(200, "retail prices").WantHeader("Set-Cookie", "")
}
