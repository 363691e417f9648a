package applications

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/corral/corral/internal/e2e/rig"
)

func TestMain(m *testing.M) {
	defer rig.Init()()
	m.Run()
}

// preset returns the directive with a preset and further lines.
func preset(name string, lines ...string) string {
	return "collapsed_forwarding {\npreset " + name + "\n" + strings.Join(lines, "\n") + "\n}\n"
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	must(t, err)
	return string(text)
}

func write(t *testing.T, path, text string) string {
	t.Helper()
	must(t, os.MkdirAll(filepath.Dir(path), 0o755))
	must(t, os.WriteFile(path, []byte(text), 0o644))
	return path
}

// run takes a program to its end in dir, and returns what it printed.
func run(t *testing.T, dir, program string, args ...string) string {
	t.Helper()
	return finish(t, exec.CommandContext(t.Context(), program, args...), dir)
}

func finish(t *testing.T, cmd *exec.Cmd, dir string) string {
	t.Helper()
	var stdout, stderr strings.Builder
	cmd.Dir, cmd.Stdout, cmd.Stderr = dir, &stdout, &stderr
	if err := cmd.Run(); err != nil {
		t.Fatalf("%s: %v\n%s%s", cmd, err, &stdout, &stderr)
	}
	return stdout.String()
}

// spawn starts a program that stops with the test. SIGINT is not enough for MariaDB, and SIGKILL would leave
// PHP's workers behind.
func spawn(t *testing.T, program string, args ...string) {
	t.Helper()
	ctx, cancel := context.WithCancel(context.Background())
	var output strings.Builder
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = &output, &output, 10*time.Second
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	t.Cleanup(func() {
		cancel()
		_ = cmd.Wait() // it ends by the signal
		if t.Failed() {
			t.Logf("%s printed:\n%s", program, &output)
		}
	})
	must(t, cmd.Start())
}

// wantText asserts that a call ends in a 200 with all of texts. A leading "!" asserts absence.
func wantText(t *testing.T, call *rig.Call, texts ...string) *rig.Call {
	t.Helper()
	got := call.WantStatus(200).Wait()
	for _, want := range texts {
		if text, absent := strings.CutPrefix(want, "!"); strings.Contains(got.Body, text) == absent {
			t.Errorf("got %v, want %q", got, want)
		}
	}
	return call
}

// wantHidden asserts that a call ends in a page, or a 404, without the secret.
func wantHidden(t *testing.T, call *rig.Call, secret string) {
	t.Helper()
	if got := call.Wait(); got.Status != 200 && got.Status != 404 || strings.Contains(got.Body, secret) {
		t.Errorf("a guest got %v, want a page without %q", got, secret)
	}
}
