package rig

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"go.uber.org/goleak"
)

const (
	beCaddy    = "CORRAL_RIG_BE_CADDY"
	configFile = ".caddy.json"
	// commandPatience allows for a command that makes thousands of requests under the race detector.
	commandPatience = 6 * patience
)

// Main is the whole of a TestMain. It calls Init, runs the tests, and fails if they leave a goroutine behind.
func Main(m *testing.M) {
	cleanup := Init()
	goleak.VerifyTestMain(m,
		goleak.IgnoreCurrent(), // started by init functions
		goleak.IgnoreAnyFunction("github.com/caddyserver/certmagic.(*Cache).maintainAssets"),
		goleak.Cleanup(func(code int) {
			cleanup()
			os.Exit(code)
		}),
	)
}

// Init must come first in TestMain. In a test binary that the rig started as a Caddy, it
// runs the caddy command and exits. Otherwise it points Caddy's data and config folders at
// a temporary one, and returns a function that removes it.
func Init() (cleanup func()) {
	if os.Getenv(beCaddy) != "" {
		caddycmd.Main()
		os.Exit(0)
	}
	home, err := os.MkdirTemp("", "corral-rig-")
	if err == nil {
		err = errors.Join(os.Setenv("XDG_DATA_HOME", home), os.Setenv("XDG_CONFIG_HOME", home))
	}
	if err != nil {
		panic(err)
	}
	return func() { _ = os.RemoveAll(home) }
}

func (s *Site) command(ctx context.Context, args ...string) *exec.Cmd {
	s.t.Helper()
	self, err := os.Executable()
	Must(s.t, err)
	if s.Process != nil && s.Process.binary != "" {
		self = s.Process.binary
	}
	cmd := exec.CommandContext(ctx, self, args...)
	cmd.Dir = s.dir
	// CADDY_ADMIN keeps a subcommand without --address away from any real Caddy on the default port.
	cmd.Env = append(os.Environ(), beCaddy+"=1", "CADDY_ADMIN="+s.admin,
		"XDG_DATA_HOME="+filepath.Join(s.dir, ".data"), "XDG_CONFIG_HOME="+filepath.Join(s.dir, ".config"))
	// Under the race detector, a process would otherwise sleep for a second as it exits.
	cmd.Env = append(cmd.Env, "GORACE=atexit_sleep_ms=0 "+os.Getenv("GORACE"))
	return cmd
}

// Output is what a command printed and how it ended.
type Output struct {
	Stdout, Stderr string
	ExitCode       int
}

// Command runs `caddy args...` to its end in $DIR, with this site's admin endpoint as the default.
func (s *Site) Command(args ...string) Output {
	s.t.Helper()
	return s.Begin("", args...).Wait()
}

// Running is a command that has begun.
type Running struct {
	Stderr *Log

	t      testing.TB
	cmd    *exec.Cmd
	ctx    context.Context
	stdout strings.Builder
}

// Begin starts what Command runs, with the given standard input, and returns at once.
func (s *Site) Begin(input string, args ...string) *Running {
	s.t.Helper()
	ctx, cancel := context.WithTimeout(s.calls, commandPatience)
	s.t.Cleanup(cancel)
	r := &Running{Stderr: &Log{t: s.t}, t: s.t, cmd: s.command(ctx, args...), ctx: ctx}
	r.cmd.Stdin, r.cmd.Stdout, r.cmd.Stderr = strings.NewReader(input), &r.stdout, r.Stderr
	Must(s.t, r.cmd.Start())
	return r
}

// Interrupt does what Ctrl-C does.
func (r *Running) Interrupt() {
	r.t.Helper()
	Must(r.t, r.cmd.Process.Signal(os.Interrupt))
}

// Wait returns once the command has ended.
func (r *Running) Wait() Output {
	r.t.Helper()
	if err := r.cmd.Wait(); r.cmd.ProcessState == nil || r.ctx.Err() != nil {
		r.t.Fatalf("caddy %q: %v\n%s", r.cmd.Args[1:], err, r.Stderr)
	}
	return Output{r.stdout.String(), r.Stderr.String(), r.cmd.ProcessState.ExitCode()}
}

