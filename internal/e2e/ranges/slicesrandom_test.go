package ranges

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

func filmVersion(n int64) string { return rig.Text(fmt.Sprint("v", n), 60*fixture.Unit+int(n%2)*100) }

// cutWriter drops the connection after some bytes of the body.
type cutWriter struct {
	http.ResponseWriter
	left int
}

func (w *cutWriter) Write(p []byte) (int, error) {
	if len(p) < w.left {
		w.left -= len(p)
		return w.ResponseWriter.Write(p)
	}
	_, _ = w.ResponseWriter.Write(p[:w.left])
	_ = http.NewResponseController(w.ResponseWriter).Flush()
	panic(http.ErrAbortHandler)
}

// wantOneVersion checks whatever arrived against the version and the place that the response names.
func wantOneVersion(t *testing.T, got rig.Response, start, end int, exact bool) {
	t.Helper()
	if got.Status != http.StatusOK && got.Status != http.StatusPartialContent {
		if exact {
			t.Errorf("got %d, %v", got.Status, got.Err)
		}
		return
	}
	n, _ := strconv.ParseInt(strings.Trim(got.Header.Get("Etag"), `"`), 10, 64)
	body := filmVersion(n)
	from, last, size := 0, len(body)-1, len(body)
	if got.Status == http.StatusPartialContent {
		_, _ = fmt.Sscanf(got.Header.Get("Content-Range"), "bytes %d-%d/%d", &from, &last, &size)
	}
	// Only the origin's own answer, passed on, may be for another range.
	asked := got.Status == http.StatusOK || from == start && last == min(end, size)-1 || got.Cache("detail=range")
	want := body[from : last+1]
	if !asked || size != len(body) || !strings.HasPrefix(want, got.Body) || (got.Err == nil || exact) && got.Body != want {
		t.Errorf("bytes %d-%d of version %d: wrong answer of %d bytes, %v, %v", start, end, n, len(got.Body), got.Err, got.Header)
	}
}

func TestRandomRangesNeverGetAWrongByte(t *testing.T) {
	rig.Slow(t)
	for seed := range uint64(3) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			site := rig.Run(t, rig.Proxy("collapsed_forwarding {\nslice 4KiB\ndelay 1ms\n}").WithCorral("max_memory 200KiB"))
			var version atomic.Int64
			var mended atomic.Bool
			site.Origin.Script("/film", func(_ *http.Request, n int) rig.Reply {
				return rig.Reply{Handler: func(w http.ResponseWriter, r *http.Request) {
					random, current := rand.New(rand.NewPCG(seed, uint64(n))), version.Load()
					switch fault := random.IntN(20); {
					case mended.Load():
					case fault < 2:
						w = &cutWriter{w, random.IntN(10 * fixture.Unit)}
					case fault == 2 && seed > 0:
						r.Header.Del("Range")
					case fault == 3 && seed > 1 && r.Header.Get("Range") != "":
						from := random.IntN(50 * fixture.Unit)
						r.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", from, from+random.IntN(20*fixture.Unit)))
					}
					w.Header().Set("Cache-Control", "max-age=600")
					w.Header().Set("Etag", fmt.Sprintf(`"%d"`, current))
					http.ServeContent(w, r, "film.mp4", time.Time{}, strings.NewReader(filmVersion(current)))
				}}
			})

			var readers sync.WaitGroup
			for reader := range uint64(6) {
				readers.Go(func() {
					random := rand.New(rand.NewPCG(seed, 1000+reader))
					for range 80 {
						switch random.IntN(25) {
						case 0:
							version.Add(1)
						case 1:
							site.Admin("POST", "/corral/purge", fmt.Sprintf(`{"all": true, "soft": %t}`, random.IntN(2) == 0))
						}
						start := random.IntN(59 * fixture.Unit)
						end := start + 1 + random.IntN(15*fixture.Unit)
						wantOneVersion(t, site.Send(rig.Ask("/film", fixture.Span(start, end))).Wait(), start, end, false)
					}
				})
			}
			readers.Wait()

			// At most one more response breaks, on finding that its version is gone.
			mended.Store(true)
			site.Get("/film").Wait()
			for start := 0; start < 60*fixture.Unit; start += 10 * fixture.Unit {
				wantOneVersion(t, site.Get("/film", fixture.Span(start, start+10*fixture.Unit)).Wait(), start, start+10*fixture.Unit, true)
			}
		})
	}
}
