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

func told(o *store.Object, paths []bool, age time.Duration, stale bool) *rules.Told {
	return &rules.Told{Subject: subjectOf(o, paths), Age: age, Stale: stale, ForGuests: o.Terms.ForGuests()}
}
