package batch

import (
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"time"
)

// linger is as long as Go's HTTP/2 server waits between its last write and its Close.
const linger = time.Second

type halfCloser interface{ CloseWrite() error }

// closing counts the connections of the process that are closed, and still have bytes to send.
var closing struct {
	mu    sync.Mutex // guards both
	count int
	none  chan struct{} // closed when the count falls to 0
}

func countClosing(n int) {
	closing.mu.Lock()
	defer closing.mu.Unlock()
	if closing.count == 0 {
		closing.none = make(chan struct{})
	}
	if closing.count += n; closing.count == 0 {
		close(closing.none)
	}
}

// AwaitClosed returns when every closed connection has sent its last bytes or given up. It is for a process that exits.
func AwaitClosed(ctx context.Context) {
	closing.mu.Lock()
	count, none := closing.count, closing.none
	closing.mu.Unlock()
	if count > 0 {
		select {
		case <-none:
		case <-ctx.Done():
		}
	}
}

// Close must not wait for the peer: net/http calls it under a server's lock, and reverse_proxy during a reload.
func (c *Conn) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return c.opError("close", net.ErrClosed)
	}
	if c.closed = true; c.endWriting() {
		return c.finish()
	}
	c.draining = true
	countClosing(1)
	return c.Conn.SetReadDeadline(longAgo)
}

// CloseWrite ends the sending half, after what has been written.
func (c *Conn) CloseWrite() error {
	if _, can := c.Conn.(halfCloser); !can {
		return c.opError("close", errors.ErrUnsupported)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return c.opError("close", net.ErrClosed)
	}
	if c.endWriting() {
		return c.finish()
	}
	return nil
}

// endWriting reports whether nothing is left to send. Otherwise the flusher will call finish.
func (c *Conn) endWriting() bool {
	if c.drainBy.IsZero() {
		c.drainBy = time.Now().Add(c.drain)
	}
	c.applyDeadline()
	c.changed.Broadcast()
	return c.pending == nil && c.sender == nobody
}

// finishDraining is finish for the flusher. The server's pause before Close was spent with the last bytes still here,
// so it is made again: closing a socket that has unread input discards what the kernel has yet to send.
func (c *Conn) finishDraining() {
	if c.draining {
		c.draining = false
		defer countClosing(-1)
		if half, can := c.Conn.(halfCloser); can && c.err == nil && half.CloseWrite() == nil {
			c.mu.Unlock()
			c.reading.Lock()
			_ = c.Conn.SetReadDeadline(time.Now().Add(linger))
			_, _ = io.Copy(io.Discard, c.Conn) // however it ends, the socket is closed next
			c.reading.Unlock()
			c.mu.Lock()
		}
	}
	_ = c.finish() // its caller has long returned
}

// finish does to the socket what Close or CloseWrite was asked to.
func (c *Conn) finish() error {
	if half, can := c.Conn.(halfCloser); can && !c.closed && c.err == nil {
		return half.CloseWrite()
	}
	if c.finished {
		return c.err
	}
	if tcp, can := c.Conn.(interface{ SetLinger(int) error }); can && c.err != nil {
		_ = tcp.SetLinger(0) // fails only if the peer is gone already
	}
	c.finished = true
	if err := c.Conn.Close(); c.err == nil {
		return err
	}
	return c.err
}

// Read implements net.Conn.
func (c *Conn) Read(p []byte) (n int, err error) {
	if !c.isClosed() {
		c.reading.Lock()
		defer c.reading.Unlock()
		if n, err = c.Conn.Read(p); err == nil || !c.isClosed() {
			return n, err
		}
	}
	return n, c.opError("read", net.ErrClosed)
}

func (c *Conn) isClosed() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.closed
}

// SetReadDeadline implements net.Conn.
func (c *Conn) SetReadDeadline(t time.Time) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return c.opError("set", net.ErrClosed)
	}
	return c.Conn.SetReadDeadline(t)
}
