package applications

import (
	"crypto/md5"
	"encoding/base64"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/corral/corral/internal/e2e/rig"
)

// nginx is a web server of the test's own.
type nginx struct {
	t          *testing.T
	addr, root string
}

// startNginx serves an empty folder, with directives in the block of its server.
func startNginx(t *testing.T, directives string) *nginx {
	t.Helper()
	program, dir := installed(t, "/usr/sbin/nginx"), t.TempDir()
	n := &nginx{t: t, addr: "127.0.0.1:" + rig.FreePort(t), root: t.TempDir()}
	// Workers of root would run as nobody, who cannot read the test's folders.
	config := write(t, dir+"/nginx.conf", fmt.Sprintf(`daemon off; master_process off; pid nginx.pid; error_log stderr;
		events {}
		http {
			client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp; uwsgi_temp_path temp; scgi_temp_path temp;
			access_log off;
			server { listen %s; root %s; %s }
		}`, n.addr, n.root, directives))
	spawn(t, program, "-p", dir, "-c", config)
	awaitListener(t, "tcp", n.addr)
	return n
}

// put adds a file. Its ETag is made of its size and the time of its last change.
func (n *nginx) put(name, content string, age time.Duration) {
	n.t.Helper()
	changed := time.Now().Add(-age)
	must(n.t, os.Chtimes(write(n.t, filepath.Join(n.root, name), content), changed, changed))
}

// cacheBefore runs a site with directives in front of servers, which take turns.
func cacheBefore(t *testing.T, directives string, servers ...*nginx) *rig.Site {
	t.Helper()
	directives += "\nreverse_proxy"
	for _, server := range servers {
		directives += " " + server.addr
	}
	return rig.Run(t, rig.Config{Site: directives + " {\nlb_policy round_robin\n}"})
}

func TestRangeThatNginxCompressesIsTheWholeFile(t *testing.T) {
	const gzip = "Accept-Encoding: gzip"
	// Caddy sends Via, so nginx compresses only with gzip_proxied.
	origin, text := startNginx(t, "expires 1h; gzip on; gzip_vary on; gzip_proxied any; gzip_types text/plain;"), rig.Text("log", 3<<20)
	origin.put("log.txt", text, time.Hour)
	site := cacheBefore(t, "collapsed_forwarding", origin)

	// The last of these is past the end of the compressed body.
	for i, span := range []string{"bytes=0-", "bytes=100-199", "bytes=-100", "bytes=3000000-"} {
		path := fmt.Sprint("/log.txt?", i)
		rig.WantGzipOf(t, site.Send(rig.Ask("http://"+origin.addr+path, gzip, "Range: "+span)), text)
		rig.WantGzipOf(t, site.Get(path, gzip, "Range: "+span), text)
		rig.WantGzipOf(t, site.Get(path, gzip, "Range: "+span).WantCache("hit"), text)
		site.Get(path, "Range: bytes=100-199").Want(206, text[100:200]).WantHeader("Content-Encoding", "")
	}
}

func TestDownloadsFinishFromTwoNginxWithTwoETags(t *testing.T) {
	file := rig.Text("file", 6<<20)
	first, second := startNginx(t, "expires 1h;"), startNginx(t, "expires 1h;")
	first.put("file.bin", file, time.Hour)
	second.put("file.bin", file, 2*time.Hour)

	for name, download := range map[string]struct {
		status int
		header []string
	}{"open range": {206, []string{"Range: bytes=0-"}}, "plain GET": {200, nil}} {
		t.Run(name, func(t *testing.T) {
			site := cacheBefore(t, "collapsed_forwarding", first, second)
			for i, earlier := range []string{"", "bytes=0-99", "bytes=3000000-3000099", "bytes=-100"} {
				inTurn, atOnce := fmt.Sprint("/file.bin?in-turn-", i), fmt.Sprint("/file.bin?at-once-", i)
				if earlier != "" {
					site.Get(inTurn, "Range: "+earlier).WantStatus(206)
					site.Get(atOnce, "Range: "+earlier).WantStatus(206)
				}
				for range 10 {
					site.Get(inTurn, download.header...).Want(download.status, file)
				}
				site.Herd(10, atOnce, download.header...).Want(download.status, file)
			}
		})
	}
}

func TestDownloadOutlastsItsSecureLink(t *testing.T) {
	origin := startNginx(t, `expires 1h;
		secure_link $arg_md5,$arg_expires;
		secure_link_md5 "$secure_link_expires$uri secret";
		if ($secure_link = "") { return 403; }
		if ($secure_link = "0") { return 410; }`)
	file := rig.Text("file", 40<<20) // more than the sockets hold
	origin.put("cold.bin", file, time.Hour)
	origin.put("begun.bin", file, time.Hour)
	site := cacheBefore(t, "collapsed_forwarding", origin)
	expires := time.Now().Unix() + 3
	link := func(path string) string {
		sum := md5.Sum(fmt.Appendf(nil, "%d%s secret", expires, path))
		return fmt.Sprintf("%s?md5=%s&expires=%d", path, base64.RawURLEncoding.EncodeToString(sum[:]), expires)
	}

	site.Get(link("/begun.bin"), "Range: bytes=0-99").Want(206, file[:100])
	var bodies []io.Reader
	for _, path := range []string{"/cold.bin", "/begun.bin"} {
		bodies = append(bodies, site.Open(rig.Request{Target: link(path), Header: rig.Lines{"Range: bytes=0-"}, Via: site.HTTP1()}).Body)
	}
	time.Sleep(time.Until(time.Unix(expires+1, 0)))
	rig.Await(t, "the link to expire", func() bool {
		return site.Send(rig.Ask("HEAD http://"+origin.addr+link("/cold.bin"))).Wait().Status == 410
	})
	for i, body := range bodies {
		if got, err := io.ReadAll(body); err != nil || string(got) != file {
			t.Errorf("download %d got %d of %d bytes: %v", i, len(got), len(file), err)
		}
	}
}
