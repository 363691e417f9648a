//go:build unix

package browser

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/corral/corral/internal/e2e/rig"
	"github.com/corral/corral/internal/status"
)

var (
	// cached leaves a held fetch alone however long the browser takes to start.
	cached  = rig.Proxy("collapsed_forwarding {\ntimeout 10m\n}")
	hello   = rig.Reply{CacheControl: "max-age=60", Body: "hello"}
	private = rig.Reply{CacheControl: "private"}
)

func prefixOf(site *rig.Site) string { return "#prefix=" + url.QueryEscape(site.URL("/")) }

func TestPageShowsTrafficAndKeepsMarkupAsText(t *testing.T) {
	site := start(t, rig.Proxy("collapsed_forwarding\ncache_channel http://$ORIGIN2/feed"))
	site.Origin.Serve("*", rig.Reply{CacheControl: "max-age=60", Header: rig.Lines{"Cache-Tag: <img src=x id=group>", "Content-Language: <b>en"}})
	site.Origin.Serve("/<b>private", private)
	site.Origin.Hold("/<b>held", hello)
	site.Get("/%3Cb%3Estored")
	site.Get("/%3Cb%3Estored")
	site.Get("/%3Cb%3Eprivate", "Host: a'&lt;b&gt;.test")
	for i := range 20 {
		site.Get(fmt.Sprint("/split?<b>name=secret", i))
	}
	site.Follow(8, "/%3Cb%3Eheld")
	site.Log.Await("poll failed")

	b := open(t, site, desktop, prefixOf(site))

	b.awaitText("#state", "Live")
	b.await(`document.querySelector('#chart polyline')`)
	b.awaitText("#outcomes", "hit 1")
	b.awaitText("#top", "a'&lt;b&gt;.test/<b>private", "send Cache-Control: public", "split by query <b>name", "may change the page")
	b.awaitText("#hosts", "a'&lt;b&gt;.test", " 1 1 0% ")
	b.awaitText("#fetches", "/<b>held 8 ")
	b.awaitText("#entries", "/<b>stored", "<img src=x id=group>", "<b>en")
	b.awaitText("#channels", "the feed answered 418")
	b.awaitText("#problems", "1 channel has dropped.", "/feed")
	b.want(`!document.querySelector('img, b') && !document.querySelector('#top').innerText.includes('secret')`)

	b.do(chromedp.Click(chromedp.CSS(`input[value=bytes]`)))
	b.awaitText("#top", "None lately.")
}

func TestPageShowsAFailingOriginWhileItFails(t *testing.T) {
	const host = "Host: a'&lt;b&gt;.test"
	site := start(t, rig.Proxy("collapsed_forwarding"))
	page := func(i int) rig.Request { return rig.Ask(fmt.Sprint("/", i), host) }
	site.Origin.Serve("*", rig.Reply{CacheControl: "max-age=60", Age: 70, Body: "old"})
	site.HerdEach(10, page).Want(200, "old")
	b := open(t, site, desktop, "")
	b.awaitText("#state", "Live")
	b.want(`document.querySelector('#outages').hidden`)

	site.Origin.Serve("*", rig.Reply{Fault: rig.Hang})
	site.HerdEach(10, page).Want(200, "old")
	b.awaitText("#outages", "Failing origins", "a'&lt;b&gt;.test")
	b.awaitText("#problems", "1 origin is failing.", "a'&lt;b&gt;.test")

	site.Origin.Serve("*", hello)
	site.Send(page(10)).Want(200, "hello")
	b.await(`document.querySelector('#outages').hidden`)
	b.awaitText("#problems", "Nothing is wrong now.")
}

