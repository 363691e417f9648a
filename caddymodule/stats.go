package caddymodule

import (
	"cmp"
	"net"
	"regexp"
	"strings"

	"go.uber.org/zap"

	"github.com/corral/corral/internal/report"
	"github.com/corral/corral/internal/routes"
)

// stats adds to the cache's figures what only the server knows.
func (a *app) stats() report.Stats {
	s := a.shared.cache.Stats()
	s.Purges, s.PurgesAccepted, s.PurgesRefused = a.shared.purges.Report()
	for i, limit := range s.OriginLimits {
		s.OriginLimits[i].Label = a.labelOf(limit.Route)
	}
	for i, origin := range s.FailingOrigins {
		s.FailingOrigins[i].Label = a.labelOf(origin.Route)
	}
	return s
}

func (a *app) labelOf(route string) string {
	if labels := a.routeLabels.Load(); labels != nil {
		return cmp.Or((*labels)[route], route)
	}
	return route
}

// labelRoutes notes the sites of the caches that have no name.
func labelRoutes(a *app, caches []*routes.Cache) {
	labels := map[string]string{}
	for _, found := range caches {
		if found.Handler.CacheConfig().Name == "" && len(found.Places) > 0 {
			labels[found.ID] = siteOf(found)
		}
	}
	a.routeLabels.Store(&labels)
}

var hostOrPathMatcher = regexp.MustCompile(`\((?:host|path) \["([^\]]*)"\]\)`)

// siteOf names a cache's place as a Caddyfile would, such as "example.com /api/*" or ":8080".
func siteOf(found *routes.Cache) string {
	matchers := found.Places[0].Route
	site := strings.ReplaceAll(hostOrPathMatcher.ReplaceAllString(matchers, "$1 "), `","`, ", ")
	if !strings.Contains(matchers, "(host [") {
		site = routes.Addresses(found.Server) + " " + site
	}
	return strings.TrimSpace(site)
}

// notePurge keeps a request to purge among the latest, and logs it if it was refused. The secret is kept out of both.
func (a *app) notePurge(p report.Purge, refusal error, secret string) {
	if refusal != nil {
		p.Refused = refusal.Error()
	}
	p = a.shared.purges.Add(p, secret)
	if refusal != nil {
		a.repeats.Wrap(a.log).Warn("a purge was refused",
			zap.String("via", p.Via), zap.String("sender", p.Sender), zap.String("target", p.Target), zap.String("reason", p.Refused))
	}
}

// senderAt returns the IP address of a peer. One on a Unix socket has none.
func senderAt(address string) string {
	ip, _, _ := net.SplitHostPort(address)
	return cmp.Or(ip, "local")
}
