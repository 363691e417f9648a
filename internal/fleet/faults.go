package fleet

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"strings"
	"syscall"
	"time"

	"go.uber.org/zap"
)

// maxReported bounds the lasting faults that a node remembers having logged.
const maxReported = 64

// ErrCopiesKept reports a purge that reached the nodes, but could not look for its copies in Redis.
var ErrCopiesKept = errors.New("the Redis user may not run SCAN, so the shared copies were not removed; " +
	"running nodes will not use them, but one that starts later may. Add +scan to its ACL, and purge again")

// cures holds the errors that trying again will not end, by a text that they contain.
var cures = []struct{ text, cure string }{
	{"WRONGPASS", "check the user and the password in the redis URL"},
	{"NOAUTH", "put the password in the redis URL"},
	{"NOPERM", "give the Redis user the ACL in docs/fleet.md"},
	{"can't run this command", "give the Redis user the ACL in docs/fleet.md"},
	{"can't access", "give the Redis user the ACL in docs/fleet.md"},
	{"unknown command", "use Redis 6.2 or later, or Valkey, with the commands of the ACL in docs/fleet.md"},
	{"cluster support disabled", "remove cluster from the redis block"},
	{"MOVED ", "add cluster to the redis block"},
	{"DB index is out of range", "name another database in the redis URL"},
	{"x509: ", "use a certificate that the system's roots accept, for the host in the redis URL"},
	{"OOM ", "give Redis more memory, and the policy volatile-lru"},
}

func says(err error, text string) bool { return err != nil && strings.Contains(err.Error(), text) }

func wrongType(err error) bool { return says(err, "WRONGTYPE") }

func forbidden(err error) bool { return says(err, "NOPERM") || says(err, "unknown command") }

// aboutOneCall reports whether Redis still takes purges: it is full, or one slot is half moved.
func aboutOneCall(err error) bool { return says(err, "OOM ") || says(err, "TRYAGAIN") }

// reportLasting logs such an error once, with its cure. It reports whether the error is one.
func (c *conn) reportLasting(err error) bool {
	for _, known := range cures {
		if says(err, known.text) {
			c.reportOnce(err, known.cure)
			return true
		}
	}
	return false
}

func (c *conn) reportOnce(err error, cure string) {
	// What follows names the script, which differs from call to call.
	cause, _, _ := strings.Cut(err.Error(), " script:")
	c.mu.Lock()
	first := !c.reported[cause] && len(c.reported) < maxReported
	if first {
		c.reported[cause] = true
	}
	c.mu.Unlock()
	if first {
		c.log.Load().Error("Redis refuses this node, and will until something is changed", zap.Error(err), zap.String("cure", cure))
	}
}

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
