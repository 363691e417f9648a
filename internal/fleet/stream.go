package fleet

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/corral/corral/internal/store/record"
)

// ErrLost reports a stream that is damaged, or whose fetch has failed or whose node is gone. Join again, rejecting it.
var ErrLost = errors.New("the shared fetch was lost")

// Stream is another node's fetch, or the copy that it left.
type Stream struct {
	Late  bool // its head was there before this node joined
	Whole bool // and so was its end
	// Why is what its holder gave Lease.ReleaseWith, once that has been read.
	Why string

	fleet       *Fleet
	session     *session
	name, token string
	ahead       time.Duration // Redis's clock
	began       time.Time

	after   string // the last entry read
	sum     uint32
	entries [][]byte // checked, and not yet used
}

// Close frees the stream's place among the node's waiters.
func (s *Stream) Close() { s.fleet.waiters.Release(1) }

func (s *Stream) key() string { return s.fleet.stream(s.name, s.token) }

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
		return nil, ErrLost
	}
	if err != nil {
		return nil, err
	}
	head, err := record.Decode(encoded)
	if err != nil || head.Status == 0 || !strings.HasPrefix(head.Key, s.name) {
		return nil, ErrLost
	}
	// A copy that Redis has evicted from an index would be out of a purge's reach.
	if indexed, err := promptly(s.fleet.conn, func(ctx context.Context) (bool, error) { return s.fleet.indexes.contain(ctx, s.name, head) }); !indexed {
		return nil, cmp.Or(err, ErrLost)
	}
	head.Key = head.Key[len(s.name):]
	head.Terms.Born, head.Asked = head.Terms.Born.Add(-s.ahead), head.Asked.Add(-s.ahead)
	if since := s.fleet.purges.distrusted.Load(); since != 0 && head.Asked.UnixNano() < since {
		return nil, ErrLost
	}
	return head, nil
}

// Use counts the stream as having spared a fetch.
func (s *Stream) Use() {
	if s.Whole {
		s.fleet.hits.Add(1)
	} else {
		s.fleet.follows.Add(1)
	}
}

// Next returns the next bytes of the body, or io.EOF after a whole one.
func (s *Stream) Next(ctx context.Context) ([]byte, error) { return s.next(ctx, kindData) }

func (s *Stream) next(ctx context.Context, want byte) ([]byte, error) {
	for len(s.entries) == 0 {
		if err := s.read(ctx); err != nil {
			return nil, err
		}
	}
	entry := s.entries[0]
	s.entries = s.entries[1:]
	switch kind := entry[0]; {
	case kind == want:
		return entry[1+crc32.Size:], nil
	case kind == kindEnd && want == kindData:
		return nil, io.EOF
	case kind == kindRelease:
		s.Why = string(entry[1+crc32.Size:])
		return nil, ErrAlone
	}
	return nil, ErrLost
}

// read takes a batch of entries, and checks them all before any is used.
func (s *Stream) read(ctx context.Context) error {
	const count = chunksPerBatch + 3
	messages, err := s.fetch(ctx, count)
	for _, m := range messages {
		entry := []byte(valueOf(m))
		if s.after = m.ID; string(entry) == string(kindBegin) {
			continue
		}
		// The checksum leaves out the kind, and one bit turns data into an end.
		if len(entry) < 1+crc32.Size || entry[0] == kindEnd && len(entry) > 1+crc32.Size {
			return ErrLost
		}
		if s.sum = crc32.Update(s.sum, record.Castagnoli, entry[1+crc32.Size:]); s.sum != binary.BigEndian.Uint32(entry[1:]) {
			return ErrLost
		}
		s.entries = append(s.entries, entry)
	}
	return err
}

func (s *Stream) fetch(ctx context.Context, count int64) ([]redis.XMessage, error) {
	f := s.fleet
	if s.Whole {
		messages, err := promptly(f.conn, func(ctx context.Context) ([]redis.XMessage, error) {
			return f.quick.XRangeN(ctx, s.key(), "("+s.after, "+", count).Result()
		})
		if len(messages) == 0 {
			return nil, cmp.Or(err, ErrLost)
		}
		return messages, nil
	}
	defer f.watch(s.key())()
	if messages, err := f.await(ctx, s.session, s.key(), s.after, count); err != nil || len(messages) > 0 {
		return messages, err
	}
	// Only its holder's renewals keep a stream from expiring.
	if alive, err := promptly(f.conn, func(ctx context.Context) (int64, error) { return f.quick.Exists(ctx, s.key()).Result() }); alive == 0 {
		return nil, cmp.Or(err, ErrLost)
	}
	return nil, nil
}
