package disk

import (
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

// Release 237eb32 wrote the fixture. It has a head and slices 0, 1 and 3 of two files, one for each kind of validator.
func TestSlicesOnDiskFromAnEarlierReleaseStillServe(t *testing.T) {
	const host = "Host: fixture.example"
	var file string
	for offset := 0; offset < 3500; offset += 5 {
		file += fmt.Sprintf("%04d\n", offset)
	}
	site := rig.Run(t, fixture.DiskConfig(fixture.CacheWith("name fixture", "slice 1KiB", "max_ttl 36500d"), "1MiB"))
	site.Process.Stop()
	rig.Must(t, os.RemoveAll(site.Path("cache")))
	rig.Must(t, os.CopyFS(site.Path("cache"), os.DirFS("../../../testdata/formats/disk-v1-slices")))
	site.Process.Start()

	for path, validator := range map[string]string{"/tagged": `ETag: "film"`, "/dated": "Last-Modified: Wed, 01 Jan 2020 00:00:00 GMT"} {
		origin := site.Origin.Serve(path, rig.Reply{Handler: func(w http.ResponseWriter, r *http.Request) {
			rig.Lines{"Cache-Control: max-age=2000000000", "Content-Type: video/mp4", validator}.AddTo(w.Header())
			http.ServeContent(w, r, "", time.Time{}, strings.NewReader(file))
		}})
		site.Get(path, host, "Range: bytes=0-2047").Want(206, file[:2048]).WantCache("hit").WantHeader("Content-Range", "bytes 0-2047/3500")
		site.Get(path, host, "Range: bytes=-100").Want(206, file[3400:]).WantCache("hit")
		origin.WantRequests(0)

		// A slice of today fits between them.
		site.Get(path, host, "Range: bytes=1000-3199").Want(206, file[1000:3200])
		site.Get(path, host).Want(200, file).WantCache("hit")
		origin.WantRequests(1)
		origin.WantHeader(1, "Range", "bytes=2048-3071")
	}
	site.AwaitWritten()
	site.WantPurged(10, `{"urls": ["http://fixture.example/tagged", "http://fixture.example/dated"]}`)
	site.AwaitBodyFiles(0)
}
