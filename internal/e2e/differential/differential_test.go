package differential

import (
	"flag"
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/corral/corral/internal/e2e/rig"
)

var (
	differentialSeed   = flag.Uint64("differential.seed", 1, "the seed of TestDifferential's first set-up; the rest count up from it")
	differentialSetups = flag.Uint64("differential.setups", 150, "how many set-ups TestDifferential tries; at most 8 with -short")
)

// TestDifferential serves random Caddyfiles with and without the cache, before origins with random habits, to clients
// who come in turn and at once. Each client must get what it could have got without the cache, and the origin no more
// requests, unless the set-up warned at start. To try further set-ups:
//
//	go test ./internal/e2e/differential -run TestDifferential -differential.seed 1000 -differential.setups 2000
func TestDifferential(t *testing.T) {
	rig.Slow(t)
	const maxFailures = 5
	// The origins keep no connection. With one to reuse, a proxy leaves its own dial running, and that races with
	// any of Caddy's handlers that sets a variable afterwards, with or without the cache.
	site, helper := rig.Start(t, ""), rig.NewOrigin(t)
	writeOldFiles(t, site)

	setups := *differentialSetups
	if testing.Short() {
		setups = min(setups, 8)
	}
	var warned, failed, requests, hits, collapsed uint64
	for i := range setups {
		run := &differentialRun{t: t, site: site, helper: helper, setup: newRandomSetup(*differentialSeed + i)}
		if run.load() {
			warned++
			continue
		}
		if fault := run.play(run.visit); fault != "" {
			t.Error(run.explain(fault))
			if failed++; failed == maxFailures {
				t.FailNow()
			}
		}
		requests, hits, collapsed = requests+run.requests, hits+run.hits, collapsed+run.collapsed
	}

	t.Logf("%d set-ups, %d warned; %d requests, %d hits, %d collapsed", setups, warned, requests, hits, collapsed)
	// A cache that shared nothing, or warned of everything, would pass the rest. A few set-ups are too few to judge.
	if setups >= 100 && (hits < requests/8 || collapsed < requests/100 || warned > setups/10) {
		t.Error("want at least 1 request in 8 a hit and 1 in 100 collapsed, and at most 1 set-up in 10 warned")
	}
}

// differentialRun is one set-up under test.
type differentialRun struct {
	t      *testing.T
	site   *rig.Site
	helper *rig.Origin
	setup  *randomSetup

	cachedPort, plainPort string

	config  rig.Config
	origin  *honestOrigin
	routes  []*rig.Route // of the two origins
	via     *http.Client
	viaNew  *http.Client // keeps no connection, as Go repeats a request that fails on a kept one
	clients []siteClient
	state   originState
	plain   map[plainQuestion]plainAnswer
	history []string

	serials atomic.Int64

	// These are about the page under test.
	mayBeSliced  bool                // a range of it has been asked for, and it has several slices
	passedRanges map[siteClient]bool // whose ranges the cache has learned to pass on

	requests, hits, collapsed uint64
}

// load takes new ports for each set-up. The store outlives a reload, and this keeps their keys apart. It also
// spares the rig's wait for the old listeners, which would take longer than all the requests.
func (r *differentialRun) load() (warned bool) {
	r.cachedPort, r.plainPort = rig.FreePort(r.t), rig.FreePort(r.t)
	r.config = r.setup.config(r.cachedPort, r.plainPort, r.helper.Addr())
	r.origin = &honestOrigin{setup: r.setup}
	r.routes = []*rig.Route{
		r.site.Origin.Script("*", r.origin.script(r.origin.serveFirst)),
		r.site.Origin2.Script("*", r.origin.script(r.origin.serveSecond)),
	}
	r.helper.Script("*", r.origin.script(r.origin.serveHelper))

	logged := len(r.site.Log.String())
	if err := caddy.Load(r.site.JSON(r.config), true); err != nil {
		r.t.Fatal(r.explain(err.Error()))
	}
	for line := range strings.Lines(r.site.Log.String()[logged:]) {
		warned = warned || strings.Contains(line, `"level":"warn"`) && strings.Contains(line, `"cure"`)
	}
	return warned
}

