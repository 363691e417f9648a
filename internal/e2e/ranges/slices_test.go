package ranges

import (
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

const (
	smallSlice = "collapsed_forwarding {\nslice 4KiB\n}"
)

func TestRangeCostsTheSlicesThatItTouches(t *testing.T) {
	site, f := rig.Start(t, smallSlice), fixture.NewFilm(100*fixture.Unit+7)
	origin := site.Origin.Serve("/film", f.Reply())

	f.WantRange(site, 50*fixture.Unit-1, 52*fixture.Unit).WantCache("fwd=uri-miss", "stored")
	f.WantSent(t, 3*fixture.Unit)
	f.WantRange(site, 50*fixture.Unit, 51*fixture.Unit+9).WantCache("hit")
	f.WantRange(site, 45*fixture.Unit, 51*fixture.Unit).WantCache("fwd=partial", "!hit")
	f.WantRange(site, 50*fixture.Unit, 60*fixture.Unit).WantCache("fwd=partial", "!hit")
	f.WantSent(t, 15*fixture.Unit)
	origin.WantRequests(3)

	size := fmt.Sprint(len(f.Body))
	site.Get("HEAD /film").WantStatus(200).WantHeader("Content-Length", size).WantHeader("Content-Range", "").WantCache("hit")
	site.Get("/film", `If-None-Match: "v1"`).WantStatus(304)
	site.Get("/film", "Range: bytes="+size+"-").WantStatus(416).WantHeader("Content-Range", "bytes */"+size)
	site.Get("/film", fixture.Span(0, 2), "Cache-Control: only-if-cached").WantStatus(504)
	f.WantRange(site, 50*fixture.Unit, 51*fixture.Unit, `If-Range: "v1"`).WantCache("hit")
	origin.WantRequests(3)

	site.Get("/film", fixture.Span(0, 2), `If-Range: "v0"`).Want(200, f.Body).WantHeader("Content-Range", "")
	site.Get("/film").Want(200, f.Body).WantCache("hit")
	origin.WantRequests(4)
	origin.WantHeader(4, "Range", "")
}

func TestWholeObjectIsAHitOnceItsSlicesAreStored(t *testing.T) {
	site, f := rig.Start(t, smallSlice), fixture.NewFilm(10*fixture.Unit+7)
	site.Origin.Serve("/film", f.Reply())
	f.WantRange(site, 0, 3*fixture.Unit)
	site.Get("/film", "Range: bytes=0-").Want(206, f.Body)

	site.Get("/film").Want(200, f.Body).WantHeader("Content-Range", "").WantCache("hit")
	f.WantSent(t, len(f.Body))
}

func TestOpenAndSuffixRangesAreSliced(t *testing.T) {
	site, f := rig.Start(t, smallSlice), fixture.NewFilm(20*fixture.Unit+500)
	origin := site.Origin.Serve("/film", f.Reply())

	for range 2 {
		site.Get("/film", "Range: bytes=-100").Want(206, f.Body[len(f.Body)-100:])
	}
	origin.WantRequests(1)
	site.Get("/film", fmt.Sprint("Range: bytes=", 3*fixture.Unit+1, "-")).Want(206, f.Body[3*fixture.Unit+1:])
	f.WantSent(t, 18*fixture.Unit+100) // the first request began before the edge of a slice
}

func TestManyRangesInOneRequest(t *testing.T) {
	site, f := rig.Start(t, smallSlice), fixture.NewFilm(400*fixture.Unit)
	site.Origin.Serve("/film", f.Reply())
	var asked []string
	for i := range 127 {
		asked = append(asked, fmt.Sprintf("%d-%d", i*3*fixture.Unit/2, i*3*fixture.Unit/2+99))
	}

	got := site.Get("/film", "Range: bytes="+strings.Join(asked, ",")).WantStatus(206).Wait()

	_, parameters, _ := mime.ParseMediaType(got.Header.Get("Content-Type"))
	parts := multipart.NewReader(strings.NewReader(got.Body), parameters["boundary"])
	for i := range asked {
		part, err := parts.NextPart()
		if err != nil {
			t.Fatalf("part %d: %v", i, err)
		}
		if body, _ := io.ReadAll(part); string(body) != f.Body[i*3*fixture.Unit/2:][:100] {
			t.Fatalf("part %d has the wrong bytes", i)
		}
	}
	f.WantSent(t, 127*fixture.Unit)
	site.Get("/film", "Range: bytes=0-,0-,0-").Want(200, f.Body)
}

func TestViewersShareTheirSlices(t *testing.T) {
	rig.Slow(t)
	const mib, seek = 1 << 20, 20<<20 + 12345
	site, f := rig.Start(t, "collapsed_forwarding"), fixture.NewFilm(40*mib)
	origin := site.Origin.Hold("/film", f.Reply())
	probes := site.Follow(10, "/film", fixture.Span(0, 2))
	origin.Release()
	probes.Want(206, f.Body[:2])
	site.Settle()

	origin.Hold()
	viewers := site.Follow(10, "/film", fixture.Span(seek, seek+6*mib))
	origin.Release()

	viewers.Want(206, f.Body[seek:][:6*mib])
	f.WantRange(site, seek, seek+6*mib).WantCache("hit")
	f.WantSent(t, 8*mib)
	origin.WantRequests(2)
}

func TestReaderThatStopsCostsLittle(t *testing.T) {
	rig.Slow(t)
	site, f := rig.Start(t, "collapsed_forwarding"), fixture.NewFilm(64<<20)
	site.Origin.Serve("/film", f.Reply())

	call := site.Send(rig.Request{Target: "/film", Header: rig.Lines{"Range: bytes=0-"}, Stalls: true})
	call.AwaitBytes(0)
	call.Disconnect()
	site.Settle()

	if sent := f.Sent.Load(); sent > 16<<20 {
		t.Errorf("the origin sent %d MiB", sent>>20)
	}
}

func TestHundredRangesOfOneSliceMakeAWholeCopy(t *testing.T) {
	site, f := rig.Start(t, smallSlice), fixture.NewFilm(fixture.Unit)
	origin := site.Origin.Hold("/film", f.Reply())

	herd := site.FollowEach(100, func(i int) rig.Request { return rig.Ask("/film", fixture.Span(i*40, i*40+9)) })
	plain := site.Follow(1, "/film")
	origin.Release()

	for i, call := range herd {
		call.Want(206, f.Body[i*40:][:9])
	}
	plain.Want(200, f.Body).WantHeader("Content-Range", "")
	origin.WantRequests(1)
	site.WantEntries(1)
}

func TestPrivateResponsesAreNeverSliced(t *testing.T) {
	for name, cookie := range map[string]rig.Lines{"guest": nil, "user": {"Cookie: sid=ann"}} {
		t.Run(name, func(t *testing.T) {
			site, f := rig.Start(t, smallSlice), fixture.NewFilm(10*fixture.Unit, "Cache-Control: private, max-age=60", `ETag: "v1"`)
			origin := site.Origin.Serve("*", f.Reply())

			f.WantRange(site, fixture.Unit+5, 3*fixture.Unit+5, cookie...).WantCache("detail=private")
			f.WantRange(site, 5, 10, cookie...)
			origin.WantHeader(2, "Range", "bytes=5-9")
			site.Get("/other", append(cookie, "Range: bytes=5-")...).Want(206, f.Body[5:])

			origin.WantRequests(3)
			site.WantEntries(0)
		})
	}
}

func TestUsersOwnAnswerIsNoSliceOfTheSharedObject(t *testing.T) {
	site, shared := rig.Start(t, smallSlice), fixture.NewFilm(10*fixture.Unit)
	own := fixture.NewFilm(10*fixture.Unit, "Cache-Control: private", `ETag: "v1"`)
	own.Body = strings.ToUpper(own.Body)
	site.Origin.Script("/film", func(r *http.Request, _ int) rig.Reply {
		if r.Header.Get("Cookie") != "" {
			return own.Reply()
		}
		return shared.Reply()
	})
	shared.WantRange(site, 0, 10)

	own.WantRange(site, 5*fixture.Unit, 6*fixture.Unit, "Cookie: sid=ann")
	own.WantRange(site, 0, 6*fixture.Unit, "Cookie: sid=ann")

	shared.WantRange(site, 0, 10).WantCache("hit")
	shared.WantRange(site, 5*fixture.Unit, 6*fixture.Unit)
}

func TestOriginsThatCannotBeSliced(t *testing.T) {
	weak := fixture.NewFilm(10*fixture.Unit, "Cache-Control: max-age=60", `ETag: W/"v1"`)
	for name, reply := range map[string]rig.Reply{
		"ignores Range":       {CacheControl: "max-age=60", ETag: `"v1"`, Body: weak.Body},
		"no strong validator": weak.Reply(),
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, smallSlice)
			site.Origin.Serve("/film", reply)

			weak.WantRange(site, 10, 20)
			weak.WantRange(site, 5*fixture.Unit, 7*fixture.Unit)
			weak.WantRange(site, 8*fixture.Unit, 9*fixture.Unit).WantCache("hit")
		})
	}
}

