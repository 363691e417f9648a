package purge

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

func TestPurgeReachesEveryVariantHoweverTheURLIsSpelled(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	site.Origin.Serve("*", fixture.Tagged("Vary: Accept-Language"))
	wantVariants := func(status string) {
		t.Helper()
		for _, language := range []string{"en", "fr", "de"} {
			site.Get("/caf%C3%A9/~a?q=1", "Host: shop.example", "Accept-Language: "+language).WantCache(status)
		}
	}
	wantVariants("stored")
	site.Get("/caf%C3%A9/~a?q=2", "Host: shop.example")
	site.Get("/caf%C3%A9/~a?q=1", "Host: other.example")

	for _, url := range []string{
		"http://SHOP.Example/caf%C3%A9/~a?q=1", "http://shop.example:80/caf%C3%A9/~a?q=1",
		"https://shop.example:443/caf%C3%A9/~a?q=1", "http://shop.example/%63af%c3%a9/%7Ea?q=1", "http://shop.example/café/~a?q=1",
	} {
		wantVariants("hit")
		site.WantPurged(3, `{"urls": ["`+url+`"]}`)
		site.WantEntries(2)
		wantVariants("stored")
	}
}

func TestPurgeSelectors(t *testing.T) {
	pages := []struct{ host, path string }{{"a.example", "/shop/1"}, {"a.example", "/shop/2"}, {"a.example", "/news"}, {"b.example", "/shop/1"}}
	site := rig.Start(t, `collapsed_forwarding`)
	site.Origin.Serve("*", fixture.Hello)
	site.Origin.Serve("/shop/1", fixture.Tagged(`Cache-Groups: "sale", "shoes"`))
	for _, page := range pages {
		site.Get(page.path, "Host: "+page.host)
	}
	for body, purged := range map[string][]int{
		`{"prefixes": ["http://a.example/shop/"]}`:                  {0, 1},
		`{"prefixes": ["http://a.example"]}`:                        {0, 1, 2},
		`{"prefixes": ["http://a.exam"]}`:                           {},
		`{"groups": ["sale", "shoes"]}`:                             {0, 3},
		`{"groups": ["Sale"]}`:                                      {},
		`{"groups": ["sale"], "host": "B.example:80"}`:              {3},
		`{"groups": ["sale"], "urls": ["http://a.example/news"]}`:   {0, 2, 3},
		`{"groups": ["sale"], "urls": ["http://a.example/shop/1"]}`: {0, 3},
		`{"all": true}`: {0, 1, 2, 3},
	} {
		site.WantPurged(len(purged), body)
		want := []string{"hit", "hit", "hit", "hit"}
		for _, i := range purged {
			want[i] = "fwd=uri-miss"
		}
		for i, page := range pages {
			if got := site.Get(page.path, "Host: "+page.host).Wait(); !got.Cache(want[i]) {
				t.Errorf("after %s, %v gave %v, want %s", body, page, got, want[i])
			}
		}
	}
}

func TestSoftPurgeKeepsACopyToRevalidateOrHideAnOutage(t *testing.T) {
	site := rig.Start(t, fixture.CacheWith("retries 0"))
	origin := site.Origin.Serve("/page", rig.Reply{CacheControl: "max-age=60", ETag: `"old"`, Body: "old"}, fixture.Unchanged, rig.Reply{Status: 503})
	site.Get("/page")

	site.WantPurged(1, `{"all": true, "soft": true}`)
	site.Get("/page").Want(200, "old").WantCache("fwd=stale", "fwd-status=304")
	origin.WantHeader(2, "If-None-Match", `"old"`)
	site.Get("/page").WantCache("hit")

	site.WantPurged(1, `{"all": true, "soft": true}`)
	site.Get("/page").Want(200, "old").WantCache("fwd-status=503")

	site.WantPurged(1, `{"all": true}`)
	site.Get("/page").WantStatus(503)
}

func TestPurgeDuringARevalidationKeepsTheOldCopyAway(t *testing.T) {
	for name, body := range map[string]string{
		"url":   `{"urls": ["http://127.0.0.1:$PORT/page"]}`,
		"soft":  `{"urls": ["http://127.0.0.1:$PORT/page"], "soft": true}`,
		"group": `{"groups": ["news"]}`,
		"all":   `{"all": true}`,
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, `collapsed_forwarding`)
			first := fixture.Old
			first.Header = rig.Lines{`Cache-Groups: "news"`}
			origin := site.Origin.Serve("/page", first, fixture.Unchanged, fixture.Renewed)
			site.Get("/page")
			origin.Hold()
			before := site.Go("/page")
			origin.AwaitRequests(2)

			site.WantPurged(1, body)
			origin.Release()

			before.WantStatus(200)
			site.Get("/page").Want(200, "new").WantCache("!hit")
			site.Get("/page").Want(200, "new").WantCache("hit")
		})
	}
}

