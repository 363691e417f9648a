package applications

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/rig"
)

// serveFiles answers as a plain web server does: with Last-Modified and no Cache-Control.
func serveFiles(site *rig.Site, path, dir string) *rig.Route {
	return site.Origin.Serve(path, rig.Reply{Handler: http.FileServer(http.Dir(dir)).ServeHTTP})
}

func hlsRecipe(t *testing.T) rig.Config {
	t.Helper()
	return recipe(t, recipes, "Live HLS", "encoder:8080", "$ORIGIN")
}

func TestHLSKnowsAPlaylistByItsNameOrItsType(t *testing.T) {
	site := rig.Run(t, adding(hlsRecipe(t), "", "default_ttl 1h"))
	for path, mediaType := range map[string]string{
		"/a.m3u": "text/plain", "/a.M3U8": "text/plain", "/a": "application/vnd.apple.mpegurl", "/b": "audio/mpegurl", "/c": "application/x-mpegURL",
	} {
		old := rig.Reply{Age: 30, Header: rig.Lines{"Content-Type: " + mediaType}, Body: "old"}
		site.Origin.Serve(path, old, rig.Reply{Body: "new"})
		site.Get(path).Want(200, "old")
		site.Get(path).Want(200, "new")
	}
	site.Origin.Serve("/a.ts", rig.Reply{Age: 600})
	site.Get("/a.ts")
	site.Get("/a.ts").WantCache("hit")
}

func TestHLSLeavesKeysToTheOrigin(t *testing.T) {
	site := rig.Run(t, hlsRecipe(t))
	site.Origin.Script("*", func(r *http.Request, _ int) rig.Reply {
		if r.Header.Get("Cookie") != "paid=1" {
			return rig.Reply{Status: 403}
		}
		return rig.Reply{Body: "key"}
	})

	for _, key := range []string{"/live.key", "/key.php?r=52", "/live/key"} {
		site.Get(key, "Cookie: paid=1").Want(200, "key")
		site.Get(key).WantStatus(403)
	}
}

func TestLiveHLSCostsTheOriginEachSegmentOnce(t *testing.T) {
	const segments, viewers, frameSize, framesPerSegment = 3, 30, 64 * 64, 10
	ffmpeg, dir := rig.Program(t, "ffmpeg"), t.TempDir()
	site := rig.Run(t, hlsRecipe(t))
	// The encoder gets its frames from the test, so the stream is live and keeps the test's pace.
	encoder := exec.CommandContext(t.Context(), ffmpeg, strings.Fields(`-v error -probesize 32 -f rawvideo -pix_fmt gray -s 64x64 -r 5 -i -
		-threads 1 -c:v mpeg2video -g 10 -sc_threshold 1000000000 -f hls -hls_time 2 -hls_flags temp_file live.m3u8`)...)
	encoder.Dir, encoder.Stderr = dir, t.Output()
	camera, err := encoder.StdinPipe()
	must(t, err)
	must(t, encoder.Start())
	t.Cleanup(func() { _ = encoder.Wait() }) // killed by its context
	film := func(frames int) {
		_, err := io.WriteString(camera, rig.Text("frame", frames*frameSize))
		must(t, err)
	}
	serveFiles(site, "*", dir)
	// An If-Modified-Since cannot tell two playlists of one second apart, so this origin has an ETag, as nginx does.
	playlist := site.Origin.Serve("/live.m3u8", rig.Reply{Handler: func(w http.ResponseWriter, r *http.Request) {
		text, _ := os.ReadFile(dir + "/live.m3u8") // missing at first
		w.Header().Set("ETag", fmt.Sprintf(`"%d"`, len(text)))
		http.ServeFile(w, r, dir+"/live.m3u8")
	}})
	watch := func(path string) rig.Herd {
		return site.HerdEach(viewers, func(i int) rig.Request { return rig.Ask(path, fmt.Sprint("Cookie: viewer=", i)) })
	}
	awaitListed := func(text string) {
		rig.Await(t, text+" in the playlist", func() bool { return strings.Contains(site.Get("/live.m3u8").Wait().Body, text) })
	}

	film(framesPerSegment / 2)
	var routes []*rig.Route
	for i := range segments {
		name := fmt.Sprintf("live%d.ts", i)
		routes = append(routes, serveFiles(site, "/"+name, dir))
		film(framesPerSegment)
		awaitListed(name)
		before := playlist.Count()
		for _, viewer := range watch("/live.m3u8") {
			wantText(t, viewer, name)
		}
		if got := playlist.Count() - before; got > viewers/5 {
			t.Errorf("%d viewers fetched the playlist %d times", viewers, got)
		}
		watch("/"+name).Want(200, read(t, filepath.Join(dir, name)))
	}
	must(t, camera.Close())
	awaitListed("#EXT-X-ENDLIST")

	// A late viewer, with a real player.
	run(t, dir, ffmpeg, "-v", "error", "-xerror", "-i", site.URL("/live.m3u8"), "-f", "null", "-")
	for _, route := range routes {
		route.WantRequests(1)
	}
}
