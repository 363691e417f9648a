// Package api checks that an outside module still compiles against every released Go name.
package api

import (
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	_ "github.com/corral/corral" // a change to the product must void this test's cached result
)

const module = "github.com/corral/corral"

func TestOutsideModuleCompilesAgainstEveryReleasedName(t *testing.T) {
	if testing.Short() {
		t.Skip("runs the compiler")
	}
	checkout, err := filepath.Abs("../../..")
	must(t, err)
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS(filepath.Join(checkout, "testdata", "api"))))

	// With the checkout's own requirements and sums, the build needs no network.
	requirements, err := os.ReadFile(filepath.Join(checkout, "go.mod"))
	must(t, err)
	goMod := strings.Replace(string(requirements), "module "+module, "module outside.example/api", 1) +
		"\nrequire " + module + " v0.0.0\nreplace " + module + " => " + strconv.Quote(checkout) + "\n"
	must(t, os.WriteFile(filepath.Join(dir, "go.mod"), []byte(goMod), 0o600))
	sums, err := os.ReadFile(filepath.Join(checkout, "go.sum"))
	must(t, err)
	must(t, os.WriteFile(filepath.Join(dir, "go.sum"), sums, 0o600))

	// Unlike go build, this compiles without linking a whole Caddy.
	compile := exec.CommandContext(t.Context(), "go", "list", "-export", "-mod=readonly", "-buildvcs=false", "-gcflags=-e", ".")
	compile.Dir, compile.Env = dir, append(os.Environ(), "GOPROXY=off", "GOWORK=off")
	if output, err := compile.CombinedOutput(); err != nil {
		t.Fatalf("testdata/api no longer compiles: %v\n%s", err, output)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
