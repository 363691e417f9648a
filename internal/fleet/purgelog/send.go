package purgelog

import (
	"context"
	"errors"
	"time"

	"github.com/corral/corral/internal/fleet/conn"
	"github.com/corral/corral/internal/fleet/index"
	"github.com/corral/corral/internal/fleet/sequence"
	"github.com/corral/corral/internal/purge"
)

// batchPause is how long a node gathers the URLs of unsafe requests, after it has sent some.
const batchPause = 100 * time.Millisecond

// Purge removes the shared copies, tells the other nodes, and calls local. It returns how many copies it removed.
// With an error other than index.ErrCopiesKept, the purge was only local so far, and is pending.
func (l *Log) Purge(selector *purge.Selector, local func()) (removed int, err error) {
	removed, err = l.send(selector, l.conn.Promptly)
	if isUnsent(err) {
		l.postpone(selector, err)
	}
	local()
	return removed, err
}

// PurgeSoon is Purge for an unsafe request. It lets the purge wait for a batch, unless there is a sign that its URL is cached.
func (l *Log) PurgeSoon(selector *purge.Selector, local func() (reached int)) {
	l.mu.Lock()
	done := l.markSendingURLs(selector.URLs)
	l.mu.Unlock()
	defer done()
	if !namesOnlyURLs(selector) || local() > 0 || l.seemsShared(selector.URLs) {
		_, _ = l.Purge(selector, func() { local() }) // A purge that fails is pending.
		return
	}
	l.addPending(selector)
	l.wakeSender()
}

// seemsShared reports whether Redis has a copy of one of the URLs. Past maxIndexChecks it says no without asking.
func (l *Log) seemsShared(urls []string) bool {
	if !l.indexChecks.Allow() {
		return false
	}
	// A failure has cut the node off.
	found, _ := conn.Ask(l.conn, func(ctx context.Context) (bool, error) { return index.HasAnyURL(ctx, l.conn, urls) })
	return found
}

// isUnsent reports whether an error of send means that the other nodes were not told.
func isUnsent(err error) bool { return err != nil && !errors.Is(err, index.ErrCopiesKept) }

// send logs a purge, removes its shared copies, and logs that it is done.
func (l *Log) send(selector *purge.Selector, run conn.Runner) (removed int, err error) {
	n := notice{Selector: *selector, Node: l.node, Serial: l.serial.Add(1)}
	if err := l.write(n, run); err != nil {
		return 0, err
	}
	removed, err = index.Remove(l.conn, selector, run)
	if isUnsent(err) {
		return removed, err
	}
	n.Done = true
	n.Kept = errors.Is(err, index.ErrCopiesKept)
	if err := l.write(n, run); err != nil {
		return removed, err
	}
	if n.Kept {
		l.distrustOlderCopies()
		l.conn.ReportOnce(err, "add +scan to the Redis user's ACL")
	}
	return removed, err
}

func (l *Log) write(n notice, run conn.Runner) error {
	encoded := n.encode()
	return run(func(ctx context.Context) error {
		at, err := sequence.Extend(ctx, l.conn, l.key, logLimit, encoded)
		if err == nil && n.Done {
			l.recent.add(sequence.Entry{Position: at, Value: string(encoded)})
		}
		return err
	})
}

func (l *Log) addPending(selectors ...*purge.Selector) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, selector := range selectors {
		l.pending.add(selector)
	}
}

// postpone keeps a purge that has failed. No copy may be read from Redis before it has got there.
func (l *Log) postpone(selector *purge.Selector, err error) {
	l.mu.Lock()
	l.pending.add(selector)
	s := l.conn.Session()
	l.mu.Unlock()
	if s != nil {
		l.conn.CutOff(s, err)
	}
}

// markSendingURLs keeps fetches of the URLs away from Redis, until done is called. The caller holds mu.
func (l *Log) markSendingURLs(urls []string) (done func()) {
	for _, url := range urls {
		l.sendingURLs[url]++
	}
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		for _, url := range urls {
			l.sendingURLs[url]--
			if l.sendingURLs[url] == 0 {
				delete(l.sendingURLs, url)
			}
		}
	}
}

// takePending returns the next purge to send, or nil, and keeps fetches away from its copies until done is called.
// The node applied it long ago and will not again, so a copy that it read from Redis before the removal would stay.
func (l *Log) takePending() (next *purge.Selector, done func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	next = l.pending.take()
	if next == nil {
		return nil, nil
	}
	if namesOnlyURLs(next) {
		return next, l.markSendingURLs(next.URLs)
	}
	l.sendingWide++
	return next, func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.sendingWide--
	}
}

// sendPending sends as much as is pending when it begins.
func (l *Log) sendPending() error {
	for left := l.Pending(); left > 0; {
		next, done := l.takePending()
		if next == nil {
			break
		}
		if _, err := l.send(next, l.conn.Patiently); isUnsent(err) {
			l.postpone(next, err)
			done()
			return err
		}
		done()
		if namesOnlyURLs(next) {
			left -= len(next.URLs)
		} else {
			left--
		}
	}
	return nil
}

// Flush sends the pending purges, if the node is in touch. What is not sent waits for the next session.
func (l *Log) Flush() {
	if l.conn.Session() != nil {
		_ = l.sendPending() // A failure has cut the node off.
	}
}

// wakeSender has sendBatches look at what is pending. It never blocks.
func (l *Log) wakeSender() {
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

// sendBatches runs until the connection closes.
func (l *Log) sendBatches() {
	for {
		select {
		case <-l.wake:
		case <-l.conn.Context().Done():
			return
		}
		l.Flush()
		l.conn.Pause(batchPause)
	}
}
