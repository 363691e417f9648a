package fleet

import (
	"context"
	"errors"
	"time"

	"github.com/redis/go-redis/v9"
)

var errRewritten = errors.New("the log of purges has lost its newest entries")

// follower is the goroutine that reads the log of purges, and that alone begins sessions.
type follower struct {
	*Fleet
	Listener
	at mark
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
			if messages, err = f.await(f.ctx, s, f.purgeLogKey(), f.at.String(), 1); len(messages) > 0 {
				_, err = f.readOn()
			} else if err == nil {
				// A blocked read does not notice that the log has gone.
				err = f.catchUp()
			}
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

// connect reads the purges that the node has missed, sends those that it owes, and begins a session.
func (f *follower) connect() (*session, error) {
	err := f.patiently(f.reach)
	if err == nil {
		err = f.patiently(f.orphans.end)
	}
	if err == nil {
		if err = f.reconcile(); errors.Is(err, errRewritten) {
			err = f.reconcile()
		}
	}
	for err == nil {
		if err = f.purges.sendOwed(); err != nil {
			break
		}
		if s := f.begin(); s != nil {
			return s, nil
		}
	}
	return nil, err
}

// reconcile looks for lost purges first, as those that it then reads may push them out of the node's memory.
func (f *follower) reconcile() error {
	if err := f.oweLostPurges(); err != nil {
		return err
	}
	return f.catchUp()
}

// begin returns nil while more is owed than URLs, which their fetches look out for.
func (f *follower) begin() *session {
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.purges.owed.selectors) > 0 {
		return nil
	}
	s := new(session)
	s.ctx, s.end = context.WithCancel(f.ctx)
	f.session.Store(s)
	f.lastErr = nil
	f.log.Load().Info("in touch with the fleet")
	f.purges.wakeSender()
	return s
}

// oweLostPurges finds those that Redis has forgotten. It also trims a log that an earlier release has let grow.
func (f *follower) oweLostPurges() error {
	return f.patiently(func(ctx context.Context) error {
		last, err := extend(ctx, f.conn, f.purgeLogKey(), purgeLogRoom)
		if err != nil {
			return err
		}
		lost, err := f.purges.recent.lost(ctx, f.conn, last)
		f.mu.Lock()
		defer f.mu.Unlock()
		for _, selector := range lost {
			f.purges.owed.add(selector)
		}
		return err
	})
}

func (f *follower) catchUp() error {
	var last position
	err := f.patiently(func(ctx context.Context) (err error) {
		last, err = extend(ctx, f.conn, f.purgeLogKey(), room{})
		return err
	})
	switch {
	case err != nil:
		return err
	case f.at == mark{}:
		f.skipTo(mark{position: last})
	case f.at.era > last.era:
		// An older log is back, and go-redis may have reconnected to it without any call failing.
		f.skipTo(mark{position: position{era: last.era}})
		return errRewritten
	case f.at.era != last.era:
		f.skipTo(mark{position: position{era: last.era}})
	case f.at.number > last.number:
		return f.startOver()
	}
	for more := true; err == nil && more; {
		if more, err = f.readOn(); f.at.number >= last.number {
			return err
		}
	}
	if err == nil {
		f.skipTo(mark{position: last})
	}
	return err
}

// readOn applies a batch, and reports whether there was any. It reads the node's last entry again, in the same
// call, so that what follows is known to follow that.
func (f *follower) readOn() (progressed bool, err error) {
	var messages []redis.XMessage
	err = f.patiently(func(ctx context.Context) (err error) {
		messages, err = f.quick.XRangeN(ctx, f.purgeLogKey(), f.at.String(), "+", readBatch).Result()
		return err
	})
	if len(messages) > 0 && parsePosition(messages[0].ID) == f.at.position {
		if f.at.contradicts(messages[0]) {
			return false, f.startOver()
		}
		if f.at.sum == "" {
			f.at = markOf(messages[0])
			f.Moved(f.at.note())
		}
		messages = messages[1:]
	}
	f.apply(messages)
	return len(messages) > 0, err
}

// startOver is for a log that is not the one that the node has read. There is no telling where the two part.
func (f *follower) startOver() error {
	f.skipTo(mark{position: position{era: f.at.era}})
	return errRewritten
}

func (f *follower) apply(messages []redis.XMessage) {
	for _, m := range messages {
		n, readable := parseNotice(m)
		if at := markOf(m); !readable || at.position != f.at.next() {
			f.skipTo(at)
		} else {
			f.at = at
		}
		if readable && n.Done && n.Node != f.purges.node {
			if f.purges.recent.add(m); n.Kept {
				f.purges.distrusted.Store(time.Now().UnixNano())
			}
			f.Apply(&n.Selector)
		}
	}
	if len(messages) > 0 {
		f.Moved(f.at.note())
	}
}

// skipTo passes over purges that can no longer be read.
func (f *follower) skipTo(at mark) {
	if f.at != (mark{}) {
		f.log.Load().Warn("this node may have missed purges, so it revalidates all that it holds")
	}
	f.Apply(new(everythingStale))
	f.at = at
	f.Moved(at.note())
}
