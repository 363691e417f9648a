package applications

import (
	"io"
	"math/rand/v2"
	"net/http"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/corral/corral/internal/e2e/rig"
)

// countingWriter counts what the origin's socket has taken, whether or not the cache reads it.
type countingWriter struct {
	http.ResponseWriter
	sent *atomic.Int64
}

func (w countingWriter) Write(p []byte) (int, error) {
	n, err := w.ResponseWriter.Write(p)
	w.sent.Add(int64(n))
	return n, err
}

// makeFilm writes 40 seconds of raw noise at 1.5 MiB a second. Its index is at the end, where ffmpeg puts it by default.
func makeFilm(t *testing.T, ffmpeg string) string {
	t.Helper()
	dir := t.TempDir()
	muxer := exec.CommandContext(t.Context(), ffmpeg, strings.Fields("-v error -f rawvideo -pix_fmt uyvy422 -s 256x256 -r 12 -i - -c copy film.mov")...)
	muxer.Stdin = io.LimitReader(rand.NewChaCha8([32]byte{}), 60<<20)
	finish(t, muxer, dir)
	return filepath.Join(dir, "film.mov")
}

func TestViewersWhoSeekCostTheOriginAboutWhatOneReads(t *testing.T) {
	const viewers, budget = 10, 14 << 20
	ffmpeg, ffprobe := rig.Program(t, "ffmpeg"), rig.Program(t, "ffprobe")
	film, site := makeFilm(t, ffmpeg), rig.Start(t, "collapsed_forwarding")
	var sent atomic.Int64
	origin := site.Origin.Serve("/film.mov", rig.Reply{Handler: func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "max-age=600")
		w.Header().Set("ETag", `"v1"`)
		http.ServeFile(countingWriter{w, &sent}, r, film)
	}})
	// watch returns the film's duration, and a checksum for each frame of four seconds, which are 6 MiB.
	watch := func(source string, options ...string) string {
		var seen strings.Builder
		for _, args := range [][]string{
			{ffprobe, "-v", "error", "-show_entries", "format=duration", source},
			{ffmpeg, "-v", "error", "-xerror", "-ss", "21", "-i", source, "-t", "4", "-c", "copy", "-f", "framecrc", "-"},
		} {
			cmd := exec.CommandContext(t.Context(), args[0], slices.Concat(options, args[1:])...)
			cmd.Stdout, cmd.Stderr = &seen, t.Output()
			if err := cmd.Run(); err != nil {
				t.Errorf("%s: %v", cmd, err)
			}
		}
		return seen.String()
	}
	want := watch(film)
	if frames := strings.Count(want, " 131072, "); frames != 48 {
		t.Fatalf("a viewer of the file saw %d frames, want 48:\n%s", frames, want)
	}
	view := func(options ...string) {
		if got := watch(site.URL("/film.mov"), options...); got != want {
			t.Errorf("a viewer saw:\n%s\nwant:\n%s", got, want)
		}
	}

	var watching sync.WaitGroup
	for range viewers {
		watching.Go(func() { view() })
	}
	watching.Wait()
	site.Settle()
	cost, requests := sent.Load(), origin.Count()
	t.Logf("%d viewers cost the origin %d bytes in %d requests", viewers, cost, requests)
	if cost > budget {
		t.Errorf("the origin sent %d bytes, want at most %d", cost, budget)
	}

	// The kernel sizes each socket by chance, and with the largest this viewer would take in more than any before it.
	view("-recv_buffer_size", "32768")
	site.Settle()
	if origin.Count() != requests {
		t.Errorf("one more viewer cost %d bytes in %d requests, want none", sent.Load()-cost, origin.Count()-requests)
	}
	if t.Failed() {
		for _, request := range origin.Requests() {
			t.Log(request.Header.Get("Range"))
		}
	}
}
