package applications

import (
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/rig"
)

var (
	esiTexts = []string{
		"text ", "\n", "é &amp; ", "a - b > c", "<p class='a'>", "</p>", "<br/>", "<esix>", "<!DOCTYPE html>",
		`<a title="<esi:include src='/f/no'/>">`, `<![CDATA[ > <esi:include src="/f/no"/> ]]>`,
	}
	esiTags = []string{
		`<esi:include src="/f/a"/>`, `<esi:include src='/f/b?x=1&amp;y=2' />`, `<esi:include  src="relative"/>`,
		"<esi:include\nsrc=\"/f/c\" alt=\"/f/no\" onerror=\"continue\"/>", `<esi:include src="/nested"/>`,
		`<esi:comment text="note"/>`, `<esi:unknown a="b"/>`,
	}
)

func generatePage(random *rand.Rand) string {
	pick := func(from ...string) string { return from[random.IntN(len(from))] }
	some := func() (text string) {
		for range random.IntN(4) {
			text += pick(pick(esiTexts...), pick(esiTags...))
		}
		return text
	}
	page := pick("", "\ufeff", "leading text")
	for range 1 + random.IntN(8) {
		page += pick(some(), some(), "<esi:remove>"+some()+"</esi:remove>", "<!--esi "+some()+" -->", "<!-- "+some()+" -->")
	}
	return page
}

func TestESIPagesEqualThoseOfVarnish(t *testing.T) {
	program, dir := installed(t, "/usr/sbin/varnishd"), t.TempDir()
	site, addr := rig.Start(t, "collapsed_forwarding {\nesi always\n}"), "127.0.0.1:"+rig.FreePort(t)
	host, port, _ := net.SplitHostPort(site.Origin.Addr())
	vcl := write(t, dir+"/esi.vcl", fmt.Sprintf(`vcl 4.1;
		backend origin { .host = %q; .port = %q; }
		sub vcl_backend_response { set beresp.do_esi = true; }`, host, port))
	spawn(t, program, "-F", "-j", "none", "-n", dir+"/work", "-a", addr, "-T", "none", "-f", vcl, "-s", "malloc,16m",
		"-p", "feature=+esi_disable_xml_check", "-p", "thread_pool_min=10")
	html := func(body string) rig.Reply {
		return rig.Reply{CacheControl: "max-age=600", Header: rig.Lines{"Content-Type: text/html"}, Body: body}
	}
	site.Origin.Script("*", func(r *http.Request, _ int) rig.Reply { return html("{" + r.RequestURI + "}") })
	site.Origin.Serve("/nested", html(`(<esi:include src="f/inner"/>)`))
	awaitListener(t, "tcp", addr)

	random, includes := rand.New(rand.NewPCG(1, 2)), 0
	for i := range 200 {
		path, page := fmt.Sprint("/pages/", i), generatePage(random)
		site.Origin.Serve(path, html(page))
		want := site.Send(rig.Ask("http://" + addr + path)).WantStatus(200).Wait().Body
		includes += strings.Count(want, "{")
		for range 2 { // a miss, then a hit
			if got := site.Get(path).WantStatus(200).Wait().Body; got != want {
				t.Fatalf("page:    %q\nCorral:  %q\nVarnish: %q", page, got, want)
			}
		}
	}
	if includes < 100 {
		t.Errorf("the pages had only %d includes", includes)
	}
}
