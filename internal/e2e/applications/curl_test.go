package applications

import (
	"fmt"
	"testing"
	"time"

	"github.com/corral/corral/internal/e2e/rig"
)

func TestCurlResumesAsItDoesWithoutTheCache(t *testing.T) {
	curl, origin := rig.Program(t, "curl"), startNginx(t, "expires 1h;")
	site, dir := cacheBefore(t, "collapsed_forwarding", origin), t.TempDir()
	// resume returns the status and Content-Range that curl got.
	resume := func(url, file string, have int) string {
		t.Helper()
		path := write(t, dir+"/download", file[:have])
		got := run(t, dir, curl, "-q", "-sS", "--noproxy", "*", "-C", "-", "-o", path, "-w", "%{http_code} %header{content-range}", url)
		if saved := read(t, path); saved != file {
			t.Errorf("%s from %d: curl saved %d bytes that are not the file's %d", url, have, len(saved), len(file))
		}
		return got
	}

	// One file ends with a slice, and one within a slice.
	for _, size := range []int{3 << 20, 3<<20 + 1000} {
		name, file := fmt.Sprint(size, ".bin"), rig.Text("file", size)
		origin.put(name, file, time.Hour)
		for _, have := range []int{1_500_000, size - 1, size} {
			want := resume("http://"+origin.addr+"/"+name, file, have)
			cold, sliced, whole := fmt.Sprintf("/%s?cold=%d", name, have), fmt.Sprintf("/%s?sliced=%d", name, have), "/"+name
			site.Get(sliced, "Range: bytes=0-1499999").WantStatus(206)
			site.Get(whole).WantStatus(200)
			for _, path := range []string{cold, cold, sliced, whole} {
				if got := resume(site.URL(path), file, have); got != want {
					t.Errorf("%s from %d: got %q, want %q", path, have, got, want)
				}
			}
		}
	}
}