func TestSlicesAreRevalidatedAndPurgedTogether(t *testing.T) {
	site := rig.Start(t, smallSlice)
	f := fixture.NewFilm(10*fixture.Unit, "Cache-Control: max-age=600", `ETag: "v1"`, "Surrogate-Key: films")
	origin := site.Origin.Serve("/film", f.Reply())
	f.WantRange(site, 0, 5*fixture.Unit)

	site.Admin("POST", "/corral/purge", `{"groups": ["films"], "soft": true}`)
	f.WantRange(site, fixture.Unit, 2*fixture.Unit).WantCache("fwd=stale", "fwd-status=304")
	f.WantRange(site, 0, 5*fixture.Unit).WantCache("hit")
	origin.WantRequests(2)
	f.WantSent(t, 5*fixture.Unit)
	if _, listed := site.Admin("GET", "/corral/entries?url="+site.URL("/film"), ""); strings.Count(listed, `"range":"bytes `) != 6 {
		t.Errorf("want a head and five slices in %s", listed)
	}

	site.Admin("POST", "/corral/purge", `{"groups": ["films"]}`)
	site.WantEntries(0)
}

func TestReplacedObjectNeverMixesWithItsOldSlices(t *testing.T) {
	site, old := rig.Start(t, smallSlice), fixture.NewFilm(10*fixture.Unit)
	next := fixture.NewFilm(10*fixture.Unit, "Cache-Control: max-age=600", `ETag: "v2"`)
	next.Body = strings.ToUpper(next.Body)
	replace := func() {
		site.Origin.Serve("/film", old.Reply())
		site.Admin("POST", "/corral/purge", `{"all": true}`)
		old.WantRange(site, 0, fixture.Unit)
		site.Origin.Serve("/film", next.Reply())
	}
	// Only an open range begins before the origin is asked.
	replace()
	site.Get("/film", "Range: bytes=0-").WantBroken()
	site.Get("/film", "Range: bytes=0-").Want(206, next.Body)

	for _, first := range []int{0, 5 * fixture.Unit} {
		replace()
		next.WantRange(site, first, 8*fixture.Unit)
	}
	replace()
	site.Get("/film").Want(200, next.Body)
}

