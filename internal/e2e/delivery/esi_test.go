package delivery

import (
	"compress/gzip"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/bcrypt"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

func esiFragment(body string, header ...string) rig.Reply {
	return rig.Reply{CacheControl: "max-age=600", Body: body, Header: header}
}

func TestESIPageIsPrivateAndItsPartsArePurgedApart(t *testing.T) {
	site := rig.Start(t, fixture.WithESI())
	page := site.Origin.Serve("/dir/page", fixture.ESIPage("a"+fixture.ESITag("outer")+"z", "Cdn-Cache-Control: max-age=600"))
	site.Origin.Serve("/dir/outer", fixture.ESIPage("("+fixture.ESITag("../inner")+")"))
	inner := site.Origin.Serve("/inner", esiFragment("1", "Set-Cookie: a=b"), esiFragment("2"))
	for range 3 {
		call := site.Get("/dir/page", "Surrogate-Capability: mine", "Connection: surrogate-capability")
		call.Want(200, "a(1)z").WantHeader("Cache-Control", "private")
		for _, name := range []string{"Etag", "Surrogate-Control", "Cdn-Cache-Control", "Set-Cookie"} {
			call.WantHeader(name, "")
		}
	}
	site.WantPurged(1, `{"urls": ["`+site.URL("/inner")+`"]}`)
	site.Get("HEAD /dir/page").Want(200, "").WantHeader("Content-Length", "")
	inner.WantRequests(1)
	site.Get("/dir/page").Want(200, "a(2)z").WantCache("hit")
	page.WantRequests(1)
	page.WantHeader(1, "Surrogate-Capability", `corral="ESI/1.0"`)
}

func TestESIFragmentsAreFetchedSideBySideBehindTheStartOfThePage(t *testing.T) {
	site := rig.Start(t, fixture.WithESI("origin_limit 3"))
	site.Origin.Serve("/page", fixture.ESIPage("start"+fixture.ESITag("/1")+fixture.ESITag("/2")+fixture.ESITag("/3")+"end"))
	for range 2 { // a miss, then a hit
		fragments := site.Origin.Script("*", func(r *http.Request, _ int) rig.Reply {
			return rig.Reply{CacheControl: "no-store", Body: r.URL.Path}
		}).Hold()
		call := site.Send(rig.Ask("/page"))
		fragments.AwaitRequests(3)
		call.AwaitBytes(len("start"))
		fragments.Release()
		call.Want(200, "start/1/2/3end")
		site.Settle()
	}
}

func TestESIHerdIsAssembledWhileThePageArrives(t *testing.T) {
	site := rig.Start(t, fixture.WithESI())
	tail := strings.Repeat("z", 200<<10)
	page := site.Origin.Hold("/page", fixture.ESIPage("a"+fixture.ESITag("/f")+tail)).HoldBody()
	fragment := site.Origin.Serve("/f", esiFragment("f"))
	herd := site.FollowEach(10, func(i int) rig.Request { return rig.Ask("/page", fmt.Sprint("Surrogate-Capability: cdn", i)) })
	page.ReleaseHeaders()
	fragment.AwaitRequests(1)
	page.Release()
	herd.Want(200, "af"+tail)
	site.Get("/page").Want(200, "af"+tail).WantCache("hit")
	page.WantRequests(1)
	fragment.WantRequests(1)
}

func TestESIPageIgnoresRangesAndValidators(t *testing.T) {
	tail := strings.Repeat("z", 5000)
	site := rig.Start(t, fixture.WithESI("slice 1KiB", "compress", "bypass {\npath /bypassed/*\n}"))
	site.Origin.Serve("/f", esiFragment("f"))
	site.Origin.Serve("*", rig.Reply{Handler: func(w http.ResponseWriter, r *http.Request) {
		if w.Header().Set("Cache-Control", "max-age=600"); strings.HasPrefix(r.URL.Path, "/private/") {
			w.Header().Set("Cache-Control", "private")
		}
		if !strings.HasSuffix(r.URL.Path, "plain") {
			w.Header().Set("Surrogate-Control", `content="ESI/1.0";corral`)
		}
		w.Header().Set("Etag", `"t"`)
		http.ServeContent(w, r, "page.html", time.Time{}, strings.NewReader(fixture.ESITag("/f")+tail))
	}})
	for _, dir := range []string{"/public/", "/private/", "/bypassed/"} {
		for i, condition := range []string{"Range: bytes=0-3", "Range: bytes=2000-", "Range: bytes=0-1,4-5", `If-None-Match: "t"`} {
			for range 2 {
				site.Get(fmt.Sprint(dir, i), condition, "Accept-Encoding: gzip").Want(200, "f"+tail).WantHeader("Accept-Ranges", "")
			}
		}
		site.Get(dir+"plain", "Range: bytes=0-3").Want(206, "<esi")
		site.Get(dir+"plain", `If-None-Match: "t"`).WantStatus(304)
	}
}

func TestESIWithCompressedPartsAndEncode(t *testing.T) {
	site := rig.Start(t, "encode gzip\n"+fixture.WithESI("origin_limit 1"))
	text := rig.Text("f", 2000)
	site.Origin.Serve("/f", esiFragment(rig.Gzipped(text), "Content-Encoding: gzip"))
	for _, control := range []string{"private", "max-age=600"} {
		reply := fixture.ESIPage(rig.Gzipped(text+fixture.ESITag("/f")), "Content-Encoding: gzip")
		reply.CacheControl = control
		page := site.Origin.Serve("/"+control, reply)
		for range 2 {
			got := site.Get("/"+control, "Accept-Encoding: gzip, br").WantHeader("Content-Encoding", "gzip").Wait()
			plain, err := gzip.NewReader(strings.NewReader(got.Body))
			if err != nil {
				t.Fatal(err)
			}
			if body, err := io.ReadAll(plain); string(body) != text+text || err != nil {
				t.Errorf("%s: got %d bytes, %v", control, len(body), err)
			}
		}
		page.WantHeader(1, "Accept-Encoding", "gzip")
	}
}

func TestESIFragmentsVaryAndGoStaleByTheirOwnHeaders(t *testing.T) {
	site := rig.Start(t, fixture.WithESI("retries 0"))
	stale := func(r rig.Reply) rig.Reply {
		r.CacheControl, r.Age = "max-age=10, stale-if-error=600", 20
		return r
	}
	site.Origin.Serve("/page", stale(fixture.ESIPage(fixture.ESITag("/language")+fixture.ESITag("/old"))), rig.Reply{Status: 503})
	site.Origin.Serve("/old", stale(esiFragment("!")), rig.Reply{Status: 503})
	language := site.Origin.Script("/language", func(r *http.Request, _ int) rig.Reply {
		return esiFragment(r.Header.Get("Accept-Language"), "Vary: Accept-Language")
	})
	for _, asked := range []string{"en", "fr", "en", "fr"} {
		site.Get("/page", "Accept-Language: "+asked).Want(200, asked+"!")
	}
	language.WantRequests(2)
}

func TestESIPageFromTheDisk(t *testing.T) {
	config := rig.Proxy(fixture.WithESI()).WithCorral("max_object_size 256KiB\ndisk $DIR/cache 64MiB")
	config.Process = true
	site := rig.Run(t, config)
	site.Origin.Serve("/f", esiFragment("f"))
	for _, size := range []int{100, 100 << 10, 2 << 20} {
		text := rig.Text("page", size)
		site.Origin.Serve(fmt.Sprint("/", size), fixture.ESIPage(fixture.ESITag("/f")+text))
		site.Get(fmt.Sprint("/", size)).Want(200, "f"+text)
	}
	site.AwaitWritten()
	site.Process.Restart()
	site.Origin.Down()
	for _, size := range []int{100, 100 << 10, 2 << 20} {
		for range 3 {
			site.Get(fmt.Sprint("/", size)).Want(200, "f"+rig.Text("page", size)).WantCache("hit")
		}
	}
}

func TestFailedESIFragmentNeverLeavesAWholePage(t *testing.T) {
	site := rig.Start(t, fixture.WithESI("retries 0"))
	site.Origin.Serve("/missing", rig.Reply{Status: 404, Body: "missing"})
	site.Origin.Serve("/cut", rig.Reply{Body: "half and half", Fault: rig.Cut})
	site.Origin.Serve("/f", esiFragment("f"))
	for src, cause := range map[string]string{"/missing": "status is 404", "/cut": "broke off", "": "in a loop"} {
		if src == "" {
			src = "/page"
			site.Origin.Serve("/page", fixture.ESIPage(fixture.ESITag("/page")))
		}
		site.Origin.Serve("/with"+src, fixture.ESIPage("a"+fixture.ESITag(src)))
		site.Get("/with" + src).WantBroken()
		site.Log.Await(cause)
	}
	site.Origin.Serve("/mended", fixture.ESIPage(`a<esi:include src="/cut" alt="/f"/><esi:include src="/missing" onerror="continue"/>z`))
	site.Get("/mended").Want(200, "afz")
}

func TestESIAlwaysTakesOnlyMarkup(t *testing.T) {
	site := rig.Start(t, "collapsed_forwarding {\nesi always\n}")
	site.Origin.Serve("/f", esiFragment("f"))
	site.Origin.Serve("/page", esiFragment(fixture.ESITag("/f"), "Content-Type: text/html; charset=utf-8"))
	site.Origin.Serve("/text", esiFragment(fixture.ESITag("/f"), "Content-Type: text/plain"))
	site.Get("/page").Want(200, "f")
	site.Post("/page", "a=b").Want(200, "f")
	site.Get("/text").Want(200, fixture.ESITag("/f"))
	rig.WantContains(t, site.TryReload(rig.Proxy("collapsed_forwarding {\nesi on\n}")).Error(), "accepted: esi [always]")
}

func TestESIIncludeReachesOnlyWhatTheClientCould(t *testing.T) {
	hash, err := bcrypt.GenerateFromPassword([]byte("word"), bcrypt.MinCost)
	if err != nil {
		t.Fatal(err)
	}
	config := rig.Proxy(fmt.Sprintf(`route {
		basic_auth /admin {
			ann %s
		}
		@outside {
			path /office
			not client_ip 192.0.2.1
		}
		respond @outside 403
		request_header /page X-Staff yes
		request_header /page -Authorization
		@unstaffed {
			path /staff
			not header X-Staff yes
		}
		respond @unstaffed 403
		method /purge PURGE
		cache_purge
		%s
	}`, hash, fixture.WithESI("strip_cookies theme", "bypass {\npath /cookie\n}")))
	config.Global, config.Sites = fixture.BehindProxy, "http://b.example:$PORT {\nreverse_proxy $ORIGIN2\n}"
	site := rig.Run(t, config)
	elsewhere := site.Origin2.Serve("*", esiFragment("elsewhere"))
	site.Origin.Script("*", func(r *http.Request, _ int) rig.Reply { return esiFragment(r.URL.Path + r.Header.Get("Cookie")) })
	var page string
	for _, src := range []string{"/admin", "/a/../admin", "/office", "/staff", "/purge", site.URL("http://b.example:$PORT/"), "//" + site.Origin2.Addr(), "/cookie"} {
		page += `<esi:include onerror="continue" src="` + src + `"/>`
	}
	site.Origin.Serve("/page", fixture.ESIPage(page))

	site.Get("/page", "Authorization: Basic "+base64.StdEncoding.EncodeToString([]byte("ann:word")), "X-Forwarded-For: 192.0.2.1").
		Want(200, "/admin/admin/office/cookie")
	site.Get("/page", "Cookie: theme=dark").Want(200, "/cookietheme=dark")
	elsewhere.WantRequests(0)
	site.Log.Await("another host")
}
