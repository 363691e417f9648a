package purgelog

import (
	"context"
	"errors"
	"time"

	"github.com/corral/corral/internal/fleet/conn"
	"github.com/corral/corral/internal/fleet/sequence"
	"github.com/corral/corral/internal/purge"
)

const (
	// readBatch is how many new entries the follower reads in one call.
	readBatch = 500
	// A round of reading is lost if it takes longer than slowRound, and leaves no less to read than it found.
	// One large purge can lose a round, so a node gives up only after maxLostRounds in a row.
	slowRound     = 2 * time.Second
	maxLostRounds = 2
)

var errRewritten = errors.New("the log of purges has lost its newest entries")

// follower is the goroutine that reads the log of purges, and that alone begins sessions.
type follower struct {
	*Log
	listener Listener
	onReach  func(context.Context) error
	at       sequence.Mark // The node has dealt with the log up to here.
	pace     pace
}

// pace tells whether a node keeps up. It reads the log in rounds, each to where the log ended as that round began.
type pace struct {
	backlog uint64 // The last round had this many entries to read.
	took    time.Duration
	lost    int
}

// fallsBehind is told the backlog at the start of each round.
func (p *pace) fallsBehind(backlog uint64) bool {
	lost := 0
	if p.took > slowRound && backlog >= p.backlog {
		lost = p.lost + 1
	}
	*p = pace{backlog: backlog, lost: lost}
	return lost >= maxLostRounds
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
			err = f.keepUp()
		} else if err == nil {
			// A blocked read does not notice that the log has gone.
			err = f.catchUp()
		}
		if err != nil {
			return err
		}
	}
}

// keepUp applies one batch. Only if that was full or slow does it ask how far behind the node is.
func (f *follower) keepUp() error {
	from, began := f.at.Number, time.Now()
	if _, err := f.readOn(); err != nil {
		return err
	}
	if f.at.Number >= from+readBatch || time.Since(began) > slowRound {
		return f.catchUp()
	}
	f.pace = pace{}
	return nil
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
	if err := f.sendPending(); err != nil {
		return nil, err
	}
	// The sender takes the purges that came meanwhile. Until then MayBeOutdated keeps fetches away from their copies.
	s := f.conn.Begin()
	f.wakeSender()
	return s, nil
}

// reconcile looks for lost purges first, as those that it then reads may push them out of the node's memory.
func (f *follower) reconcile() error {
	if err := f.conn.Patiently(f.requeueLost); err != nil {
		return err
	}
	return f.catchUp()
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

// catchUp is one round: it reads to where the log ends now.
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
	if f.pace.fallsBehind(last.Number - f.at.Number) {
		f.conn.Log().Warn("purges come faster than this node can apply them, so it skips those that wait")
		f.skipTo(sequence.Mark{Position: last})
		return nil
	}
	defer func(began time.Time) { f.pace.took = time.Since(began) }(time.Now())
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
		entries, err = sequence.ReadFrom(ctx, f.conn, f.key, f.at.Position, 1+readBatch)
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
	if len(entries) > 0 {
		f.apply(entries)
	}
	return len(entries) > 0, err
}

func startOf(era uint64) sequence.Mark { return sequence.Mark{Position: sequence.Position{Era: era}} }

// startOver is for a log that is not the one that the node has read. There is no telling where the two part.
func (f *follower) startOver(era uint64) error {
	f.skipTo(startOf(era))
	return errRewritten
}

// apply merges the purges of a batch, so the further a node is behind, the less each costs it.
func (f *follower) apply(entries []sequence.Entry) {
	var purges []*purge.Selector
	at, missed := f.at.Position, false
	for _, entry := range entries {
		n, readable := parseNotice(entry.Value)
		missed = missed || !readable || entry.Position != at.Next()
		at = entry.Position
		if !readable || !n.Done || n.Node == f.node {
			continue
		}
		f.recent.add(entry)
		if n.Kept {
			f.distrustOlderCopies()
		}
		purges = append(purges, &n.Selector)
	}
	if missed {
		f.revalidateAll()
	}
	for _, selector := range merge(purges) {
		f.listener.Apply(selector)
	}
	f.moveTo(entries[len(entries)-1].Mark())
}

// merge joins the selectors that differ only in their names. Purges may be applied in any order.
func merge(selectors []*purge.Selector) (merged []*purge.Selector) {
	byTerms := map[string]*purge.Selector{}
	for _, s := range selectors {
		terms := purge.Selector{Host: s.Host, All: s.All, Soft: s.Soft, Filter: s.Filter}
		key := string(notice{Selector: terms}.encode())
		sum := byTerms[key]
		if sum == nil {
			sum = &terms
			byTerms[key] = sum
			merged = append(merged, sum)
		}
		sum.URLs = append(sum.URLs, s.URLs...)
		sum.Prefixes = append(sum.Prefixes, s.Prefixes...)
		sum.Groups = append(sum.Groups, s.Groups...)
	}
	return merged
}

// skipTo passes over purges that the node cannot apply.
func (f *follower) skipTo(at sequence.Mark) {
	f.revalidateAll()
	f.moveTo(at)
}

func (f *follower) revalidateAll() {
	if f.at != (sequence.Mark{}) {
		f.conn.Log().Warn("this node may have missed purges, so it revalidates all that it holds")
	}
	f.listener.Apply(everythingStale())
}

func (f *follower) moveTo(at sequence.Mark) {
	f.at = at
	f.listener.Moved(at.Note())
}
