package main

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"
)

// lab holds the settings, and the processes that the current suite has started.
type lab struct {
	rounds, seconds     int
	caddy, other, chart string
	trace, traffic      string
	memoryRuns          []memoryRun

	ctx     context.Context
	dir     string
	origin  *origin
	servers []*server
}

// server is a process that we started.
type server struct {
	name           string
	address, admin string
	secure         bool
	dir            string
	args           []string
	cmd            *exec.Cmd
}

func (s *server) url(path string) string {
	if s.secure {
		return "https://" + s.address + path
	}
	return "http://" + s.address + path
}

func freeAddress() (string, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	return listener.Addr().String(), listener.Close()
}

// plan is a server before it has a folder and ports. Its texts may use $DIR, $ADDRESS, $PORT, $ADMIN,
// $ORIGIN and $LAB, the folder that all share. The config is written to $DIR/config.
type plan struct {
	name, config string
	args         []string
	secure       bool
}

func (l *lab) start(plans ...plan) ([]*server, error) {
	var started []*server
	for _, p := range plans {
		s := &server{name: p.name, secure: p.secure}
		var err error
		if s.dir, err = os.MkdirTemp(l.dir, ""); err != nil {
			return nil, err
		}
		for _, address := range []*string{&s.address, &s.admin} {
			if *address, err = freeAddress(); err != nil {
				return nil, err
			}
		}
		_, port, _ := net.SplitHostPort(s.address)
		fill := strings.NewReplacer("$DIR", s.dir, "$ADDRESS", s.address, "$PORT", port, "$ADMIN", s.admin,
			"$ORIGIN", l.origin.address, "$LAB", l.dir)
		for _, arg := range p.args {
			s.args = append(s.args, fill.Replace(arg))
		}
		if err := os.WriteFile(filepath.Join(s.dir, "config"), []byte(fill.Replace(p.config)), 0o600); err != nil {
			return nil, err
		}
		l.servers, started = append(l.servers, s), append(started, s)
		if err := s.launch(); err != nil {
			return nil, err
		}
	}
	return started, nil
}

// launch returns once the server accepts connections.
func (s *server) launch() error {
	logPath := filepath.Join(s.dir, "log")
	log, err := os.Create(logPath)
	if err != nil {
		return err
	}
	defer func() { _ = log.Close() }()
	s.cmd = exec.Command(s.args[0], s.args[1:]...)
	s.cmd.Dir, s.cmd.Stdout, s.cmd.Stderr = s.dir, log, log
	s.cmd.Env = append(os.Environ(), "XDG_DATA_HOME="+s.dir, "XDG_CONFIG_HOME="+s.dir)
	if err := s.cmd.Start(); err != nil {
		s.cmd = nil
		return err
	}
	for deadline := time.Now().Add(30 * time.Second); time.Now().Before(deadline); time.Sleep(2 * time.Millisecond) {
		if conn, err := net.Dial("tcp", s.address); err == nil {
			return conn.Close()
		}
	}
	text, _ := os.ReadFile(logPath)
	return fmt.Errorf("%s did not start:\n%s", s.name, text)
}

func (s *server) stop() {
	if s.cmd == nil {
		return
	}
	process := s.cmd.Process
	_ = process.Signal(syscall.SIGTERM)
	defer time.AfterFunc(15*time.Second, func() { _ = process.Kill() }).Stop()
	_ = s.cmd.Wait()
	s.cmd = nil
}

func (l *lab) stopAll() {
	for _, s := range l.servers {
		s.stop()
		_ = os.RemoveAll(s.dir)
	}
	l.servers = nil
}

// memory returns a field of the process's status, such as VmRSS or VmHWM, in MiB.
func (s *server) memory(field string) float64 {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.cmd.Process.Pid))
	_, rest, _ := strings.Cut(string(status), field+":")
	var kibibytes float64
	_, _ = fmt.Sscan(rest, &kibibytes)
	return kibibytes / 1024
}

// memoryFiles returns the size of the process's files in memory, in MiB, which its resident size leaves out.
func (s *server) memoryFiles() (mebibytes float64) {
	descriptors, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", s.cmd.Process.Pid))
	var counted []os.FileInfo
	for _, descriptor := range descriptors {
		target, _ := os.Readlink(descriptor)
		file, err := os.Stat(descriptor)
		if err == nil && strings.HasPrefix(target, "/memfd:") &&
			!slices.ContainsFunc(counted, func(other os.FileInfo) bool { return os.SameFile(file, other) }) {
			counted = append(counted, file)
			mebibytes += float64(file.Size()) / (1 << 20)
		}
	}
	return mebibytes
}
