package fleet

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"
	"go.uber.org/zap"
	"golang.org/x/time/rate"
)

// conn is the node's link to Redis. It names the keys, bounds every call, and cuts the node off when one fails.
type conn struct {
	options        Options
	quick, waiting redis.UniversalClient // apart, so that blocking reads never use up the connections
	log            atomic.Pointer[zap.Logger]
	logLimit       rate.Sometimes

	ctx      context.Context // ends with Close
	stop     context.CancelFunc
	session  atomic.Pointer[session]
	failures atomic.Int64

	// mu guards all below, and the fields of other types that name it. It orders a new session after the last unsent purge.
	mu       sync.Mutex
	lastErr  error
	reported map[string]bool // lasting faults
	awaited  map[string]int  // how many fetches wait on each stream
	watching bool
}

func newConn(options Options) *conn {
	c := &conn{options: options, awaited: map[string]int{}, reported: map[string]bool{}, logLimit: rate.Sometimes{Interval: 10 * time.Second}}
	c.log.Store(zap.NewNop())
	c.ctx, c.stop = context.WithCancel(context.Background())
	o := options.Redis
	o.MaxIdleConns, o.MaxRetries, o.DialerRetries = cmp.Or(o.MaxIdleConns, 64), cmp.Or(o.MaxRetries, -1), cmp.Or(o.DialerRetries, 1)
	// A pause before asking a half-moved slot again would pass for a slow Redis.
	o.DialTimeout, o.MinRetryBackoff = cmp.Or(o.DialTimeout, backgroundTimeout), cmp.Or(o.MinRetryBackoff, -1)
	o.Protocol, o.ContextTimeoutEnabled, o.DisableIdentity = cmp.Or(o.Protocol, 2), true, o.DisableIdentity || o.IdentitySuffix == ""
	o.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	if o.TLSConfig != nil && o.Protocol == 2 {
		o.Dialer = dialTLS(o.TLSConfig, o.DialTimeout)
	}
	waiting := o
	o.PoolSize, waiting.PoolSize, waiting.MaxActiveConns = cmp.Or(o.PoolSize, maxCalls), 2*maxWaiters, 0
	c.quick, c.waiting = redis.NewUniversalClient(&o), redis.NewUniversalClient(&waiting)
	return c
}

// session is a time in which the node is in touch with the fleet.
type session struct {
	ctx context.Context
	end context.CancelFunc
}

func (c *conn) key(kind, name string) string { return c.options.Prefix + ":1:" + kind + ":" + name }

// The braces keep a pointer and its streams in one slot of a cluster.
func (c *conn) pointer(name string) string { return c.key("object", "{"+name+"}") }

func (c *conn) stream(name, token string) string { return c.pointer(name) + ":" + token }

func (c *conn) purgeLogKey() string { return c.key("log", "purges") }

// cutOff ends a session after a failure. Every wait in it ends too.
func (c *conn) cutOff(s *session, err error) {
	if c.ctx.Err() != nil || s != nil && !c.session.CompareAndSwap(s, nil) {
		return
	}
	if s != nil {
		s.end()
	}
	c.failures.Add(1)
	c.mu.Lock()
	c.lastErr = err
	c.mu.Unlock()
	if !c.reportLasting(err) {
		c.logLimit.Do(func() { c.log.Load().Warn("cannot use Redis, so this node works alone until it can", zap.Error(err)) })
	}
}

type result[T any] struct {
	value T
	err   error
}

// launch runs a call beside its caller, who may stop waiting for it. go-redis heeds a deadline, but not a cancellation.
func launch[T any](c *conn, timeout time.Duration, call func(context.Context) (T, error)) <-chan result[T] {
	done := make(chan result[T], 1)
	go func() {
		ctx, cancel := context.WithTimeout(c.ctx, timeout)
		defer cancel()
		value, err := call(ctx)
		done <- result[T]{value, err}
	}()
	return done
}

// promptly runs a call that a request waits for. The timeout is counted in ticks, of which a process that is
// starved of CPU gets fewer, so that its own herd is not taken for a slow Redis.
func promptly[T any](c *conn, call func(context.Context) (T, error)) (none T, _ error) {
	const ticks = 7
	s := c.session.Load()
	if s == nil {
		return none, ErrAlone
	}
	done := launch(c, c.options.Timeout+backgroundTimeout, call)
	tick := time.NewTimer(c.options.Timeout / ticks)
	defer tick.Stop()
	for range ticks {
		select {
		case r := <-done:
			return r.value, c.checkError(s, r.err)
		case <-s.ctx.Done():
			return none, ErrAlone
		case <-tick.C:
			tick.Reset(c.options.Timeout / ticks)
		}
	}
	if len(done) > 0 {
		r := <-done
		return r.value, c.checkError(s, r.err)
	}
	return none, c.checkError(s, fmt.Errorf("no answer within %v", c.options.Timeout))
}

// checkError cuts the node off after an error, unless that is about one key or one call.
func (c *conn) checkError(s *session, err error) error {
	switch {
	case err == nil, errors.Is(err, redis.Nil):
		return nil
	case wrongType(err):
		return ErrLost
	case aboutOneCall(err):
		c.reportLasting(err)
		return ErrAlone
	}
	c.cutOff(s, err)
	return ErrAlone
}

// patiently runs a call that no request waits for.
func (c *conn) patiently(call func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(c.ctx, backgroundTimeout)
	defer cancel()
	return call(ctx)
}

// await reads what follows an entry of a stream, waiting up to blockTime for there to be any.
func (c *conn) await(ctx context.Context, s *session, stream, after string, count int64) ([]redis.XMessage, error) {
	done := launch(c, blockTime+backgroundTimeout, func(ctx context.Context) ([]redis.XStream, error) {
		return c.waiting.XRead(ctx, &redis.XReadArgs{Streams: []string{stream, after}, Count: count, Block: blockTime}).Result()
	})
	select {
	case r := <-done:
		if len(r.value) == 0 {
			return nil, c.checkError(s, r.err)
		}
		return r.value[0].Messages, nil
	case <-s.ctx.Done():
		return nil, ErrAlone
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}
