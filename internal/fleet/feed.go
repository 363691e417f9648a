package fleet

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
)

// FeedLog is a feed's events in Redis, so that every node serves the same feed.
type FeedLog struct {
	feedlog.Bell
	fleet    *Fleet
	key      string
	watching sync.Once
	newest   atomic.Pointer[mark] // that this node has seen
}

// A feed drops no event before its time, as its subscribers would not notice.
var feedRoom = room{bytes: 128 << 20}

// restartScript deletes a stream whose ids begin with ARGV[1]. Another node may already have made a new one.
var restartScript = redis.NewScript(`
if redis.call('TYPE', KEYS[1]).ok ~= 'stream' then return 0 end
local info = redis.call('XINFO', 'STREAM', KEYS[1])
for i = 1, #info, 2 do
	if info[i] == 'last-generated-id' and string.match(info[i + 1], '%d+') == ARGV[1] then return redis.call('DEL', KEYS[1]) end
end
return 0
`)

// FeedLog returns the log of the feed with that name.
func (f *Fleet) FeedLog(name string) *FeedLog {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.feeds[name] == nil {
		f.feeds[name] = &FeedLog{fleet: f, key: f.key("feed", name)}
	}
	return f.feeds[name]
}

// watch rings for the events that any node appends.
func (l *FeedLog) watch(after string) {
	for f := l.fleet; f.ctx.Err() == nil; {
		var messages []redis.XMessage
		err := ErrAlone
		if s := f.session.Load(); s != nil {
			messages, err = f.await(f.ctx, s, l.key, after, readBatch)
		}
		if len(messages) > 0 {
			after = messages[len(messages)-1].ID
			l.Ring()
		}
		// This notes the new events, or finds that Redis has lost some.
		if len(messages) > 0 || err != nil {
			if extent, err := l.Extent(f.ctx); err == nil && len(messages) == 0 {
				after = fmt.Sprintf("%s-%d", extent.ID, extent.Last)
				l.Ring()
			}
		}
		if err != nil {
			select {
			case <-time.After(retryPause):
			case <-f.ctx.Done():
			}
		}
	}
}

// Append implements feedlog.Log. The events are as durable as Redis is set up to make them.
func (l *FeedLog) Append(ctx context.Context, uris []string, now time.Time) error {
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
	ctx, cancel := context.WithTimeout(ctx, backgroundTimeout)
	defer cancel()
	last, err := extend(ctx, l.fleet.conn, l.key, feedRoom, values...)
	if errors.Is(err, errNoRoom) {
		return feedlog.ErrFull
	}
	if err == nil && len(values) > 0 {
		l.note(markOf(redis.XMessage{ID: last.String(), Values: map[string]any{"v": string(values[len(values)-1])}}))
	}
	return err
}

func (l *FeedLog) note(seen mark) {
	for {
		known := l.newest.Load()
		newer := known == nil || known.era != seen.era || known.number < seen.number
		if !newer || l.newest.CompareAndSwap(known, &seen) {
			return
		}
	}
}

// end returns the last position. If Redis has lost events, the feed begins anew under another id: ids and
// ETags then never repeat, and every subscriber sees a gap.
func (l *FeedLog) end(ctx context.Context) (position, error) {
	c, known := l.fleet.conn, l.newest.Load()
	last, err := extend(ctx, c, l.key, room{})
	if err != nil {
		return last, err
	}
	if known != nil && known.era == last.era {
		entries, err := c.quick.XRange(ctx, l.key, known.String(), known.String()).Result()
		if err != nil {
			return last, err
		}
		if last.number < known.number || len(entries) == 1 && known.contradicts(entries[0]) {
			c.log.Load().Warn("Redis has lost events of a feed, so the feed begins anew")
			if err := restartScript.Run(ctx, c.quick, []string{l.key}, last.era).Err(); err != nil {
				return last, err
			}
			return extend(ctx, c, l.key, room{})
		}
	}
	if known != nil && known.position == last {
		return last, nil
	}
	entries, err := c.quick.XRange(ctx, l.key, last.String(), last.String()).Result()
	if len(entries) == 1 {
		l.note(markOf(entries[0]))
	}
	return last, err
}

// Extent implements feedlog.Log.
func (l *FeedLog) Extent(context.Context) (feedlog.Extent, error) {
	f := l.fleet
	return promptly(f.conn, func(ctx context.Context) (feedlog.Extent, error) {
		last, err := l.end(ctx)
		if err != nil {
			return feedlog.Extent{}, err
		}
		l.watching.Do(func() { go l.watch(last.String()) })
		extent := feedlog.Extent{ID: strconv.FormatUint(last.era, 10), First: last.number + 1, Last: last.number}
		oldest, err := l.read(ctx, extent.ID, 0, last.number, 1)
		if len(oldest) > 0 {
			extent.First, extent.Oldest = oldest[0].Number, oldest[0].Time
		}
		return extent, err
	})
}

// Read implements feedlog.Log.
func (l *FeedLog) Read(_ context.Context, extent feedlog.Extent, first, last uint64) ([]feedlog.Event, error) {
	if first > last {
		return nil, nil
	}
	return promptly(l.fleet.conn, func(ctx context.Context) ([]feedlog.Event, error) {
		return l.read(ctx, extent.ID, first, last, int64(last-first+1))
	})
}

func (l *FeedLog) read(ctx context.Context, era string, first, last uint64, count int64) (events []feedlog.Event, err error) {
	messages, err := l.fleet.quick.XRangeN(ctx, l.key, fmt.Sprintf("%s-%d", era, first), fmt.Sprintf("%s-%d", era, last), count).Result()
	for _, m := range messages {
		events = append(events, feedlog.Decode(parsePosition(m.ID).number, []byte(valueOf(m))))
	}
	return events, err
}

// Trim implements feedlog.Log.
func (l *FeedLog) Trim(ctx context.Context, before time.Time) error {
	extent, err := l.Extent(ctx)
	if err != nil {
		return err
	}
	events, err := l.Read(ctx, extent, extent.First, min(extent.First+2000, extent.Last))
	var expired []string
	for i := 0; i < len(events) && events[i].Time.Before(before); i++ {
		expired = append(expired, fmt.Sprintf("%s-%d", extent.ID, events[i].Number))
	}
	if len(expired) > 0 {
		_, err = promptly(l.fleet.conn, func(ctx context.Context) (int64, error) { return l.fleet.quick.XDel(ctx, l.key, expired...).Result() })
	}
	return err
}

var _ feedlog.Log = (*FeedLog)(nil)
