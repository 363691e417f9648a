package rig

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
)

// folder is the part of a [Site] that reads and changes the files under $DIR.
type folder struct {
	t   testing.TB
	dir string
}

// Path returns where a name under $DIR is.
func (f *folder) Path(name string) string { return filepath.Join(f.dir, name) }

// WriteFile puts a file under $DIR and returns its path.
func (f *folder) WriteFile(name, content string) string {
	f.t.Helper()
	path := filepath.Join(f.dir, name)
	Must(f.t, os.MkdirAll(filepath.Dir(path), 0o700))
	Must(f.t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

// BodyFiles returns the paths of the body files of a tier in $DIR/cache.
func (f *folder) BodyFiles() []string {
	f.t.Helper()
	paths, err := filepath.Glob(f.Path("cache/corral-bodies/??/" + strings.Repeat("?", 32) + ".body"))
	Must(f.t, err)
	return paths
}

// AwaitBodyFiles returns BodyFiles once there are exactly n.
func (f *folder) AwaitBodyFiles(n int) (paths []string) {
	f.t.Helper()
	if !eventually(func() bool { paths = f.BodyFiles(); return len(paths) == n }) {
		f.t.Fatalf("gave up waiting for %d body files; there are %d", n, len(paths))
	}
	return paths
}

// BodyFile returns the path of the file that holds a body.
func (f *folder) BodyFile(body string) string {
	f.t.Helper()
	for _, path := range f.BodyFiles() {
		if content, _ := os.ReadFile(path); string(content) == body {
			return path
		}
	}
	f.t.Fatalf("no file holds %s", brief(body))
	return ""
}

// Stat is os.Stat for a file that must exist.
func (f *folder) Stat(path string) fs.FileInfo {
	f.t.Helper()
	info, err := os.Stat(path)
	Must(f.t, err)
	return info
}

// Overwrite changes a file in place. It makes sure that the file's times move, which a coarse clock does not.
func (f *folder) Overwrite(path string, offset int64, content string) {
	f.t.Helper()
	before := f.Stat(path).ModTime()
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	Must(f.t, err)
	Await(f.t, "the file's time to move", func() bool {
		_, err := file.WriteAt([]byte(content), offset)
		Must(f.t, err)
		after, err := file.Stat() // Caddy may already have moved or removed it
		Must(f.t, err)
		return !after.ModTime().Equal(before)
	})
	Must(f.t, file.Close())
}

// Crash is Kill, then Start.
func (p *Process) Crash() {
	p.site.t.Helper()
	p.Kill()
	p.Start()
}

// Limit sets a soft limit of the running process, by prlimit's names. Past "fsize", writes fail as on a full disk.
func (p *Process) Limit(resource, limit string) {
	t := p.site.t
	t.Helper()
	output, err := exec.Command(Program(t, "prlimit"), "--pid", strconv.Itoa(p.cmd.Process.Pid), "--"+resource+"="+limit+":").CombinedOutput()
	if err != nil {
		t.Fatalf("prlimit: %v: %s", err, output)
	}
}

// OpenBodyFiles counts the body files that the running process has open. Without Linux's /proc it finds none.
func (p *Process) OpenBodyFiles() int { return p.openFiles(".body") }

// OpenCopies is OpenBodyFiles for the copies of popular bodies.
func (p *Process) OpenCopies() int { return p.openFiles("memfd:corral-") }

func (p *Process) openFiles(named string) (open int) {
	descriptors, _ := filepath.Glob("/proc/" + strconv.Itoa(p.cmd.Process.Pid) + "/fd/*")
	for _, descriptor := range descriptors {
		if target, _ := os.Readlink(descriptor); strings.Contains(target, named) {
			open++
		}
	}
	return open
}
