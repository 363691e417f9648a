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
	removed, err = l.send(l.conn.Promptly, selector)
	if isUnsent(err) {
		l.addPending(selector)
		l.wakeSender()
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

// send logs purges, removes their shared copies, and logs that they are done. They share each of these calls.
func (l *Log) send(run conn.Runner, selectors ...*purge.Selector) (removed int, err error) {
	notices := make([]notice, len(selectors))
	for i, selector := range selectors {
		notices[i] = notice{Selector: *selector, Node: l.node, Serial: l.serial.Add(1)}
	}
	if err := l.write(run, notices); err != nil {
		return 0, err
	}
	removed, err = index.Remove(l.conn, run, selectors...)
	if isUnsent(err) {
		return removed, err
	}
	kept := errors.Is(err, index.ErrCopiesKept)
	for i := range notices {
		notices[i].Done = true
		notices[i].Kept = kept && notices[i].Scans()
	}
	if err := l.write(run, notices); err != nil {
		return removed, err
	}
	if kept {
		l.distrustOlderCopies()
		l.conn.ReportOnce(err, "add +scan to the Redis user's ACL")
	}
	return removed, err
}

// write appends notices that are either all done, or all not.
func (l *Log) write(run conn.Runner, notices []notice) error {
	done := notices[0].Done
	encoded := make([][]byte, len(notices))
	for i, n := range notices {
		encoded[i] = n.encode()
	}
	return run(func(ctx context.Context) error {
		at, err := sequence.Extend(ctx, l.conn, l.key, logLimit, encoded...)
		if err != nil || !done {
			return err
		}
		at.Number -= uint64(len(encoded))
		for _, value := range encoded {
			at = at.Next()
			l.recent.add(sequence.Entry{Position: at, Value: string(value)})
		}
		return nil
	})
}

func (l *Log) addPending(selectors ...*purge.Selector) {
	overflowed := false
	l.mu.Lock()
	for _, selector := range selectors {
		overflowed = l.pending.add(selector) || overflowed
	}
	l.mu.Unlock()
	if overflowed {
		l.conn.Log().Warn("too many purges wait for Redis, so a soft purge of all that they may cover takes their place")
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

// takePending returns the next purges to send and how many pending ones they stand for. It keeps fetches away from
// their copies until done is called. The node applied them long ago and will not again, so a copy that it read
// from Redis before the removal would stay.
func (l *Log) takePending() (batch []*purge.Selector, count int, done func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	batch = l.pending.takeWide()
	count = len(batch)
	wide := min(count, 1)
	l.sendingWide += wide
	urls := l.pending.takeURLs()
	if len(urls) > 0 {
		batch = append(batch, &purge.Selector{URLs: urls})
	}
	urlsDone := l.markSendingURLs(urls)
	return batch, count + len(urls), func() {
		urlsDone()
		l.mu.Lock()
		defer l.mu.Unlock()
		l.sendingWide -= wide
	}
}

// sendPending sends as much as is pending when it begins.
func (l *Log) sendPending() error {
	for left := l.Pending(); left > 0; {
		batch, count, done := l.takePending()
		if count == 0 {
			break
		}
		if _, err := l.send(l.conn.Patiently, batch...); isUnsent(err) {
			l.addPending(batch...)
			done()
			return err
		}
		done()
		left -= count
	}
	return nil
}

// Flush sends the pending purges, if the node is in touch. If that fails it is cut off, and they wait for the next session.
func (l *Log) Flush() {
	s := l.conn.Session()
	if s == nil {
		return
	}
	if err := l.sendPending(); err != nil {
		l.conn.CutOff(s, err)
		l.wakeSender() // The next session may have begun already.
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
