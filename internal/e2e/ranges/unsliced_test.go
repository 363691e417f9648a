package ranges

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

// These tests are about responses that cannot be sliced, or cut.

func TestPartThatWasNotAskedForKeepsItsStatusAndPositions(t *testing.T) {
	const positions = "bytes 5000-5099/10000"
	part := rig.Reply{Status: 206, CacheControl: "max-age=600", ETag: `"v1"`, Header: rig.Lines{"Content-Range: " + positions}, Body: rig.Text("part", 100)}
	for _, slice := range []string{"slice 4KiB", "slice 1MiB", "slice off"} {
		t.Run(slice, func(t *testing.T) {
			site := rig.Start(t, fixture.CacheWith(slice))
			site.Origin.Serve("/film", part)

			for _, header := range []rig.Lines{nil, {fixture.Span(0, 10)}, {fixture.Span(0, 10)}, {`If-None-Match: "v1"`}, nil} {
				site.Get("/film", header...).Want(206, part.Body).WantHeader("Content-Range", positions)
			}
			site.WantEntries(0)
		})
	}
}

func TestCappedRangeGoesOnAsItWasSent(t *testing.T) {
	const most = 2*fixture.Unit + 100
	site, f := rig.Start(t, smallSlice), fixture.NewFilm(10*fixture.Unit)
	origin := site.Origin.Serve("/film", rig.Reply{Handler: func(w http.ResponseWriter, r *http.Request) {
		var start int
		_, _ = fmt.Sscanf(r.Header.Get("Range"), "bytes=%d-", &start)
		r.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", start, start+most-1))
		f.Reply().Handler(w, r)
	}})

	for _, start := range []int{5, 3 * fixture.Unit} {
		site.Get("/film", fmt.Sprint("Range: bytes=", start, "-")).Want(206, f.Body[start:start+most])
	}
	origin.WantRequests(3)
}

func TestOriginThatRequiresARangeGetsOne(t *testing.T) {
	for _, slice := range []string{"slice 4KiB", "slice off"} {
		t.Run(slice, func(t *testing.T) {
			site, f := rig.Start(t, fixture.CacheWith(slice)), fixture.NewFilm(10*fixture.Unit, "Cache-Control: max-age=600")
			site.Origin.Script("/film", func(r *http.Request, _ int) rig.Reply {
				if r.Header.Get("Range") == "" {
					return rig.Reply{Status: http.StatusBadRequest}
				}
				return f.Reply()
			})

			for i := range 4 {
				f.WantRange(site, i*fixture.Unit, i*fixture.Unit+10)
			}
		})
	}
}

func TestMembersDoNotQueueForAPrivateSlice(t *testing.T) {
	const members = 20
	site, shared := rig.Start(t, smallSlice), fixture.NewFilm(10*fixture.Unit)
	site.Origin.Serve("/film", shared.Reply())
	shared.WantRange(site, 0, 10)
	own := fixture.NewFilm(10*fixture.Unit, "Cache-Control: private", `ETag: "v1"`)
	origin := site.Origin.Hold("/film", own.Reply())

	herd := site.FollowEach(members, func(i int) rig.Request {
		return rig.Ask("/film", fixture.Span(5*fixture.Unit, 6*fixture.Unit), fmt.Sprint("Cookie: id=", i))
	})
	origin.Step(1)

	// After one answer, all the others are at the origin side by side.
	origin.AwaitRequests(members)
	origin.Release()
	herd.Want(206, own.Body[5*fixture.Unit:6*fixture.Unit])
	origin.WantRequests(members)
	shared.WantRange(site, 0, 10).WantCache("hit")
}

func TestSliceThatCannotBeStoredIsNotFetchedAgain(t *testing.T) {
	site, f := rig.Run(t, rig.Proxy("collapsed_forwarding").WithCorral("max_object_size 512KiB")), fixture.NewFilm(4<<20)
	site.Origin.Serve("/film", f.Reply())

	for range 20 {
		f.WantRange(site, 1000, 1100)
	}

	if sent := f.Sent.Load(); sent > 2<<20 {
		t.Errorf("the origin sent %d bytes, want at most 2 MiB", sent)
	}
}

