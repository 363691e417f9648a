package conn

import (
	"context"
	"crypto/tls"
	"net"
	"syscall"
	"time"
)

// checkedConn lets go-redis see that a server has closed an idle TLS connection, as it does for a plain one.
// That is safe only with protocol 2, where it drops a connection with unread bytes and does not try to read them.
type checkedConn struct {
	net.Conn
	socket syscall.Conn
}

func (c checkedConn) SyscallConn() (syscall.RawConn, error) { return c.socket.SyscallConn() }

func dialTLS(config *tls.Config, timeout time.Duration) func(ctx context.Context, network, address string) (net.Conn, error) {
	dialer := &tls.Dialer{NetDialer: &net.Dialer{Timeout: timeout}, Config: config}
	return func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := dialer.DialContext(ctx, network, address)
		if secure, isTLS := conn.(*tls.Conn); isTLS {
			if socket, exposed := secure.NetConn().(syscall.Conn); exposed {
				return checkedConn{conn, socket}, nil
			}
		}
		return conn, err
	}
}
