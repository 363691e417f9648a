// Package batch gathers a connection's small writes into few system calls. It parses nothing.
//
//   - Bytes that Write has taken are as good as in the kernel's buffer: no deadline discards them.
//   - They leave in order, through one sender at a time: a Write that finds no room, or the flusher.
//   - Write blocks, until its deadline, while there is no room. Each piece that a slow peer takes of the bytes
//     before it starts that deadline anew, as they would have had deadlines of their own.
//   - A failed send is the error of every later Write, and the peer sees a reset rather than a clean end.
//   - Close and CloseWrite return at once. Each piece of what is left has the drain time to go out.
//   - An idle connection has no buffer and no goroutine.
package batch

import (
	"errors"
	"net"
	"os"
	"runtime"
	"sync"
	"time"
)

const (
	// After maxLoneWrites batches in a row that held one write each, or one that waited slowSend for its peer,
	// batching gains nothing. The next directWrites then go straight out.
	maxLoneWrites = 4
	slowSend      = 20 * time.Millisecond
	directWrites  = 256
	// piece is what Caddy gives a client one write timeout for: 64 KiB, here in TLS records.
	piece = 66 << 10
)

// longAgo is a deadline that ends a blocked call.
var longAgo = time.Unix(1, 0)

type sender int

const (
	nobody sender = iota
	caller        // a Write, under its deadline
	flusher
)

// Conn is a connection whose writes are gathered.
type Conn struct {
	net.Conn
	drain time.Duration

	reading, writing sync.Mutex // one call of each at a time

	mu       sync.Mutex // guards all below
	changed  sync.Cond
	pending  *buffer // nil if empty
	sender   sender
	flushing bool // the flusher's goroutine exists
	err      error

	deadline time.Time     // the caller's, for writes
	timeout  time.Duration // how far ahead it was set
	blocked  bool          // a Write waits for the flusher
	giveUp   time.Time     // when a Write that sends a batch leaves the rest to the flusher
	applied  time.Time     // the socket's deadline
	drainBy  time.Time     // set once writing has ended
	closed   bool
	draining bool // counted among the closing connections
	finished bool // the socket is closed

	lone, direct int
}

// Wrap returns a connection that has the drain time to send what is left when it is closed.
func Wrap(conn net.Conn, drain time.Duration) *Conn {
	c := &Conn{Conn: conn, drain: drain}
	c.changed.L = &c.mu
	return c
}

func (c *Conn) opError(op string, err error) error {
	return &net.OpError{Op: op, Net: c.LocalAddr().Network(), Source: c.LocalAddr(), Addr: c.RemoteAddr(), Err: err}
}

// refusal returns why a Write may not go on.
func (c *Conn) refusal() error {
	switch {
	case !c.drainBy.IsZero():
		return c.opError("write", net.ErrClosed)
	case c.err != nil:
		return c.err
	case !c.deadline.IsZero() && time.Until(c.deadline) <= 0:
		return c.opError("write", os.ErrDeadlineExceeded)
	}
	return nil
}

// Write implements net.Conn.
func (c *Conn) Write(p []byte) (n int, err error) {
	c.writing.Lock()
	defer c.writing.Unlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	for err = c.refusal(); err == nil && n < len(p); err = c.refusal() {
		switch {
		case c.gather(p[n:]):
			n = len(p)
		case c.sender == nobody && (c.pending == nil || c.direct == 0):
			n += c.sendWith(p[n:])
		default:
			c.await()
		}
		if n == len(p) {
			return n, nil
		}
	}
	return n, err
}

// gather reports whether it has added p to the next batch.
func (c *Conn) gather(p []byte) bool {
	if c.direct > 0 || len(p) > bufferSize {
		return false
	}
	if c.pending == nil {
		c.pending = takeBuffer()
	}
	if c.pending == nil || !c.pending.add(p) {
		return false
	}
	c.wakeFlusher()
	return true
}

func (c *Conn) wakeFlusher() {
	if !c.flushing {
		c.flushing = true
		go c.flush()
	}
}

// await returns when the sender is done, or the deadline has changed or passed.
func (c *Conn) await() {
	if !c.deadline.IsZero() {
		defer time.AfterFunc(time.Until(c.deadline), func() {
			c.mu.Lock()
			defer c.mu.Unlock()
			c.changed.Broadcast()
		}).Stop()
	}
	c.blocked = true
	c.changed.Wait()
	c.blocked = false
}

