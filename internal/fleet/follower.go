package fleet

import (
	"context"
	"time"

	"github.com/redis/go-redis/v9"
)

// follower is the goroutine that reads the log of purges, and that alone begins sessions.
type follower struct {
	*Fleet
	Listener
	at position
}

func (f *follower) run() {
	for first := true; f.ctx.Err() == nil; first = false {
		s, err := f.connect()
		if err != nil {
			f.cutOff(nil, err)
		}
		if first {
			close(f.tried)
		}
		for err == nil {
			var messages []redis.XMessage
			if messages, err = f.await(f.ctx, s, f.purgeLogKey(), f.at.String(), readBatch); err == nil && len(messages) == 0 {
				// A blocked read does not notice that the log has gone.
				err = f.catchUp()
			}
			f.apply(messages)
		}
		if s != nil {
			f.cutOff(s, err)
		}
		select {
		case <-time.After(retryPause):
		case <-f.ctx.Done():
		}
	}
}

func (f *follower) patiently(call func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(f.ctx, backgroundTimeout)
	defer cancel()
	return call(ctx)
}

// connect reads the purges that the node has missed, sends those that it owes, and begins a session.
func (f *follower) connect() (*session, error) {
	err := f.patiently(f.reach)
	if err == nil {
		err = f.patiently(f.orphans.end)
	}
	if err == nil {
		err = f.catchUp()
	}
	for err == nil {
		f.mu.Lock()
		if len(f.purges.unsent) == 0 {
			s := new(session)
			s.ctx, s.end = context.WithCancel(f.ctx)
			f.session.Store(s)
			f.lastErr = nil
			f.mu.Unlock()
			f.log.Load().Info("in touch with the fleet")
			return s, nil
		}
		owed := f.purges.unsent[0]
		f.purges.unsent = f.purges.unsent[1:]
		f.mu.Unlock()
		if _, err = f.purges.send(owed, func() {}, f.patiently); err != nil {
			f.mu.Lock()
			f.purges.unsent = append(f.purges.unsent, owed)
			f.mu.Unlock()
		}
	}
	return nil, err
}

func (f *follower) catchUp() error {
	var last position
	err := f.patiently(func(ctx context.Context) (err error) {
		last, err = f.extend(ctx, f.purgeLogKey(), 0)
		return err
	})
	for err == nil && f.at.era == last.era && f.at.number < last.number {
		err = f.patiently(func(ctx context.Context) error {
			messages, err := f.quick.XRangeN(ctx, f.purgeLogKey(), f.at.next().String(), last.String(), readBatch).Result()
			if f.apply(messages); err == nil && len(messages) == 0 {
				f.skipTo(last)
			}
			return err
		})
	}
	if err == nil && f.at != last {
		f.skipTo(last)
	}
	return err
}

func (f *follower) apply(messages []redis.XMessage) {
	for _, m := range messages {
		n, readable := parseNotice(m)
		if at := parsePosition(m.ID); !readable || at != f.at.next() {
			f.skipTo(at)
		} else {
			f.at = at
		}
		if readable && n.Done && n.Node != f.purges.node {
			f.Apply(&n.Selector)
		}
	}
	if len(messages) > 0 {
		f.Moved(f.at.String())
	}
}

// skipTo passes over purges that can no longer be read.
func (f *follower) skipTo(at position) {
	if f.at != (position{}) {
		f.log.Load().Warn("this node may have missed purges, so it revalidates all that it holds")
	}
	f.Apply(new(everythingStale))
	f.at = at
	f.Moved(at.String())
}