// Spawn starts `caddy args...`, which runs until the test ends, and returns the first line that it prints.
func (s *Site) Spawn(args ...string) string {
	s.t.Helper()
	cmd := s.command(s.calls, args...)
	stdout, err := cmd.StdoutPipe()
	Must(s.t, err)
	Must(s.t, cmd.Start())
	s.t.Cleanup(func() { _ = cmd.Wait() }) // killed by its context
	line, err := bufio.NewReader(stdout).ReadString('\n')
	Must(s.t, err)
	return line
}

// Process is a Caddy with a process of its own: the test binary, started again.
type Process struct {
	site   *Site
	binary string // if not the test binary
	cmd    *exec.Cmd
	exited chan struct{}
}

// Start runs Caddy again after Stop or Kill, with the same ports, folders and last config.
func (p *Process) Start() {
	s := p.site
	s.t.Helper()
	cmd, exited := s.command(context.Background(), "run", "--config", configFile), make(chan struct{})
	cmd.Stdout, cmd.Stderr = s.Log, s.Log
	Must(s.t, cmd.Start())
	p.cmd, p.exited = cmd, exited
	go func() {
		defer close(exited)
		_ = cmd.Wait() // Stop reads the exit code
	}()
	// Reading the config blocks until the first load is over.
	Await(s.t, "Caddy to start", func() bool {
		status, _, err := s.callAdmin(http.MethodGet, "/config/", "")
		return p.gone() || err == nil && status == http.StatusOK
	})
	if p.gone() {
		s.t.Fatalf("Caddy exited at the start:\n%s", s.Log)
	}
}

func (p *Process) gone() bool {
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}

// Stop asks Caddy to exit, and asserts that it does so cleanly.
func (p *Process) Stop() {
	p.site.t.Helper()
	p.Interrupt()
	p.AwaitExit()
}

// Interrupt begins a graceful stop.
func (p *Process) Interrupt() {
	p.site.t.Helper()
	Must(p.site.t, p.cmd.Process.Signal(os.Interrupt))
}

// AwaitExit asserts that Caddy exits cleanly.
func (p *Process) AwaitExit() {
	t := p.site.t
	t.Helper()
	Await(t, "Caddy to exit", p.gone)
	if !p.cmd.ProcessState.Success() {
		t.Errorf("Caddy ended with %v", p.cmd.ProcessState)
	}
}

// Kill ends Caddy as kill -9 does.
func (p *Process) Kill() {
	if p.cmd == nil {
		return
	}
	_ = p.cmd.Process.Kill() // fails only if it has already exited
	<-p.exited
	// A killed process cannot report a race through its exit code.
	if strings.Contains(p.site.Log.String(), "WARNING: DATA RACE") {
		p.site.t.Errorf("Caddy reported a data race:\n%s", p.site.Log)
	}
}

// Restart is Stop, then Start.
func (p *Process) Restart() {
	p.site.t.Helper()
	p.Stop()
	p.Start()
}

// StartUpgraded is Start with the code under test in place of [Config.Binary].
func (p *Process) StartUpgraded() {
	p.site.t.Helper()
	p.binary = ""
	p.Start()
}

// PeakRSS is the most memory, in bytes, that the running process has had resident.
// It skips the test on systems without Linux's /proc.
func (p *Process) PeakRSS() int64 {
	t := p.site.t
	t.Helper()
	if p.gone() {
		t.Fatal("PeakRSS needs a running Caddy")
	}
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.cmd.Process.Pid))
	_, rest, found := strings.Cut(string(status), "VmHWM:")
	if err != nil || !found {
		t.Skip("this system does not report peak resident memory")
	}
	var kibibytes int64
	_, err = fmt.Sscan(rest, &kibibytes)
	Must(t, err)
	return kibibytes << 10
}
