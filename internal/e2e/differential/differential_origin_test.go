package differential

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"path"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/corral/corral/internal/e2e/rig"
)

// originState is all that an answer depends on besides the request.
type originState struct {
	failure failure
	edition int

	// Only the site without the cache meets these, which show what a copy may rightly look like.
	pinned     bool // the backends do not take turns
	second     bool // the second backend answers
	lenient    bool // a GET needs no Range
	renewed    bool // a 200 has the Cache-Control of the page's 304s
	seesGuests bool // every client is taken for a guest
}

// honestOrigin is the application of a set-up. Equal requests in an equal state get equal answers, but for
// a nonce and the backends' turns, so the site without the cache can say what any client should get.
type honestOrigin struct {
	setup    *randomSetup
	state    atomic.Pointer[originState]
	requests atomic.Int64 // at all three servers

	lacking atomic.Int64 // answers that a cache cannot do with: a 304 about another edition or backend
	nonces  atomic.Int64
	turns   atomic.Int64
	spent   sync.Map // the serial numbers of requests whose link has expired
}

func (o *honestOrigin) script(handler http.HandlerFunc) rig.Script {
	return func(*http.Request, int) rig.Reply {
		o.requests.Add(1)
		return rig.Reply{Handler: handler}
	}
}

// userIn finds the user in a value of any identity scheme.
func userIn(value string) string {
	switch {
	case strings.Contains(value, "ann"), value == "https":
		return "ann"
	case strings.Contains(value, "bob"):
		return "bob"
	}
	return "guest"
}

// signedPart is what a signature covers.
func signedPart(header http.Header) string {
	return fmt.Sprintf("%x.", header.Get("Range")+header.Get("If-None-Match")+header.Get("If-Modified-Since"))
}

func (o *honestOrigin) serveFirst(w http.ResponseWriter, r *http.Request) {
	o.serve(w, r, userIn(r.Header.Get(o.setup.identity.reads)+r.URL.Query().Get("user")))
}

// serveSecond is the origin that a Caddyfile may choose for ann.
func (o *honestOrigin) serveSecond(w http.ResponseWriter, r *http.Request) { o.serve(w, r, "ann") }

func (o *honestOrigin) serve(w http.ResponseWriter, r *http.Request, user string) {
	state, scheme := o.state.Load(), o.setup.identity
	at := slices.IndexFunc(o.setup.pages, func(p sitePage) bool { return strings.HasSuffix(r.URL.Path, p.path) })
	switch {
	case state.failure == unavailable, at < 0:
		http.Error(w, "down", http.StatusServiceUnavailable)
		return
	case state.failure == crashing:
		w.Header().Set("Cache-Control", "no-cache")
		http.Error(w, "crashed", http.StatusInternalServerError)
		return
	case state.failure == hangingUp:
		panic(http.ErrAbortHandler)
	}
	page, header := o.setup.pages[at], w.Header()
	if page.signed {
		if _, expired := o.spent.Load(r.Header.Get(serialField)); expired {
			http.Error(w, "the link has expired", http.StatusForbidden)
			return
		}
	}
	if page.ranges == requiredRanges && !state.lenient && r.Method == http.MethodGet && r.Header.Get("Range") == "" {
		http.Error(w, "ask for a range", http.StatusBadRequest)
		return
	}
	if r.URL.Query().Has("utm_source") && !page.perUser {
		http.Redirect(w, r, page.path, http.StatusMovedPermanently)
		return
	}
	if !page.perUser || state.seesGuests ||
		scheme.kind == bySignature && !strings.HasSuffix(r.Header.Get(scheme.reads), " "+signedPart(r.Header)) {
		user = "guest"
	}
	page.labelFor(user, *state).AddTo(header)
	header.Set("Content-Type", "text/plain; charset=utf-8")
	header.Set("X-Who", user)
	header.Set("X-Backend", "app")
	if page.cookie.name != "" {
		header.Set("Set-Cookie", page.cookie.name+"="+r.UserAgent())
	}
	switch {
	case page.guarded && user == "guest":
		w.WriteHeader(http.StatusForbidden)
		_, _ = io.WriteString(w, "forbidden")
	case page.delivery != fromOrigin:
		header.Set(accelField[page.delivery], "/files/"+user+".txt")
		_, _ = io.WriteString(w, "see elsewhere")
	default:
		o.servePage(w, r, page, user)
	}
}

// serveHelper is the server of forward_auth, and a file store that knows nothing of users.
func (o *honestOrigin) serveHelper(w http.ResponseWriter, r *http.Request) {
	user := userIn(r.Header.Get("X-Badge"))
	switch {
	case r.URL.Path != "/check":
		w.Header().Set("Cache-Control", "public, max-age=3600")
		serveText(w, r, path.Base(r.URL.Path))
	case user == "guest":
		http.Error(w, "who are you?", http.StatusUnauthorized)
	default:
		w.Header().Set("Remote-User", user)
		w.Header().Set("X-Note", "about "+user)
	}
}

// pageText is long enough for encode, and ends with work for templates.
func pageText(name string) string { return rig.Text(name, 700) + `{{.Req.UserAgent}}` }

func serveText(w http.ResponseWriter, r *http.Request, name string) {
	w.Header().Set("ETag", `"`+name+`"`)
	http.ServeContent(w, r, "page.txt", time.Time{}, strings.NewReader(pageText(name)))
}

// writeOldFiles makes files old enough for a guessed lifetime. Their times differ, as file_server's ETags come
// from the time and the size.
func writeOldFiles(t *testing.T, site *rig.Site) {
	t.Helper()
	for i, name := range []string{
		"files/guest.txt", "files/ann.txt", "files/bob.txt", "files/error.txt", "home/p1", "home/ann/p1", "home/bob/p1",
	} {
		modified := time.Date(2024, 1, 1+i, 0, 0, 0, 0, time.UTC)
		if err := os.Chtimes(site.WriteFile(name, pageText(name)), modified, modified); err != nil {
			t.Fatal(err)
		}
	}
}
