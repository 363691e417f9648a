package delivery

import (
	"fmt"
	"maps"
	"net/http"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

func TestESIIsForMarkupUnlessTypesSaysOtherwise(t *testing.T) {
	rig.Slow(t)
	const typed = "esi {\ntypes text/c?v application/*json\n}"
	for _, c := range []struct {
		esi, contentType  string
		marked, assembled bool
	}{
		{"esi", "text/csv; charset=utf-8", true, false},
		{"esi", "application/json", true, false},
		{"esi", "image/svg+xml", true, false},
		{"esi always", "text/plain", true, false},
		{"esi", "application/rss+xml", true, true},
		{"esi", "", true, true},
		{"esi always", "", false, false},
		{typed, "Text/CSV", true, true},
		{typed, "application/ld+json", true, true},
		{typed, "text/html", true, false},
		{typed, "text/csv", false, false},
		{"esi always {\ntypes *\n}", "text/csv", false, true},
	} {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			site := rig.Start(t, fixture.CacheWith(c.esi, "bypass /passed"))
			account := site.Origin.Serve("/account", rig.Reply{CacheControl: "private", Body: "secret"})
			written := "name," + fixture.ESITag("/account")
			site.Origin.Serve("*", rig.Reply{Handler: func(w http.ResponseWriter, _ *http.Request) {
				if w.Header()["Content-Type"] = strings.Fields(strings.ReplaceAll(c.contentType, " ", "")); c.marked {
					rig.Lines{fixture.ESIMark}.AddTo(w.Header())
				}
				w.Header().Set("Cache-Control", "max-age=60")
				_, _ = fmt.Fprint(w, written)
			}})

			for _, path := range []string{"/export", "/export", "/passed"} {
				site.Get(path).Want(200, map[bool]string{true: "name,secret", false: written}[c.assembled])
			}

			if !c.assembled {
				account.WantRequests(0)
			}
			if got := site.Log.Find("in the esi block"); (len(got) == 1) != (c.marked && !c.assembled) || len(got) > 1 {
				t.Errorf("the log has %v", got)
			}
		})
	}
}

func TestOnErrorHoldsWhereATagDoesNotSay(t *testing.T) {
	site := rig.Start(t, fixture.CacheWith("esi {\non_error continue\n}"))
	site.Origin.Serve("/missing", rig.Reply{Status: 404})
	site.Origin.Serve("/silent", fixture.ESIPage("a"+fixture.ESITag("/missing")+"z"))
	site.Origin.Serve("/strict", fixture.ESIPage(`a<esi:include src="/missing" onerror="abort"/>z`))

	for range 2 { // as it arrives, then parsed
		site.Get("/silent").Want(200, "az")
		site.Get("/strict").WantBroken()
	}

	site.Reload(rig.Proxy(fixture.WithESI()))
	site.Get("/silent").WantBroken()
}

func TestTemplateIsOnlyForClientsThatAskedForOne(t *testing.T) {
	site := rig.Start(t, "collapsed_forwarding")
	origin := site.Origin.Script("*", fixture.TagsIfAsked)
	site.Get("/stored", fixture.CDNCapability).Want(200, fixture.ESITag("/part"))
	site.Get("/stored", fixture.CDNCapability).Want(200, fixture.ESITag("/part")).WantCache("hit")
	site.Get("/stored").Want(200, "inline")

	origin.Hold()
	cdn, browser := site.Go("/followed", fixture.CDNCapability), site.Go("/followed")
	origin.Release()

	cdn.Want(200, fixture.ESITag("/part"))
	browser.Want(200, "inline")
}

func TestCapabilityGoesOnlyWhereTheAnswerIsAssembled(t *testing.T) {
	for name, elsewhere := range map[string]string{
		"handle_errors": "handle_errors {\nreverse_proxy $ORIGIN2\n}\n",
		"intercept":     "intercept {\nhandle_response {\nreverse_proxy $ORIGIN2\n}\n}\n",
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, elsewhere+fixture.WithESI())
			site.Origin.Serve("/page", map[string]rig.Reply{"handle_errors": fixture.Dropped, "intercept": {Status: 204}}[name])
			second := site.Origin2.Script("/page", fixture.TagsIfAsked)

			site.Get("/page", "Accept-Encoding: br").Want(200, "inline")

			second.WantHeader(1, "Accept-Encoding", "br")
		})
	}
}

// A dial that the first pass left behind may still read the vars, and a write beside that kills the process.
func TestSecondPassForATemplateGetsItsOwnVars(t *testing.T) {
	site := rig.Run(t, rig.Config{Site: "route {\n" + fixture.WithESI("bypass /page") +
		"go_handler\nvars step {vars.step}x\nhandle /page {\nrewrite * /app{path}\n}\nreverse_proxy $ORIGIN {\nheader_up X-Step {vars.step}\n}\n}"})
	origin := site.Origin.Script("/app/page", func(r *http.Request, _ int) rig.Reply {
		if r.Header.Get("If-None-Match") != "" {
			return rig.Reply{Status: 304, Header: rig.Lines{fixture.ESIMark}}
		}
		return fixture.ESIPage("whole")
	})
	type pass struct{ vars, afterwards map[string]any }
	passes := make(chan pass, 2)
	rig.SetHandler(t, func(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
		vars, _ := r.Context().Value(caddyhttp.VarsCtxKey).(map[string]any)
		err := next.ServeHTTP(w, r)
		vars["pass"] = len(passes)
		passes <- pass{vars, maps.Clone(vars)}
		return err
	})

	site.Get("/page", `If-None-Match: "t"`).Want(200, "whole")

	if first := <-passes; !maps.Equal(first.vars, first.afterwards) {
		t.Errorf("the vars of the first pass went from %v to %v", first.afterwards, first.vars)
	}
	origin.WantHeader(2, "X-Step", "x")
}

func TestSecondPassForATemplateIsRoutedAsTheFirst(t *testing.T) {
	const byPath = "map {path} {folder} {\n/page /app\ndefault /other\n}\n"
	for name, route := range map[string]string{"map before": byPath + fixture.WithESI("bypass /page"), "map after": fixture.WithESI("bypass /page") + byPath} {
		t.Run(name, func(t *testing.T) {
			site := rig.Start(t, "header >X-Status {rp.status_code}\nroute {\n"+route+"rewrite * {folder}{path}\n}")
			site.Origin.Serve("/app/page", rig.Reply{Status: 304, Header: rig.Lines{fixture.ESIMark}}, fixture.ESIPage("whole"))

			site.Get("/page", `If-None-Match: "t"`).Want(200, "whole").WantHeader("X-Status", "200")
		})
	}
}

// Under the race detector, this finds any write to a map that a late dial reads.
func TestConditionalRequestsToAPrivateTemplateRaceWithNothing(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, fixture.WithESI())
	site.Origin.KeepAlive()
	site.Origin.Script("/page", func(r *http.Request, _ int) rig.Reply {
		if r.Header.Get("If-None-Match") != "" {
			return rig.Reply{Status: 304, CacheControl: "private", Header: rig.Lines{fixture.ESIMark}}
		}
		page := fixture.ESIPage("whole")
		page.CacheControl = "private"
		return page
	})

	for range 10 {
		site.Herd(32, "/page", `If-None-Match: "t"`).Want(200, "whole")
	}
}
