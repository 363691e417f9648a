package differential

import (
	"fmt"
	"net/http"
	"reflect"
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/rig"
)

// TestObserveChangesNothing serves the same random set-ups under observe. There the two sites must be the same in
// every byte, to the client and to the origin.
func TestObserveChangesNothing(t *testing.T) {
	rig.Slow(t)
	site, helper := rig.Start(t, ""), rig.NewOrigin(t)
	writeOldFiles(t, site)
	for i := range max(*differentialSetups/3, 1) {
		run := &differentialRun{t: t, site: site, helper: helper, setup: newRandomSetup(*differentialSeed + i)}
		run.setup.observes = true
		run.load()
		if fault := run.play(run.visitObserved); fault != "" {
			t.Fatal(run.explain(fault))
		}
		if testing.Short() && i == 4 {
			break
		}
	}
}

// exchangeSeen is a response, with the requests that the origins got for it.
type exchangeSeen struct {
	status   int
	header   http.Header
	body     string
	broke    bool
	requests []rig.Seen
}

func (r *differentialRun) visitObserved(page sitePage) (fault string) {
	for round := range 6 {
		r.state = originState{pinned: true}
		if round == 3 {
			r.state.failure = oneOf(r.setup.random, unavailable, crashing, hangingUp)
		}
		request := r.invent(page)
		r.origin.state.Store(new(r.state))
		if observed, plain := r.see(request, r.cachedPort), r.see(request, r.plainPort); !reflect.DeepEqual(observed, plain) {
			return fmt.Sprintf("%+v got, under observe:\n%+v\nand without Corral:\n%+v", request, observed, plain)
		}
	}
	return ""
}

func (r *differentialRun) see(request clientRequest, port string) (seen exchangeSeen) {
	before := []int{r.routes[0].Count(), r.routes[1].Count()}
	r.origin.nonces.Store(0)
	got := r.send(request, port)
	got.Header.Del("Date")
	seen = exchangeSeen{status: got.Status, header: got.Header, body: got.wire, broke: got.Err != nil}
	for i, route := range r.routes {
		for _, asked := range route.Requests()[before[i]:] {
			// These are new for each request, or name the site's own port.
			asked.Header = asked.Header.Clone()
			for name, lines := range asked.Header {
				if name == serialField || name == "X-Request-Id" || strings.Contains(lines[0], port) {
					asked.Header[name] = nil
				}
			}
			seen.requests = append(seen.requests, asked)
		}
	}
	return seen
}
