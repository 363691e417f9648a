package applications

import (
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/rig"
)

const recipes = "recipes.md"

func TestManualLinksToEachPreset(t *testing.T) {
	files, _ := filepath.Glob("../../../caddymodule/presets/*")
	if len(files) == 0 {
		t.Fatal("found no presets")
	}
	for _, file := range files {
		if link := "(../caddymodule/presets/" + filepath.Base(file) + ")"; !strings.Contains(read(t, "../../../docs/"+recipes), link) {
			t.Errorf("%s lacks the link %s", recipes, link)
		}
	}
}

func TestOtherLinesOverrideAPresetAndAddToItsLists(t *testing.T) {
	const own = "default_ttl 1h\nsession_cookies mine\nbypass {\npath /mine\n}\nkey {\nstrip_query ref\n}\n"
	for name, block := range map[string]string{"before": own + "preset wordpress", "after": "preset wordpress\n" + own} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, "collapsed_forwarding {\n"+block+"\n}")
			site.Origin.Script("*", func(r *http.Request, _ int) rig.Reply {
				return rig.Reply{Age: 600, Body: r.URL.RawQuery + r.Header.Get("Cookie")} // too old for the preset's TTL
			})

			site.Get("/page?ref=1&gclid=2", "Cookie: _ga=1").Want(200, "")
			site.Get("/page").WantCache("hit")
			site.Get("/page", "Cookie: mine=1").Want(200, "mine=1")
			site.Get("/page", "Cookie: wp-postpass_a=1").Want(200, "wp-postpass_a=1")
			site.Get("/mine").WantCache("detail=bypass")
			site.Get("/wp-admin/").WantCache("detail=bypass")
		})
	}
}

func TestUnknownPresetNamesTheKnownOnes(t *testing.T) {
	err := rig.Start(t, "").TryReload(rig.Proxy(preset("joomla")))
	for _, want := range []string{`"joomla"`, "apt|drupal|hls|magento|mediawiki|nextjs|wordpress", "Caddyfile:"} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestSessionCookiesOfPresetsGoPastTheCacheOnAnyLine(t *testing.T) {
	for name, cookies := range map[string]string{
		"wordpress": `wordpress_logged_in_a wordpress_sec_a wordpress_rec_a wp-postpass_a comment_author_email_a wp-resetpass-a woo-share
			wp_woocommerce_session_a woocommerce_cart_hash woocommerce_items_in_cart woocommerce_recently_viewed`,
		"mediawiki": `wiki_session centralauth_Session wikiToken wikiUserID wikiLoggedOut wikiBlockID UseCDNCache forceHTTPS
			mf_useformat stopMobileRedirect optin`,
		"drupal": "SESS0a1b SSESS0a1b NO_CACHE",
		"nextjs": "__prerender_bypass __Secure-authjs.session-token __session JSESSIONID accessToken JWT",
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Run(t, rig.Config{TLS: true, Site: preset(name, "ignore_cookies *") + "reverse_proxy $ORIGIN"})
			site.Origin.Script("/", func(r *http.Request, _ int) rig.Reply {
				return rig.Reply{CacheControl: "max-age=600", Body: strings.Join(r.Header["Cookie"], "; ")}
			})
			site.Get("/").Want(200, "")

			for _, client := range []*http.Client{site.HTTP1(), site.HTTP2()} {
				for cookie := range strings.FieldsSeq(cookies) {
					lines := rig.Lines{"Cookie: a=1", "Cookie: " + cookie + "=1", "Cookie: z=1"}
					site.Send(rig.Request{Target: "/", Header: lines, Via: client}).Want(200, "a=1; "+cookie+"=1; z=1").WantCache("detail=bypass")
				}
			}
			site.Get("/", "Cookie: _ga=1; theme=session; wordpress_test_cookie=1; wikiUserName=Ann").Want(200, "").WantCache("hit")
		})
	}
}