func TestSlicesKeepToTheirVariant(t *testing.T) {
	site, films := rig.Start(t, smallSlice), map[string]*fixture.Film{}
	for _, language := range []string{"de", "fr"} {
		films[language] = fixture.NewFilm(0, "Cache-Control: max-age=600", `ETag: "v1"`, "Vary: Accept-Language")
		films[language].Body = rig.Text(language, 10*fixture.Unit)
	}
	site.Origin.Script("/film", func(r *http.Request, _ int) rig.Reply { return films[r.Header.Get("Accept-Language")].Reply() })

	for _, end := range []int{2 * fixture.Unit, 4 * fixture.Unit} {
		for language, f := range films {
			f.WantRange(site, fixture.Unit, end, "Accept-Language: "+language)
		}
	}
	films["de"].WantSent(t, 3*fixture.Unit)
}

func TestSliceOffAndANewSizeApplyAtOnce(t *testing.T) {
	site, f := rig.Start(t, smallSlice), fixture.NewFilm(10*fixture.Unit)
	site.Origin.Serve("/film", f.Reply())
	f.WantRange(site, 0, 2*fixture.Unit)

	site.Reload(rig.Proxy("collapsed_forwarding {\nslice 5KiB\n}"))
	f.WantRange(site, fixture.Unit, 3*fixture.Unit)
	site.Reload(rig.Proxy("collapsed_forwarding {\nslice off\n}"))
	f.Sent.Store(0)
	f.WantRange(site, 0, 2)

	f.WantSent(t, 10*fixture.Unit)
}