// play returns the first fault, if any.
func (r *differentialRun) play(visit func(sitePage) string) (fault string) {
	r.via = &http.Client{
		Transport:     &http.Transport{DisableCompression: true, MaxIdleConnsPerHost: 8},
		Timeout:       20 * time.Second, // only turns a hang into a failure
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	defer r.via.CloseIdleConnections()
	r.viaNew = new(*r.via)
	r.viaNew.Transport = &http.Transport{DisableCompression: true, DisableKeepAlives: true}
	r.plain = map[plainQuestion]plainAnswer{}
	r.clients = []siteClient{
		{name: "guest"},
		{name: "ann", user: "ann"},
		{name: "bob", user: "bob"},
		{name: "guest-gzip", accepts: "gzip"},
		{name: "ann-gzip", user: "ann", accepts: "gzip"},
		{name: "bob-h2c", user: "bob", extra: "Upgrade: h2c"},
	}
	if field, _, _ := strings.Cut(r.identify("ann", nil), ":"); field != "Host" {
		r.clients = append(r.clients, siteClient{name: "ann-hop", user: "ann", extra: "Connection: " + field})
	}
	for _, page := range r.setup.pages {
		if fault := visit(page); fault != "" {
			return fault
		}
	}
	return ""
}

// visit sends a page's requests. The origin's load is judged by round, so that hits in one hide nothing in another.
func (r *differentialRun) visit(page sitePage) (fault string) {
	const rounds = 7
	random := r.setup.random
	r.history = []string{fmt.Sprintf("the page: %+v", page)}
	r.mayBeSliced, r.passedRanges = false, map[siteClient]bool{}
	const never = -1
	outage := oneOf(random, 0, random.IntN(rounds), never, never)
	failure := oneOf(random, unavailable, unavailable, crashing, hangingUp, breakingOff)
	for round := range rounds {
		r.state = originState{}
		if round == outage {
			r.state.failure = failure
		}
		if page.changes() {
			r.state.edition = round / 3
		}
		count := 1
		if r.setup.oneIn(5) || round == 0 && r.setup.oneIn(3) {
			count = 4
		}
		requests := r.inventRound(page, count)
		var plainCost int64
		for _, request := range requests {
			r.mayBeSliced = r.mayBeSliced || request.ranged() && r.setup.sliced && (page.long || page.grows)
			plainCost += r.plainCost(request)
		}
		r.origin.state.Store(new(r.state))
		before, lacking := r.origin.requests.Load(), r.origin.lacking.Load()
		responses := r.askCached(requests)
		spent := r.origin.requests.Load() - before
		// After an answer that lacks what was asked, a cache has to ask again, through no fault of its own.
		plainCost += r.origin.lacking.Load() - lacking
		r.history = append(r.history, fmt.Sprintf("%d at once, origin %+v, which saw %d:", len(requests), r.state, spent))
		for i, request := range requests {
			r.history = append(r.history, fmt.Sprintf("\t%s %s %q: %v", request.method, request.path+request.query, r.header(request), responses[i]))
		}
		for i, request := range requests {
			if fault := r.judge(page, request, responses[i]); fault != "" {
				return fault
			}
			plainCost += r.extraCost(page, request, responses[i])
		}
		if spent > plainCost {
			return fmt.Sprintf("the origin saw %d requests with the cache, and may see %d", spent, plainCost)
		}
	}
	return ""
}

func (r *differentialRun) explain(fault string) string {
	cachedSite, _, _ := strings.Cut(r.config.Sites, "\nhttp://")
	return fmt.Sprintf("repeat with -differential.seed %d -differential.setups 1\n%s\n%s\n\n%s\n\n%s",
		r.setup.seed, r.config.Global, cachedSite, strings.Join(r.history, "\n"), fault)
}
