package scenario

import (
	"net/http"
	"testing"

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
			guests, members := newFilm(8*unit, "Cache-Control: max-age=600", longUnchanged), newFilm(8*unit, append(label, longUnchanged)...)
			members.body = rig.Text("members", 8*unit)
			site.Origin.Script("/film", func(r *http.Request, _ int) rig.Reply {
				if r.Header.Get("Cookie") != "" {
					return members.reply()
				}
				return guests.reply()
			})
			guests.wantRange(site, 0, 10)

			members.wantRange(site, 3*unit, 3*unit+100, "Cookie: id=ann")

			guests.wantRange(site, 3*unit, 3*unit+100)
			site.Get("/film").Want(200, guests.body)
		})
	}
}

func TestAnothersRefusedSliceCutsNobodyOff(t *testing.T) {
	site := rig.Start(t, smallSlice)
	guests, team := newFilm(2*unit), newFilm(2*unit, "Cache-Control: max-age=600", `ETag: "v1"`, "Vary: X-Team")
	origin := site.Origin.Script("/film", func(r *http.Request, _ int) rig.Reply {
		if r.Header.Get("X-Team") != "" {
			return team.reply()
		}
		return guests.reply()
	})
	guests.wantRange(site, 0, 10)
	origin.Hold()
	member := site.Send(rig.Ask("/film", span(unit, unit+10), "X-Team: a"))
	origin.AwaitRequests(2)
	guest := site.Herd(1, "/film")
	site.AwaitClients(2)
	origin.Release()

	member.Want(206, team.body[unit:unit+10])
	guest.Want(200, guests.body)
}

func TestReloadOfSliceUnderAFollower(t *testing.T) {
	const off = "collapsed_forwarding {\nslice off\n}"
	for name, c := range map[string]struct{ leaders, followers string }{
		"to off": {smallSlice, off}, "from off": {off, smallSlice}, "to another size": {smallSlice, cacheWith("slice 1KiB")},
	} {
		t.Run(name, func(t *testing.T) {
			site, f := rig.Start(t, c.leaders), newFilm(8*unit)
			origin := site.Origin.Hold("/film", f.reply())
			leader := site.Go("/film", span(unit, 2*unit))
			site.Reload(rig.Proxy(c.followers))
			ranged, whole := site.Go("/film", span(unit+1, 3*unit)), site.Go("/film")
			origin.Release()

			leader.Want(206, f.body[unit:2*unit])
			ranged.Want(206, f.body[unit+1:3*unit])
			whole.Want(200, f.body)
		})
	}
}
