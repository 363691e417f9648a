package purgelog

import (
	"context"
	"errors"

	"github.com/corral/corral/internal/fleet/conn"
	"github.com/corral/corral/internal/fleet/sequence"
)

// readBatch is how many entries the follower reads in one call.
const readBatch = 500

var errRewritten = errors.New("the log of purges has lost its newest entries")

// follower is the goroutine that reads the log of purges, and that alone begins sessions.
type follower struct {
	*Log
	listener Listener
	onReach  func(context.Context) error
	at       sequence.Mark // The node has dealt with the log up to here.
}

func (f *follower) run() {
	for first := true; f.conn.Context().Err() == nil; first = false {
		s, err := f.connect()
		if err != nil {
			f.conn.CutOff(nil, err)
		}
		if first {
			close(f.tried)
		}
		if s != nil {
			f.conn.CutOff(s, f.follow(s))
		}
		f.conn.Pause(conn.RetryPause)
	}
}

// follow applies purges as they come, until something fails.
func (f *follower) follow(s *conn.Session) error {
	for {
		messages, err := f.conn.Await(f.conn.Context(), s, f.key, f.at.String(), 1)
		if len(messages) > 0 {
			_, err = f.readOn()
		} else if err == nil {
			// A blocked read does not notice that the log has gone.
			err = f.catchUp()
		}
		if err != nil {
			return err
		}
	}
}

// connect reads the purges that the node has missed, sends the pending ones, and begins a session.
func (f *follower) connect() (*conn.Session, error) {
	if err := f.conn.Patiently(f.conn.Reach); err != nil {
		return nil, err
	}
	if err := f.conn.Patiently(f.onReach); err != nil {
		return nil, err
	}
	err := f.reconcile()
	if errors.Is(err, errRewritten) {
		err = f.reconcile()
	}
	if err != nil {
		return nil, err
	}
	for {
		if err := f.sendPending(); err != nil {
			return nil, err
		}
		if s := f.begin(); s != nil {
			return s, nil
		}
	}
}

// reconcile looks for lost purges first, as those that it then reads may push them out of the node's memory.
func (f *follower) reconcile() error {
	if err := f.conn.Patiently(f.requeueLost); err != nil {
		return err
	}
	return f.catchUp()
}

// begin returns nil while a purge of more than URLs is pending. Fetches look out for pending URLs themselves.
func (f *follower) begin() *conn.Session {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.pending.hasWide() {
		return nil
	}
	s := f.conn.Begin()
	f.wakeSender()
	return s
}

// requeueLost makes pending the purges that Redis has forgotten. It also trims a log that an earlier release has let grow.
func (f *follower) requeueLost(ctx context.Context) error {
	last, err := sequence.Extend(ctx, f.conn, f.key, logLimit)
	if err != nil {
		return err
	}
	lost, err := f.recent.takeLost(ctx, f.conn, last)
	f.addPending(lost...)
	return err
}

// catchUp reads to the end of the log.
func (f *follower) catchUp() error {
	var last sequence.Position
	err := f.conn.Patiently(func(ctx context.Context) (err error) {
		last, err = f.Last(ctx)
		return err
	})
	switch {
	case err != nil:
		return err
	case f.at == sequence.Mark{}:
		f.skipTo(sequence.Mark{Position: last})
	case f.at.Era > last.Era:
		// An older log is back, and go-redis may have reconnected to it without any call failing.
		return f.startOver(last.Era)
	case f.at.Era != last.Era:
		f.skipTo(startOf(last.Era))
	case f.at.Number > last.Number:
		return f.startOver(last.Era)
	}
	for {
		progressed, err := f.readOn()
		if err != nil || f.at.Number >= last.Number {
			return err
		}
		if !progressed {
			f.skipTo(sequence.Mark{Position: last})
			return nil
		}
	}
}

// readOn applies a batch, and reports whether there was any. It reads the node's last entry again, in the same
// call, so that what follows is known to follow that.
func (f *follower) readOn() (progressed bool, err error) {
	var entries []sequence.Entry
	err = f.conn.Patiently(func(ctx context.Context) (err error) {
		entries, err = sequence.ReadFrom(ctx, f.conn, f.key, f.at.Position, readBatch)
		return err
	})
	if len(entries) > 0 && entries[0].Position == f.at.Position {
		if f.at.Contradicts(entries[0]) {
			return false, f.startOver(f.at.Era)
		}
		if f.at.Digest == "" {
			f.moveTo(entries[0].Mark())
		}
		entries = entries[1:]
	}
	if len(entries) == 0 {
		return false, err
	}
	for _, entry := range entries {
		f.apply(entry)
	}
	f.listener.Moved(f.at.Note())
	return true, err
}

func startOf(era uint64) sequence.Mark { return sequence.Mark{Position: sequence.Position{Era: era}} }

// startOver is for a log that is not the one that the node has read. There is no telling where the two part.
func (f *follower) startOver(era uint64) error {
	f.skipTo(startOf(era))
	return errRewritten
}

func (f *follower) apply(entry sequence.Entry) {
	n, readable := parseNotice(entry.Value)
	if readable && entry.Position == f.at.Next() {
		f.at = entry.Mark()
	} else {
		f.skipTo(entry.Mark())
	}
	if !readable || !n.Done || n.Node == f.node {
		return
	}
	f.recent.add(entry)
	if n.Kept {
		f.distrustOlderCopies()
	}
	f.listener.Apply(&n.Selector)
}

// skipTo passes over purges that can no longer be read.
func (f *follower) skipTo(at sequence.Mark) {
	if f.at != (sequence.Mark{}) {
		f.conn.Log().Warn("this node may have missed purges, so it revalidates all that it holds")
	}
	f.listener.Apply(everythingStale())
	f.moveTo(at)
}

func (f *follower) moveTo(at sequence.Mark) {
	f.at = at
	f.listener.Moved(at.Note())
}
