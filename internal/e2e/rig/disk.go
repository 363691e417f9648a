package rig

import (
	"io/fs"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/corral/corral/internal/report"
)

// Path returns where a name under $DIR is.
func (s *Site) Path(name string) string { return filepath.Join(s.dir, name) }

// Disk returns the state of the disk tier, or nil without one.
func (s *Site) Disk() *report.Disk {
	s.t.Helper()
	return admin[report.Stats](s, http.MethodGet, "/corral/stats", "").Disk
}

// AwaitWritten waits until no fetch is in progress and the disk tier has written all that it was given.
func (s *Site) AwaitWritten() {
	s.t.Helper()
	s.Settle()
	Await(s.t, "the disk tier to write", func() bool { return s.Disk().PendingWrites == 0 })
}

// BodyFiles returns the paths of the body files of a tier in $DIR/cache.
func (s *Site) BodyFiles() []string {
	s.t.Helper()
	paths, err := filepath.Glob(s.Path("cache/corral-bodies/??/" + strings.Repeat("?", 32) + ".body"))
	must(s.t, err)
	return paths
}

// AwaitBodyFiles returns BodyFiles once there are exactly n.
func (s *Site) AwaitBodyFiles(n int) (paths []string) {
	s.t.Helper()
	if !eventually(func() bool { paths = s.BodyFiles(); return len(paths) == n }) {
		s.t.Fatalf("gave up waiting for %d body files; there are %d", n, len(paths))
	}
	return paths
}

// BodyFile returns the path of the file that holds a body.
func (s *Site) BodyFile(body string) string {
	s.t.Helper()
	for _, path := range s.BodyFiles() {
		if content, _ := os.ReadFile(path); string(content) == body {
			return path
		}
	}
	s.t.Fatalf("no file holds %s", brief(body))
	return ""
}

// Stat is os.Stat for a file that must exist.
func (s *Site) Stat(path string) fs.FileInfo {
	s.t.Helper()
	info, err := os.Stat(path)
	must(s.t, err)
	return info
}

// Overwrite changes a file in place. It makes sure that the file's times move, which a coarse clock does not.
func (s *Site) Overwrite(path string, offset int64, content string) {
	s.t.Helper()
	before := s.Stat(path).ModTime()
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	must(s.t, err)
	Await(s.t, "the file's time to move", func() bool {
		_, err := file.WriteAt([]byte(content), offset)
		must(s.t, err)
		after, err := file.Stat() // Caddy may already have moved or removed it
		must(s.t, err)
		return !after.ModTime().Equal(before)
	})
	must(s.t, file.Close())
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
