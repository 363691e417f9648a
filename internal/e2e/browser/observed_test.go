//go:build unix

package browser

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/corral/corral/internal/e2e/rig"
	"github.com/corral/corral/internal/report"
)

func TestDifferencesAreShownWithTheirCure(t *testing.T) {
	site := start(t, rig.Proxy("collapsed_forwarding observe"))
	site.Origin.Script("*", func(r *http.Request, _ int) rig.Reply {
		return rig.Reply{CacheControl: "public, max-age=600", Body: "<p>Hello, " + r.Header.Get("X-Api-Key")}
	})
	b := open(t, site, phone, "")
	b.awaitText("#observed", "No page is known to differ")
	b.awaitText("#problems", "Nothing is wrong now.")

	for i := range 90 {
		request := rig.Ask("/%3Cb%3Emembers")
		if i%5 == 4 {
			request.Header = rig.Lines{"X-Api-Key: member"}
		}
		site.Send(request).WantStatus(200)
	}

	b.awaitText("#forecast", "The origin had 90 requests.", "Not compared: 1, the first of their page.")
	b.awaitText("#problems", "1 observed URL differs between clients.")
	b.awaitText("#differences", "These differ by header X-Api-Key", "members")
	var found report.Observed
	rig.Await(t, "the page to show the last comparison", func() bool {
		found = rig.Decode[report.Observed](t, rig.AdminOK(t, site, "GET", "/corral/report", ""))
		return evaluate[bool](b, "byID('forecast').innerText.includes(%q)", fmt.Sprintf("Compared %d responses.", found.Compared))
	})
	b.want(`!document.querySelector('b')`)
	b.wantNoSidewaysScrolling()

	b.run(`navigator.clipboard.writeText = async text => { window.copied = text }`)
	b.do(chromedp.Click(chromedp.CSS("#differences button")))
	b.await(fmt.Sprintf(`window.copied === %q && copied.includes('\n') && document.querySelector('#differences pre').innerText === copied`, found.Differences[0].Cure))

	site.Reload(cached)
	b.await(`byID('observed').hidden`)
	b.awaitText("#problems", "Nothing is wrong now.")
}
