package scenario

import (
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/corral/corral/internal/e2e/rig"
)

const (
	unit       = 4 << 10
	smallSlice = "collapsed_forwarding {\nslice 4KiB\n}"
)

// film is a file at an origin that honours ranges, and counts what it sends.
type film struct {
	body   string
	header rig.Lines
	sent   atomic.Int64
}

func newFilm(size int, header ...string) *film {
	if header == nil {
		header = rig.Lines{"Cache-Control: max-age=600", `ETag: "v1"`}
	}
	return &film{body: rig.Text("film", size), header: header}
}

type countingWriter struct {
	http.ResponseWriter
	sent *atomic.Int64
}

func (w countingWriter) Write(p []byte) (int, error) {
	w.sent.Add(int64(len(p)))
	return w.ResponseWriter.Write(p)
}

func (f *film) reply() rig.Reply {
	return rig.Reply{Handler: func(w http.ResponseWriter, r *http.Request) {
		for _, line := range f.header {
			name, value, _ := strings.Cut(line, ": ")
			w.Header().Add(name, value)
		}
		http.ServeContent(countingWriter{w, &f.sent}, r, "film.mp4", time.Time{}, strings.NewReader(f.body))
	}}
}

func span(start, end int) string { return fmt.Sprintf("Range: bytes=%d-%d", start, end-1) }

func (f *film) wantRange(site *rig.Site, start, end int, header ...string) *rig.Call {
	return site.Get("/film", append(header, span(start, end))...).Want(206, f.body[start:end]).
		WantHeader("Content-Range", fmt.Sprintf("bytes %d-%d/%d", start, end-1, len(f.body)))
}

func (f *film) wantSent(t *testing.T, want int) {
	t.Helper()
	if got := f.sent.Load(); got != int64(want) {
		t.Errorf("the origin sent %d bytes, want %d", got, want)
	}
}

func TestRangeCostsTheSlicesThatItTouches(t *testing.T) {
	site, f := rig.Start(t, smallSlice), newFilm(100*unit+7)
	origin := site.Origin.Serve("/film", f.reply())

	f.wantRange(site, 50*unit-1, 52*unit).WantCache("fwd=uri-miss", "stored")
	f.wantSent(t, 3*unit)
	f.wantRange(site, 50*unit, 51*unit+9).WantCache("hit")
	f.wantRange(site, 45*unit, 60*unit).WantCache("fwd=partial", "!hit")
	f.wantSent(t, 15*unit)
	origin.WantRequests(3)

	size := fmt.Sprint(len(f.body))
	site.Get("HEAD /film").WantStatus(200).WantHeader("Content-Length", size).WantHeader("Content-Range", "").WantCache("hit")
	site.Get("/film", `If-None-Match: "v1"`).WantStatus(304)
	site.Get("/film", "Range: bytes="+size+"-").WantStatus(416).WantHeader("Content-Range", "bytes */"+size)
	site.Get("/film", span(0, 2), "Cache-Control: only-if-cached").WantStatus(504)
	f.wantRange(site, 50*unit, 51*unit, `If-Range: "v1"`).WantCache("hit")
	origin.WantRequests(3)

	site.Get("/film", span(0, 2), `If-Range: "v0"`).Want(200, f.body).WantHeader("Content-Range", "")
	site.Get("/film").Want(200, f.body).WantCache("hit")
	f.wantSent(t, len(f.body))
}

func TestOpenAndSuffixRangesAreSliced(t *testing.T) {
	site, f := rig.Start(t, smallSlice), newFilm(20*unit+500)
	origin := site.Origin.Serve("/film", f.reply())

	for range 2 {
		site.Get("/film", "Range: bytes=-100").Want(206, f.body[len(f.body)-100:])
	}
	origin.WantRequests(1)
	site.Get("/film", fmt.Sprint("Range: bytes=", 3*unit+1, "-")).Want(206, f.body[3*unit+1:])
	f.wantSent(t, 18*unit)
}

