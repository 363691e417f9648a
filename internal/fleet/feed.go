package fleet

import (
	"context"
	"fmt"
	"strconv"
	"sync"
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
}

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
	_, err = l.fleet.extend(ctx, l.key, 0, values...)
	return err
}

// Extent implements feedlog.Log.
func (l *FeedLog) Extent(context.Context) (feedlog.Extent, error) {
	f := l.fleet
	return promptly(f.conn, func(ctx context.Context) (feedlog.Extent, error) {
		last, err := f.extend(ctx, l.key, 0)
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
