package conn

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	// BackgroundTimeout bounds the calls that no request waits for.
	BackgroundTimeout = 2 * time.Second
	// blockTime is how long one blocking read lasts. A message ends it at once.
	blockTime = time.Second
)

type result[T any] struct {
	value T
	err   error
}

// launch runs a call beside its caller, who may stop waiting for it. go-redis heeds a deadline, but not a cancellation.
func launch[T any](c *Conn, timeout time.Duration, call func(context.Context) (T, error)) <-chan result[T] {
	done := make(chan result[T], 1)
	go func() {
		ctx, cancel := context.WithTimeout(c.ctx, timeout)
		defer cancel()
		value, err := call(ctx)
		done <- result[T]{value, err}
	}()
	return done
}

// Ask runs a call that a request waits for. The timeout is counted in ticks, of which a process that is
// starved of CPU gets fewer, so that its own herd is not taken for a slow Redis.
func Ask[T any](c *Conn, call func(context.Context) (T, error)) (none T, _ error) {
	const ticks = 7
	s := c.Session()
	if s == nil {
		return none, ErrAlone
	}
	done := launch(c, c.timeout+BackgroundTimeout, call)
	tick := time.NewTimer(c.timeout / ticks)
	defer tick.Stop()
	for range ticks {
		select {
		case r := <-done:
			return r.value, c.CheckError(s, r.err)
		case <-s.ctx.Done():
			return none, ErrAlone
		case <-tick.C:
			tick.Reset(c.timeout / ticks)
		}
	}
	if len(done) > 0 {
		r := <-done
		return r.value, c.CheckError(s, r.err)
	}
	return none, c.CheckError(s, fmt.Errorf("no answer within %v", c.timeout))
}

// Promptly is Ask for a call without a result.
func (c *Conn) Promptly(call func(context.Context) error) error {
	_, err := Ask(c, func(ctx context.Context) (struct{}, error) { return struct{}{}, call(ctx) })
	return err
}

// CheckError cuts the node off after an error, unless that is about one key or one call.
// It returns nil, ErrLost or ErrAlone.
func (c *Conn) CheckError(s *Session, err error) error {
	switch {
	case err == nil, errors.Is(err, redis.Nil):
		return nil
	case IsWrongType(err):
		return ErrLost
	case IsAboutOneCall(err):
		c.reportLasting(err)
		return ErrAlone
	}
	c.CutOff(s, err)
	return ErrAlone
}

// Patiently runs a call that no request waits for.
func (c *Conn) Patiently(call func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(c.ctx, BackgroundTimeout)
	defer cancel()
	return call(ctx)
}

// Runner is Promptly or Patiently, for work that both a request and the node itself may ask for.
type Runner func(call func(context.Context) error) error

// Pipeline sends in one round trip the commands that queue adds, and returns the first error.
func (c *Conn) Pipeline(ctx context.Context, queue func(redis.Pipeliner)) error {
	pipe := c.Client.Pipeline()
	queue(pipe)
	_, err := pipe.Exec(ctx)
	return err
}

// Await reads what follows an entry of a stream, waiting up to blockTime for there to be any.
func (c *Conn) Await(ctx context.Context, s *Session, stream, after string, count int64) ([]redis.XMessage, error) {
	done := launch(c, blockTime+BackgroundTimeout, func(ctx context.Context) ([]redis.XStream, error) {
		return c.blockingClient.XRead(ctx, &redis.XReadArgs{Streams: []string{stream, after}, Count: count, Block: blockTime}).Result()
	})
	select {
	case r := <-done:
		if len(r.value) == 0 {
			return nil, c.CheckError(s, r.err)
		}
		return r.value[0].Messages, nil
	case <-s.ctx.Done():
		return nil, ErrAlone
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}
