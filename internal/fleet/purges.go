package fleet

import (
	"context"
	"encoding/json"
	"net/url"
	"time"

	"github.com/redis/go-redis/v9"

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

// purgeLog sends the node's purges to the fleet, and keeps those that could not be sent.
type purgeLog struct {
	*conn
	indexes indexes
	node    string
	unsent  []*purge.Selector // guarded by conn.mu
}

func (p *purgeLog) purge(selector *purge.Selector, local func()) (removed int, err error) {
	removed, err = p.send(selector, local, func(call func(context.Context) error) error {
		_, err := promptly(p.conn, func(ctx context.Context) (struct{}, error) { return struct{}{}, call(ctx) })
		return err
	})
	if err == nil {
		return removed, nil
	}
	p.mu.Lock()
	if p.unsent = append(p.unsent, selector); len(p.unsent) > maxUnsent {
		p.unsent = []*purge.Selector{&everythingStale}
	}
	s := p.session.Load()
	p.mu.Unlock()
	// No copy may be read from Redis before this purge has reached it.
	if s != nil {
		p.cutOff(s, err)
	}
	local()
	return removed, err
}

func (p *purgeLog) send(selector *purge.Selector, local func(), run step) (removed int, err error) {
	log := func(done bool) error {
		return run(func(ctx context.Context) error {
			_, err := p.extend(ctx, p.purgeLogKey(), purgeLogLength, notice{*selector, p.node, done}.encode())
			return err
		})
	}
	if err = log(false); err == nil {
		removed, err = p.indexes.remove(selector, run)
	}
	if err == nil {
		if err = log(true); err == nil {
			local()
		}
	}
	return removed, err
}