func TestRequestAfterAPurgeDoesNotGetAFetchFromBeforeIt(t *testing.T) {
	for _, body := range []string{`{"prefixes": ["http://127.0.0.1:$PORT/"]}`, `{"groups": ["news"]}`} {
		t.Run(body, func(t *testing.T) {
			site := rig.Start(t, `collapsed_forwarding`)
			origin := site.Origin.Hold("/page", fixture.Tagged(`Cache-Groups: "news"`), fixture.Renewed)
			before := site.Go("/page")
			origin.AwaitRequests(1)

			site.WantPurged(0, body)
			after := site.Go("/page")
			origin.Release()

			before.Want(200, "hello")
			after.Want(200, "new")
			site.Get("/page").Want(200, "new").WantCache("hit")
		})
	}
}

func TestGroupInvalidationKeepsToItsHostAndDoesNotCascade(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	site.Origin.Serve("/both", fixture.Tagged(`Cache-Groups: "sale", "shoes"`))
	site.Origin.Serve("/shoes", fixture.Tagged(`Cache-Groups: "shoes"`))
	site.Origin.Serve("/edit", rig.Reply{Header: rig.Lines{`Cache-Group-Invalidation: "hats", "sale"`}})
	site.Get("/both")
	site.Get("/shoes")
	site.Get("/both", "Host: other.example")

	site.Get("/edit")
	site.Get("OPTIONS /edit")
	site.WantEntries(3)

	site.Get("POST /edit").WantStatus(200)
	site.Get("/both").WantCache("fwd=uri-miss")
	site.Get("/shoes").WantCache("hit")
	site.Get("/both", "Host: other.example").WantCache("hit")

	// Nor does an unsafe request on a member reach the rest of its groups.
	site.Get("POST /both")
	site.Get("/shoes").WantCache("hit")
}

func TestGroupIndexShrinksWithTheStore(t *testing.T) {
	site := rig.Run(t, rig.Proxy(`collapsed_forwarding`).WithCorral("max_memory 128KiB"))
	site.Origin.KeepAlive()
	site.Origin.Script("*", func(r *http.Request, n int) rig.Reply {
		return fixture.Tagged(fmt.Sprintf("Surrogate-Key: every a%d b%d", n, n))
	})

	site.Flood(2000, func(i int) (rig.Request, string) { return rig.Ask(fmt.Sprint("/page/", i)), "hello" })
	site.Settle()

	entries := site.Stats().Entries
	if groups := site.IndexedGroups(); entries == 0 || entries > 128 || groups > 2*entries+1 {
		t.Errorf("the index has %d groups for %d entries", groups, entries)
	}
	site.WantPurged(entries, `{"groups": ["every"]}`)
	if groups := site.IndexedGroups(); groups != 0 {
		t.Errorf("the index of an empty store has %d groups", groups)
	}
}

func TestMalformedPurgeChangesNothing(t *testing.T) {
	site := rig.Start(t, `collapsed_forwarding`)
	site.Origin.Serve("/page", fixture.Hello)
	site.Get("/page")

	for _, body := range []string{
		``, `{}`, `null`, `[]`, `all`, `{"all": true`, `{"all": true} {}`, `{"all": "yes"}`, `{"soft": true}`, `{"urls": []}`,
		`{"all": true, "sfot": true}`, `{"all": true, "host": "a.example"}`, `{"all": true, "groups": [""]}`,
		`{"urls": ["` + site.URL("/page") + `", "/page"]}`, `{"all": true, "urls": ["ftp://a.example/"]}`,
		`{"prefixes": [""]}`, `{"groups": ["a"], "host": "http://a.example/"}`,
	} {
		if status, reply := site.Admin(http.MethodPost, "/corral/purge", body); status != 400 {
			t.Errorf("%s gave %d %s, want 400", body, status, reply)
		}
	}
	if status, _ := site.Admin(http.MethodGet, "/corral/purge", `{"all": true}`); status != 405 {
		t.Errorf("a GET gave %d, want 405", status)
	}
	site.Get("/page").WantCache("hit")
}
