package delivery

import (
	"io"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/corral/corral/internal/e2e/rig"
)

// hitsToBePopular is enough for a large body to be sent from a copy, unless another holds its slot.
const hitsToBePopular = 40

// sink is a writer that allocates nothing once its header has grown.
type sink struct {
	header  http.Header
	written int
}

func (s *sink) Header() http.Header { return s.header }
func (*sink) WriteHeader(int)       {}

func (*sink) SetWriteDeadline(time.Time) error { return nil }

func (s *sink) Write(p []byte) (int, error) {
	s.written = len(p)
	return len(p), nil
}

func TestAHitMakesAtMostFiveAllocations(t *testing.T) {
	for name, block := range map[string]string{"plain": "", "bypass": " {\nbypass {\nmethod DELETE\n}\n}"} {
		t.Run(name, func(t *testing.T) { testAllocationsOfAHit(t, "collapsed_forwarding"+block) })
	}
}

func testAllocationsOfAHit(t *testing.T, directive string) {
	site := rig.Run(t, rig.Config{Site: "route {\n" + directive + "\nreverse_proxy $ORIGIN\n}"})
	origin := site.Origin.Serve("/page", rig.Reply{CacheControl: "max-age=600", ETag: `"a"`, Header: rig.Lines{"Vary: Accept-Encoding"}, Body: "hello"})
	site.Get("/page", takesAll)
	w, r := &sink{header: http.Header{}}, httptest.NewRequest(http.MethodGet, "/page", nil)
	r.Host = origin.Requests()[0].Host
	r.Header.Set("Accept-Encoding", "gzip, br, zstd")
	allocations := func() float64 {
		loaded, err := caddy.ActiveContext().App("http")
		if err != nil {
			t.Fatal(err)
		}
		server := loaded.(*caddyhttp.App).Servers["srv0"]
		return testing.AllocsPerRun(1000, func() {
			clear(w.header)
			server.ServeHTTP(w, r)
		})
	}

	hit := allocations()
	site.Reload(rig.Config{Site: "route {\ngo_handler\nreverse_proxy $ORIGIN\n}"})
	rig.SetHandler(t, func(http.ResponseWriter, *http.Request, caddyhttp.Handler) error { return nil })
	caddys := allocations()

	if origin.WantRequests(1); w.written != len("hello") || hit-caddys > 5 {
		t.Errorf("a hit wrote %d bytes with %v allocations, of which %v are Caddy's", w.written, hit, caddys)
	}
	t.Logf("%v allocations of ours", hit-caddys)
}

// Large writes must not lift Caddy's guard against clients that stop reading.
func TestStalledClientOfAHitIsStillCutOff(t *testing.T) {
	rig.Slow(t)
	for name, tier := range map[string]struct {
		options    string
		size, hits int
	}{
		"memory":  {"max_object_size 64MiB", 48 << 20, 1},
		"popular": {"max_object_size 64MiB", 12 << 20, hitsToBePopular},
		"disk":    {"disk $DIR/cache 1GiB", 48 << 20, 1},
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Run(t, rig.Config{
				Global: "servers {\ntimeouts {\nwrite_idle 2s\n}\n}", Corral: tier.options,
				Site: "route {\ngo_handler\ncollapsed_forwarding\nreverse_proxy $ORIGIN\n}",
			})
			film := rig.Text("film", tier.size)
			site.Origin.Serve("/film", rig.Reply{CacheControl: "max-age=60", Body: film})
			site.Get("/film")
			for range tier.hits {
				site.Get("/film").Want(200, film).WantCache("hit")
			}
			ended := make(chan struct{})
			rig.SetHandler(t, func(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
				defer close(ended)
				return next.ServeHTTP(w, r)
			})

			client := site.HTTP1() // a new connection, whose buffers have not grown
			response, err := client.Get(site.URL("/film"))
			if err != nil {
				t.Fatal(err)
			}
			defer func() { _ = response.Body.Close() }()
			rig.Await(t, "Caddy to give the client up", func() bool {
				select {
				case <-ended:
					return true
				default:
					return false
				}
			})
			if _, err := io.Copy(io.Discard, response.Body); err == nil {
				t.Error("the client got a clean end")
			}
		})
	}
}
