package fleet

import (
	"context"
	"encoding/json"
	"net/url"
	"time"

	"github.com/redis/go-redis/v9"
	"go.uber.org/zap"

	"github.com/corral/corral/internal/purge"
)

const (
	purgeLogLength = 100_000
	// maxUnsent bounds the purges that a node owes. One more turns them into a soft purge of everything.
	maxUnsent  = 4096
	retryPause = 250 * time.Millisecond
	readBatch  = 500
)

var everythingStale = purge.Selector{All: true, Soft: true}

// notice is an entry of the log of purges. Each purge writes two. The first stops the fetches in progress from
// sharing. The second says that the shared copies are gone: a node that purged sooner could fetch them back.
type notice struct {
	purge.Selector
	Node string `json:"node"`
	Done bool   `json:"done,omitempty"`
}

// encode escapes the groups, which may hold bytes that JSON cannot.
func (n notice) encode() []byte {
	groups := n.Groups
	n.Groups = nil
	for _, group := range groups {
		n.Groups = append(n.Groups, url.PathEscape(group))
	}
	encoded, _ := json.Marshal(n) // strings always encode
	return encoded
}

func parseNotice(m redis.XMessage) (n notice, readable bool) {
	err := json.Unmarshal([]byte(valueOf(m)), &n)
	for i := 0; i < len(n.Groups) && err == nil; i++ {
		n.Groups[i], err = url.PathUnescape(n.Groups[i])
	}
	return n, err == nil
}

func (f *Fleet) purgeLog() string { return f.key("log", "purges") }

// Purge removes the shared copies, calls local, and tells the other nodes. It returns how many copies it removed.
// With an error the purge was only local so far, and is sent when the node is next in touch.
func (f *Fleet) Purge(selector *purge.Selector, local func()) (removed int, err error) {
	removed, err = f.send(selector, local, func(call func(context.Context) error) error {
		_, err := promptly(f, func(ctx context.Context) (struct{}, error) { return struct{}{}, call(ctx) })
		return err
	})
	if err == nil {
		return removed, nil
	}
	f.mu.Lock()
	if f.unsent = append(f.unsent, selector); len(f.unsent) > maxUnsent {
		f.unsent = []*purge.Selector{&everythingStale}
	}
	s := f.session.Load()
	f.mu.Unlock()
	// No copy may be read from Redis before this purge has reached it.
	if s != nil {
		f.cutOff(s, err)
	}
	local()
	return removed, err
}

func (f *Fleet) send(selector *purge.Selector, local func(), run step) (removed int, err error) {
	log := func(done bool) error {
		return run(func(ctx context.Context) error {
			_, err := f.extend(ctx, f.purgeLog(), purgeLogLength, notice{*selector, f.node, done}.encode())
			return err
		})
	}
	if err = log(false); err == nil {
		removed, err = f.remove(selector, run)
	}
	if err == nil {
		if err = log(true); err == nil {
			local()
		}
	}
	return removed, err
}

// Listener is what a node does with the fleet's purges.
type Listener struct {
	// Position is the last given to Moved, if the node still holds what it held then.
	Position string
	Apply    func(*purge.Selector)
	Moved    func(position string)
}

// Start begins to follow the fleet's purges. A later call only changes the log.
func (f *Fleet) Start(listener Listener, log *zap.Logger) {
	f.log.Store(log)
	f.start.Do(func() { go (&follower{Fleet: f, Listener: listener, at: parsePosition(listener.Position)}).run() })
}

// AwaitFirstTry waits until the node has connected or failed to, or for the given time.
func (f *Fleet) AwaitFirstTry(patience time.Duration) {
	timer := time.NewTimer(patience)
	defer timer.Stop()
	select {
	case <-f.tried:
	case <-timer.C:
	}
}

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
			if messages, err = f.await(f.ctx, s, f.purgeLog(), f.at.String(), readBatch); err == nil && len(messages) == 0 {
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
		err = f.patiently(f.endOrphans)
	}
	if err == nil {
		err = f.catchUp()
	}
	for err == nil {
		f.mu.Lock()
		if len(f.unsent) == 0 {
			s := new(session)
			s.ctx, s.end = context.WithCancel(f.ctx)
			f.session.Store(s)
			f.lastErr = nil
			f.mu.Unlock()
			f.log.Load().Info("in touch with the fleet")
			return s, nil
		}
		owed := f.unsent[0]
		f.unsent = f.unsent[1:]
		f.mu.Unlock()
		if _, err = f.send(owed, func() {}, f.patiently); err != nil {
			f.mu.Lock()
			f.unsent = append(f.unsent, owed)
			f.mu.Unlock()
		}
	}
	return nil, err
}

func (f *follower) catchUp() error {
	var last position
	err := f.patiently(func(ctx context.Context) (err error) {
		last, err = f.extend(ctx, f.purgeLog(), 0)
		return err
	})
	for err == nil && f.at.era == last.era && f.at.number < last.number {
		err = f.patiently(func(ctx context.Context) error {
			messages, err := f.quick.XRangeN(ctx, f.purgeLog(), f.at.next().String(), last.String(), readBatch).Result()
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
		if readable && n.Done && n.Node != f.node {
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
