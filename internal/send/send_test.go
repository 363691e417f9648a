package send

import (
	"bytes"
	"crypto/rand"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/corral/corral/internal/store/memfile"
)

// enoughSends earn a body its copy in a memory file.
const enoughSends = 40

var body = func() []byte {
	random := make([]byte, minBulk+12345)
	_, _ = rand.Read(random) // it never fails
	return random
}()

// wantBody serves requests on a connection of their own, and checks that each brings the body. With guarded, the
// writer is inside Caddy's guard against stalled clients.
func wantBody(t *testing.T, guarded bool, requests int, write func(w http.ResponseWriter, r *http.Request) (int, error)) {
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		idle := &caddyhttp.IdleTimeoutWriter{ResponseWriterWrapper: &caddyhttp.ResponseWriterWrapper{ResponseWriter: w}, Ctrl: http.NewResponseController(w)}
		idle.Deadline.Timeout = time.Minute
		if guarded {
			w = idle
			r = r.WithContext(caddyhttp.ContextWithIdleTimeouts(r.Context(), nil, idle))
		}
		w.Header().Set("Content-Length", strconv.Itoa(len(body)))
		if n, err := write(w, r); n != len(body) || err != nil {
			t.Errorf("sent %d of %d bytes: %v", n, len(body), err)
		}
		if idle.MaxChunk != 0 {
			t.Errorf("Caddy's piece size was left at %d", idle.MaxChunk)
		}
	}))
	server.Config.ConnContext = withSocket
	server.Start()
	defer server.Close()
	for range requests {
		response, err := server.Client().Get(server.URL)
		if err != nil {
			t.Fatal(err)
		}
		got, err := io.ReadAll(response.Body)
		_ = response.Body.Close()
		if err != nil || !bytes.Equal(got, body) {
			t.Fatalf("got %d bytes that are not the body: %v", len(got), err)
		}
	}
}

func TestBytesArriveWhole(t *testing.T) {
	for _, guarded := range []bool{false, true} {
		wantBody(t, guarded, 2, func(w http.ResponseWriter, r *http.Request) (int, error) {
			defer Pace(r)()
			return Bytes(w, r, body)
		})
	}
}

func TestOnlyThePartOfAFileIsSent(t *testing.T) {
	path := filepath.Join(t.TempDir(), "body")
	if err := os.WriteFile(path, append(append([]byte("before"), body...), "after"...), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, guarded := range []bool{false, true} {
		wantBody(t, guarded, 2, func(w http.ResponseWriter, r *http.Request) (int, error) {
			file, err := os.Open(path)
			if err != nil {
				return 0, err
			}
			defer func() { _ = file.Close() }()
			if _, err := file.Seek(int64(len("before")), io.SeekStart); err != nil {
				return 0, err
			}
			n, err := File(w, r, file, int64(len(body)))
			return int(n), err
		})
	}
}

// filter stands for a plugin's writer.
type filter struct{ http.ResponseWriter }

func (f filter) Unwrap() http.ResponseWriter { return f.ResponseWriter }

func TestPopularBodyIsCopiedOnlyForWritersThatTakeAFile(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("memory files need Linux")
	}
	for name, c := range map[string]struct{ guarded, filtered bool }{
		"bare": {}, "guarded": {guarded: true}, "behind a plugin": {guarded: true, filtered: true},
	} {
		t.Run(name, func(t *testing.T) {
			var copies memfile.FileCache
			copies.Resize(8 << 20)
			defer copies.Resize(0)
			wantBody(t, c.guarded, enoughSends, func(w http.ResponseWriter, r *http.Request) (int, error) {
				if c.filtered {
					w = filter{w}
				}
				return Body(w, r, body, &copies)
			})
			if copied := copies.Bytes() > 0; copied == c.filtered {
				t.Errorf("the copies hold %d bytes", copies.Bytes())
			}
		})
	}
}
