package lease

import (
	"cmp"
	"context"
	"io"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/corral/corral/internal/fleet/conn"
	"github.com/corral/corral/internal/fleet/index"
	"github.com/corral/corral/internal/store/record"
)

// readBatch is how many entries one call reads: a holder's batch, with the beginning, the head and the ending.
const readBatch = chunksPerBatch + 3

// Stream is another node's fetch, or the copy that it left. After conn.ErrLost, join again and reject it.
type Stream struct {
	// Late says that the head was there before this node joined.
	Late bool
	// Whole says that the end was there before this node joined.
	Whole bool
	// Why is what the holder gave Lease.ReleaseWith, once that has been read.
	Why string

	node       *Node
	session    *conn.Session
	id         streamID
	redisAhead time.Duration // Redis's clock is this far ahead of the node's.
	began      time.Time

	lastRead string // It is the id of an entry.
	sum      checksum
	checked  []entry // These have yet to be used.
}

// Close frees the stream's place among the node's waiters.
func (s *Stream) Close() { s.node.waiters.Release(1) }

// Head waits for the response's head, until the fetch has been silent for timeout. The record's Key is what the
// holder gave it.
func (s *Stream) Head(ctx context.Context, timeout time.Duration) (*record.Record, error) {
	wait := ctx
	if !s.Late {
		var cancel context.CancelFunc
		wait, cancel = context.WithDeadline(ctx, s.began.Add(timeout))
		defer cancel()
	}
	encoded, err := s.next(wait, kindHead)
	if err != nil && wait.Err() != nil && ctx.Err() == nil {
		return nil, conn.ErrLost
	}
	if err != nil {
		return nil, err
	}
	head, err := record.Decode(encoded)
	if err != nil || head.Status == 0 || !strings.HasPrefix(head.Key, s.id.name) {
		return nil, conn.ErrLost
	}
	// A copy that Redis has evicted from an index would be out of a purge's reach.
	indexed, err := conn.Ask(s.node.conn, func(ctx context.Context) (bool, error) {
		return index.Contains(ctx, s.node.conn, s.id.name, head)
	})
	if !indexed {
		return nil, cmp.Or(err, conn.ErrLost)
	}
	head.Key = head.Key[len(s.id.name):]
	shiftTimes(head, -s.redisAhead)
	if s.node.purges.Distrusts(head.Asked) {
		return nil, conn.ErrLost
	}
	return head, nil
}

// Use counts the stream as having spared a fetch.
func (s *Stream) Use() {
	if s.Whole {
		s.node.hits.Add(1)
	} else {
		s.node.follows.Add(1)
	}
}

// Next returns the next bytes of the body, or io.EOF after a whole one.
func (s *Stream) Next(ctx context.Context) ([]byte, error) { return s.next(ctx, kindData) }

func (s *Stream) next(ctx context.Context, want byte) ([]byte, error) {
	for len(s.checked) == 0 {
		if err := s.readAndCheck(ctx); err != nil {
			return nil, err
		}
	}
	e := s.checked[0]
	s.checked = s.checked[1:]
	switch {
	case e.kind == want:
		return e.content, nil
	case e.kind == kindEnd && want == kindData:
		return nil, io.EOF
	case e.kind == kindRelease:
		s.Why = string(e.content)
		return nil, conn.ErrAlone
	}
	return nil, conn.ErrLost
}

// readAndCheck takes a batch of entries, and checks them all before any is used.
func (s *Stream) readAndCheck(ctx context.Context) error {
	messages, err := s.read(ctx)
	for _, m := range messages {
		s.lastRead = m.ID
		stored := conn.Value(m)
		if stored == string(kindBegin) {
			continue
		}
		e, intact := s.sum.decode([]byte(stored))
		if !intact {
			return conn.ErrLost
		}
		s.checked = append(s.checked, e)
	}
	return err
}

// read returns the next entries. It may return none while the fetch goes on.
func (s *Stream) read(ctx context.Context) ([]redis.XMessage, error) {
	c := s.node.conn
	key := c.StreamKey(s.id.name, s.id.token)
	if s.Whole {
		messages, err := conn.Ask(c, func(ctx context.Context) ([]redis.XMessage, error) {
			return c.Client.XRangeN(ctx, key, "("+s.lastRead, "+", readBatch).Result()
		})
		if len(messages) == 0 {
			return nil, cmp.Or(err, conn.ErrLost)
		}
		return messages, nil
	}
	done := c.Watch(key)
	defer done()
	messages, err := c.Await(ctx, s.session, key, s.lastRead, readBatch)
	if err != nil || len(messages) > 0 {
		return messages, err
	}
	// Only its holder's renewals keep a stream from expiring.
	alive, err := conn.Ask(c, func(ctx context.Context) (int64, error) { return c.Client.Exists(ctx, key).Result() })
	if alive == 0 {
		return nil, cmp.Or(err, conn.ErrLost)
	}
	return nil, nil
}