func TestManyRangesInOneRequest(t *testing.T) {
	site, f := rig.Start(t, smallSlice), newFilm(400*unit)
	site.Origin.Serve("/film", f.reply())
	var asked []string
	for i := range 127 {
		asked = append(asked, fmt.Sprintf("%d-%d", i*3*unit/2, i*3*unit/2+99))
	}

	got := site.Get("/film", "Range: bytes="+strings.Join(asked, ",")).WantStatus(206).Wait()

	_, parameters, _ := mime.ParseMediaType(got.Header.Get("Content-Type"))
	parts := multipart.NewReader(strings.NewReader(got.Body), parameters["boundary"])
	for i := range asked {
		part, err := parts.NextPart()
		if err != nil {
			t.Fatalf("part %d: %v", i, err)
		}
		if body, _ := io.ReadAll(part); string(body) != f.body[i*3*unit/2:][:100] {
			t.Fatalf("part %d has the wrong bytes", i)
		}
	}
	f.wantSent(t, 127*unit)
	site.Get("/film", "Range: bytes=0-,0-,0-").Want(200, f.body)
}

func TestViewersShareTheirSlices(t *testing.T) {
	rig.Slow(t)
	const mib, seek = 1 << 20, 20<<20 + 12345
	site, f := rig.Start(t, "collapsed_forwarding"), newFilm(40*mib)
	origin := site.Origin.Hold("/film", f.reply())
	probes := site.Follow(10, "/film", span(0, 2))
	origin.Release()
	probes.Want(206, f.body[:2])
	site.Settle()

	origin.Hold()
	viewers := site.Follow(10, "/film", span(seek, seek+6*mib))
	origin.Release()

	viewers.Want(206, f.body[seek:][:6*mib])
	f.wantRange(site, seek, seek+6*mib).WantCache("hit")
	f.wantSent(t, 8*mib)
	origin.WantRequests(2)
}

func TestReaderThatStopsCostsLittle(t *testing.T) {
	rig.Slow(t)
	site, f := rig.Start(t, "collapsed_forwarding"), newFilm(64<<20)
	site.Origin.Serve("/film", f.reply())

	call := site.Send(rig.Request{Target: "/film", Header: rig.Lines{"Range: bytes=0-"}, Stalls: true})
	call.AwaitBytes(0)
	call.Disconnect()
	site.Settle()

	if sent := f.sent.Load(); sent > 16<<20 {
		t.Errorf("the origin sent %d MiB", sent>>20)
	}
}

func TestHundredRangesOfOneSliceMakeAWholeCopy(t *testing.T) {
	site, f := rig.Start(t, smallSlice), newFilm(unit)
	origin := site.Origin.Hold("/film", f.reply())

	herd := site.FollowEach(100, func(i int) rig.Request { return rig.Ask("/film", span(i*40, i*40+9)) })
	plain := site.Follow(1, "/film")
	origin.Release()

	for i, call := range herd {
		call.Want(206, f.body[i*40:][:9])
	}
	plain.Want(200, f.body).WantHeader("Content-Range", "")
	origin.WantRequests(1)
	site.WantEntries(1)
}

func TestPrivateResponsesAreNeverSliced(t *testing.T) {
	for name, cookie := range map[string]rig.Lines{"guest": nil, "user": {"Cookie: sid=ann"}} {
		t.Run(name, func(t *testing.T) {
			site, f := rig.Start(t, smallSlice), newFilm(10*unit, "Cache-Control: private, max-age=60", `ETag: "v1"`)
			origin := site.Origin.Serve("*", f.reply())

			f.wantRange(site, unit+5, 3*unit+5, cookie...).WantCache("detail=private")
			f.wantRange(site, 5, 10, cookie...)
			origin.WantHeader(2, "Range", "bytes=5-9")
			site.Get("/other", append(cookie, "Range: bytes=5-")...).Want(206, f.body[5:])

			origin.WantRequests(4 - len(cookie))
			site.WantEntries(0)
		})
	}
}

