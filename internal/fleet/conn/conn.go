// Package conn is a node's connection to Redis. It names the keys, bounds every call, and cuts the node off when one fails.
//
//   - A node is either in a session or alone. It starts alone, and only Begin starts a session.
//   - A call that a request waits for (Ask, Promptly) is made only in a session, and is given up after Options.Timeout.
//   - The first such call that fails ends the session, and with it every wait in it. A late failure cannot end a newer one.
//   - An error about one key or one call, such as a full Redis, leaves the session as it is.
//   - A background call (Patiently) needs no session and ends none. Its caller decides what a failure means.
//   - Blocking reads have a client of their own, so they never use up the connections of other calls.
//
// Locks: Conn.mu comes last. It is never held during a call to Redis.
package conn

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"
	"go.uber.org/zap"
	"golang.org/x/time/rate"
)

const (
	// MaxWaiters is how many fetches of one node may read from Redis at once.
	MaxWaiters = 1024
	// RetryPause is how long a background loop waits after a failure.
	RetryPause = 250 * time.Millisecond

	// maxCalls is how many calls that do not block may be under way, unless the options set a pool size.
	maxCalls = 256
)

var (
	// ErrAlone means that the node must do without the fleet this time.
	ErrAlone = errors.New("the fleet is out of reach")
	// ErrLost reports a stream that is damaged, or whose fetch has failed or whose node is gone.
	ErrLost = errors.New("the shared fetch was lost")
)

// Options say how to reach Redis.
type Options struct {
	Redis   redis.UniversalOptions
	Prefix  string        // Every key begins with this.
	Timeout time.Duration // A request waits no longer than this for one call.
}

// Conn is a node's connection to Redis.
type Conn struct {
	// Client is for the calls that do not block.
	Client         redis.UniversalClient
	blockingClient redis.UniversalClient

	prefix   string
	timeout  time.Duration
	log      atomic.Pointer[zap.Logger]
	logLimit rate.Sometimes

	ctx      context.Context
	stop     context.CancelFunc
	session  atomic.Pointer[Session]
	failures atomic.Int64

	mu       sync.Mutex // guards all below
	lastErr  error
	reported map[string]bool // These lasting faults have been logged.
	watched  map[string]int  // This many fetches wait on each stream.
	pinging  bool
}

// New connects to nothing yet.
func New(options Options) *Conn {
	quick := withDefaults(options.Redis)
	blocking := quick
	blocking.PoolSize = 2 * MaxWaiters
	blocking.MaxActiveConns = 0
	c := &Conn{
		Client:         redis.NewUniversalClient(&quick),
		blockingClient: redis.NewUniversalClient(&blocking),
		prefix:         options.Prefix,
		timeout:        options.Timeout,
		logLimit:       rate.Sometimes{Interval: 10 * time.Second},
		reported:       map[string]bool{},
		watched:        map[string]int{},
	}
	c.ctx, c.stop = context.WithCancel(context.Background())
	c.SetLog(zap.NewNop())
	return c
}

func withDefaults(o redis.UniversalOptions) redis.UniversalOptions {
	o.PoolSize = cmp.Or(o.PoolSize, maxCalls)
	o.MaxIdleConns = cmp.Or(o.MaxIdleConns, 64)
	o.MaxRetries = cmp.Or(o.MaxRetries, -1)
	o.DialerRetries = cmp.Or(o.DialerRetries, 1)
	o.DialTimeout = cmp.Or(o.DialTimeout, BackgroundTimeout)
	// A pause before asking a half-moved slot again would pass for a slow Redis.
	o.MinRetryBackoff = cmp.Or(o.MinRetryBackoff, -1)
	o.Protocol = cmp.Or(o.Protocol, 2)
	o.ContextTimeoutEnabled = true
	o.DisableIdentity = o.DisableIdentity || o.IdentitySuffix == ""
	o.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	if o.TLSConfig != nil && o.Protocol == 2 {
		o.Dialer = dialTLS(o.TLSConfig, o.DialTimeout)
	}
	return o
}

// Close ends every call and every wait.
func (c *Conn) Close() error {
	c.stop()
	return errors.Join(c.Client.Close(), c.blockingClient.Close())
}

// Context ends with Close.
func (c *Conn) Context() context.Context { return c.ctx }

// Pause waits for the given time, or until Close.
func (c *Conn) Pause(d time.Duration) {
	select {
	case <-time.After(d):
	case <-c.ctx.Done():
	}
}

// Log returns the logger that was last set.
func (c *Conn) Log() *zap.Logger { return c.log.Load() }

// SetLog may be called at any time.
func (c *Conn) SetLog(log *zap.Logger) { c.log.Store(log) }

// Session is a time in which the node is in touch with the fleet.
type Session struct {
	ctx context.Context
	end context.CancelFunc
}

// Session returns the current session, or nil while the node is alone.
func (c *Conn) Session() *Session { return c.session.Load() }

// Begin starts a session. The node must be alone.
func (c *Conn) Begin() *Session {
	s := new(Session)
	s.ctx, s.end = context.WithCancel(c.ctx)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.session.Store(s)
	c.lastErr = nil
	c.Log().Info("in touch with the fleet")
	return s
}

// CutOff ends a session after a failure, unless it has ended already. With nil it records a failure to begin one.
func (c *Conn) CutOff(s *Session, err error) {
	if c.ctx.Err() != nil {
		return
	}
	if s != nil {
		if !c.session.CompareAndSwap(s, nil) {
			return
		}
		s.end()
	}
	c.failures.Add(1)
	c.mu.Lock()
	c.lastErr = err
	c.mu.Unlock()
	if !c.reportLasting(err) {
		c.logLimit.Do(func() { c.Log().Warn("cannot use Redis, so this node works alone until it can", zap.Error(err)) })
	}
}

// State is how a connection fares.
type State struct {
	Connected bool
	Failures  int64
	LastErr   error // A new session clears it.
}

// State returns how the connection fares now.
func (c *Conn) State() State {
	c.mu.Lock()
	defer c.mu.Unlock()
	return State{Connected: c.Session() != nil, Failures: c.failures.Load(), LastErr: c.lastErr}
}
