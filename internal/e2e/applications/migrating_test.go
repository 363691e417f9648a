package applications

import (
	"fmt"
	"net"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/corral/corral/internal/e2e/rig"
)

// noOutcome is the page's cell for a cache that takes no part in an exchange.
const noOutcome = "n/a"

// outcomes are what the three caches make of one exchange.
type outcomes struct{ varnish, nginx, corral string }

// old returns the outcomes that differ from Corral's.
func (o outcomes) old() []string {
	return slices.DeleteFunc([]string{o.varnish, o.nginx}, func(s string) bool { return s == o.corral || s == noOutcome })
}

// A listedDifference is a row of the page's table.
type listedDifference struct {
	outcomes
	lines []string // give the old behaviour; empty where the page says None
}

func listedDifferences(t *testing.T) map[string]listedDifference {
	t.Helper()
	_, table, found := strings.Cut(read(t, "../../../docs/migrating.md"), "| Exchange | Varnish | nginx | Corral |")
	if !found {
		t.Fatal("docs/migrating.md has lost its table of differences")
	}
	table, _, _ = strings.Cut(table, "\n\n")
	code, rows := regexp.MustCompile("`([^`]+)`"), map[string]listedDifference{}
	for _, text := range strings.Split(table, "\n")[2:] {
		cells := strings.Split(strings.Trim(text, "| "), " | ")
		if len(cells) != 5 {
			t.Fatalf("want five cells in %q", text)
		}
		row := listedDifference{outcomes: outcomes{cells[1], cells[2], cells[3]}}
		for _, match := range code.FindAllStringSubmatch(cells[4], -1) {
			row.lines = append(row.lines, match[1])
		}
		if row.lines == nil && cells[4] != "None" {
			t.Errorf("want a line or None in %q", text)
		}
		if _, repeated := rows[cells[0]]; repeated {
			t.Errorf("the page lists %q twice", cells[0])
		}
		rows[cells[0]] = row
	}
	return rows
}

// siteWith returns a site's block, with each line where the page says to put it.
func siteWith(host string, lines []string) string {
	directive := "collapsed_forwarding"
	var inSite, inCache, inProxy string
	for _, line := range lines {
		line = strings.NewReplacer("{ ", "{\n", " }", "\n}").Replace(line)
		switch name := strings.Fields(line)[0]; {
		case name == "collapsed_forwarding":
			directive = line
		case name == "header" || name == "method" || name[0] == '@':
			inSite += line + "\n"
		case name == "header_down":
			inProxy += line + "\n"
		default:
			inCache += line + "\n"
		}
	}
	return fmt.Sprintf("http://%s:$PORT {\n%s%s {\n%s}\nreverse_proxy $ORIGIN {\n%s}\n}\n", host, inSite, directive, inCache, inProxy)
}

// startDefaultVarnish runs the built-in VCL, with ESI for pages that ask for it.
func startDefaultVarnish(t *testing.T, origin string) (addr string) {
	t.Helper()
	program, dir := installed(t, "/usr/sbin/varnishd"), t.TempDir()
	addr = "127.0.0.1:" + rig.FreePort(t)
	host, port, _ := net.SplitHostPort(origin)
	vcl := write(t, dir+"/default.vcl", fmt.Sprintf(`vcl 4.1;
		backend origin { .host = %q; .port = %q; }
		sub vcl_backend_response { if (beresp.http.Surrogate-Control ~ "ESI/1.0") { set beresp.do_esi = true; } }`, host, port))
	spawn(t, program, "-F", "-j", "none", "-n", dir+"/work", "-a", addr, "-T", "none", "-f", vcl, "-s", "malloc,16m",
		"-p", "thread_pool_min=10")
	return addr
}

// startDefaultNginx runs proxy_cache with nothing but its path.
func startDefaultNginx(t *testing.T, origin string) (addr string) {
	t.Helper()
	program, dir := installed(t, "/usr/sbin/nginx"), t.TempDir()
	addr = "127.0.0.1:" + rig.FreePort(t)
	config := write(t, dir+"/nginx.conf", fmt.Sprintf(`daemon off; master_process off; pid nginx.pid; error_log stderr;
		events {}
		http {
			client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp; uwsgi_temp_path temp; scgi_temp_path temp;
			access_log off;
			proxy_cache_path cache keys_zone=pages:1m;
			server { listen %s; location / { proxy_pass http://%s; proxy_cache pages; } }
		}`, addr, origin))
	spawn(t, program, "-p", dir, "-c", config)
	return addr
}

// A trial is one exchange through one cache, on a path of its own.
type trial struct {
	exchange
	addr, host string // addr is empty for Corral
	path       string
	route      *rig.Route
	result     string
}

// begin scripts the origin and sends all requests but the last.
func (tr *trial) begin(site *rig.Site) {
	tr.route = site.Origin.Script(tr.path, func(_ *http.Request, n int) rig.Reply {
		if tr.fails && n > 1 {
			return rig.Reply{Status: http.StatusServiceUnavailable}
		}
		reply := tr.reply
		reply.Header = slices.Concat(reply.Header, rig.Lines{fmt.Sprint(serialField, ": ", n)})
		return reply
	})
	if tr.requests == nil {
		tr.requests = []rig.Request{rig.Ask("GET "), rig.Ask("GET ")}
	}
	for _, request := range tr.requests[:len(tr.requests)-1] {
		tr.send(site, request)
	}
}

