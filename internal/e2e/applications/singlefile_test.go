package applications

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/rig"
)

var playlistRange = regexp.MustCompile(`#EXT-X-BYTERANGE:(\d+)@(\d+)\n`)

func TestLiveHLSInOneFileGivesTheRangeJustAppended(t *testing.T) {
	const segments, viewers, frameSize, framesPerSegment = 3, 10, 256 * 256, 10
	ffmpeg, origin := rig.Program(t, "ffmpeg"), startNginx(t, "")
	site := cacheBefore(t, preset("hls"), origin)
	// The encoder gets its frames from the test, so the file grows at the test's pace.
	encoder := exec.CommandContext(t.Context(), ffmpeg, strings.Fields(`-v error -probesize 32 -f rawvideo -pix_fmt gray -s 256x256 -r 5 -i -
		-threads 1 -c:v mpeg2video -q:v 1 -g 10 -sc_threshold 1000000000 -f hls -hls_time 2 -hls_flags single_file live.m3u8`)...)
	encoder.Dir, encoder.Stderr = origin.root, t.Output()
	camera, err := encoder.StdinPipe()
	must(t, err)
	must(t, encoder.Start())
	t.Cleanup(func() { _ = encoder.Wait() }) // killed by its context
	frames := noise()
	film := func(n int64) {
		_, err := io.CopyN(camera, frames, n*frameSize)
		must(t, err)
	}

	film(framesPerSegment / 2)
	end := 0
	for i := range segments {
		film(framesPerSegment)
		var listed [][]string
		rig.Await(t, "the next segment", func() bool {
			playlist, _ := os.ReadFile(origin.root + "/live.m3u8") // missing at first
			listed = playlistRange.FindAllStringSubmatch(string(playlist), -1)
			return len(listed) > i
		})
		length, _ := strconv.Atoi(listed[i][1])
		start, _ := strconv.Atoi(listed[i][2])
		end = start + length
		site.Herd(viewers, "/live.ts", fmt.Sprintf("Range: bytes=%d-%d", start, end-1)).Want(206, read(t, origin.root+"/live.ts")[start:end])
	}
	if end < 1<<20 {
		t.Errorf("the file has %d bytes, and should have outgrown a slice", end)
	}
	must(t, camera.Close())
	must(t, encoder.Wait())

	// A real player, which also needs the last segment. The cache has yet to hear of that.
	play := func(source string) string {
		return run(t, origin.root, ffmpeg, "-v", "error", "-xerror", "-i", source, "-c", "copy", "-f", "framecrc", "-")
	}
	if got, want := play(site.URL("/live.m3u8")), play("live.m3u8"); got != want {
		t.Errorf("a viewer saw:\n%s\nwant:\n%s", got, want)
	}
}
