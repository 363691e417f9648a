package fleet

import (
	"context"
	"encoding/json"
	"errors"
	"net/url"
	"slices"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
	"golang.org/x/time/rate"

	"github.com/corral/corral/internal/purge"
)

const (
	// batchPause is how long a node gathers the URLs of unsafe requests, after it has sent some.
	batchPause = 100 * time.Millisecond
	retryPause = 250 * time.Millisecond
	readBatch  = 500
	// maxLooks is how many unsafe requests a second wait for Redis to say whether it has their URL.
	maxLooks = 100
)

var purgeLogRoom = room{bytes: 4 << 20, dropsOld: true}

// notice is an entry of the log of purges. Each purge writes two. The first stops the fetches in progress from
// sharing. The second says that the shared copies are gone: a node that purged sooner could fetch them back.
type notice struct {
	purge.Selector
	Node string `json:"node"`
	Done bool   `json:"done,omitempty"`
	// Serial makes every entry differ from any other.
	Serial uint64 `json:"serial,omitempty"`
	// Kept says that the shared copies could not be looked for.
	Kept bool `json:"kept,omitempty"`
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

// purgeLog sends the node's purges to the fleet, and keeps those that could not be sent.
type purgeLog struct {
	*conn
	indexes indexes
	node    string
	serial  atomic.Uint64
	recent  recent
	wake    chan struct{}
	looks   *rate.Limiter // in Redis, for the copies of an unsafe request

	// distrusted is when the last purge came that left its copies in Redis, in Unix nanoseconds.
	distrusted atomic.Int64

	// Guarded by conn.mu.
	owed        owed
	sending     map[string]int // URLs whose purge is under way
	sendingWide int            // owed purges of more than URLs that are under way
}

func (p *purgeLog) purge(selector *purge.Selector, local func()) (removed int, err error) {
	removed, err = p.send(selector, local, func(call func(context.Context) error) error {
		_, err := promptly(p.conn, func(ctx context.Context) (struct{}, error) { return struct{}{}, call(ctx) })
		return err
	})
	if err != nil && !errors.Is(err, ErrCopiesKept) {
		p.putOff(selector, err)
		local()
	}
	return removed, err
}

// putOff keeps a purge that has failed. No copy may be read from Redis before it has got there.
func (p *purgeLog) putOff(selector *purge.Selector, err error) {
	p.mu.Lock()
	p.owed.add(selector)
	s := p.session.Load()
	p.mu.Unlock()
	if s != nil {
		p.cutOff(s, err)
	}
}

func (p *purgeLog) send(selector *purge.Selector, local func(), run step) (removed int, err error) {
	n := notice{Selector: *selector, Node: p.node, Serial: p.serial.Add(1)}
	log := func() error {
		text, done := n.encode(), n.Done
		return run(func(ctx context.Context) error {
			at, err := extend(ctx, p.conn, p.purgeLogKey(), purgeLogRoom, text)
			if err == nil && done {
				p.recent.add(redis.XMessage{ID: at.String(), Values: map[string]any{"v": string(text)}})
			}
			return err
		})
	}
	if err = log(); err == nil {
		removed, err = p.indexes.remove(selector, run)
	}
	if n.Done, n.Kept = true, errors.Is(err, ErrCopiesKept); err != nil && !n.Kept {
		return removed, err
	}
	if err := log(); err != nil {
		return removed, err
	}
	if n.Kept {
		p.distrusted.Store(time.Now().UnixNano())
		p.reportOnce(err, "add +scan to the Redis user's ACL")
	}
	local()
	return removed, err
}

// guard keeps fetches of the URLs away from Redis, until the function returned is called. The caller holds mu.
func (p *purgeLog) guard(urls []string) (end func()) {
	for _, url := range urls {
		p.sending[url]++
	}
	return func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		for _, url := range urls {
			if p.sending[url]--; p.sending[url] == 0 {
				delete(p.sending, url)
			}
		}
	}
}

// guardOwed is guard for any selector. The node applied it long ago and will not again, so a copy that it read
// from Redis before the removal would stay.
func (p *purgeLog) guardOwed(selector *purge.Selector) (end func()) {
	if namesOnlyURLs(selector) {
		return p.guard(selector.URLs)
	}
	p.sendingWide++
	return func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.sendingWide--
	}
}

// purgeSoon lets a purge wait for others, unless there is a sign that its URL is cached.
func (p *purgeLog) purgeSoon(selector *purge.Selector, local func() (reached int)) {
	p.mu.Lock()
	end := p.guard(selector.URLs)
	p.mu.Unlock()
	defer end()
	if !namesOnlyURLs(selector) || local() > 0 || p.looks.Allow() && p.shared(selector.URLs) {
		_, _ = p.purge(selector, func() { local() }) // what fails is owed
		return
	}
	p.mu.Lock()
	p.owed.add(selector)
	p.mu.Unlock()
	p.wakeSender()
}

// wakeSender has sendBatches look at what is owed. It never blocks.
func (p *purgeLog) wakeSender() {
	select {
	case p.wake <- struct{}{}:
	default:
	}
}

// shared reports whether Redis has a copy of one of the URLs.
func (p *purgeLog) shared(urls []string) bool {
	found, _ := promptly(p.conn, func(ctx context.Context) (bool, error) { // a failure has cut the node off
		cmds, err := p.quick.Pipelined(ctx, func(pipe redis.Pipeliner) error {
			for _, url := range urls {
				pipe.Exists(ctx, p.key("url", url))
			}
			return nil
		})
		return slices.ContainsFunc(cmds, func(cmd redis.Cmder) bool {
			exists, _ := cmd.(*redis.IntCmd)
			return exists.Val() > 0
		}), err
	})
	return found
}

func (p *purgeLog) owes(locators []string) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.owed.selectors) > 0 || p.sendingWide > 0 || slices.ContainsFunc(locators, func(locator string) bool {
		_, owed := p.owed.urls[locator]
		return owed || p.sending[locator] > 0
	})
}

// sendOwed sends as much as is owed when it begins.
func (p *purgeLog) sendOwed() error {
	p.mu.Lock()
	left := p.owed.count()
	p.mu.Unlock()
	for left > 0 {
		p.mu.Lock()
		next := p.owed.take()
		if next == nil {
			p.mu.Unlock()
			break
		}
		end := p.guardOwed(next)
		p.mu.Unlock()
		_, err := p.send(next, func() {}, p.patiently)
		if err != nil && !errors.Is(err, ErrCopiesKept) {
			p.putOff(next, err)
			end()
			return err
		}
		end()
		if left--; namesOnlyURLs(next) {
			left -= len(next.URLs) - 1
		}
	}
	return nil
}

// sendBatches runs until the node closes. While that is cut off, what it owes waits for the next session.
func (p *purgeLog) sendBatches() {
	for {
		select {
		case <-p.wake:
		case <-p.ctx.Done():
			return
		}
		if p.session.Load() != nil {
			_ = p.sendOwed() // a failure has cut the node off
		}
		select {
		case <-time.After(batchPause):
		case <-p.ctx.Done():
		}
	}
}
