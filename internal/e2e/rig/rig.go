// Package rig runs scenarios against a real Caddy on loopback.
//
//   - A [Site] is one Caddy, in this process or in its own, with two scripted origins.
//   - A [Route] is what an origin answers on one path. It can hold requests before the
//     headers or halfway through the body, and it records what it was asked.
//   - A [Call] is one client's request; a [Herd] is many.
//   - Want methods assert. Await methods are barriers: they return once a state is reached.
//   - Caddy's configuration is global, so only one in-process site runs at a time and its
//     test must not be parallel. Sites with [Config.Process] set have no such limit.
//   - With -short, a test is skipped if it calls [Slow], or needs a [Program] or a Caddy process of its own.
//   - The package's TestMain must call [Main], or else [Init] first.
//   - Packages may run side by side: each process has its own folders, and [FreePort] claims a port against all of them.
package rig

import (
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"
)

// patience bounds every barrier. It only turns a hang into a failure, so it is generous.
const patience = 20 * time.Second

// Await returns once reached reports true, and fails the test if it never does.
func Await(t testing.TB, what string, reached func() bool) {
	t.Helper()
	if !eventually(reached) {
		t.Fatalf("gave up waiting for %s", what)
	}
}

func eventually(reached func() bool) bool {
	deadline := time.Now().Add(patience)
	for pause := 200 * time.Microsecond; !reached(); pause = min(2*pause, 20*time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
		time.Sleep(pause)
	}
	return true
}

// Text returns size bytes in which every line names seed and its own offset, so that a
// misplaced or foreign chunk never compares equal.
func Text(seed string, size int) string {
	const lastLine = 32 // room for the line that passes size, apart from its seed
	text := make([]byte, 0, size+len(seed)+lastLine)
	for len(text) < size {
		offset := int64(len(text))
		text = append(append(text, seed...), '@')
		text = append(strconv.AppendInt(text, offset, 10), '\n')
	}
	return string(text[:size])
}

// Lines are header lines as they appear on the wire, such as "Vary: Accept".
type Lines []string

// AddTo adds the lines to header.
func (lines Lines) AddTo(header http.Header) {
	for _, line := range lines {
		name, value, _ := strings.Cut(line, ":")
		header.Add(name, strings.TrimSpace(value))
	}
}

// brief quotes a body for a failure message.
func brief(body string) string {
	if len(body) <= 80 {
		return strconv.Quote(body)
	}
	return strconv.Quote(body[:60]) + "... (" + strconv.Itoa(len(body)) + " bytes)"
}

// Slow leaves a test out of go test -short. It is for one that takes a second or more.
func Slow(t testing.TB) {
	t.Helper()
	if testing.Short() {
		t.Skip("too slow for -short")
	}
}

// Program returns the path of a program that a test needs. Without it the test is skipped, except in CI.
func Program(t testing.TB, name string) string {
	t.Helper()
	Slow(t)
	path, err := exec.LookPath(name)
	if err != nil && os.Getenv("CORRAL_SKIP_NOTHING") == "" {
		t.Skipf("this test needs %s, which is not installed", name)
	}
	Must(t, err)
	return path
}

// Release returns the path of a Caddy with the release of Corral at a commit. Without it the test is skipped.
func Release(t testing.TB, commit string) string {
	t.Helper()
	Slow(t)
	dir := os.Getenv("CORRAL_RELEASES")
	path := filepath.Join(dir, commit, "caddy")
	if _, err := os.Stat(path); dir == "" || err != nil {
		t.Skipf("this test needs $CORRAL_RELEASES/%s/caddy, a Caddy with that release; .ci/run shows how to build one", commit)
	}
	return path
}