// applyDeadline gives the socket the deadline of whoever sends on it.
func (c *Conn) applyDeadline() {
	deadline := c.drainBy
	switch {
	case c.sender != caller:
	case !c.drainBy.IsZero():
		deadline = longAgo
	case c.deadline.IsZero() || !c.giveUp.IsZero() && c.giveUp.Before(c.deadline):
		deadline = c.giveUp
	default:
		deadline = c.deadline
	}
	if c.sender != nobody && !deadline.Equal(c.applied) {
		c.applied = deadline
		_ = c.Conn.SetWriteDeadline(deadline) // the write fails too, if this does
	}
}

// sendWith sends the batch and p at once, on the caller's goroutine, and returns how much of p went out.
// The reason why the rest did not is left for refusal to find.
func (c *Conn) sendWith(p []byte) (n int) {
	batch, began := c.pending, time.Now()
	c.pending, c.sender, c.direct, c.giveUp = nil, caller, max(c.direct-1, 0), time.Time{}
	if batch != nil {
		c.giveUp = began.Add(slowSend)
	}
	c.applyDeadline()
	deadline := c.applied
	c.mu.Unlock()
	var err error
	if batch == nil {
		n, err = c.Conn.Write(p)
	} else {
		n, err = batch.sendWith(c.Conn, p)
	}
	c.mu.Lock()
	if c.sender = nobody; batch != nil || time.Since(began) >= slowSend {
		c.judge(2, began)
	}
	// Only a deadline that was set here is no failure. Any other would fail each new try too.
	if err != nil && (!errors.Is(err, os.ErrDeadlineExceeded) || deadline.IsZero() && c.applied.IsZero()) {
		c.err = err
	}
	if batch != nil && c.err == nil && len(batch.bytes()) > 0 {
		c.pending = batch
	} else {
		batch.release()
	}
	if c.pending != nil || !c.drainBy.IsZero() {
		c.wakeFlusher()
	}
	return n
}

// judge steps aside where a batch shows that batching is of no help.
func (c *Conn) judge(writes int, began time.Time) {
	if c.lone++; writes > 1 {
		c.lone = 0
	}
	if c.lone >= maxLoneWrites || time.Since(began) >= slowSend {
		c.lone, c.direct = maxLoneWrites-1, directWrites
	}
}

// flush is the flusher. It leaves to a Write that is sending both the batch and, through a new flusher, the end.
func (c *Conn) flush() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for c.letWritersRun(); c.pending != nil && c.sender == nobody; c.letWritersRun() {
		batch := c.pending
		c.pending, c.sender = nil, flusher
		for c.err == nil && len(batch.bytes()) > 0 {
			c.sendPiece(batch)
		}
		if batch.release(); c.err != nil {
			c.pending.release()
			c.pending = nil
		}
		c.sender = nobody
		c.changed.Broadcast()
	}
	if c.flushing = false; c.sender == nobody && !c.drainBy.IsZero() {
		c.finishDraining()
	}
}

// sendPiece sends the start of a batch for the flusher.
func (c *Conn) sendPiece(batch *buffer) {
	c.applyDeadline()
	c.mu.Unlock()
	began, rest := time.Now(), batch.bytes()
	n, err := c.Conn.Write(rest[:min(len(rest), piece)])
	c.mu.Lock()
	c.judge(batch.writes, began)
	if batch.sent, c.err = batch.sent+n, err; err != nil || time.Since(began) < slowSend {
		return
	}
	if c.blocked && c.timeout > 0 {
		c.deadline = time.Now().Add(c.timeout)
	}
	if !c.drainBy.IsZero() {
		c.drainBy = time.Now().Add(c.drain)
	}
}

// letWritersRun gives the goroutines that are about to write their turn. Yielding more than once gains nothing.
func (c *Conn) letWritersRun() {
	if c.pending != nil {
		c.mu.Unlock()
		runtime.Gosched()
		c.mu.Lock()
	}
}

// SetDeadline implements net.Conn.
func (c *Conn) SetDeadline(t time.Time) error {
	if err := c.SetReadDeadline(t); err != nil {
		return err
	}
	return c.SetWriteDeadline(t)
}

// SetWriteDeadline implements net.Conn.
func (c *Conn) SetWriteDeadline(t time.Time) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return c.opError("set", net.ErrClosed)
	}
	if c.deadline, c.timeout = t, 0; !t.IsZero() {
		c.timeout = time.Until(t)
	}
	c.applyDeadline()
	c.changed.Broadcast()
	return nil
}
