package cache

import (
	"errors"
	"fmt"
	"hash/maphash"
	"maps"
	"net/http"
	"strings"
	"time"

	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/slice"
	"github.com/corral/corral/internal/status"
	"github.com/corral/corral/internal/store"
)

// maxGaps is how often a request comes back for missing slices before it goes to the origin as it is.
const maxGaps = 4

var (
	errGap          = errors.New("slices are missing")
	errOtherVersion = errors.New("the origin no longer gives the version that the response began with")
)

// gapKind is what a request with a gap asks the origin for.
type gapKind uint8

const (
	missingSlices gapKind = iota // before its response begins
	wholeRange                   // the same, but no shorter fetch will do
	wholeObject                  // without Range
	restOfBody                   // missing slices of its own version, as its response has begun
)

// gap is what the store lacks of a response whose head it has. It is an ordinary miss, with a flight of its own.
type gap struct {
	kind   gapKind
	head   *store.Object
	object slice.Object
	span   rules.Span // to ask for; empty for the whole object
}

// resumes is false for nil.
func (g *gap) resumes() bool { return g != nil && g.kind == restOfBody }

// flightName returns what sets the gap's flight apart from that of its key.
func (g *gap) flightName() string {
	switch {
	case g == nil, g.kind == wholeObject:
		return ""
	case g.kind == wholeRange:
		return "\x00w" + slice.RangeField(g.span)
	}
	return g.object.Name(g.span.Start)
}

// filled reports whether another fetch has brought the gap's beginning since it was found.
func (g *gap) filled(q *request) bool {
	switch g.kind {
	case wholeObject:
		now := lookup(q)
		return now.freshness.servable() && !now.object.IsPart()
	case missingSlices, restOfBody:
		return q.cache.findSlice(&g.object, g.span.Start) != nil || q.cache.runs.Reach(&g.object, g.span.Start)
	default:
		return false
	}
}

// takesOneSlice reports whether a single slice will do, such as another node can give.
func (g *gap) takesOneSlice() bool {
	return g.kind != wholeRange || !g.span.IsSuffix() && g.span.End-g.span.Start <= g.object.Unit
}

// laterFetchMayFail reports whether a response must not begin before the origin has agreed to all of it.
func laterFetchMayFail(q *request) bool {
	_, query, _ := strings.Cut(q.target.uri, "?")
	_, manyVersions := q.cache.predictor.get(unsteadyOrigin(q.Route, &q.target), q.now)
	_, changing := q.cache.predictor.get(predictionKey{maphash.Bytes(predictorSeed, q.key), unsteady}, q.now)
	// The origin still sees an ignored parameter, and may redirect or refuse because of it.
	return manyVersions || changing || q.Route.Query.Ignores(q.r.URL.RawQuery) ||
		rules.Signed(query) || rules.NamesExpiry(q.target.uri, q.now) || rules.SignsConditions(q.r.Header, q.r.URL.RawQuery)
}

// fetchGap sends a request whose response has not begun to where it gets the missing slices.
func fetchGap(q *request) step {
	q.leaveFlight()
	q.gaps++
	q.found = found{freshness: incomplete, vary: q.gap.head.Vary, at: q.now}
	switch {
	case q.onlyIfCached():
		q.response.setEmpty(http.StatusGatewayTimeout, status.Report{Outcome: status.Error, Reason: status.OnlyIfCached})
		return stepDeliver
	case q.gaps > maxGaps, q.gap.kind == wholeRange && q.gap.span == rules.Span{}:
		q.response = response{report: status.Report{Forward: status.ForwardPartial, Reason: status.Range}}
		return stepPass
	}
	q.response = response{}
	return stepMiss
}

// resume waits for a gap in a response that has begun. It does so as a request of its own, whose flight the caller
// must leave. Without an error or a response, the store is worth another look.
func resume(q *request, g *gap, outer http.Header, alone bool, rest time.Duration) (*request, error) {
	again := new(*q)
	again.gap, again.now, again.epoch = g, time.Now(), q.cache.store.Epoch()
	again.found, again.response = found{freshness: incomplete}, response{}
	m := &miss{request: again, sharing: newSharing(again, again.key), arrived: again.now}
	again.miss, m.knownShared = m, true
	if alone || !q.Route.Collapse {
		m.seat = q.cache.flights.Alone(q.Route.Patience, rest)
	} else {
		m.flightKey = g.object.Key + g.flightName()
		m.seat = q.cache.flights.Join(m.flightKey, q.Route.Patience, rest)
	}
	defer swapHeader(q.w.Header(), outer)()
	if m.wait() == stepLookup {
		return again, nil
	}
	switch r := &again.response; {
	case r.got == nil:
		return again, r.err
	case r.got.failed:
		return again, fmt.Errorf("the origin answered %d", r.got.originStatus())
	case !r.got.slices.SameBytes(&g.object):
		return again, errOtherVersion
	}
	return again, nil
}

// swapHeader shows a fetch the client's header as it was before the response was written to it. Otherwise the
// response's own fields would count as those of the handlers outside the cache.
func swapHeader(header, outer http.Header) (undo func()) {
	sent := maps.Clone(header)
	replace := func(with http.Header) {
		clear(header)
		maps.Copy(header, with)
	}
	replace(outer)
	return func() { replace(sent) }
}