// finish sends the last request and notes the outcome.
func (tr *trial) finish(site *rig.Site) {
	if tr.outcome == nil {
		tr.outcome = hitOrMiss
	}
	last := tr.send(site, tr.requests[len(tr.requests)-1])
	tr.result = tr.outcome(last, tr.route.Requests())
}

func (tr *trial) send(site *rig.Site, request rig.Request) rig.Response {
	method, query, _ := strings.Cut(request.Target, " ")
	header := slices.Concat(request.Header, rig.Lines{"Host: " + tr.host})
	if tr.addr == "" {
		return site.Get(method+" "+tr.path+query, header...).Wait()
	}
	return site.Send(rig.Ask(method+" http://"+tr.addr+tr.path+query, header...)).Wait()
}

// runTrials sleeps once, for all copies that must expire: nginx ignores Age, and Varnish keeps nothing that
// arrives stale. Those trials go first and alone, so that they end well within Varnish's ten seconds of grace.
func runTrials(site *rig.Site, trials []*trial) {
	var expiring, others []*trial
	for i, tr := range trials {
		tr.path = fmt.Sprint("/", i)
		if tr.expires {
			expiring = append(expiring, tr)
		} else {
			others = append(others, tr)
		}
	}
	for _, tr := range expiring {
		tr.begin(site)
	}
	time.Sleep(2100 * time.Millisecond) // nginx counts whole seconds, and the last one is still fresh
	for _, tr := range expiring {
		tr.finish(site)
	}
	for _, tr := range others {
		tr.begin(site)
		tr.finish(site)
	}
}

func TestMigratingPageListsTheMeasuredDifferences(t *testing.T) {
	site, listed := rig.Start(t, "collapsed_forwarding"), listedDifferences(t)
	varnishAddr, nginxAddr := startDefaultVarnish(t, site.Origin.Addr()), startDefaultNginx(t, site.Origin.Addr())
	site.Origin.Serve("/broken", rig.Reply{Status: http.StatusInternalServerError})

	// Each trial of Corral has a site of its own, so that one's failing origin is not another's outage.
	var sites string
	var trials []*trial
	through := func(addr string, e exchange, lines ...string) *trial {
		tr := &trial{exchange: e, addr: addr, host: fmt.Sprintf("site%d.test", len(trials))}
		if addr == "" {
			sites += siteWith(tr.host, lines)
		}
		trials = append(trials, tr)
		return tr
	}
	type comparison struct{ varnish, nginx, corral, withLines *trial }
	var comparisons []comparison
	for _, e := range migrationExchanges() {
		c := comparison{varnish: through(varnishAddr, e)}
		if e.esi {
			c.nginx, c.corral = &trial{result: noOutcome}, through("", e, "esi")
		} else {
			c.nginx, c.corral = through(nginxAddr, e), through("", e)
		}
		if lines := listed[e.name].lines; lines != nil {
			c.withLines = through("", e, lines...)
		}
		comparisons = append(comparisons, c)
	}
	site.Reload(rig.Config{Sites: sites})
	awaitListener(t, "tcp", nginxAddr)
	awaitListener(t, "tcp", varnishAddr)
	// Varnish listens before it has compiled its VCL.
	site.Send(rig.Ask("http://" + varnishAddr + "/broken")).WantStatus(http.StatusInternalServerError)
	runTrials(site, trials)

	differs := map[string]bool{}
	for _, c := range comparisons {
		name, got := c.corral.name, outcomes{c.varnish.result, c.nginx.result, c.corral.result}
		row, isListed := listed[name]
		if len(got.old()) > 0 {
			differs[name] = true
		}
		switch {
		case !isListed && differs[name]:
			t.Errorf("%s: the page lacks this difference: %+v", name, got)
		case isListed && got != row.outcomes:
			t.Errorf("%s: measured %+v, but the page says %+v", name, got, row.outcomes)
		}
		for _, want := range got.old() {
			if c.withLines != nil && c.withLines.result != want {
				t.Errorf("%s: with %q Corral gives %q, want %q", name, row.lines, c.withLines.result, want)
			}
		}
	}
	for name := range listed {
		if !differs[name] {
			t.Errorf("%s: the page lists a difference that no exchange finds", name)
		}
	}
}

func TestMigratingPageCaddyfileCachesForGuestsOnly(t *testing.T) {
	_, block, _ := strings.Cut(read(t, "../../../docs/migrating.md"), "example.com {\n")
	directives, _, _ := strings.Cut(block, "reverse_proxy")
	site := rig.Start(t, directives)
	origin := site.Origin.Serve("*", rig.Reply{Body: "page"})

	site.Get("/page").Want(200, "page")
	site.Get("/page", "Cookie: _ga=1").WantCache("hit")
	site.Get("/page", "Cookie: sid=1").WantCache("!hit")
	site.Get("/admin/users").WantCache("!hit")
	site.Get("/admin/users").WantCache("!hit")
	origin.WantRequests(4)
}