func TestRestartLeavesAGapInTheChart(t *testing.T) {
	config := cached
	config.Process = true
	site := start(t, config)
	site.Origin.Serve("*", hello)
	site.Origin.Serve("/private", private)
	ask := func(n int, target string) {
		for range n {
			site.Get(target)
		}
	}
	ask(10, "/private")
	b := open(t, site, desktop, "")
	b.await(`document.querySelector('#chart polyline')`)
	// The page reads nothing until the new process has had more clients, and fewer fetches, than the old one.
	evaluate[bool](b, `window.realFetch = fetch; window.fetch = (...args) => new Promise(go => { (window.held ??= []).push(() => go(realFetch(...args))) }); true`)
	b.await(`window.held?.length > 0`)
	site.Process.Restart()
	ask(20, "/page")
	evaluate[bool](b, `window.fetch = realFetch; held.forEach(release => release()); true`)

	b.await(`document.querySelectorAll('#chart polyline.origin').length >= 2`)
	b.awaitText("#tiles", "20 from clients, 1 to the origin")
	b.want(`[...document.querySelectorAll('#chart polyline')].flatMap(line => [...line.points]).every(point => point.y <= document.querySelector('#chart line').y1.baseVal.value + 0.01)`)
	b.want(`!document.querySelector('#origin').innerText.includes('-')`)
}

func TestLookUpIsReadableOnAPhone(t *testing.T) {
	site := start(t, cached)
	site.Origin.Serve("*", rig.Reply{CacheControl: "max-age=60", Header: rig.Lines{"Vary: Accept-Language, Accept-Encoding", "Cache-Tag: product-17, category-shoes"}})
	site.Get("/products/a-long-name-of-a-product-that-has-to-wrap-somewhere?colour=red")

	b := open(t, site, phone, prefixOf(site))

	b.awaitText("#entries", "category-shoes")
	b.want(`[...document.querySelectorAll('td.url')].every(cell => cell.clientWidth >= 300)`)
	b.want(`[document.documentElement, ...document.querySelectorAll('section, .cards')].every(box => box.scrollWidth <= box.clientWidth)`)
}

func TestEveryReasonAndFetchCanBeReached(t *testing.T) {
	site := start(t, cached)
	reasons := map[status.Reason]rig.Reply{
		status.Private: private, status.NoStore: {CacheControl: "no-store"}, status.NoCache: {CacheControl: "no-cache"},
		status.VaryStar: {CacheControl: "max-age=60", Header: rig.Lines{"Vary: *"}}, status.SetCookie: {Header: rig.Lines{"Set-Cookie: a=b"}},
		status.ZeroLifetime: {CacheControl: "max-age=0"}, status.NoLifetime: {},
	}
	for reason, reply := range reasons {
		site.Origin.Serve("/"+reason.String(), reply)
		site.Get("/" + reason.String())
	}
	site.Origin.Hold("*", hello)
	site.FollowEach(20, func(i int) rig.Request { return rig.Ask(fmt.Sprint("/slow/", i)) })

	b := open(t, site, desktop, "")

	b.awaitText("#reasons-note", "7 requests, 7 reasons")
	for reason := range reasons {
		b.awaitText("#reasons", reason.String()+" 1 ", reason.Meaning()[1:], strings.ReplaceAll(reason.Cure(), "`", ""))
	}
	b.awaitText("#fetches-note", "20 fetches, 0 passed on")
	b.want(`document.querySelectorAll('#fetches td.url').length === 20`)
	b.do(chromedp.Focus(chromedp.CSS("#fetches")))
	rig.Await(t, "the keyboard to reach the last fetch", func() bool {
		b.do(chromedp.KeyEvent(kb.End))
		return evaluate[bool](b, `(box => box.scrollTop > 0 && box.scrollTop + box.clientHeight >= box.scrollHeight - 1)(document.querySelector('#fetches'))`)
	})
}

func TestFiguresAgreeWhileClientsWait(t *testing.T) {
	site := start(t, cached)
	origin := site.Origin.Hold("/slow", hello)
	herd := site.Follow(50, "/slow")
	origin.AwaitRequests(1)

	b := open(t, site, desktop, "")

	b.awaitText("#tiles", "Origin spared – 50 from clients, 1 to the origin")
	b.awaitText("#outcomes", "still waiting 50")
	b.awaitText("#fetches", "/slow 50 ")
	b.awaitText("#hosts", " 50 1 – ")
	origin.Release()
	herd.Want(200, "hello")
	b.awaitText("#outcomes", "collapsed 49 miss 1")
	b.awaitText("#tiles", "98% 50 from clients, 1 to the origin")
	b.want(`!document.querySelector('#outcomes').innerText.includes('waiting')`)
}

