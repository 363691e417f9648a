package applications

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/corral/corral/internal/e2e/rig"
)

// publish makes the repository in dir hold one version of a package, as of the given time.
func publish(t *testing.T, dir, version string, at time.Time) {
	t.Helper()
	source, file := t.TempDir(), "pool/greeting_"+version+"_all.deb"
	control := "Package: greeting\nVersion: " + version + "\nArchitecture: all\nMaintainer: A <a@example.com>\nDescription: a test\n"
	must(t, os.Chmod(filepath.Dir(write(t, source+"/DEBIAN/control", control)), 0o755))
	run(t, dir, rig.Program(t, "dpkg-deb"), "--build", source, write(t, filepath.Join(dir, file), ""))
	deb := read(t, filepath.Join(dir, file))
	packages := fmt.Sprintf("%sFilename: %s\nSize: %d\nSHA256: %x\n", control, file, len(deb), sha256.Sum256([]byte(deb)))
	release := fmt.Sprintf("Suite: stable\nComponents: main\nArchitectures: all\nDate: %s\nSHA256:\n %x %d main/binary-all/Packages\n",
		at.UTC().Format(http.TimeFormat), sha256.Sum256([]byte(packages)), len(packages))
	for name, text := range map[string]string{"Release": release, "main/binary-all/Packages": packages} {
		must(t, os.Chtimes(write(t, dir+"/dists/stable/"+name, text), at, at))
	}
}

// newAptClient returns a way to run an apt-get that reads none of the system's config or state.
func newAptClient(t *testing.T, repository string) (aptGet func(args ...string), dir string) {
	t.Helper()
	program, dir := rig.Program(t, "apt-get"), t.TempDir()
	for _, folder := range []string{"etc/apt/apt.conf.d", "etc/apt/preferences.d", "var/lib/apt/lists/partial", "var/cache/apt/archives/partial"} {
		must(t, os.MkdirAll(filepath.Join(dir, folder), 0o755))
	}
	write(t, dir+"/etc/apt/sources.list", "deb [trusted=yes arch=all] "+repository+" stable main\n")
	config := write(t, dir+"/apt.conf", fmt.Sprintf(`Dir %q; Dir::State::status %q; APT::Sandbox::User "root"; APT::Update::Error-Mode "any";`+"\n",
		dir, write(t, dir+"/status", "")))
	return func(args ...string) {
		t.Helper()
		cmd := exec.CommandContext(t.Context(), program, args...)
		cmd.Env = []string{"APT_CONFIG=" + config, "PATH=" + os.Getenv("PATH")}
		finish(t, cmd, dir)
	}, dir
}

func TestAptSeesARepublishedRepository(t *testing.T) {
	for name, before := range map[string]string{"without a lifetime": "", "with one": "header Cache-Control max-age=600\n"} {
		t.Run(name, func(t *testing.T) {
			config := recipe(t, recipes, "An apt repository", "repository:8080", "$ORIGIN", "/var/cache/corral", "$DIR/cache")
			site, repository := rig.Run(t, adding(config, before, "")), t.TempDir()
			serveFiles(site, "*", repository)
			first, firstDir := newAptClient(t, site.URL("/"))
			second, secondDir := newAptClient(t, site.URL("/"))

			for version, age := range []time.Duration{30 * 24 * time.Hour, time.Hour} {
				file := fmt.Sprintf("/greeting_%d_all.deb", version)
				pool := serveFiles(site, "/pool"+file, repository)
				publish(t, repository, fmt.Sprint(version), time.Now().Add(-age))
				for dir, aptGet := range map[string]func(...string){firstDir: first, secondDir: second} {
					aptGet("update")
					aptGet("download", "greeting")
					if read(t, dir+file) != read(t, repository+"/pool"+file) {
						t.Errorf("apt got another %s", file)
					}
				}
				pool.WantRequests(1)
			}
		})
	}
}
