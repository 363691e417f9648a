package cache

import (
	"context"
	"net/http"
	"slices"

	"github.com/corral/corral/internal/status"
	"github.com/corral/corral/internal/store"
)

// A HEAD that no GET's copy or fetch can answer has flights and copies of its own. Such a copy stays in memory, since
// a stored record has no method.

// headDetacher is a Site that can prepare a HEAD as it does a GET.
type headDetacher interface {
	DetachHead(ctx context.Context, header http.Header, w http.ResponseWriter) Fetch
}

// headKey returns the key of the request's HEADs. A variant's name starts with 0, an address with 1 and a query with 2.
func (q *request) headKey() store.Key { return append(slices.Clip(q.key), 3) }

// keyOf returns the key that a copy, or with nil a GET's, is fetched under.
func (q *request) keyOf(o *store.Object) store.Key {
	if o != nil && o.ForHead {
		return q.headKey()
	}
	return q.key
}

// lookupForHead prefers a GET's copy, unless only that of a HEAD can be served.
func lookupForHead(q *request, forGet *found) found {
	f := lookupAt(q, q.headKey())
	if f.freshness.servable() || f.object != nil && forGet.object == nil {
		return f
	}
	if forGet.vary == nil {
		forGet.vary = f.vary
	}
	return *forGet
}

// takeHeadSeat is for a HEAD that has no GET to follow. It reports false if the HEAD is better passed on.
func (m *miss) takeHeadSeat(backoff *store.Backoff) bool {
	if _, can := m.Site.(headDetacher); !can || len(m.r.Header["Range"]) > 0 {
		return false
	}
	if !m.leadsHeads {
		m.sharing = newSharing(m.request, m.headKey())
		m.leadsHeads = true
		m.chooseFlight(m.request)
	}
	if m.flightKey == "" || m.needsConditions(m.r) {
		return false
	}
	m.seat = m.cache.flights.Join(m.flightKey, m.Route.Patience, m.rest(backoff))
	return true
}

// judgeHead narrows the verdict on a response to a HEAD, which has no body and does not say what a GET would get.
func judgeHead(got *fetched) {
	got.length = 0
	if o := got.object; o != nil {
		o.ForHead, o.Compressible = true, false
		if o.Status >= http.StatusMultipleChoices {
			got.refuseStoring(status.Head)
		}
	}
}

// renews reports whether the response may take the place of the old copy. That of a HEAD leaves a GET's alone.
func (f *fill) renews(old *store.Object) bool { return old != nil && old.ForHead == f.head }
