package ranges

import (
	"maps"
	"net/http"
	"net/http/httptest"
	"strconv"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

func TestSliceIsSharedOnlyAsWidelyAsItsHead(t *testing.T) {
	for name, label := range map[string]rig.Lines{
		"another Vary":    {"Cache-Control: max-age=600", "Vary: Cookie"},
		"a zero lifetime": {"Cache-Control: public, max-age=0"},
		"a token":         {"Cache-Control: max-age=600", "Set-Cookie: csrftoken=1"},
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, smallSlice)
			guests, members := fixture.NewFilm(8*fixture.Unit, "Cache-Control: max-age=600", fixture.LongUnchanged), fixture.NewFilm(8*fixture.Unit, append(label, fixture.LongUnchanged)...)
			members.Body = rig.Text("members", 8*fixture.Unit)
			site.Origin.Script("/film", func(r *http.Request, _ int) rig.Reply {
				if r.Header.Get("Cookie") != "" {
					return members.Reply()
				}
				return guests.Reply()
			})
			guests.WantRange(site, 0, 10)

			members.WantRange(site, 3*fixture.Unit, 3*fixture.Unit+100, "Cookie: id=ann")

			guests.WantRange(site, 3*fixture.Unit, 3*fixture.Unit+100)
			site.Get("/film").Want(200, guests.Body)
		})
	}
}

func TestAnothersRefusedSliceCutsNobodyOff(t *testing.T) {
	site := rig.Start(t, smallSlice)
	guests, team := fixture.NewFilm(2*fixture.Unit), fixture.NewFilm(2*fixture.Unit, "Cache-Control: max-age=600", `ETag: "v1"`, "Vary: X-Team")
	origin := site.Origin.Script("/film", func(r *http.Request, _ int) rig.Reply {
		if r.Header.Get("X-Team") != "" {
			return team.Reply()
		}
		return guests.Reply()
	})
	guests.WantRange(site, 0, 10)
	origin.Hold()
	member := site.Send(rig.Ask("/film", fixture.Span(fixture.Unit, fixture.Unit+10), "X-Team: a"))
	origin.AwaitRequests(2)
	guest := site.Herd(1, "/film")
	site.AwaitClients(2)
	origin.Release()

	member.Want(206, team.Body[fixture.Unit:fixture.Unit+10])
	guest.Want(200, guests.Body)
}

func TestReloadOfSliceUnderAFollower(t *testing.T) {
	const off = "collapsed_forwarding {\nslice off\n}"
	for name, c := range map[string]struct{ leaders, followers string }{
		"to off": {smallSlice, off}, "from off": {off, smallSlice}, "to another size": {smallSlice, fixture.CacheWith("slice 1KiB")},
	} {
		t.Run(name, func(t *testing.T) {
			site, f := rig.Start(t, c.leaders), fixture.NewFilm(8*fixture.Unit)
			origin := site.Origin.Hold("/film", f.Reply())
			leader := site.Go("/film", fixture.Span(fixture.Unit, 2*fixture.Unit))
			site.Reload(rig.Proxy(c.followers))
			ranged, whole := site.Go("/film", fixture.Span(fixture.Unit+1, 3*fixture.Unit)), site.Go("/film")
			origin.Release()

			leader.Want(206, f.Body[fixture.Unit:2*fixture.Unit])
			ranged.Want(206, f.Body[fixture.Unit+1:3*fixture.Unit])
			whole.Want(200, f.Body)
		})
	}
}

func TestFollowerWithOtherCodingsFinishesItsOwnVariant(t *testing.T) {
	site := rig.Start(t, smallSlice)
	f := fixture.NewFilm(8*fixture.Unit, "Cache-Control: max-age=600", `ETag: "v1"`, "Content-Encoding: gzip", "Vary: Accept-Encoding")
	origin := site.Origin.Hold("/film", rig.Reply{Handler: func(w http.ResponseWriter, r *http.Request) {
		// A coded part is sliced only if it states its length.
		whole := httptest.NewRecorder()
		f.Reply().Handler(whole, r)
		maps.Copy(w.Header(), whole.Header())
		w.Header().Set("Content-Length", strconv.Itoa(whole.Body.Len()))
		w.WriteHeader(whole.Code)
		_, _ = whole.Body.WriteTo(w)
	}})
	leader := site.Go("/film", fixture.Span(0, 100), "Accept-Encoding: gzip, br")
	follower := site.Go("/film", fromStart, "Accept-Encoding: gzip")
	origin.Release()

	leader.Want(206, f.Body[:100]).WantCache("stored")
	follower.Want(206, f.Body)
}