func TestSmallReadsThroughAFullStoreFetchEachSliceOnce(t *testing.T) {
	rig.Slow(t)
	const readers, size, read = 4, 48 << 20, 64 << 10
	site, f := rig.Run(t, rig.Proxy("collapsed_forwarding").WithCorral("max_memory 16MiB")), fixture.NewFilm(size)
	site.Origin.Serve("/film", f.Reply())

	var reading sync.WaitGroup
	for reader := range readers {
		reading.Go(func() {
			for start := reader * size / readers; start < (reader+1)*size/readers; start += read {
				if got := site.Send(rig.Ask("/film", fixture.Span(start, start+read))).Wait(); got.Body != f.Body[start:start+read] {
					t.Errorf("at %d: got %v", start, got)
					return
				}
			}
		})
	}
	reading.Wait()

	if sent := f.Sent.Load(); sent > 72<<20 {
		t.Errorf("the origin sent %d MiB, want at most 72", sent>>20)
	}
}

// growingFile has no Cache-Control, and is as long as its counter says.
func growingFile(site *rig.Site, body string, size *atomic.Int64) *rig.Route {
	return site.Origin.Script("/film", func(*http.Request, int) rig.Reply {
		f := fixture.NewFilm(0, fmt.Sprintf(`ETag: "%d"`, size.Load()))
		f.Body = body[:size.Load()]
		return f.Reply()
	})
}

func TestRangeJustAppendedIsServed(t *testing.T) {
	rig.Slow(t)
	for name, segment := range map[string]int{"in slices": 3 * fixture.Unit, "stored whole": 100} {
		t.Run(name, func(t *testing.T) {
			site, body := rig.Start(t, fixture.CacheWith("slice 4KiB", "default_ttl 1m")), rig.Text("live", 3*segment)
			var size atomic.Int64
			origin := growingFile(site, body, &size)

			// The third comes within a second of the second, and so waits for its turn.
			for start := 0; start < len(body); start += segment {
				size.Add(int64(segment))
				site.Herd(5, "/film", fixture.Span(start, start+segment)).Want(206, body[start:start+segment])
				site.Settle()
			}
			origin.WantRequests(3)
		})
	}
}

func TestRangesPastTheEndRevalidateTogether(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, fixture.CacheWith("slice 4KiB", "default_ttl 1m"))
	var size atomic.Int64
	size.Store(2 * fixture.Unit)
	origin := growingFile(site, rig.Text("live", 2*fixture.Unit), &size)
	site.Get("/film", fromStart)
	origin.Hold()

	herd := site.Follow(10, "/film", fmt.Sprint("Range: bytes=", size.Load(), "-"))
	origin.Release()

	herd.Want(416, "")
	origin.WantRequests(2)
	origin.WantHeader(2, "If-None-Match", fmt.Sprintf(`"%d"`, size.Load()))
}

func TestCompressedBodyIsCutOnlyIfTheOriginOffersRanges(t *testing.T) {
	site, packed := rig.Start(t, smallSlice), rig.Gzipped(rig.Text("page", 50_000))
	reply := rig.Reply{CacheControl: "max-age=60", Header: rig.Lines{"Content-Encoding: gzip", "Vary: Accept-Encoding"}, Body: packed}
	site.Origin.Serve("/on-the-fly", reply)
	reply.Header = append(reply.Header, "Accept-Ranges: bytes")
	site.Origin.Serve("/stored", reply)

	for _, span := range []string{fixture.Span(10, 20), fixture.Span(10, 20), fixture.Span(40_000, 40_010)} {
		site.Get("/on-the-fly", span, "Accept-Encoding: gzip").Want(200, packed)
	}
	site.Get("/stored", fixture.Span(10, 20), "Accept-Encoding: gzip").Want(206, packed[10:20])
}

func TestChecksumsOfTheWholeDoNotGoWithAPart(t *testing.T) {
	site := rig.Start(t, smallSlice)
	checksums := rig.Lines{"Content-Digest: sha-256=:AA==:", "Content-MD5: AA==", "X-Amz-Checksum-Crc32: AA=="}
	site.Origin.Serve("/page", rig.Reply{CacheControl: "max-age=60", Header: append(checksums, "Repr-Digest: sha-256=:AA==:"), Body: "0123456789"})
	site.Get("/page")

	part, whole := site.Get("/page", fixture.Span(2, 4)).Want(206, "23"), site.Get("/page")

	part.WantHeader("Repr-Digest", "sha-256=:AA==:")
	for _, line := range checksums {
		name, value, _ := strings.Cut(line, ": ")
		part.WantHeader(name, "")
		whole.WantHeader(name, value)
	}
}