func TestUsersOwnAnswerIsNoSliceOfTheSharedObject(t *testing.T) {
	site, shared := rig.Start(t, smallSlice), newFilm(10*unit)
	own := newFilm(10*unit, "Cache-Control: private", `ETag: "v1"`)
	own.body = strings.ToUpper(own.body)
	site.Origin.Script("/film", func(r *http.Request, _ int) rig.Reply {
		if r.Header.Get("Cookie") != "" {
			return own.reply()
		}
		return shared.reply()
	})
	shared.wantRange(site, 0, 10)

	own.wantRange(site, 5*unit, 6*unit, "Cookie: sid=ann")
	own.wantRange(site, 0, 6*unit, "Cookie: sid=ann")

	shared.wantRange(site, 0, 10).WantCache("hit")
	shared.wantRange(site, 5*unit, 6*unit)
}

func TestOriginsThatCannotBeSliced(t *testing.T) {
	weak := newFilm(10*unit, "Cache-Control: max-age=60", `ETag: W/"v1"`)
	for name, reply := range map[string]rig.Reply{
		"ignores Range":       {CacheControl: "max-age=60", ETag: `"v1"`, Body: weak.body},
		"no strong validator": weak.reply(),
		"another range": {Handler: func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("Range") != "" {
				r.Header.Set("Range", "bytes=1-2")
			}
			newFilm(10*unit).reply().Handler(w, r)
		}},
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, smallSlice)
			site.Origin.Serve("/film", reply)

			weak.wantRange(site, 10, 20)
			weak.wantRange(site, 5*unit, 7*unit)
			weak.wantRange(site, 8*unit, 9*unit).WantCache("hit")
		})
	}
}

func TestSlicesAreRevalidatedAndPurgedTogether(t *testing.T) {
	site := rig.Start(t, smallSlice)
	f := newFilm(10*unit, "Cache-Control: max-age=600", `ETag: "v1"`, "Surrogate-Key: films")
	origin := site.Origin.Serve("/film", f.reply())
	f.wantRange(site, 0, 5*unit)

	site.Admin("POST", "/corral/purge", `{"groups": ["films"], "soft": true}`)
	f.wantRange(site, unit, 2*unit).WantCache("fwd=stale", "fwd-status=304")
	f.wantRange(site, 0, 5*unit).WantCache("hit")
	origin.WantRequests(2)
	f.wantSent(t, 5*unit)
	if _, listed := site.Admin("GET", "/corral/entries?url="+site.URL("/film"), ""); strings.Count(listed, `"range":"bytes `) != 6 {
		t.Errorf("want a head and five slices in %s", listed)
	}

	site.Admin("POST", "/corral/purge", `{"groups": ["films"]}`)
	site.WantEntries(0)
}

func TestReplacedObjectNeverMixesWithItsOldSlices(t *testing.T) {
	site, old := rig.Start(t, smallSlice), newFilm(10*unit)
	next := newFilm(10*unit, "Cache-Control: max-age=600", `ETag: "v2"`)
	next.body = strings.ToUpper(next.body)
	for _, first := range []int{0, 5 * unit} {
		site.Origin.Serve("/film", old.reply())
		site.Admin("POST", "/corral/purge", `{"all": true}`)
		old.wantRange(site, 0, unit)
		site.Origin.Serve("/film", next.reply())

		if first == 0 {
			site.Get("/film", span(0, 8*unit)).WantBroken()
		}
		next.wantRange(site, first, 8*unit)
	}
}

func TestSlicesKeepToTheirVariant(t *testing.T) {
	site, films := rig.Start(t, smallSlice), map[string]*film{}
	for _, language := range []string{"de", "fr"} {
		films[language] = newFilm(0, "Cache-Control: max-age=600", `ETag: "v1"`, "Vary: Accept-Language")
		films[language].body = rig.Text(language, 10*unit)
	}
	site.Origin.Script("/film", func(r *http.Request, _ int) rig.Reply { return films[r.Header.Get("Accept-Language")].reply() })

	for _, end := range []int{2 * unit, 4 * unit} {
		for language, f := range films {
			f.wantRange(site, unit, end, "Accept-Language: "+language)
		}
	}
	films["de"].wantSent(t, 3*unit)
}