func TestFrozenOrStoppedCaddyIsMarked(t *testing.T) {
	config := cached
	config.Process = true
	site := start(t, config)
	b := open(t, site, desktop, "")
	const marked = `document.querySelector('#state').className === 'bad' && getComputedStyle(document.querySelector('section')).opacity < 0.6`

	site.Process.Freeze()
	b.await(marked)
	b.want(`realPace.touched + pace.overdue < 4000`)
	b.awaitText("#state", "No answer from Caddy. These figures are from")
	site.Process.Thaw()
	b.awaitText("#state", "Live")
	b.await(`getComputedStyle(document.querySelector('section')).opacity === '1'`)

	site.Process.Kill()
	b.awaitText("#state", "is Caddy running?")
	b.want(marked)
}

func TestMoreKeepsTheFocus(t *testing.T) {
	site := start(t, cached)
	site.Origin.KeepAlive()
	site.Origin.Serve("*", hello)
	site.Flood(210, func(i int) (rig.Request, string) { return rig.Ask(fmt.Sprint("/page/", i)), "hello" })
	site.WantEntries(210)
	b := open(t, site, desktop, prefixOf(site))
	b.await(`!document.querySelector('#more').hidden`)
	b.do(chromedp.Focus(chromedp.CSS("#more")))

	for _, rows := range []int{200, 210} {
		b.do(chromedp.KeyEvent(kb.Enter))
		b.await(fmt.Sprintf(`document.querySelectorAll('#entries td.url').length === %d`, rows))
		b.want(`document.activeElement.id === 'more' && document.activeElement.offsetHeight > 0`)
	}
	b.awaitText("#more", "That is all 210")
}

func TestSelectedTextStaysSelected(t *testing.T) {
	site := start(t, cached)
	site.Origin.Serve("*", private)
	site.Get("/first")
	b := open(t, site, desktop, "")
	b.awaitText("#top", "/first")
	selected := evaluate[string](b, `getSelection().selectAllChildren(document.querySelector('#top td.url')); String(getSelection())`)

	site.Get("/second")
	b.awaitText("#tiles", "2 from clients")

	if got := evaluate[string](b, `String(getSelection())`); got != selected || !strings.Contains(got, "/first") {
		t.Errorf("the selection was %q, and is %q", selected, got)
	}
	b.want(`document.querySelector('#top').closest('section').classList.contains('held')`)
	evaluate[bool](b, `getSelection().removeAllRanges(); true`)
	b.awaitText("#top", "/second")
}

func TestVariantsOfAURLAreToldApart(t *testing.T) {
	site := start(t, cached)
	site.Origin.Script("/page", func(r *http.Request, _ int) rig.Reply {
		return rig.Reply{CacheControl: "max-age=600", Header: rig.Lines{"Vary: Accept-Language, X-Device", "Content-Language: " + r.Header.Get("Accept-Language")}}
	})
	site.Get("/page", "Accept-Language: de")
	site.Get("/page", "Accept-Language: fr", "X-Device: phone")
	site.Get("/page", "Accept-Language: fr", "X-Device: desktop")

	b := open(t, site, desktop, prefixOf(site))

	b.awaitText("#entries", "de text/plain #", "fr text/plain #")
	b.want(`new Set([...document.querySelectorAll('#entries td[data-title=Variant]')].map(cell => cell.innerText)).size === 3`)
}

func TestPageShowsTheDiskAndTheFleet(t *testing.T) {
	redis := rig.StartRedis(t)
	site := start(t, cached.WithCorral("disk $DIR/cache 64MiB\nredis "+redis.URL()+" {\ntimeout 10s\n}"))
	b := open(t, site, desktop, "")

	b.awaitText("#tiles", "Disk", "of 64 MiB, 0 entries", "Fleet Connected")
	redis.Kill()
	b.awaitText("#tiles", "Fleet Alone")
	b.awaitText("#problems", "This node is cut off from its fleet.")
}
