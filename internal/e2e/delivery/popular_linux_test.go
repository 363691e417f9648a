package delivery

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

func popularConfig(outer string) rig.Config {
	config := rig.Proxy(outer + "\ncollapsed_forwarding")
	config.Process = true
	return config
}

// makePopular stores a response as /page, and asks for it until it is sent from a copy.
func makePopular(t *testing.T, site *rig.Site, reply rig.Reply) {
	t.Helper()
	site.Origin.Serve("/page", reply)
	// An earlier body may hold its slot by chance, and must then be voted out first.
	for range 3 {
		for range hitsToBePopular {
			site.Get("/page").Want(200, reply.Body)
		}
		if site.Process.OpenCopies() > 0 {
			return
		}
	}
	t.Fatal("the body has no copy")
}

func TestPopularBodyIsExactThroughOuterHandlers(t *testing.T) {
	rig.Slow(t)
	for _, size := range []int{64<<10 + 1, 128 << 10, fixture.DiskLarge} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			site := rig.Run(t, popularConfig("log\nheader >X-Late 1"))
			reply := fixture.DiskReply("a", size, "Content-Type: text/plain")
			makePopular(t, site, reply)
			for _, outer := range outerHandlers {
				t.Log("behind:", outer)
				site.Reload(popularConfig(outer))
				site.Herd(20, "/page").Want(200, reply.Body).WantCache("hit")
				site.Get("HEAD /page").Want(200, "")
			}
			site.Reload(popularConfig("encode gzip"))
			rig.WantGzipOf(t, site.Get("/page", fixture.TakesGzip), reply.Body)
			site.Get("/page", "Range: bytes=1-").Want(206, reply.Body[1:])
			site.Get("/page", "Range: bytes=0-").Want(206, reply.Body)
		})
	}
}

func TestPopularBodyKeepsItsTrailer(t *testing.T) {
	site, reply := rig.Start(t, "collapsed_forwarding"), fixture.DiskReply("a", 300<<10)
	reply.Trailer = rig.Lines{"X-Sum: 7"}
	site.Origin.Serve("/page", reply)
	for range hitsToBePopular {
		if got := site.Get("/page").Want(200, reply.Body).Wait().Trailer.Get("X-Sum"); got != "7" {
			t.Fatalf("the trailer is %q", got)
		}
	}
}

// capitals filters Write alone, and inherits a ReadFrom that passes it by.
type capitals struct {
	*caddyhttp.ResponseWriterWrapper
}

func (c capitals) Write(p []byte) (int, error) { return c.ResponseWriter.Write(bytes.ToUpper(p)) }

func TestPopularBodyStillPassesThroughAFilter(t *testing.T) {
	site, reply := rig.Run(t, rig.Config{Site: "route {\ngo_handler\ncollapsed_forwarding\nreverse_proxy $ORIGIN\n}"}), fixture.DiskReply("a", 100<<10)
	rig.SetHandler(t, func(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
		return next.ServeHTTP(capitals{&caddyhttp.ResponseWriterWrapper{ResponseWriter: w}}, r)
	})
	site.Origin.Serve("/page", reply)
	for range hitsToBePopular {
		site.Get("/page").Want(200, strings.ToUpper(reply.Body))
	}
}

// The client reads nothing until the handler has returned, and the send buffer on loopback holds the whole body.
func TestSlowClientGetsTheWholeSendBuffer(t *testing.T) {
	rig.Slow(t)
	site := rig.Run(t, rig.Config{
		Global: "servers {\ntimeouts {\nwrite_idle 5s\n}\n}", Site: "route {\ngo_handler\ncollapsed_forwarding\nreverse_proxy $ORIGIN\n}",
	})
	reply := fixture.DiskReply("a", 1<<20)
	site.Origin.Serve("/page", reply)
	site.Get("/page").Want(200, reply.Body)
	ended := make(chan struct{})
	rig.SetHandler(t, func(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
		defer close(ended)
		return next.ServeHTTP(w, r)
	})

	response, err := site.HTTP1().Get(site.URL("/page"))
	rig.Must(t, err)
	defer func() { _ = response.Body.Close() }()
	<-ended
	if body, err := io.ReadAll(response.Body); err != nil || string(body) != reply.Body {
		t.Errorf("the client got %d bytes and error %v", len(body), err)
	}
}

func TestPopularBodyGivesWayToItsNextVersion(t *testing.T) {
	site := rig.Run(t, popularConfig(""))
	for version := range 5 {
		makePopular(t, site, fixture.DiskReply(fmt.Sprint("version ", version), 100<<10))
		site.WantPurged(1, `{"all": true}`)
	}
}

func TestCopiesStayWithinTheirShareOfMemory(t *testing.T) {
	site, reply := rig.Run(t, popularConfig("")), fixture.DiskReply("a", 1<<20)
	makePopular(t, site, reply)

	site.Reload(popularConfig("").WithCorral("max_memory 15MiB\nmax_object_size 2MiB"))
	for range hitsToBePopular {
		site.Get("/page").Want(200, reply.Body).WantCache("hit")
	}
	rig.Await(t, "the copy to be closed", func() bool { return site.Process.OpenCopies() == 0 })
}

func TestPopularBodyIsSentWhenItCannotBeCopied(t *testing.T) {
	site, reply := rig.Run(t, popularConfig("")), fixture.DiskReply("a", 1<<20)
	site.Origin.Serve("/page", reply)
	site.Process.Limit("fsize", "500000")
	for range 2 * hitsToBePopular {
		site.Get("/page").Want(200, reply.Body)
	}
	if open := site.Process.OpenCopies(); open != 0 {
		t.Errorf("%d descriptors of half a copy are open", open)
	}
}
