package scenario

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"path"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/corral/corral/internal/e2e/rig"
)

// originState is all that an answer depends on besides the request.
type originState struct {
	down    bool
	edition int
}

// honestOrigin is the application of a set-up. Equal requests in an equal state get equal answers, so the site
// without the cache can say what any client should get.
type honestOrigin struct {
	setup    *randomSetup
	state    atomic.Pointer[originState]
	requests atomic.Int64 // at all three servers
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
	if state.down || at < 0 {
		http.Error(w, "down", http.StatusServiceUnavailable)
		return
	}
	page, header := o.setup.pages[at], w.Header()
	if r.URL.Query().Has("utm_source") && !page.perUser {
		http.Redirect(w, r, page.path, http.StatusMovedPermanently)
		return
	}
	if !page.perUser || scheme.kind == bySignature && !strings.HasSuffix(r.Header.Get(scheme.reads), " "+signedPart(r.Header)) {
		user = "guest"
	}
	addLines(header, page.label)
	header.Set("Content-Type", "text/plain; charset=utf-8")
	header.Set("X-Who", user)
	header.Set("X-Backend", "app")
	if page.setsCookie {
		header.Set("Set-Cookie", "visitor="+r.UserAgent())
	}
	switch {
	case page.guarded && user == "guest":
		w.WriteHeader(http.StatusForbidden)
		_, _ = io.WriteString(w, "forbidden")
	case page.delivery != fromOrigin:
		header.Set(accelField[page.delivery], "/files/"+user+".txt")
		_, _ = io.WriteString(w, "see elsewhere")
	case page.edited:
		o.serveEdited(w, r, fmt.Sprint("edition", state.edition))
	default:
		serveText(w, r, user+page.path)
	}
}

// serveEdited goes by the date alone, so that it can answer 304 with an ETag that the request did not have.
func (o *honestOrigin) serveEdited(w http.ResponseWriter, r *http.Request, name string) {
	etag, asked := `"`+name+`"`, r.Header.Get("If-None-Match")
	if asked == "" || asked == etag || r.Header.Get("If-Modified-Since") == "" {
		serveText(w, r, name)
		return
	}
	o.requests.Add(-1) // a cache has to ask again, through no fault of its own
	w.Header().Set("ETag", etag)
	w.WriteHeader(http.StatusNotModified)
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
	modified, _ := http.ParseTime(w.Header().Get("Last-Modified")) // zero means none
	http.ServeContent(w, r, "page.txt", modified, strings.NewReader(pageText(name)))
}

func addLines(header http.Header, lines rig.Lines) {
	for _, line := range lines {
		name, value, _ := strings.Cut(line, ": ")
		header.Add(name, value)
	}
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
