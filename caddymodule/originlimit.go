package caddymodule

import (
	"time"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/corral/corral/internal/queue"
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

func (l *originLimitConfig) parse(d *caddyfile.Dispenser, check func() error) error {
	args := d.RemainingArgs()
	if len(args) != 1 {
		return d.Err("origin_limit: wrong arguments; accepted: origin_limit <n> { queue <n>; wait <duration> }")
	}
	l.Limit = number(args[0])
	if err := check(); err != nil {
		return d.WrapErr(err)
	}
	return grammar{"queue": one("<n>", &l.Queue), "wait": one("<duration>", &l.Wait)}.parseBlock(d, check)
}

// originLimits returns the limits by route ID. Of routes with one name, that with the fewest places counts.
func originLimits(caches []*handler) map[string]queue.Limits {
	limits := map[string]queue.Limits{}
	for _, h := range caches {
		id, own := h.resolved.route.ID, h.resolved.originLimit
		if other, limited := limits[id]; own.Places > 0 && (!limited || own.Places < other.Places) {
			limits[id] = own
		}
	}
	return limits
}
