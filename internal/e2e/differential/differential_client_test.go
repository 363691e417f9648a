package differential

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

// siteClient is one visitor. Its name goes in User-Agent, which is no identity to the cache.
type siteClient struct {
	name    string
	user    string // empty for a guest
	accepts string // its Accept-Encoding
	extra   string // a further header line
}

// clientRequest is a request before it is addressed to either site.
type clientRequest struct {
	client              siteClient
	method, path, query string
	condition           string // a Range or a validator, as a header line
	fault               string // the error that Caddy is to raise
}

func (c clientRequest) ranged() bool { return strings.HasPrefix(c.condition, "Range: ") }

func (c clientRequest) rangeField() string { return strings.TrimPrefix(c.condition, "Range: ") }

func (c clientRequest) openEnded() bool { return c.ranged() && strings.HasSuffix(c.condition, "-") }

// serialField tells the origin which of its requests were made for the same one of a client's.
const serialField = "X-Serial"

// plainAnswer is what a request gets, and costs the origin, without the cache.
type plainAnswer struct {
	response siteResponse
	cost     int64
}

type plainQuestion struct {
	request clientRequest
	state   originState
}

// inventRound returns requests that are to come at once.
func (r *differentialRun) inventRound(page sitePage, count int) []clientRequest {
	requests := make([]clientRequest, count)
	for i := range requests {
		requests[i] = r.invent(page)
	}
	return requests
}

func (r *differentialRun) invent(page sitePage) clientRequest {
	random := r.setup.random
	request := clientRequest{client: oneOf(random, r.clients...), method: http.MethodGet, path: page.path}
	kind := random.IntN(10)
	if (page.long || page.grows || page.ranges == requiredRanges) && r.setup.oneIn(2) {
		kind = 1
	}
	switch kind {
	case 0:
		request.method = http.MethodHead
	case 1, 2:
		request.condition = r.inventRange(page)
	case 3, 4:
		// The validator may be another user's, as after a change of login in one browser.
		holder := request
		holder.client = oneOf(random, request.client, oneOf(random, r.clients...))
		if conditions := validatorsOf(r.askPlain(holder, originState{}).response.Header); len(conditions) > 0 {
			request.condition = oneOf(random, conditions...)
		}
	}
	switch {
	case page.signed:
		request.query = signedQuery
	case r.setup.tracking && !page.perUser && r.setup.oneIn(2):
		request.query = trackingQuery
	}
	if r.setup.faults && r.setup.oneIn(4) {
		request.fault = oneOf(random, "404", "503")
	}
	return request
}

func (r *differentialRun) inventRange(page sitePage) string {
	ranges := []string{"0-9", "100-199", "0-", "100-", "-100"}
	if page.long {
		ranges = append(ranges, "0-9", "1100-1199", "2100-2199", "1000-1099", "100-2199", "0-", "1100-", "-1000")
	}
	switch { // past the end at first
	case page.grows && page.long:
		ranges = append(ranges, "3100-", "3100-3199")
	case page.grows:
		ranges = append(ranges, "1100-")
	}
	return "Range: bytes=" + oneOf(r.setup.random, ranges...)
}

func (r *differentialRun) header(request clientRequest) rig.Lines {
	client := request.client
	lines := rig.Lines{"User-Agent: " + client.name, client.extra, request.condition}
	if client.accepts != "" {
		lines = append(lines, "Accept-Encoding: "+client.accepts)
	}
	if request.fault != "" {
		lines = append(lines, "X-Fault: "+request.fault)
	}
	lines = slices.DeleteFunc(lines, func(line string) bool { return line == "" })
	if client.user != "" {
		lines = append(lines, r.identify(client.user, lines))
	}
	return lines
}

