package cache

import (
	"net/http"
	"time"

	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/status"
	"github.com/corral/corral/internal/store"
)

func subjectOf(o *store.Object, paths []bool) rules.Subject {
	return rules.Subject{Paths: paths, Status: o.WholeStatus(), ContentType: o.Header.Get("Content-Type")}
}

// tellBrowser applies browser_ttl to the header of a response that may be stored with a lifetime.
func (d *delivery) tellBrowser(header http.Header) {
	r := &d.response
	if r.got != nil && !r.got.hasLifetime || r.object.Terms.AlwaysRevalidate {
		return
	}
	policy, stale := &d.Route.Policy, r.report.Outcome == status.Stale
	policy.TellBrowser(header, told(r.object, policy.MatchPaths(d.r), r.age, stale))
}

// tellBrowser does the same for a passed request, unless that has bypassed the cache.
func (w *passWriter) tellBrowser(header http.Header, code int) {
	q := w.request
	policy, forward := &q.Route.Policy, q.response.report.Forward
	switch {
	case w.copy != nil && w.copy.got != nil && w.copy.got.hasLifetime:
		got := w.copy.got
		policy.TellBrowser(header, told(got.object, w.paths, time.Since(got.Terms.Born), false))
	case forward == status.ForwardBypass || forward == status.ForwardMethod:
	case code == http.StatusNotModified || code == http.StatusPartialContent:
		if rules.OuterProhibition(w.exchange(code).Outer) == status.None {
			policy.ShortenForBrowser(header, w.paths)
		}
	}
}

func told(o *store.Object, paths []bool, age time.Duration, stale bool) *rules.Told {
	return &rules.Told{Subject: subjectOf(o, paths), Age: age, Lifetime: o.Terms.Lifetime, Stale: stale, ForGuests: o.Terms.ForGuests()}
}
