package applications

import (
	"context"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/caddyserver/caddy/v2"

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

// narrowListener fixes the send buffer of each connection.
type narrowListener struct{ *net.TCPListener }

func (l narrowListener) Accept() (net.Conn, error) {
	conn, err := l.AcceptTCP()
	if err != nil {
		return nil, err
	}
	_ = conn.SetWriteBuffer(128 << 10) // fails only if the client has left
	return conn, nil
}

func init() {
	caddy.RegisterNetwork("narrow", func(ctx context.Context, _, host, port string, _ uint, config net.ListenConfig) (any, error) {
		listener, err := config.Listen(ctx, "tcp", net.JoinHostPort(host, port))
		if err != nil {
			return nil, err
		}
		return narrowListener{listener.(*net.TCPListener)}, nil
	})
}

// startNarrowSites runs a cache on $PORT and a plain proxy on $PORT2, whose sockets hold little.
// Left alone, the kernel grows a TCP socket by chance to 10 MiB, which the origin sends and nobody reads.
func startNarrowSites(t *testing.T) *rig.Site {
	t.Helper()
	dir, err := os.MkdirTemp("", "film") // the test's own folder is too long for a socket's name
	must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	listener, err := net.Listen("unix", dir+"/origin")
	must(t, err)
	proxy := "bind narrow/127.0.0.1\nreverse_proxy unix/" + dir + "/origin\n"
	site := rig.Run(t, rig.Config{Site: "collapsed_forwarding\n" + proxy, Sites: "http://:$PORT2 {\n" + proxy + "}"})
	server := &http.Server{Handler: site.Origin}
	go func() { _ = server.Serve(listener) }() // ends by Close
	t.Cleanup(func() { _ = server.Close() })
	return site
}

// noise is the same endless bytes each time, which no codec can shrink.
func noise() io.Reader { return rand.NewChaCha8([32]byte{}) }

// makeFilm writes 40 seconds of raw noise at 1.5 MiB a second. Its index is at the end, where ffmpeg puts it by default.
func makeFilm(t *testing.T, ffmpeg string) string {
	t.Helper()
	dir := t.TempDir()
	muxer := exec.CommandContext(t.Context(), ffmpeg, strings.Fields("-v error -f rawvideo -pix_fmt uyvy422 -s 256x256 -r 12 -i - -c copy film.mov")...)
	muxer.Stdin = io.LimitReader(noise(), 60<<20)
	finish(t, muxer, dir)
	return filepath.Join(dir, "film.mov")
}

func TestViewersWhoSeekCostTheOriginAboutWhatOneReads(t *testing.T) {
	const viewers, allowance = 10, 8 << 20
	ffmpeg, ffprobe := rig.Program(t, "ffmpeg"), rig.Program(t, "ffprobe")
	film, site := makeFilm(t, ffmpeg), startNarrowSites(t)
	var sent, sending atomic.Int64
	origin := site.Origin.Serve("/film.mov", rig.Reply{Handler: func(w http.ResponseWriter, r *http.Request) {
		sending.Add(1)
		defer sending.Add(-1)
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
	// cost returns the bytes and requests that n viewers at once cost the origin.
	cost := func(n int, url, receiveBuffer string) (bytes int64, requests int) {
		before := origin.Count()
		var watching sync.WaitGroup
		for range n {
			watching.Go(func() {
				if got := watch(site.URL(url), "-recv_buffer_size", receiveBuffer); got != want {
					t.Errorf("a viewer saw:\n%s\nwant:\n%s", got, want)
				}
			})
		}
		watching.Wait()
		site.Settle()
		rig.Await(t, "the origin to stop sending", func() bool { return sending.Load() == 0 })
		return sent.Swap(0), origin.Count() - before
	}

	uncached, _ := cost(1, "http://127.0.0.1:$PORT2/film.mov", "131072")
	cached, requests := cost(viewers, "/film.mov", "131072")
	t.Logf("one viewer without the cache: %.1f MiB; %d with it: %.1f MiB in %d requests", float64(uncached)/(1<<20), viewers, float64(cached)/(1<<20), requests)
	if cached > uncached+allowance {
		t.Errorf("the origin sent %d bytes, want at most %d", cached, uncached+allowance)
	}

	// With a socket as large as theirs, this viewer could by chance take in more than any before it.
	if bytes, requests := cost(1, "/film.mov", "32768"); requests > 0 {
		t.Errorf("one more viewer cost %d bytes in %d requests, want none", bytes, requests)
	}
	if t.Failed() {
		for _, request := range origin.Requests() {
			t.Log(request.Header.Get("Range"))
		}
	}
}
