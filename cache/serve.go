package cache

import (
	"net/http"
	"time"

	"github.com/corral/corral/internal/status"
)

// maxLookups is how often a request comes back to the store before it goes to the origin as it is.
const maxLookups = 32

// step is what happens to a request next.
type step int

const (
	stepLookup      step = iota // look in the store
	stepMiss                    // wait for a fetch, or lead one
	stepPass                    // send the client's own request to the origin
	stepPassAndKeep             // the same, and keep the response should it be storable
	stepDeliver                 // write the request's response
	stepDone
)

// Serve answers a request from the store, from a fetch that it shares, or by passing it on.
// A miss goes on in miss.go. Its fetch (fetch.go) runs beside it, reads a source (source.go) and stores through fill.go.
func (c *Cache) Serve(w http.ResponseWriter, r *http.Request, request Request) error {
	// HTTP/2 gives each request a new stack, and growing it past 8 KiB costs as much as the rest of a hit.
	// So the functions from here to the write keep small frames, and large values live in the request.
	q := newRequest(c, w, r, &request)
	defer q.end()
	for next := classify(q); ; {
		switch next {
		case stepLookup:
			next = obtainFromStore(q)
		case stepMiss:
			next = obtainFromFlight(q)
		case stepPass:
			next = pass(q, nil)
		case stepPassAndKeep:
			next = pass(q, newPassCopy(q))
		case stepDeliver:
			next = deliver(q)
		case stepDone:
			return q.response.err
		}
	}
}

// obtainFromStore makes a usable copy the request's response. A request comes back here whenever the store may
// have changed: after a flight that was of no use to it, or a file that turned out to be lost.
func obtainFromStore(q *request) step {
	q.leaveFlight()
	if q.failedPass != 0 {
		return repeatFailure(q)
	}
	q.gap = nil
	q.lookups++
	if q.lookups > maxLookups && !q.onlyIfCached() {
		q.response.report = status.Report{Forward: q.found.forward()}
		q.found = found{}
		return stepPass
	}
	q.now = time.Now()
	q.found = lookup(q)
	switch q.found.freshness {
	case nearExpiry, staleWhileRevalidate:
		refresh(q)
	case absent, expired, tooOldForClient, tooShort:
		if q.onlyIfCached() {
			q.response.setEmpty(http.StatusGatewayTimeout, status.Report{Outcome: status.Error, Reason: status.OnlyIfCached})
			return stepDeliver
		}
		return stepMiss
	default:
	}
	q.response.setHit(&q.found)
	return stepDeliver
}
