package index

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"

	"github.com/redis/go-redis/v9"

	"github.com/corral/corral/internal/fleet/conn"
	"github.com/corral/corral/internal/purge"
)

// batchSize is how many keys one call of a removal touches.
const batchSize = 200

// ErrCopiesKept reports a purge that reached the nodes, but could not look for its copies in Redis.
var ErrCopiesKept = errors.New("the Redis user may not run SCAN, so the shared copies were not removed; " +
	"running nodes will not use them, but one that starts later may. Add +scan to its ACL, and purge again")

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

// Remove deletes the shared copies that a selector matches, and returns how many there were.
// With ErrCopiesKept it has still removed those that it could find without SCAN.
func Remove(c *conn.Conn, selector *purge.Selector, run conn.Runner) (removed int, err error) {
	r := removal{conn: c, selector: selector, run: run}
	var urlKeys, groupKeys []string
	for _, locator := range selector.URLs {
		urlKeys = append(urlKeys, c.URLKey(locator))
	}
	for _, group := range selector.Groups {
		groupKeys = append(groupKeys, c.GroupKey(group))
	}
	var scanErr error
	if selector.Scans() {
		urlKeys, scanErr = r.appendScanned(urlKeys)
		if scanErr != nil && !errors.Is(scanErr, ErrCopiesKept) {
			return 0, scanErr
		}
	}
	byURL, err := r.members(urlKeys, func(string) bool { return true })
	if err != nil {
		return 0, err
	}
	byGroup, err := r.members(groupKeys, r.coversHost)
	if err != nil {
		return 0, err
	}
	for names := range slices.Chunk(append(byURL, byGroup...), batchSize) {
		n, err := r.removeCopies(names)
		if err != nil {
			return removed, err
		}
		removed += n
	}
	return removed, scanErr
}

// removal is one call of Remove.
type removal struct {
	conn     *conn.Conn
	selector *purge.Selector
	run      conn.Runner
}

func (r removal) coversHost(host string) bool {
	return (r.selector.Host == "" || host == r.selector.Host) && r.selector.Filter.PassesHost(host)
}

func (r removal) removeCopies(names []string) (removed int, err error) {
	var pointers, streams []string
	for _, name := range names {
		pointers = append(pointers, r.conn.PointerKey(name))
	}
	tokens, err := r.evalEach(unlinkScript, pointers)
	if err != nil {
		return 0, err
	}
	for i, cmd := range tokens {
		if token, _ := cmd.Text(); token != "" {
			streams = append(streams, r.conn.StreamKey(names[i], token))
		}
	}
	if len(streams) == 0 {
		return 0, nil
	}
	counts, err := r.evalEach(removeScript, streams)
	if err != nil {
		return 0, err
	}
	for _, cmd := range counts {
		n, _ := cmd.Int()
		removed += n
	}
	return removed, nil
}

// evalEach runs a script on each key. After an error the call may still be running, so its results must not be read.
func (r removal) evalEach(script string, keys []string) ([]*redis.Cmd, error) {
	cmds := make([]*redis.Cmd, len(keys))
	err := r.run(func(ctx context.Context) error {
		return r.conn.Pipeline(ctx, func(pipe redis.Pipeliner) {
			for i, key := range keys {
				cmds[i] = pipe.Eval(ctx, script, []string{key})
			}
		})
	})
	return cmds, err
}

// appendScanned adds the URL indexes under the selector's prefixes.
func (r removal) appendScanned(keys []string) ([]string, error) {
	var mu sync.Mutex // guards servers
	var servers []redis.Cmdable
	err := r.run(func(ctx context.Context) error {
		return r.conn.EachServer(ctx, func(_ context.Context, server redis.Cmdable) error {
			mu.Lock()
			defer mu.Unlock()
			servers = append(servers, server)
			return nil
		})
	})
	if err != nil {
		return nil, err
	}
	start := r.conn.URLKey("")
	for _, server := range servers {
		for cursor, more := uint64(0), true; more; more = cursor != 0 {
			var found []string
			denied := false
			err := r.run(func(ctx context.Context) (err error) {
				found, cursor, err = server.Scan(ctx, cursor, start+"*", 1000).Result()
				denied = conn.IsForbidden(err)
				if denied {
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
			for _, key := range found {
				locator := key[len(start):]
				if r.selector.MatchesPrefix(locator) && r.selector.Filter.PassesURL(locator) {
					keys = append(keys, key)
				}
			}
		}
	}
	return keys, nil
}

// members returns the names in some indexes, of the hosts that are wanted. It scans, as a group can be huge.
func (r removal) members(keys []string, wanted func(host string) bool) (names []string, err error) {
	type scan struct {
		key    string
		cursor uint64
	}
	var scans []scan
	for _, key := range keys {
		scans = append(scans, scan{key: key})
	}
	for len(scans) > 0 {
		batch := scans[:min(len(scans), batchSize)]
		cmds := make([]*redis.ScanCmd, len(batch))
		err := r.run(func(ctx context.Context) error {
			err := r.conn.Pipeline(ctx, func(pipe redis.Pipeliner) {
				for i, s := range batch {
					cmds[i] = pipe.ZScan(ctx, s.key, s.cursor, "", 100)
				}
			})
			if !conn.IsWrongType(err) {
				return err
			}
			// A damaged index does no harm, as no reader accepts its copies. But a later command may have another error.
			for _, cmd := range cmds {
				if err := cmd.Err(); err != nil && !conn.IsWrongType(err) {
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
