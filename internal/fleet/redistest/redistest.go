// Package redistest gives each test of the fleet's packages a redis-server of its own. It links nothing of Caddy.
package redistest

import (
	"bufio"
	"context"
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/corral/corral/internal/fleet/conn"
)

// Patience bounds the waits of a test. Only one that fails waits so long.
const Patience = 20 * time.Second

// nodeUser is the Redis user of the nodes, so that a test can refuse them and still give commands itself.
const nodeUser = "node"

// Server is a redis-server on a free loopback port.
type Server struct {
	// Client is the test's own, and is never refused.
	Client *redis.Client

	t    testing.TB
	addr string
}

// Start runs a server until the test ends. Without the program the test is skipped, unless CORRAL_SKIP_NOTHING is set.
func Start(t testing.TB) *Server {
	t.Helper()
	program, err := exec.LookPath("redis-server")
	if err != nil && os.Getenv("CORRAL_SKIP_NOTHING") == "" {
		t.Skip("this test needs redis-server, which is not installed")
	}
	Must(t, err)
	s := &Server{t: t}
	// Another process may take the port between its choice and the server's start.
	for tries := 1; ; tries++ {
		log, ready := s.tryStart(program)
		if ready {
			break
		}
		if tries == 5 {
			t.Fatalf("Redis did not start:\n%s", log)
		}
	}
	s.Client = redis.NewClient(&redis.Options{Addr: s.addr, Protocol: 2, DisableIdentity: true, MaxRetries: -1, ReadTimeout: Patience})
	t.Cleanup(func() { _ = s.Client.Close() })
	s.Do("ACL", "SETUSER", nodeUser, "on", "nopass", "~*", "+@all")
	return s
}

// tryStart waits until the server says that it listens, or exits.
func (s *Server) tryStart(program string) (log string, ready bool) {
	s.t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	Must(s.t, err)
	s.addr = listener.Addr().String()
	Must(s.t, listener.Close())
	host, port, err := net.SplitHostPort(s.addr)
	Must(s.t, err)

	cmd := exec.Command(program, "--bind", host, "--port", port, "--save", "")
	cmd.Dir = s.t.TempDir()
	output, err := cmd.StdoutPipe()
	Must(s.t, err)
	Must(s.t, cmd.Start())
	s.t.Cleanup(func() {
		_ = cmd.Process.Kill() // This fails only if it has already exited.
		_ = cmd.Wait()
	})
	for lines := bufio.NewScanner(output); lines.Scan(); {
		if strings.Contains(lines.Text(), "Ready to accept connections") {
			return "", true
		}
		log += lines.Text() + "\n"
	}
	return log, false
}

// Options say how a node reaches the server.
func (s *Server) Options() conn.Options {
	return conn.Options{
		Redis:   redis.UniversalOptions{Addrs: []string{s.addr}, Username: nodeUser, Password: "any"},
		Prefix:  "corral",
		Timeout: Patience,
	}
}

// Conn returns a node's connection, which has no session yet. It closes with the test.
func (s *Server) Conn() *conn.Conn {
	c := conn.New(s.Options())
	s.t.Cleanup(func() { _ = c.Close() })
	return c
}

// Do runs a command that must succeed.
func (s *Server) Do(args ...any) *redis.Cmd {
	s.t.Helper()
	cmd := s.Client.Do(context.Background(), args...)
	Must(s.t, cmd.Err())
	return cmd
}

// SetACL changes what the nodes may run. "-@all" is an outage, and "+@all" ends it.
func (s *Server) SetACL(rule string) {
	s.t.Helper()
	s.Do("ACL", "SETUSER", nodeUser, rule)
}

// Freeze makes the server answer nobody for the rest of the test.
func (s *Server) Freeze() {
	s.t.Helper()
	s.Do("CLIENT", "PAUSE", (10 * Patience).Milliseconds())
}

// Must ends the test after an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Receive returns a channel's next value, or ends the test if none comes.
func Receive[T any](t testing.TB, from <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-from:
	case <-time.After(Patience):
		t.Fatalf("nothing came within %v", Patience)
	}
	return value
}
