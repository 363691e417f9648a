// Package index keeps the sorted sets in Redis by which a purge finds the shared copies of a URL or a group (tag).
//
//   - A response is entered in its indexes before its head is shared, and stays there a minute longer than its copy.
//   - Redis may evict an index. So a reader uses a copy only if every one of its indexes still has it.
//   - The indexes know only URLs, groups and hosts. A filter on anything else spares no copy.
//   - A removal deletes the pointer at once. A stream that has not ended runs on for those who already read it.
//   - Every script touches one key, so a cluster can run it even while that key's slot is half moved.
//
// The package holds no state, and so has no order of locks.
package index

import (
	"context"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/corral/corral/internal/fleet/conn"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/store/record"
)

// addScript enters ARGV[1] in an index for ARGV[2] ms, and clears some members that have expired.
const addScript = `
if redis.call('TYPE', KEYS[1]).ok ~= 'zset' then redis.call('DEL', KEYS[1]) end
local now = redis.call('TIME')[1] * 1000
local expired = redis.call('ZRANGEBYSCORE', KEYS[1], '-inf', now - 1000, 'LIMIT', 0, 100)
if #expired > 0 then redis.call('ZREM', KEYS[1], unpack(expired)) end
redis.call('ZADD', KEYS[1], now + ARGV[2], ARGV[1])
if redis.call('PTTL', KEYS[1]) < tonumber(ARGV[2]) then redis.call('PEXPIRE', KEYS[1], ARGV[2]) end
return 1
`

// membership is a response's place in an index. The member is its name, then its host.
type membership struct{ key, member string }

// membershipsOf returns the places by which purges find a response. It is in a group once for each of its hosts.
func membershipsOf(c *conn.Conn, name string, head *record.Record) (places []membership) {
	var hosts []string
	for _, locator := range head.Locators {
		places = append(places, membership{c.URLKey(locator), name + " " + rules.HostOf(head.Locators[0])})
		if host := rules.HostOf(locator); !slices.Contains(hosts, host) {
			hosts = append(hosts, host)
		}
	}
	for _, group := range head.Groups {
		for _, host := range hosts {
			places = append(places, membership{c.GroupKey(group), name + " " + host})
		}
	}
	return places
}

// Add enters a response in its indexes. Its copy expires at until.
func Add(ctx context.Context, c *conn.Conn, name string, head *record.Record, until time.Time) error {
	keep := max(time.Until(until), 0) + time.Minute
	return c.Pipeline(ctx, func(pipe redis.Pipeliner) {
		for _, place := range membershipsOf(c, name, head) {
			pipe.Eval(ctx, addScript, []string{place.key}, place.member, keep.Milliseconds())
		}
	})
}

// Contains reports whether a response is in all its indexes. If it is not, the error is redis.Nil.
func Contains(ctx context.Context, c *conn.Conn, name string, head *record.Record) (bool, error) {
	err := c.Pipeline(ctx, func(pipe redis.Pipeliner) {
		for _, place := range membershipsOf(c, name, head) {
			pipe.ZScore(ctx, place.key, place.member)
		}
	})
	return err == nil, err
}

// HasAnyURL reports whether one of the URLs has an index, which is a sign that Redis has a copy of it.
func HasAnyURL(ctx context.Context, c *conn.Conn, locators []string) (bool, error) {
	counts := make([]*redis.IntCmd, len(locators))
	err := c.Pipeline(ctx, func(pipe redis.Pipeliner) {
		for i, locator := range locators {
			counts[i] = pipe.Exists(ctx, c.URLKey(locator))
		}
	})
	return slices.ContainsFunc(counts, func(count *redis.IntCmd) bool { return count.Val() > 0 }), err
}
