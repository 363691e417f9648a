package send

import (
	"context"
	"net"
	"net/http"
	"time"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

const (
	// minBulk is the size from which tuning the socket saves more than its system calls cost.
	minBulk = 256 << 10
	// maxUnsent is how much may wait in a fast client's socket. The kernel sends a longer queue from memory
	// that has gone cold. Linux wakes the writer below half of this, which must exceed the 64 KiB that a
	// cork can hold back.
	maxUnsent = 128 << 10
	// fastClient is the time in which a fast client takes what it is sent.
	fastClient = time.Second
)

// SocketKey is the context key of a request's socket. A context that hides it keeps the socket from being tuned.
type SocketKey struct{}

// socket is a plain TCP connection. Only an HTTP/1 request uses it, so there is one at a time.
type socket struct {
	conn *net.TCPConn
	room int // a third of the send buffer, when last asked
}

// ExposeSockets lets the requests of a server see their connection.
func ExposeSockets(server *caddyhttp.Server) { server.RegisterConnContext(withSocket) }

func withSocket(ctx context.Context, conn net.Conn) context.Context {
	if plain, ok := conn.(*net.TCPConn); ok {
		return context.WithValue(ctx, SocketKey{}, &socket{conn: plain})
	}
	return ctx
}

// Pace keeps the queue to a client short, where that is possible, until end is called.
func Pace(r *http.Request) (end func()) {
	sock := socketOf(r)
	if sock == nil {
		return func() {}
	}
	sock.limitUnsent(2 * maxUnsent)
	return func() { sock.limitUnsent(0) }
}

// socketOf returns nil unless the response goes to a TCP connection as it is.
func socketOf(r *http.Request) *socket {
	if r.ProtoMajor != 1 {
		return nil
	}
	sock, _ := r.Context().Value(SocketKey{}).(*socket)
	return sock
}

// beginBulk asks for a short queue. A slow client gets the whole send buffer back early in
// its timeout, since without it each piece would have to reach the client in time, and not just the kernel.
func (s *socket) beginBulk(idle *caddyhttp.IdleTimeoutWriter) (liftLimit *time.Timer) {
	wait := fastClient
	if idle != nil {
		wait = min(wait, idle.Deadline.Timeout/10)
	}
	s.limitUnsent(maxUnsent)
	return time.AfterFunc(wait, func() { s.limitUnsent(0) })
}

func (s *socket) endBulk(liftLimit *time.Timer) {
	liftLimit.Stop()
	s.limitUnsent(0)
}
