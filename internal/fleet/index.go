package fleet

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/store/record"
)

const (
	// purgesAtOnce is how many entries of the log a holder reads in one call.
	purgesAtOnce = 2000
	removalBatch = 200
)

var errPurged = errors.New("the response was purged while it was fetched")

// indexScript enters ARGV[1] in an index for ARGV[2] ms, and clears some members that have expired.
const indexScript = `
if redis.call('TYPE', KEYS[1]).ok ~= 'zset' then redis.call('DEL', KEYS[1]) end
local now = redis.call('TIME')[1] * 1000
local expired = redis.call('ZRANGEBYSCORE', KEYS[1], '-inf', now - 1000, 'LIMIT', 0, 100)
if #expired > 0 then redis.call('ZREM', KEYS[1], unpack(expired)) end
redis.call('ZADD', KEYS[1], now + ARGV[2], ARGV[1])
if redis.call('PTTL', KEYS[1]) < tonumber(ARGV[2]) then redis.call('PEXPIRE', KEYS[1], ARGV[2]) end
return 1
`

// A copy is removed in two steps of one key each, which a cluster can run even while their slot is half moved.
const (
	// unlinkScript deletes a pointer, and returns its token or "".
	unlinkScript = `
local token = redis.pcall('GET', KEYS[1])
redis.call('DEL', KEYS[1])
return type(token) == 'string' and token or ''
`
	// removeScript deletes a stream that has ended, and returns whether there was one. One that has not runs on
	// for those who already read it.
	removeScript = `
local last = redis.pcall('XREVRANGE', KEYS[1], '+', '-', 'COUNT', 1)[1]
if last and string.find('bhd', string.sub(last[2][2], 1, 1), 1, true) then return 0 end
return redis.call('DEL', KEYS[1])
`
)

// indexes are the sorted sets in Redis by which a purge finds the shared copies of a URL or a group (tag).
type indexes struct{ *conn }

// membership is a response's place in an index. The member is its name, then its host.
type membership struct{ key, member string }

// placesOf returns the places by which purges find a response. It is in a group once for each of its hosts.
func (x indexes) placesOf(name string, head *record.Record) (places []membership) {
	var hosts []string
	for _, locator := range head.Locators {
		places = append(places, membership{x.key("url", locator), name + " " + rules.HostOf(head.Locators[0])})
		if host := rules.HostOf(locator); !slices.Contains(hosts, host) {
			hosts = append(hosts, host)
		}
	}
	for _, group := range head.Groups {
		for _, host := range hosts {
			places = append(places, membership{x.key("group", digest(group)), name + " " + host})
		}
	}
	return places
}

// add enters a response in its indexes, and then makes sure that no purge has passed since its fetch began.
func (x indexes) add(ctx context.Context, name string, head *record.Record, until time.Time, since position) error {
	_, err := x.quick.Pipelined(ctx, func(pipe redis.Pipeliner) error {
		for _, place := range x.placesOf(name, head) {
			pipe.Eval(ctx, indexScript, []string{place.key}, place.member, (max(time.Until(until), 0) + time.Minute).Milliseconds())
		}
		return nil
	})
	if err != nil {
		return err
	}
	for {
		messages, err := x.quick.XRangeN(ctx, x.purgeLogKey(), since.next().String(), "+", purgesAtOnce).Result()
		for _, m := range messages {
			since = since.next()
			n, readable := parseNotice(m)
			if !readable || parsePosition(m.ID) != since || !n.Done && n.Matches(head.Locators, head.Groups) {
				return errPurged
			}
		}
		if len(messages) < purgesAtOnce {
			return err
		}
	}
}

func (x indexes) contain(ctx context.Context, name string, head *record.Record) (bool, error) {
	_, err := x.quick.Pipelined(ctx, func(pipe redis.Pipeliner) error {
		for _, place := range x.placesOf(name, head) {
			pipe.ZScore(ctx, place.key, place.member)
		}
		return nil
	})
	return err == nil, err
}

// step runs one call of a purge: promptly for a request, or with patience for the node's own catching up.
type step func(call func(context.Context) error) error

