package cache

import (
	"net/http"

	"github.com/corral/corral/internal/status"
)

// A permanent redirect may carry the client's query on to its target. So a client who lost parameters to stripping
// asks for it alone, with them. Other redirects may have spent a one-time link, and are never repeated.

func isPermanentRedirect(code int) bool {
	return code == http.StatusMovedPermanently || code == http.StatusPermanentRedirect
}

func mayCarryQuery(got *fetched) bool {
	return isPermanentRedirect(got.Status) && got.err == nil && !got.setsCookie
}

// expectsRedirect reports whether the URL has lately answered with one that could not be stored.
func (m *miss) expectsRedirect() bool {
	if !m.Route.Strips || !m.chain.LostQuery() {
		return false
	}
	_, known := m.cache.predictor.get(m.senderKeys.redirect(), m.now)
	return known && !m.found.mayHideFailure()
}

// needsOwnRedirect reports whether the request's response is such a redirect, and its origin is there to be asked.
func needsOwnRedirect(q *request) bool {
	r := &q.response
	return isPermanentRedirect(r.object.Status) && q.chain.LostQuery() && len(r.ownFields["Set-Cookie"]) == 0 &&
		r.report.Outcome != status.Stale && !q.originFailing() && !q.onlyIfCached()
}

func passWithQuery(q *request) step {
	q.leaveFlight()
	q.r = q.chain.RestoreQuery()
	q.found = found{}
	q.response = response{report: status.Report{Forward: status.ForwardBypass, Reason: status.Status}}
	return stepPass
}
