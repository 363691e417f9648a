//go:build unix

package rig

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
)

// Redis is a redis-server of the test's own, on a free loopback port. A restart keeps only what SAVE wrote.
type Redis struct {
	Port   string
	Client *redis.Client

	t    testing.TB
	dir  string
	args []string
	cmd  *exec.Cmd
}

// StartRedis runs a server with further lines of redis.conf. It stops with the test.
func StartRedis(t testing.TB, lines ...string) *Redis {
	t.Helper()
	return startRedis(t, lines)
}

func startRedis(t testing.TB, lines []string, args ...string) *Redis {
	t.Helper()
	r := &Redis{t: t, Port: FreePort(t), dir: t.TempDir()}
	config := filepath.Join(r.dir, "redis.conf")
	r.args = append([]string{Program(t, "redis-server"), config}, args...)
	text := fmt.Sprintf("bind 127.0.0.1\nport %s\nsave \"\"\nlogfile redis.log\n%s\n", r.Port, strings.Join(lines, "\n"))
	Must(t, os.WriteFile(config, []byte(text), 0o600))
	options := &redis.Options{Addr: r.Addr(), Protocol: 2, DisableIdentity: true, MaxRetries: -1, ReadTimeout: patience}
	for _, line := range lines {
		if password, found := strings.CutPrefix(line, "requirepass "); found {
			options.Password = password
		}
	}
	r.Client = redis.NewClient(options)
	t.Cleanup(func() {
		_ = r.Client.Close()
		r.Kill()
	})
	r.Start()
	return r
}

// StartTLSRedis runs a server that also speaks TLS, and returns that address and the file of its certificate.
func StartTLSRedis(t testing.TB, lines ...string) (r *Redis, addr, certificateFile string) {
	t.Helper()
	donor := httptest.NewTLSServer(nil) // its certificate is for 127.0.0.1
	donor.Close()
	key, err := x509.MarshalPKCS8PrivateKey(donor.TLS.Certificates[0].PrivateKey)
	Must(t, err)
	dir, port := t.TempDir(), FreePort(t)
	certificateFile, keyFile := filepath.Join(dir, "cert.pem"), filepath.Join(dir, "key.pem")
	Must(t, os.WriteFile(certificateFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: donor.Certificate().Raw}), 0o600))
	Must(t, os.WriteFile(keyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}), 0o600))
	lines = append(lines, "tls-port "+port, "tls-auth-clients no", "tls-cert-file "+certificateFile, "tls-key-file "+keyFile)
	return startRedis(t, lines), "127.0.0.1:" + port, certificateFile
}

// StartSentinel runs a Sentinel that watches master under the name "main".
func StartSentinel(t testing.TB, master *Redis, lines ...string) *Redis {
	t.Helper()
	return startRedis(t, append([]string{"sentinel monitor main 127.0.0.1 " + master.Port + " 1"}, lines...), "--sentinel")
}

// StartCluster runs three masters, and then as many spare nodes as asked, which are masters without slots.
func StartCluster(t testing.TB, spares int, lines ...string) []*Redis {
	t.Helper()
	const masters, slots = 3, 16384
	nodes := make([]*Redis, masters+spares)
	for i := range nodes {
		bus := FreePort(t)
		nodes[i] = startRedis(t, append([]string{"cluster-enabled yes", "cluster-port " + bus}, lines...))
		nodes[i].Do("CLUSTER", "SET-CONFIG-EPOCH", i+1)
		if i < masters {
			nodes[i].Do("CLUSTER", "ADDSLOTSRANGE", i*slots/masters, (i+1)*slots/masters-1)
		}
		for _, earlier := range nodes[:i] {
			earlier.Do("CLUSTER", "MEET", "127.0.0.1", nodes[i].Port, bus)
		}
	}
	for _, node := range nodes {
		Await(t, "the cluster to form", func() bool {
			return strings.Contains(node.Text("CLUSTER", "INFO"), "cluster_state:ok") &&
				strings.Count(node.Text("CLUSTER", "NODES"), "master") == len(nodes)
		})
	}
	return nodes
}

// Addr is the server's host and port.
func (r *Redis) Addr() string { return "127.0.0.1:" + r.Port }

// URL names the server, without any password.
func (r *Redis) URL() string { return "redis://" + r.Addr() }

// Start runs the server again after Kill.
func (r *Redis) Start() {
	r.t.Helper()
	r.cmd = exec.Command(r.args[0], r.args[1:]...)
	r.cmd.Dir = r.dir
	Must(r.t, r.cmd.Start())
	// The client would log each refusal.
	listening := eventually(func() bool {
		conn, err := net.Dial("tcp", r.Addr())
		return err == nil && conn.Close() == nil
	})
	if !listening {
		log, _ := os.ReadFile(filepath.Join(r.dir, "redis.log"))
		r.t.Fatalf("Redis did not start:\n%s", log)
	}
}

// RollBack kills the server, and starts it from its last snapshot.
func (r *Redis) RollBack() {
	r.t.Helper()
	r.Kill()
	r.Start()
	Await(r.t, "Redis to load its snapshot", func() bool { return r.Client.Ping(context.Background()).Err() == nil })
}

