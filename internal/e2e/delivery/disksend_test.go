package delivery

import (
	"bufio"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

// diskRanges are first and last bytes, around the edges of Caddy's pieces, of blocks and of the held-back tail.
var diskRanges = [][2]int{
	{0, 0}, {7, 1030}, {7, 1031}, {7, 1542}, {7, 1543}, {100, 5000}, {1, 66560}, {1<<20 - 1, 1 << 20},
	{12345, 2<<20 + 5}, {fixture.DiskLarge - 2000, fixture.DiskLarge - 1},
}

func diskWantRanges(t *testing.T, site *rig.Site, via *http.Client, body string, header ...string) {
	t.Helper()
	ask := func(more ...string) *rig.Call {
		return site.Send(rig.Request{Target: "/page", Header: append(more, header...), Via: via})
	}
	ask().Want(200, body).WantCache("hit")
	for _, r := range diskRanges {
		ask(fmt.Sprintf("Range: bytes=%d-%d", r[0], r[1])).Want(206, body[r[0]:r[1]+1]).WantCache("hit")
	}
	ask(fmt.Sprintf("Range: bytes=%d-", len(body))).WantStatus(416)

	got := ask("Range: bytes=5-99999,2000000-2300000,-10").WantStatus(206).Wait()
	_, params, err := mime.ParseMediaType(got.Header.Get("Content-Type"))
	rig.Must(t, err)
	parts := multipart.NewReader(strings.NewReader(got.Body), params["boundary"])
	for i, want := range []string{body[5:100000], body[2000000:2300001], body[len(body)-10:]} {
		part, err := parts.NextPart()
		rig.Must(t, err)
		if content, err := io.ReadAll(part); err != nil || string(content) != want {
			t.Errorf("part %d has %d bytes and error %v, want %d exact ones", i, len(content), err, len(want))
		}
	}
}

// diskWantNothingPastARange reads a connection to its end, where a client would stop at the Content-Length.
func diskWantNothingPastARange(t *testing.T, site *rig.Site, body string) {
	t.Helper()
	host := strings.TrimPrefix(site.URL("/"), "http://")
	host = strings.TrimSuffix(host, "/")
	for _, r := range diskRanges {
		conn, err := net.Dial("tcp", host)
		rig.Must(t, err)
		rig.Must(t, conn.SetDeadline(time.Now().Add(20*time.Second)))
		_, err = fmt.Fprintf(conn, "GET /page HTTP/1.1\r\nHost: %s\r\n%s\r\nRange: bytes=%d-%d\r\nConnection: close\r\n\r\n", host, fixture.TakesGzip, r[0], r[1])
		rig.Must(t, err)
		wire := bufio.NewReader(conn)
		_, err = http.ReadResponse(wire, nil)
		rig.Must(t, err)
		if rest, err := io.ReadAll(wire); err != nil || string(rest) != body[r[0]:r[1]+1] {
			t.Errorf("bytes %v: got %d bytes and error %v", r, len(rest), err)
		}
		rig.Must(t, conn.Close())
	}
}

var outerHandlers = []string{"", "log", "encode gzip", "log\nencode gzip\nheader >X-Late 1", "templates", "intercept"}

func TestDiskSendsExactBytesThroughOuterHandlers(t *testing.T) {
	site := fixture.DiskSite(t)
	reply := fixture.DiskReply("a", fixture.DiskLarge, "Content-Type: image/png")
	origin := site.Origin.Serve("/page", reply)
	site.Get("/page")
	for _, outer := range outerHandlers {
		t.Log("behind:", outer)
		site.Reload(fixture.DiskConfig(outer+"\ncollapsed_forwarding", "256MiB"))
		diskWantRanges(t, site, nil, reply.Body, fixture.TakesGzip)
		diskWantNothingPastARange(t, site, reply.Body)
		site.Get("HEAD /page").Want(200, "").WantHeader("Content-Length", fmt.Sprint(fixture.DiskLarge))
		site.Get("/page", `If-None-Match: "a"`).Want(304, "")
	}
	origin.WantRequests(1)
	rig.Await(t, "every file to be closed", func() bool { return site.Process.OpenBodyFiles() == 0 })
}

func TestDiskSendsExactBytesOverTLS(t *testing.T) {
	config := fixture.DiskConfig("collapsed_forwarding", "256MiB")
	config.TLS = true
	site := rig.Run(t, config)
	origin, body := fixture.DiskStore(site, "/page", fixture.DiskLarge)
	for _, client := range []*http.Client{site.HTTP1(), site.HTTP2(), site.HTTP3()} {
		diskWantRanges(t, site, client, body)
	}
	origin.WantRequests(1)
}

func TestDiskCopyIsCompressed(t *testing.T) {
	site := rig.Run(t, fixture.DiskConfig("encode gzip\n"+fixture.CacheWith("compress zstd"), "256MiB"))
	site.Origin.Serve("/page", fixture.Article)
	site.Get("/page")
	_, large := fixture.DiskStore(site, "/large", fixture.DiskLarge)
	site.Process.Restart()

	fixture.WantCoded(t, site.Get("/page", takesAll), "zstd").WantCache("hit")
	rig.WantGzipOf(t, site.Get("/large", fixture.TakesGzip).WantCache("hit"), large)
}
