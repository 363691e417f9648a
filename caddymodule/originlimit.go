package caddymodule

import (
	"net/http"
	"time"

	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/corral/corral/internal/queue"
	"github.com/corral/corral/internal/reach"
	"github.com/corral/corral/internal/routes"
)

// shedRetryAfter is the seconds after which a client that was shed is told to come back.
const shedRetryAfter = "5"

type originLimitConfig struct {
	// How many GET and HEAD requests may be at the origin at once. Required.
	Limit number `json:"limit"`
	// How many more may wait. Default: 1000.
	Queue number `json:"queue,omitempty"`
	// How long one may wait. Default: 10s.
	Wait duration `json:"wait,omitempty"`
	// Requests that match any of these sets never wait, and hold no place. Default: none.
	ExceptRaw caddyhttp.RawMatcherSets `json:"except,omitempty" caddy:"namespace=http.matchers"`
}

// resolve returns no places without a limit.
func (l *originLimitConfig) resolve(c *checker) queue.Limits {
	if l == nil {
		return queue.Limits{}
	}
	if l.Limit == "" {
		c.fail(`origin_limit: no number; accepted: such as {"limit": 16}`)
	}
	return queue.Limits{
		Places: c.count("origin_limit", l.Limit, 1, 1_000_000, 0),
		Length: c.count("origin_limit queue", l.Queue, 0, 100_000, 1000),
		Wait:   c.positiveDuration("origin_limit wait", l.Wait, 10*time.Second),
	}
}

func (l *originLimitConfig) parse(site httpcaddyfile.Helper, check func() error) error {
	d := site.Dispenser
	args := d.RemainingArgs()
	if len(args) != 1 {
		return d.Err("origin_limit: wrong arguments; accepted: origin_limit <n> { queue <n>; wait <duration>; except <matchers> }")
	}
	l.Limit = number(args[0])
	if err := check(); err != nil {
		return d.WrapErr(err)
	}
	return grammar{
		"queue":  one("<n>", &l.Queue),
		"wait":   one("<duration>", &l.Wait),
		"except": matcherRule(site, "except", "path /api/*", &l.ExceptRaw),
	}.parseBlock(d, check)
}

// originLimits returns the limits by route ID. Of routes with one name, that with the fewest places counts.
func originLimits(caches []*handler) map[string]queue.Limits {
	limits := map[string]queue.Limits{}
	for _, h := range caches {
		id, own := h.resolved.route.ID, h.resolved.originLimit
		if other, limited := limits[id]; own.Places > 0 && !h.Observe && (!limited || own.Places < other.Places) {
			limits[id] = own
		}
	}
	return limits
}

// guardExits has the requests of limited caches take their place only where they leave for an origin. Where that
// cannot be done, they take it at the cache.
func guardExits(a *app, caches []*routes.Cache) {
	limits, guarded := originLimits(a.caches), map[routes.Exit]bool{}
	for _, found := range caches {
		h, ours := found.Handler.(*handler)
		if !ours || h.Observe || limits[found.ID].Places == 0 || len(found.Places) == 0 {
			continue
		}
		h.exitsGuarded = true
		for _, exit := range found.Exits {
			guarded[exit] = guarded[exit] || reach.Guard(exit.Route, exit.Handler, leaveForOrigin)
			h.exitsGuarded = h.exitsGuarded && guarded[exit]
		}
	}
}

func leaveForOrigin(r *http.Request) error {
	inside := insideCache(reach.Vars(r.Context()))
	if inside == nil || inside.takePlace == nil {
		return nil
	}
	if err := inside.takePlace(); err != nil {
		return caddyhttp.Error(http.StatusServiceUnavailable, err)
	}
	return nil
}

// AtExit has take called where a passed request leaves for an origin, and reports whether that is possible.
func (s *site) AtExit(take func() error) bool {
	if s.handler.exitsGuarded {
		s.takePlace = take
	}
	return s.handler.exitsGuarded
}

// AtExit is the same for a fetch.
func (d *detached) AtExit(take func() error) bool {
	if d.leader.handler.exitsGuarded {
		d.inside.takePlace = take
	}
	return d.leader.handler.exitsGuarded
}

// SkipsLimit reports whether origin_limit's except names the request.
func (s *site) SkipsLimit() bool {
	if len(s.handler.unlimited) == 0 {
		return false
	}
	if s.stripped != nil {
		return s.stripped.skipsLimit
	}
	matches, _ := s.matchesAside(s.handler.unlimited) // one that cannot be matched waits
	return matches
}