// DropSnapshot makes the next start an empty one.
func (r *Redis) DropSnapshot() { Must(r.t, os.RemoveAll(filepath.Join(r.dir, "dump.rdb"))) }

// Clients returns how many connections the server has, with the test's own.
func (r *Redis) Clients() int {
	r.t.Helper()
	return numberAfter(r.Text("INFO", "clients"), "connected_clients:")
}

// Kill ends the server as kill -9 does.
func (r *Redis) Kill() {
	if r.cmd != nil && r.cmd.Process != nil {
		_ = r.cmd.Process.Kill() // fails only if it has already exited
		_ = r.cmd.Wait()
		r.cmd = nil
	}
}

// Freeze stops the server's process, whose port still takes connections.
func (r *Redis) Freeze() { freeze(r.t, r.cmd.Process) }

// Thaw ends Freeze.
func (r *Redis) Thaw() { Must(r.t, r.cmd.Process.Signal(syscall.SIGCONT)) }

// Freeze stops Caddy's process.
func (p *Process) Freeze() { freeze(p.site.t, p.cmd.Process) }

// Thaw ends Freeze.
func (p *Process) Thaw() { Must(p.site.t, p.cmd.Process.Signal(syscall.SIGCONT)) }

// freeze returns once every thread has stopped, which can be milliseconds after the signal.
func freeze(t testing.TB, process *os.Process) {
	t.Helper()
	Must(t, process.Signal(syscall.SIGSTOP))
	_, err := syscall.Wait4(process.Pid, nil, syscall.WUNTRACED, nil)
	Must(t, err)
}

// Do runs a command that must succeed.
func (r *Redis) Do(args ...any) *redis.Cmd {
	r.t.Helper()
	reply := r.Client.Do(context.Background(), args...)
	if err := reply.Err(); err != nil {
		r.t.Fatalf("Redis refused %.80v: %v", args, err)
	}
	return reply
}

// Text is Do for a command that answers with a text.
func (r *Redis) Text(args ...any) string {
	r.t.Helper()
	text, err := r.Do(args...).Text()
	Must(r.t, err)
	return text
}

// Keys returns the keys that match a pattern.
func (r *Redis) Keys(pattern string) []string {
	r.t.Helper()
	keys, err := r.Do("KEYS", pattern).StringSlice()
	Must(r.t, err)
	return keys
}

// Stream returns a stream's entries.
func (r *Redis) Stream(key string) []redis.XMessage {
	r.t.Helper()
	entries, err := r.Client.XRange(context.Background(), key, "-", "+").Result()
	Must(r.t, err)
	return entries
}

// Calls returns how often the server has run a command, named as in INFO commandstats.
func (r *Redis) Calls(command string) int {
	r.t.Helper()
	return numberAfter(r.Text("INFO", "commandstats"), "cmdstat_"+command+":calls=")
}

// Blocked returns how many clients wait in a blocking read.
func (r *Redis) Blocked() int {
	r.t.Helper()
	return numberAfter(r.Text("INFO", "clients"), "blocked_clients:")
}

func numberAfter(text, label string) int {
	_, rest, _ := strings.Cut(text, label)
	n, _ := strconv.Atoi(rest[:len(rest)-len(strings.TrimLeft(rest, "0123456789"))])
	return n
}

// Monitor returns a function that gives every command that the server has run since, with its arguments.
func (r *Redis) Monitor() (commands func() string) {
	r.t.Helper()
	conn, err := net.Dial("tcp", r.Addr())
	Must(r.t, err)
	log, done := &Log{t: r.t}, make(chan struct{})
	go func() {
		defer close(done)
		_, _ = io.Copy(log, conn) // until it is closed
	}()
	r.t.Cleanup(func() {
		_ = conn.Close()
		<-done
	})
	_, err = io.WriteString(conn, "MONITOR\r\n")
	Must(r.t, err)
	Await(r.t, "the monitor to begin", func() bool { return log.String() != "" })
	return func() string {
		mark := rand.Text()
		r.Do("ECHO", mark)
		Await(r.t, "the monitor to catch up", func() bool { return strings.Contains(log.String(), mark) })
		return log.String()
	}
}

// Distant returns the URL of a loopback proxy to the server, which delays what it passes on in each direction.
func (r *Redis) Distant(delay time.Duration) (url string) {
	r.t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	Must(r.t, err)
	r.t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			server, err := net.Dial("tcp", r.Addr())
			if err != nil {
				_ = client.Close()
				continue
			}
			go copyLate(server, client, delay)
			go copyLate(client, server, delay)
		}
	}()
	return "redis://" + listener.Addr().String()
}

// copyLate reads on while earlier bytes wait, so a long message is delayed only once. It closes to when from ends.
func copyLate(to, from net.Conn, delay time.Duration) {
	type packet struct {
		bytes []byte
		due   time.Time
	}
	packets := make(chan packet, 256)
	go func() {
		defer close(packets)
		buffer := make([]byte, 32<<10)
		for {
			n, err := from.Read(buffer)
			if err != nil {
				return
			}
			packets <- packet{bytes.Clone(buffer[:n]), time.Now().Add(delay)}
		}
	}()
	for p := range packets {
		time.Sleep(time.Until(p.due))
		_, _ = to.Write(p.bytes) // after a failure, the other direction closes from
	}
	_ = to.Close()
}