// identify returns the line that makes a request with these other lines a user's.
func (r *differentialRun) identify(user string, others rig.Lines) string {
	signed := http.Header{}
	others.AddTo(signed)
	return strings.NewReplacer(
		"$USER", user, "$HOST", r.setup.host(), "$LOGIN", fixture.Credentials(user), "$SIGNED", signedPart(signed),
		"$PROTO", map[string]string{"ann": "https", "bob": "http"}[user],
	).Replace(r.setup.identity.sends)
}

func (r *differentialRun) send(request clientRequest, port string) siteResponse {
	// The first Host counts, so a client's own wins.
	header := append(r.header(request), "Host: "+r.setup.host(), fmt.Sprint(serialField, ": ", r.serials.Add(1)))
	via := r.via
	if r.origin.state.Load().failure == breakingOff {
		via = r.viaNew
	}
	return comparableResponse(r.exchange(via, request.method, "127.0.0.1:"+port+request.path+request.query, header))
}

// exchange blocks where a rig.Call polls, which over thousands of requests would be most of the test's time.
func (r *differentialRun) exchange(via *http.Client, method, target string, header rig.Lines) rig.Response {
	request, err := http.NewRequestWithContext(r.t.Context(), method, "http://"+target, nil)
	if err != nil {
		return rig.Response{Err: err}
	}
	header.AddTo(request.Header)
	request.Host = request.Header.Get("Host")
	response, err := via.Do(request)
	if err != nil {
		return rig.Response{Err: err}
	}
	defer func() { _ = response.Body.Close() }()
	body, err := io.ReadAll(response.Body)
	return rig.Response{Status: response.StatusCode, Header: response.Header, Body: string(body), Err: err}
}

// askPlain remembers its answers, which the request and the state decide.
func (r *differentialRun) askPlain(request clientRequest, state originState) plainAnswer {
	state.pinned = true
	question := plainQuestion{request, state}
	if answer, known := r.plain[question]; known {
		return answer
	}
	r.origin.state.Store(&state)
	before := r.origin.requests.Load()
	response := r.send(request, r.plainPort)
	if response.Err != nil && state.failure != breakingOff {
		r.t.Fatal(r.explain(fmt.Sprintf("without the cache, %+v got %v", request, response)))
	}
	r.plain[question] = plainAnswer{response, r.origin.requests.Load() - before}
	return r.plain[question]
}

// fetches asks over a kept connection, as thousands of closed ones would slow the barriers of later tests.
func (r *differentialRun) fetches() []rig.Fetch {
	var stats rig.Stats
	response := r.exchange(r.via, http.MethodGet, r.site.AdminAddr()+"/corral/stats", nil)
	if json.Unmarshal([]byte(response.Body), &stats) != nil {
		return r.site.Stats().Fetches // the last config's listener took the connection, and closed
	}
	return stats.Fetches
}

// askCached holds the origins until every request of a herd is in place, each after the one before.
func (r *differentialRun) askCached(requests []clientRequest) []siteResponse {
	var ended atomic.Int64
	placed := func() int { return r.routes[0].Count() + r.routes[1].Count() + int(ended.Load()) }
	following := func() (n int) {
		for _, fetch := range r.fetches() {
			n += max(fetch.Clients-1, 0)
		}
		return n
	}
	earlier := placed()
	for _, route := range r.routes {
		route.Hold()
	}
	responses := make([]siteResponse, len(requests))
	var herd sync.WaitGroup
	for i, request := range requests {
		herd.Go(func() {
			responses[i] = r.send(request, r.cachedPort)
			ended.Add(1)
		})
		if len(requests) > 1 {
			rig.Await(r.t, "a request of "+r.setup.host()+" to end, reach an origin or follow a fetch", func() bool {
				missing := earlier + i + 1 - placed()
				return missing <= 0 || following() >= missing
			})
		}
	}
	for _, route := range r.routes {
		route.Release()
	}
	herd.Wait()
	rig.Await(r.t, "the fetches of "+r.setup.host()+" to end", func() bool { return len(r.fetches()) == 0 })
	return responses
}
