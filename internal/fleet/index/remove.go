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

// Remove deletes the shared copies that any of the selectors matches, and returns how many there were. The selectors
// share their calls and their one SCAN. With ErrCopiesKept it has still removed those that it could find without SCAN.
func Remove(c *conn.Conn, run conn.Runner, selectors ...*purge.Selector) (removed int, err error) {
	r := removal{conn: c, run: run}
	var indexes []indexScan
	var scanning []*purge.Selector
	for _, selector := range selectors {
		for _, locator := range selector.URLs {
			indexes = append(indexes, indexScan{key: c.URLKey(locator)})
		}
		for _, group := range selector.Groups {
			indexes = append(indexes, indexScan{key: c.GroupKey(group), narrowedBy: selector})
		}
		if selector.Scans() {
			scanning = append(scanning, selector.Sorted())
		}
	}
	var scanErr error
	if len(scanning) > 0 {
		indexes, scanErr = r.appendScanned(indexes, scanning)
		if scanErr != nil && !errors.Is(scanErr, ErrCopiesKept) {
			return 0, scanErr
		}
	}
	found, err := r.members(indexes)
	if err != nil {
		return 0, err
	}
	// A copy is found once for each of its groups that is purged.
	slices.Sort(found)
	for names := range slices.Chunk(slices.Compact(found), batchSize) {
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
	conn *conn.Conn
	run  conn.Runner
}

// indexScan is an index whose members are yet to be read, from the cursor on.
type indexScan struct {
	key        string
	cursor     uint64
	narrowedBy *purge.Selector // It is nil if the members of every host are wanted.
}

func (i indexScan) wants(host string) bool {
	s := i.narrowedBy
	return s == nil || (s.Host == "" || host == s.Host) && s.Filter.PassesHost(host)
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

// appendScanned adds the URL indexes under the selectors' prefixes.
func (r removal) appendScanned(indexes []indexScan, selectors []*purge.Selector) ([]indexScan, error) {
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
				return indexes, ErrCopiesKept
			}
			for _, key := range found {
				locator := key[len(start):]
				selects := func(s *purge.Selector) bool { return s.MatchesPrefix(locator) && s.Filter.PassesURL(locator) }
				if slices.ContainsFunc(selectors, selects) {
					indexes = append(indexes, indexScan{key: key})
				}
			}
		}
	}
	return indexes, nil
}

// members returns the names in some indexes, of the hosts that are wanted. It scans, as a group can be huge.
func (r removal) members(scans []indexScan) (names []string, err error) {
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
				if name, host, _ := strings.Cut(pair[0], " "); batch[i].wants(host) {
					names = append(names, name)
				}
			}
			if cursor != 0 {
				scans = append(scans, indexScan{batch[i].key, cursor, batch[i].narrowedBy})
			}
		}
	}
	return names, nil
}
