//go:build unix

package browser

import (
	"fmt"
	"math"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/corral/corral/internal/e2e/rig"
)

func (b *tab) wantNoSidewaysScrolling() {
	b.t.Helper()
	wide := evaluate[string](b, `[document.documentElement, ...document.querySelectorAll('section, .cards')]
		.filter(box => box.scrollWidth > box.clientWidth).map(box => box.id || box.tagName).join()`)
	if wide != "" {
		b.t.Errorf("at %d px, these scroll sideways: %s", evaluate[int](b, "innerWidth"), wide)
	}
}

func TestPageIsReadableAtEveryWidth(t *testing.T) {
	site := start(t, limited(2, 5))
	site.Origin.Serve("*", rig.Reply{CacheControl: "max-age=60", Header: rig.Lines{"Vary: Accept-Language, Accept-Encoding", "Cache-Tag: product-17, category-shoes"}})
	long := "/" + strings.Repeat("unbroken", 20)
	site.Get(long)
	site.Get("PURGE "+long, "X-Forwarded-For: 192.0.2.1")
	for i := range 19 {
		path := fmt.Sprint("/account/settings", i)
		site.Origin.Serve(path, rig.Reply{})
		site.Get(path, "Host: www.shop.example")
	}
	site.Origin.Hold("/held", hello)
	site.Go("/held?" + long)
	b := open(t, site, desktop, prefixOf(site))
	b.await(`document.querySelectorAll('#top td.url').length === 20`)
	b.awaitText("#entries", "category-shoes")

	for _, width := range []int64{desktop, 1001, phoneOnItsSide, phone} {
		b.resize(width)
		b.wantNoSidewaysScrolling()
		b.want(`[...document.querySelectorAll('#top .short')].filter(url => url.getClientRects().length === 1).length >= 18`)
	}
	b.want(`byID('hosts').getBoundingClientRect().top + scrollY < 1300`)
	b.want(`document.documentElement.scrollHeight < 5000`)
}

func TestLookUpStaysStillAndFresh(t *testing.T) {
	site := start(t, limited(30, 0))
	site.Origin.Serve("*", hello)
	site.Flood(101, func(i int) (rig.Request, string) { return rig.Ask(fmt.Sprint("/page/", i)), "hello" })
	site.WantEntries(101)
	b := open(t, site, phone, prefixOf(site))
	b.await(`!byID('more').hidden`)
	b.run(`byID('target').scrollIntoView({ block: 'center' })`)
	const place = `byID('target').getBoundingClientRect().top`
	before := evaluate[float64](b, place)
	wantStill := func(when string) {
		t.Helper()
		if now := evaluate[float64](b, place); math.Abs(now-before) > 2 {
			t.Errorf("%s, the field moved from %.0f to %.0f px", when, before, now)
		}
	}

	origin := site.Origin.Hold("*", private)
	herd := site.FollowEach(20, func(i int) rig.Request { return rig.Ask(fmt.Sprint("/slow/", i), fmt.Sprintf("Host: %d.test", i%4)) })
	site.Send(rig.Ask("PURGE /", "X-Forwarded-For: 192.0.2.1")).WantStatus(403)
	b.awaitText("#fetches-note", "20 fetches")
	b.awaitText("#problems", "refused")
	wantStill("as fetches came")

	b.do(chromedp.Focus(chromedp.CSS("#target")))
	b.run(`byID('target').value = 'half typed'`)
	origin.Release()
	herd.Want(200, "")
	b.awaitText("#fetches-note", "0 fetches")
	b.awaitText("#reasons", "private")
	wantStill("as fetches went")

	site.Purge(`{"all": true}`)
	b.awaitText("#entries", "Nothing is stored there.")
	b.want(`byID('more').hidden && byID('target').value === 'half typed'`)
	wantStill("as the results went")
}

func TestFailedLookUpLeavesNoMore(t *testing.T) {
	site := start(t, cached)
	site.Origin.Serve("*", hello)
	site.Flood(101, func(i int) (rig.Request, string) { return rig.Ask(fmt.Sprint("/page/", i)), "hello" })
	site.WantEntries(101)
	b := open(t, site, phone, prefixOf(site))
	b.await(`!byID('more').hidden`)

	b.run(`byID('target').value = 'http://[bad'; byID('lookup').requestSubmit()`)

	b.await(`document.querySelector('#entries .bad') && byID('more').hidden`)
}