func TestObjectLargerThanTheStoreIsServed(t *testing.T) {
	site := rig.Run(t, rig.Proxy("collapsed_forwarding {\nslice 128KiB\n}").WithCorral("max_memory 2MiB"))
	f := fixture.NewFilm(12 << 20)
	site.Origin.Serve("/film", f.Reply())

	site.Get("/film", "Range: bytes=0-").Want(206, f.Body)

	rig.Await(t, "a popular part to stay", func() bool { return f.WantRange(site, 5<<20, 5<<20+100).Wait().Cache("hit") })
}

func TestSlicesOnDiskOutlastARestart(t *testing.T) {
	config := rig.Proxy("collapsed_forwarding {\nslice 128KiB\n}").WithCorral("disk $DIR/cache 64MiB")
	config.Process = true
	site, f := rig.Run(t, config), fixture.NewFilm(4<<20)
	site.Origin.Serve("/film", f.Reply())
	f.WantRange(site, 1<<20, 2<<20)
	site.AwaitWritten()

	site.Process.Restart()

	f.WantRange(site, 1<<20+5, 2<<20-5).WantCache("hit")
	site.Get("/film", "Range: bytes=0-").Want(206, f.Body)
	f.WantSent(t, 4<<20)
}

func TestFleetSharesSlices(t *testing.T) {
	redis := rig.StartRedis(t)
	fleet := rig.RunFleet(t, 2, rig.Proxy(smallSlice).WithCorral("redis "+redis.URL()))
	fleet.AwaitInTouch()
	f, a, b := fixture.NewFilm(10*fixture.Unit), fleet.Nodes[0], fleet.Nodes[1]
	origin := fleet.Origin.Serve("/film", f.Reply())
	const host = "Host: films.test"

	f.WantRange(a, fixture.Unit, 4*fixture.Unit, host)
	f.WantRange(b, fixture.Unit, 4*fixture.Unit, host)
	origin.WantRequests(1)

	a.Admin("POST", "/corral/purge", `{"urls": ["http://films.test/film"]}`)
	rig.Await(t, "the purge to reach the other node", func() bool { return b.Stats().Entries == 0 })
	f.WantRange(b, fixture.Unit, 4*fixture.Unit, host)
	f.WantSent(t, 6*fixture.Unit)
}

func TestRangeOfABodyInTheMakingDoesNotWaitForItsEnd(t *testing.T) {
	rig.Slow(t)
	site, body := rig.Start(t, "collapsed_forwarding"), rig.Text("live", 100_000)
	origin := site.Origin.Serve("/live", rig.Reply{CacheControl: "max-age=60", Body: body, Chunked: true}).HoldBody()

	open, closed := site.Go("/live", "Range: bytes=0-"), site.Go("/live", fixture.Span(10, 20))

	closed.Want(206, body[10:20]).WantHeader("Content-Range", "bytes 10-19/*")
	open.AwaitBytes(1000)
	origin.Release()
	open.Want(200, body)
}

func TestPartUnderAnotherStatusIsNeverTakenForTheWhole(t *testing.T) {
	site := rig.Run(t, rig.Config{Site: "root $DIR\nheader Cache-Control max-age=60\n" + smallSlice + "\nfile_server {\nstatus 200\n}"})
	body := rig.Text("page", 3*fixture.Unit)
	site.WriteFile("film", body)

	site.Get("/film", fixture.Span(0, 2)).Want(206, body[:2])
	site.Get("/film").Want(200, body).WantCache("hit")
}
