// Package feed keeps the events of a published cache channel in Redis, so that every node serves the same feed.
//
//   - A feed is a sequence. Its era is the feed's id, and its numbers are those of the events.
//   - No event is dropped before its time, as subscribers would not notice. A full feed refuses new ones.
//   - A node remembers the newest event that it has seen. If Redis has lost that, the feed begins anew under another
//     id. So ids and ETags never repeat, and every subscriber sees a gap.
//   - From its first use, one goroutine for each Log waits for the events of all nodes, and rings the bell.
//
// The only lock is the bell's, which is held alone.
package feed

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/corral/corral/internal/feedlog"
	"github.com/corral/corral/internal/fleet/conn"
	"github.com/corral/corral/internal/fleet/sequence"
)

const (
	// readBatch is how many new events one blocking read takes.
	readBatch = 500
	// trimBatch bounds the events that one Trim drops.
	trimBatch = 2000
)

var feedLimit = sequence.Limit{Bytes: 128 << 20}

// restartScript deletes a stream whose ids begin with ARGV[1]. Another node may already have made a new one.
var restartScript = redis.NewScript(`
if redis.call('TYPE', KEYS[1]).ok ~= 'stream' then return 0 end
local info = redis.call('XINFO', 'STREAM', KEYS[1])
for i = 1, #info, 2 do
	if info[i] == 'last-generated-id' and string.match(info[i + 1], '%d+') == ARGV[1] then return redis.call('DEL', KEYS[1]) end
end
return 0
`)

// Log is a feed's events in Redis.
type Log struct {
	feedlog.Bell
	conn       *conn.Conn
	key        string
	watching   sync.Once
	newestSeen atomic.Pointer[sequence.Mark]
}

// New returns the log of the feed with that name. A node needs only one for each name.
func New(c *conn.Conn, name string) *Log { return &Log{conn: c, key: c.FeedKey(name)} }

func entryID(feedID string, number uint64) string { return fmt.Sprintf("%s-%d", feedID, number) }

// watch rings for the events that any node appends.
func (l *Log) watch(after string) {
	ctx := l.conn.Context()
	for ctx.Err() == nil {
		var messages []redis.XMessage
		err := conn.ErrAlone
		if s := l.conn.Session(); s != nil {
			messages, err = l.conn.Await(ctx, s, l.key, after, readBatch)
		}
		switch {
		case len(messages) > 0:
			after = messages[len(messages)-1].ID
			l.Ring()
			_, _ = l.Extent(ctx) // This notes the new events as seen.
		case err != nil:
			// Redis may have lost events meanwhile, which Extent finds out.
			if extent, err := l.Extent(ctx); err == nil {
				after = entryID(extent.ID, extent.Last)
				l.Ring()
			}
			l.conn.Pause(conn.RetryPause)
		}
	}
}

// Append implements feedlog.Log. The events are as durable as Redis is set up to make them.
func (l *Log) Append(ctx context.Context, uris []string, now time.Time) error {
	extent, err := l.Extent(ctx)
	if err != nil {
		return err
	}
	if !extent.HasRoom(len(uris)) {
		return feedlog.ErrFull
	}
	var values [][]byte
	for _, uri := range uris {
		values = append(values, feedlog.Encode(now, uri))
	}
	ctx, cancel := context.WithTimeout(ctx, conn.BackgroundTimeout)
	defer cancel()
	last, err := sequence.Extend(ctx, l.conn, l.key, feedLimit, values...)
	if errors.Is(err, sequence.ErrFull) {
		return feedlog.ErrFull
	}
	if err == nil && len(values) > 0 {
		l.noteSeen(sequence.Entry{Position: last, Value: string(values[len(values)-1])}.Mark())
	}
	return err
}

func (l *Log) noteSeen(seen sequence.Mark) {
	for {
		known := l.newestSeen.Load()
		newer := known == nil || known.Era != seen.Era || known.Number < seen.Number
		if !newer || l.newestSeen.CompareAndSwap(known, &seen) {
			return
		}
	}
}

// last returns the position of the newest event. If Redis has lost events, it begins the feed anew.
func (l *Log) last(ctx context.Context) (sequence.Position, error) {
	known := l.newestSeen.Load()
	last, err := sequence.Last(ctx, l.conn, l.key)
	if err != nil {
		return last, err
	}
	if known != nil && known.Era == last.Era {
		entry, found, err := sequence.ReadAt(ctx, l.conn, l.key, known.Position)
		if err != nil {
			return last, err
		}
		if last.Number < known.Number || found && known.Contradicts(entry) {
			return l.restart(ctx, last.Era)
		}
		if known.Position == last {
			return last, nil
		}
	}
	entry, found, err := sequence.ReadAt(ctx, l.conn, l.key, last)
	if found {
		l.noteSeen(entry.Mark())
	}
	return last, err
}

func (l *Log) restart(ctx context.Context, era uint64) (sequence.Position, error) {
	l.conn.Log().Warn("Redis has lost events of a feed, so the feed begins anew")
	if err := restartScript.Run(ctx, l.conn.Client, []string{l.key}, era).Err(); err != nil {
		return sequence.Position{}, err
	}
	return sequence.Last(ctx, l.conn, l.key)
}

// Extent implements feedlog.Log.
func (l *Log) Extent(context.Context) (feedlog.Extent, error) {
	return conn.Ask(l.conn, func(ctx context.Context) (feedlog.Extent, error) {
		last, err := l.last(ctx)
		if err != nil {
			return feedlog.Extent{}, err
		}
		l.watching.Do(func() { go l.watch(last.String()) })
		extent := feedlog.Extent{ID: strconv.FormatUint(last.Era, 10), First: last.Number + 1, Last: last.Number}
		oldest, err := l.read(ctx, extent.ID, 0, last.Number, 1)
		if len(oldest) > 0 {
			extent.First = oldest[0].Number
			extent.Oldest = oldest[0].Time
		}
		return extent, err
	})
}

// Read implements feedlog.Log.
func (l *Log) Read(_ context.Context, extent feedlog.Extent, first, last uint64) ([]feedlog.Event, error) {
	if first > last {
		return nil, nil
	}
	return conn.Ask(l.conn, func(ctx context.Context) ([]feedlog.Event, error) {
		return l.read(ctx, extent.ID, first, last, int64(last-first+1))
	})
}

func (l *Log) read(ctx context.Context, feedID string, first, last uint64, count int64) (events []feedlog.Event, err error) {
	messages, err := l.conn.Client.XRangeN(ctx, l.key, entryID(feedID, first), entryID(feedID, last), count).Result()
	for _, entry := range sequence.Entries(messages) {
		events = append(events, feedlog.Decode(entry.Number, []byte(entry.Value)))
	}
	return events, err
}

// Trim implements feedlog.Log.
func (l *Log) Trim(ctx context.Context, before time.Time) error {
	extent, err := l.Extent(ctx)
	if err != nil {
		return err
	}
	events, err := l.Read(ctx, extent, extent.First, min(extent.First+trimBatch, extent.Last))
	var expired []string
	for i := 0; i < len(events) && events[i].Time.Before(before); i++ {
		expired = append(expired, entryID(extent.ID, events[i].Number))
	}
	if len(expired) > 0 {
		err = l.conn.Promptly(func(ctx context.Context) error { return l.conn.Client.XDel(ctx, l.key, expired...).Err() })
	}
	return err
}

var _ feedlog.Log = (*Log)(nil)
