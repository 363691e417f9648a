// Package fleet makes nodes sibling caches through Redis or Valkey. docs/formats.md has the layout.
//
//   - A key has a pointer to one stream. While its fetch runs that is the lease; afterwards it is the stored copy.
//   - Each fetch writes a stream of its own, so a holder whose lease has passed cannot touch another's.
//   - A holder indexes its reply and then reads the log of purges; a purge is logged and then reads the
//     indexes. So one always finds the other.
//   - Every wait of a request is bounded. The first failure cuts the node off, and it works alone until it has
//     sent the purges that it owes and read those that it missed.
//   - Nothing read from Redis is used before it has matched its checksum.
package fleet

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"
	"go.uber.org/zap"
	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/report"
)

const (
	// backgroundTimeout bounds the calls that no request waits for.
	backgroundTimeout = 2 * time.Second
	// blockTime is how long one blocking read lasts. A message ends it at once.
	blockTime = time.Second

	maxCalls   = 256
	maxWaiters = 1024
	// maxUnsentBytes bounds the bodies on their way to Redis.
	maxUnsentBytes = 64 << 20
)

// ErrAlone means that the node must do without the fleet this time.
var ErrAlone = errors.New("the fleet is out of reach")

// Options say how to reach the fleet.
type Options struct {
	Redis         redis.UniversalOptions
	Prefix        string
	Timeout       time.Duration // the longest that a request waits for one call
	MaxObjectSize int64
}

// Fleet is one node's connection.
type Fleet struct {
	options        Options
	node           string
	quick, waiting redis.UniversalClient // apart, so that blocking reads never use up the connections
	log            atomic.Pointer[zap.Logger]
	complaints     rate.Sometimes

	ctx     context.Context // ends with Close
	stop    context.CancelFunc
	start   sync.Once
	tried   chan struct{} // closed once the first attempt to connect is over
	session atomic.Pointer[session]

	seats       *semaphore.Weighted // of maxWaiters
	unsentBytes atomic.Int64

	mu       sync.Mutex // guards all in this group, and orders a new session after the last unsent purge
	unsent   []*purge.Selector
	orphans  []claim
	lastErr  error
	awaited  map[string]int // how many fetches wait on each stream
	watching bool
	feeds    map[string]*FeedLog

	leases, follows, hits, failures atomic.Int64
}

// session is a time in which the node is in touch with the fleet.
type session struct {
	ctx context.Context
	end context.CancelFunc
}

// New connects to nothing yet; see Start.
func New(options Options) *Fleet {
	f := &Fleet{
		options: options, node: rand.Text(), tried: make(chan struct{}), seats: semaphore.NewWeighted(maxWaiters),
		awaited: map[string]int{}, feeds: map[string]*FeedLog{}, complaints: rate.Sometimes{Interval: 10 * time.Second},
	}
	f.log.Store(zap.NewNop())
	f.ctx, f.stop = context.WithCancel(context.Background())
	client := func(connections int) redis.UniversalClient {
		o := options.Redis
		o.PoolSize, o.MaxIdleConns, o.MaxRetries, o.DialerRetries, o.DialTimeout = connections, 64, -1, 1, backgroundTimeout
		o.Protocol, o.ContextTimeoutEnabled, o.DisableIdentity = 2, true, true
		o.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
		return redis.NewUniversalClient(&o)
	}
	f.quick, f.waiting = client(maxCalls), client(2*maxWaiters)
	return f
}

// Close gives up the node's leases by letting them lapse.
func (f *Fleet) Close() error {
	f.stop()
	return errors.Join(f.quick.Close(), f.waiting.Close())
}

// MaxObjectSize returns the size of the largest body that goes through Redis.
func (f *Fleet) MaxObjectSize() int64 { return f.options.MaxObjectSize }

func (f *Fleet) key(kind, name string) string { return f.options.Prefix + ":1:" + kind + ":" + name }

// cutOff ends a session after a failure. Every wait in it ends too.
func (f *Fleet) cutOff(s *session, err error) {
	if f.ctx.Err() != nil || s != nil && !f.session.CompareAndSwap(s, nil) {
		return
	}
	if s != nil {
		s.end()
	}
	f.failures.Add(1)
	f.mu.Lock()
	f.lastErr = err
	f.mu.Unlock()
	f.complaints.Do(func() { f.log.Load().Warn("cannot use Redis, so this node works alone until it can", zap.Error(err)) })
}

type result[T any] struct {
	value T
	err   error
}

// launch runs a call beside its caller, who may stop waiting for it. go-redis heeds a deadline, but not a cancellation.
func launch[T any](f *Fleet, timeout time.Duration, call func(context.Context) (T, error)) <-chan result[T] {
	done := make(chan result[T], 1)
	go func() {
		ctx, cancel := context.WithTimeout(f.ctx, timeout)
		defer cancel()
		value, err := call(ctx)
		done <- result[T]{value, err}
	}()
	return done
}

// promptly runs a call that a request waits for. The timeout is counted in ticks, of which a process that is
// starved of CPU gets fewer, so that its own herd is not taken for a slow Redis.
func promptly[T any](f *Fleet, call func(context.Context) (T, error)) (none T, _ error) {
	const ticks = 7
	s := f.session.Load()
	if s == nil {
		return none, ErrAlone
	}
	done := launch(f, f.options.Timeout+backgroundTimeout, call)
	tick := time.NewTimer(f.options.Timeout / ticks)
	defer tick.Stop()
	for range ticks {
		select {
		case r := <-done:
			return r.value, f.judge(s, r.err)
		case <-s.ctx.Done():
			return none, ErrAlone
		case <-tick.C:
			tick.Reset(f.options.Timeout / ticks)
		}
	}
	if len(done) > 0 {
		r := <-done
		return r.value, f.judge(s, r.err)
	}
	return none, f.judge(s, fmt.Errorf("no answer within %v", f.options.Timeout))
}

// judge cuts the node off after an error, unless that is about one key.
func (f *Fleet) judge(s *session, err error) error {
	switch {
	case err == nil, errors.Is(err, redis.Nil):
		return nil
	case wrongType(err):
		return ErrLost
	}
	f.cutOff(s, err)
	return ErrAlone
}

func wrongType(err error) bool { return strings.Contains(err.Error(), "WRONGTYPE") }

// await reads what follows an entry of a stream, waiting up to blockTime for there to be any.
func (f *Fleet) await(ctx context.Context, s *session, stream, after string, count int64) ([]redis.XMessage, error) {
	done := launch(f, blockTime+backgroundTimeout, func(ctx context.Context) ([]redis.XStream, error) {
		return f.waiting.XRead(ctx, &redis.XReadArgs{Streams: []string{stream, after}, Count: count, Block: blockTime}).Result()
	})
	select {
	case r := <-done:
		if len(r.value) == 0 {
			return nil, f.judge(s, r.err)
		}
		return r.value[0].Messages, nil
	case <-s.ctx.Done():
		return nil, ErrAlone
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// Stats returns the node's state and counters.
func (f *Fleet) Stats() *report.Fleet {
	f.mu.Lock()
	defer f.mu.Unlock()
	stats := &report.Fleet{
		Connected: f.session.Load() != nil, UnsentPurges: len(f.unsent),
		Leases: f.leases.Load(), Follows: f.follows.Load(), Hits: f.hits.Load(), Failures: f.failures.Load(),
	}
	if f.lastErr != nil {
		stats.LastError = f.lastErr.Error()
	}
	return stats
}