// remove deletes the shared copies that a selector matches, and returns how many there were.
// The indexes know only URLs, groups and hosts, so a filter on anything else spares no copy.
func (x indexes) remove(selector *purge.Selector, run step) (removed int, err error) {
	var urls, groups []string
	for _, locator := range selector.URLs {
		urls = append(urls, x.key("url", locator))
	}
	for _, group := range selector.Groups {
		groups = append(groups, x.key("group", digest(group)))
	}
	var kept error
	if selector.Scans() {
		if urls, kept = x.appendScanned(urls, selector, run); kept != nil && !errors.Is(kept, ErrCopiesKept) {
			return 0, kept
		}
	}
	byURL, err := x.members(urls, func(string) bool { return true }, run)
	if err != nil {
		return 0, err
	}
	byGroup, err := x.members(groups, func(host string) bool {
		return (selector.Host == "" || host == selector.Host) && selector.Filter.PassesHost(host)
	}, run)
	if err != nil {
		return 0, err
	}
	for batch := range slices.Chunk(append(byURL, byGroup...), removalBatch) {
		n, err := x.removeCopies(batch, run)
		if removed += n; err != nil {
			return removed, err
		}
	}
	return removed, kept
}

func (x indexes) removeCopies(names []string, run step) (removed int, err error) {
	evalEach := func(script string, keys []string) ([]*redis.Cmd, error) {
		cmds := make([]*redis.Cmd, len(keys))
		return cmds, run(func(ctx context.Context) error {
			_, err := x.quick.Pipelined(ctx, func(pipe redis.Pipeliner) error {
				for i, key := range keys {
					cmds[i] = pipe.Eval(ctx, script, []string{key})
				}
				return nil
			})
			return err
		})
	}
	var pointers, streams []string
	for _, name := range names {
		pointers = append(pointers, x.pointer(name))
	}
	cmds, err := evalEach(unlinkScript, pointers)
	for i := 0; i < len(cmds) && err == nil; i++ {
		if token, _ := cmds[i].Text(); token != "" {
			streams = append(streams, x.stream(names[i], token))
		}
	}
	if err != nil || len(streams) == 0 {
		return 0, err
	}
	cmds, err = evalEach(removeScript, streams)
	for i := 0; i < len(cmds) && err == nil; i++ {
		n, _ := cmds[i].Int()
		removed += n
	}
	return removed, err
}

// appendScanned adds the URL indexes under the selector's prefixes.
func (x indexes) appendScanned(keys []string, selector *purge.Selector, run step) ([]string, error) {
	var mu sync.Mutex
	var servers []redis.Cmdable
	err := run(func(ctx context.Context) error {
		return x.eachServer(ctx, func(_ context.Context, server redis.Cmdable) error {
			mu.Lock()
			defer mu.Unlock()
			servers = append(servers, server)
			return nil
		})
	})
	if err != nil {
		return nil, err
	}
	start := x.key("url", "")
	for _, server := range servers {
		for cursor, more := uint64(0), true; more; more = cursor != 0 {
			var found []string
			denied := false
			err := run(func(ctx context.Context) (err error) {
				found, cursor, err = server.Scan(ctx, cursor, start+"*", 1000).Result()
				if denied = forbidden(err); denied {
					return nil
				}
				return err
			})
			if err != nil {
				return nil, err
			}
			if denied {
				return keys, ErrCopiesKept
			}
			keys = append(keys, slices.DeleteFunc(found, func(key string) bool {
				locator := key[len(start):]
				return !selector.MatchesPrefix(locator) || !selector.Filter.PassesURL(locator)
			})...)
		}
	}
	return keys, nil
}

// members returns the names in some indexes, of the hosts that are wanted. It scans, as a group can be huge.
func (x indexes) members(keys []string, wanted func(host string) bool, run step) (names []string, err error) {
	type scan struct {
		key    string
		cursor uint64
	}
	var scans []scan
	for _, key := range keys {
		scans = append(scans, scan{key: key})
	}
	for len(scans) > 0 {
		batch := scans[:min(len(scans), removalBatch)]
		cmds := make([]*redis.ScanCmd, len(batch))
		err := run(func(ctx context.Context) error {
			_, err := x.quick.Pipelined(ctx, func(pipe redis.Pipeliner) error {
				for i, s := range batch {
					cmds[i] = pipe.ZScan(ctx, s.key, s.cursor, "", 100)
				}
				return nil
			})
			if err == nil || !wrongType(err) {
				return err
			}
			// That was only the first error.
			for _, cmd := range cmds {
				// No reader accepts a copy whose index is damaged.
				if err := cmd.Err(); err != nil && !wrongType(err) {
					return err
				}
			}
			return nil
		})
		if err != nil {
			return nil, err
		}
		scans = scans[len(batch):]
		for i, cmd := range cmds {
			found, cursor := cmd.Val()
			for pair := range slices.Chunk(found, 2) {
				if name, host, _ := strings.Cut(pair[0], " "); wanted(host) {
					names = append(names, name)
				}
			}
			if cursor != 0 {
				scans = append(scans, scan{batch[i].key, cursor})
			}
		}
	}
	return names, nil
}