func TestWordPressPresetPassesTheShopAndTheAPI(t *testing.T) {
	site := rig.Start(t, preset("wordpress"))
	site.Origin.Serve("*", rig.Reply{})

	for target := range strings.FieldsSeq(`/cart/ /checkout/order-received/7/ /my-account /shop/?add-to-cart=7 /?wc-ajax=get_refreshed_fragments
		/wp-json/wc/store/cart /?rest_route=/wp/v2/posts /blog/wp-admin/ /wp-cron.php /xmlrpc.php /?p=1&preview=true /a/?unapproved=3
		/wc-auth/v1/authorize /?download_file=7&order=wc_order_a`) {
		site.Get(target).WantCache("detail=bypass")
	}
	for target := range strings.FieldsSeq("/cartoons/ /shop/ /?s=preview /wp-content/a.css /wp-sitemap.xml") {
		site.Get(target).WantCache("stored")
	}
}

func TestS3RecipeKeepsCORSHeadersApart(t *testing.T) {
	site := rig.Run(t, recipe(t, recipes, "S3 with CORS", "https://bucket.s3.example.com", "$ORIGIN"))
	bucket := site.Origin.Script("/font", func(r *http.Request, _ int) rig.Reply {
		if origin := r.Header.Get("Origin"); origin != "" {
			return rig.Reply{Header: rig.Lines{"Access-Control-Allow-Origin: " + origin,
				"Vary: Origin, Access-Control-Request-Headers, Access-Control-Request-Method"}}
		}
		return rig.Reply{}
	})

	for range 3 {
		site.Get("/font").WantHeader("Access-Control-Allow-Origin", "")
		for _, origin := range []string{"https://a.example", "https://b.example"} {
			site.Get("/font", "Origin: "+origin).WantHeader("Access-Control-Allow-Origin", origin)
		}
	}
	bucket.WantRequests(3)
}

func TestAPIPlatformRecipe(t *testing.T) {
	site := rig.Run(t, recipe(t, recipes, "API Platform", "api:8080", "$ORIGIN"))
	site.Origin.Script("*", func(r *http.Request, _ int) rig.Reply {
		return rig.Reply{CacheControl: "public, max-age=0, s-maxage=3600", Header: rig.Lines{"Cache-Tags: " + r.URL.Path + ",/authors/1"},
			Body: r.Header.Get("Authorization") + r.Header.Get("Cookie") + r.Header.Get("Forwarded")}
	})

	for range 2 {
		site.Get("/books/1", "Authorization: Bearer ann").Want(200, "Bearer ann")
		site.Get("/books/1", "Cookie: id=ann").Want(200, "id=ann")
		site.Get("/books/1", "Forwarded: host=other.example").Want(200, "")
	}
	site.Get("/books/10")
	sendPurge(site, "BAN", "/", `ApiPlatform-Ban-Regex: (/books|/books/1)($|\,)`)
	site.Get("/books/1").WantCache("stored")
	site.Get("/books/10").WantCache("hit")
}

func TestAPIRecipeSharesAmongGuestsOnly(t *testing.T) {
	site := rig.Run(t, recipe(t, recipes, "An API", "api:8080", "$ORIGIN"))
	site.Origin.Script("/items", func(r *http.Request, _ int) rig.Reply { return rig.Reply{Body: r.Header.Get("Authorization")} })

	site.Get("/items?a=1&b=2", "Authorization: Bearer ann").Want(200, "Bearer ann")
	site.Get("/items?a=1&b=2").Want(200, "")
	site.Get("/items?b=2&a=1").Want(200, "").WantCache("hit")
	site.Get("/items?a=1&b=2", "Authorization: Bearer bob").Want(200, "Bearer bob")
}

func TestDownloadsRecipeFetchesAFileOnce(t *testing.T) {
	site := rig.Run(t, recipe(t, recipes, "Video and large downloads", "storage:9000", "$ORIGIN", "/var/cache/corral", "$DIR/cache"))
	body := rig.Text("film", 1<<20)
	file := site.Origin.Serve("/film", rig.Reply{ETag: `"1"`, Body: body})

	site.Get("/film").Want(200, body)
	site.Get("/film", "Range: bytes=10-19").Want(206, body[10:20])
	file.WantRequests(1)
}

// sendPurge sends a request to a recipe's listener for purges.
func sendPurge(site *rig.Site, method, path string, header ...string) {
	site.Send(rig.Ask(method+" http://"+purgeAddress+path, header...)).WantStatus(200)
}
