package operating

import (
	"net/http"
	"strings"
	"testing"

	"github.com/corral/corral/internal/cli/probe"
	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

func TestProbeNamesTheReason(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, "respond /early 200\ncollapsed_forwarding")
	for path, c := range map[string]struct {
		reply        rig.Reply
		flags        []string
		reason, cure string
	}{
		"/private": {rig.Reply{CacheControl: "private"}, nil, "private", "public, max-age"},
		"/cookie":  {rig.Reply{Header: rig.Lines{"Set-Cookie: a=b"}}, nil, "set-cookie", "drop the cookie"},
		"/auth":    {fixture.Hello, []string{"-H", "Authorization: Bearer x"}, "authorization", "s-maxage"},
		"/silent":  {rig.Reply{}, nil, "no-lifetime", "default_ttl"},
		"/early":   {fixture.Hello, nil, "not-seen", "put collapsed_forwarding"},
		"/old":     {fixture.Old, nil, "not-kept", "max-age"},
	} {
		origin := site.Origin.Serve(path, c.reply)
		got := rig.Decode[probe.Result](t, rig.Corral(t, site, append([]string{"probe", "--json", "-n", "5", site.URL(path)}, c.flags...)...))
		if got.Stored || got.Reason != c.reason || !strings.Contains(got.Cure, c.cure) || path != "/early" && got.ReachedOrigin != origin.Count() {
			t.Errorf("%s: got %+v; the origin saw %d", path, got, origin.Count())
		}
	}

	origin := site.Origin.Serve("/page", fixture.Hello)
	rig.WantContains(t, rig.Corral(t, site, "probe", site.URL("/page")), "1 of 21 requests reached the origin", "Stored for 60s")
	origin.WantRequests(1)
}

func TestProbeReadsOnlyPartOfAnEndlessBody(t *testing.T) {
	rig.Slow(t)
	site := rig.Run(t, rig.Proxy(`collapsed_forwarding`).WithCorral("max_spool 128MiB"))
	piece := []byte(rig.Text("film", 1<<20))
	origin := site.Origin.Hold("/film", rig.Reply{Handler: func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=60")
		for _, err := w.Write(piece); err == nil; _, err = w.Write(piece) {
		}
	}})

	command := site.Begin("", "corral", "probe", site.URL("/film"))
	rig.Await(t, "a line of progress", func() bool { return strings.Contains(command.Stderr.String(), "0 of 21 requests answered") })
	origin.Release()

	rig.WantContains(t, command.Wait().Stdout, "Not stored yet (still-arriving)", "max_object_size")
}

func TestProbeTakesACookieForOneOfManyVisitors(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, fixture.CacheWith("ignore_cookies consent", "refresh_pattern /consent 1m 0% 1m"))
	herd := func(path, cookie string, reply rig.Reply) string {
		origin := site.Origin.Hold(path, reply)
		command := site.Begin("", "corral", "probe", "-H", "Cookie: "+cookie, site.URL(path))
		site.AwaitClients(20)
		origin.Release()
		return command.Wait().Stdout
	}

	rig.WantContains(t, herd("/personal", "session=1", rig.Reply{}), "21 of 21 requests reached the origin; 0 shared")
	rig.WantContains(t, herd("/consent", "consent=1", rig.Reply{}), "1 of 21 requests reached the origin")
	rig.WantContains(t, herd("/public", "session=1", fixture.Hello), "1 of 21 requests reached the origin")
	varied := herd("/varied", "session=1", rig.Reply{CacheControl: "max-age=60", Header: rig.Lines{"Vary: Cookie"}})
	if rig.WantContains(t, varied, "visitors with a value of their own share none"); strings.Contains(varied, "19 shared") {
		t.Errorf("got %s", varied)
	}
}