func TestSliceOffAndANewSizeApplyAtOnce(t *testing.T) {
	site, f := rig.Start(t, smallSlice), newFilm(10*unit)
	site.Origin.Serve("/film", f.reply())
	f.wantRange(site, 0, 2*unit)

	site.Reload(rig.Proxy("collapsed_forwarding {\nslice 5KiB\n}"))
	f.wantRange(site, unit, 3*unit)
	site.Reload(rig.Proxy("collapsed_forwarding {\nslice off\n}"))
	f.sent.Store(0)
	f.wantRange(site, 0, 2)

	f.wantSent(t, 10*unit)
}

func TestObjectLargerThanTheStoreIsServed(t *testing.T) {
	site := rig.Run(t, rig.Proxy("collapsed_forwarding {\nslice 128KiB\n}").WithCorral("max_memory 2MiB"))
	f := newFilm(12 << 20)
	site.Origin.Serve("/film", f.reply())

	site.Get("/film", "Range: bytes=0-").Want(206, f.body)

	rig.Await(t, "a popular part to stay", func() bool { return f.wantRange(site, 5<<20, 5<<20+100).Wait().Cache("hit") })
}

func TestSlicesOnDiskOutlastARestart(t *testing.T) {
	config := rig.Proxy("collapsed_forwarding {\nslice 128KiB\n}").WithCorral("disk $DIR/cache 64MiB")
	config.Process = true
	site, f := rig.Run(t, config), newFilm(4<<20)
	site.Origin.Serve("/film", f.reply())
	f.wantRange(site, 1<<20, 2<<20)
	site.AwaitWritten()

	site.Process.Restart()

	f.wantRange(site, 1<<20+5, 2<<20-5).WantCache("hit")
	site.Get("/film").Want(200, f.body)
	f.wantSent(t, 4<<20)
}

func TestFleetSharesSlices(t *testing.T) {
	redis := rig.StartRedis(t)
	fleet := rig.RunFleet(t, 2, rig.Proxy(smallSlice).WithCorral("redis "+redis.URL()))
	fleet.AwaitInTouch()
	f, a, b := newFilm(10*unit), fleet.Nodes[0], fleet.Nodes[1]
	origin := fleet.Origin.Serve("/film", f.reply())
	const host = "Host: films.test"

	f.wantRange(a, unit, 4*unit, host)
	f.wantRange(b, unit, 4*unit, host)
	origin.WantRequests(1)

	a.Admin("POST", "/corral/purge", `{"urls": ["http://films.test/film"]}`)
	rig.Await(t, "the purge to reach the other node", func() bool { return b.Stats().Entries == 0 })
	f.wantRange(b, unit, 4*unit, host)
	f.wantSent(t, 6*unit)
}

func TestRangeOfABodyInTheMakingDoesNotWaitForItsEnd(t *testing.T) {
	rig.Slow(t)
	site, body := rig.Start(t, "collapsed_forwarding"), rig.Text("live", 100_000)
	origin := site.Origin.Serve("/live", rig.Reply{CacheControl: "max-age=60", Body: body, Chunked: true}).HoldBody()

	open, closed := site.Go("/live", "Range: bytes=0-"), site.Go("/live", span(10, 20))

	closed.Want(206, body[10:20]).WantHeader("Content-Range", "bytes 10-19/*")
	open.AwaitBytes(1000)
	origin.Release()
	open.Want(200, body)
}

func TestPartUnderAnotherStatusIsNeverTakenForTheWhole(t *testing.T) {
	site := rig.Run(t, rig.Config{Site: "root $DIR\nheader Cache-Control max-age=60\n" + smallSlice + "\nfile_server {\nstatus 200\n}"})
	body := rig.Text("page", 3*unit)
	site.WriteFile("film", body)

	site.Get("/film", span(0, 2)).Want(206, body[:2])
	site.Get("/film").Want(200, body).WantCache("hit")
}
