package ranges

import (
	"fmt"
	"math"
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

// faultField names, in a response, what the origin did wrong in it.
const faultField = "X-Fault"

// wantOneVersion checks a response against the version and the place that it names.
func wantOneVersion(t *testing.T, got rig.Response, start, end int, current int64) {
	t.Helper()
	if got.Status != http.StatusOK && got.Status != http.StatusPartialContent {
		t.Errorf("bytes %d-%d: got %v", start, end, got)
		return
	}
	n, _ := strconv.ParseInt(strings.Trim(got.Header.Get("Etag"), `"`), 10, 64)
	body := filmVersion(n)
	from, last, size := 0, len(body)-1, len(body)
	if got.Status == http.StatusPartialContent {
		_, _ = fmt.Sscanf(got.Header.Get("Content-Range"), "bytes %d-%d/%d", &from, &last, &size)
	}
	fault := got.Header.Get(faultField)
	asked := got.Status == http.StatusOK || from == start && last == min(end, size)-1 || fault == "another range" && got.Cache("detail=range")
	// A response is cut only as the origin cut it, or because the origin no longer has its version.
	mayBeCut := fault == "cut" && !got.Cache("hit") || n != current
	want := body[from : last+1]
	if !asked || size != len(body) || !strings.HasPrefix(want, got.Body) || got.Err == nil && got.Body != want || got.Err != nil && !mayBeCut {
		t.Errorf("bytes %d-%d of version %d: wrong answer of %d bytes, %v, %v", start, end, n, len(got.Body), got.Err, got.Header)
	}
}

// randomOrigin is the faults that an origin has in one request of twenty each.
type randomOrigin struct{ changes, cuts, ignoresRange, anotherRange, twoBackends bool }

func (o randomOrigin) script(seed uint64, version *atomic.Int64) rig.Script {
	return func(_ *http.Request, n int) rig.Reply {
		return rig.Reply{Handler: func(w http.ResponseWriter, r *http.Request) {
			random, current := rand.New(rand.NewPCG(seed, uint64(n))), version.Load()
			switch fault := random.IntN(20); {
			case fault == 0 && o.cuts:
				w.Header().Set(faultField, "cut")
				w = &cutWriter{w, 1 + random.IntN(10*fixture.Unit)}
			case fault == 1 && o.ignoresRange:
				r.Header.Del("Range")
			case fault == 2 && o.anotherRange && r.Header.Get("Range") != "":
				w.Header().Set(faultField, "another range")
				from := random.IntN(50 * fixture.Unit)
				r.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", from, from+random.IntN(20*fixture.Unit)))
			}
			etag := fmt.Sprintf(`"%d"`, current)
			if o.twoBackends && n%2 == 0 {
				etag = fmt.Sprintf(`"0%d"`, current)
			}
			w.Header().Set("Cache-Control", "max-age=600")
			w.Header().Set("Etag", etag)
			http.ServeContent(w, r, "film.mp4", time.Time{}, strings.NewReader(filmVersion(current)))
		}}
	}
}

func TestRandomRangesFinishWithTheRightBytes(t *testing.T) {
	rig.Slow(t)
	for seed, origin := range []randomOrigin{
		{},
		{twoBackends: true},
		{cuts: true, ignoresRange: true},
		{changes: true},
		{changes: true, cuts: true, ignoresRange: true, anotherRange: true},
	} {
		t.Run(fmt.Sprintf("%+v", origin), func(t *testing.T) {
			site := rig.Run(t, rig.Proxy("collapsed_forwarding {\nslice 4KiB\ndelay 1ms\n}").WithCorral("max_memory 200KiB"))
			var version atomic.Int64
			site.Origin.Script("/film", origin.script(uint64(seed), &version))

			var readers sync.WaitGroup
			for reader := range uint64(6) {
				readers.Go(func() {
					random := rand.New(rand.NewPCG(uint64(seed), 1000+reader))
					for range 80 {
						switch event := random.IntN(25); {
						case event == 0 && origin.changes:
							version.Add(1)
						case event == 1:
							site.Admin("POST", "/corral/purge", fmt.Sprintf(`{"all": true, "soft": %t}`, random.IntN(2) == 0))
						}
						start := random.IntN(59 * fixture.Unit)
						end := start + 1 + random.IntN(15*fixture.Unit)
						field := fixture.Span(start, end)
						if random.IntN(5) == 0 {
							end, field = math.MaxInt, fmt.Sprint("Range: bytes=", start, "-")
						}
						got := site.Send(rig.Ask("/film", field)).Wait()
						wantOneVersion(t, got, start, end, version.Load())
					}
				})
			}
			readers.Wait()
		})
	}
}
