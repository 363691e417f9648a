package cache

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/corral/corral/collapse"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/status"
	"github.com/corral/corral/internal/store"
)

// fakeSite is the server around one request, with a function for its origin. Like Caddy's, it is a handlerChain.
type fakeSite struct {
	w      http.ResponseWriter
	r      *http.Request
	origin func(w http.ResponseWriter, r *http.Request, detached bool) error
	report status.Report
}

func (s *fakeSite) Sender() (identity, clientIP string) { return "", "192.0.2.1" }

func (s *fakeSite) Pass(w http.ResponseWriter) (int, error) {
	return http.StatusBadGateway, s.origin(w, s.r, false)
}

func (s *fakeSite) Detach(ctx context.Context, header http.Header, w http.ResponseWriter) Fetch {
	r := s.r.Clone(ctx)
	r.Method, r.Header = http.MethodGet, header
	return fakeFetch(func() error { return s.origin(w, r, true) })
}

func (s *fakeSite) PassUntil(ctx context.Context, w http.ResponseWriter) (int, error) {
	return http.StatusBadGateway, s.origin(w, s.r.WithContext(ctx), false)
}

func (s *fakeSite) Strip(*Request) *http.Request         { return s.r }
func (s *fakeSite) Identify(r *rules.Request)            { r.Identity, r.ClientIP = s.Sender() }
func (*fakeSite) Outer() func(int, http.Header) []string { return nil }
func (*fakeSite) Label(*rules.Exchange)                  {}
func (*fakeSite) Address() rules.Address                 { return rules.Address{} }
func (*fakeSite) Edits([]string) map[string]rules.Edit   { return nil }
func (*fakeSite) Rewrites(*store.Object, []byte) bool    { return false }
func (*fakeSite) MayCompress() bool                      { return true }
func (*fakeSite) StripsETags() bool                      { return false }
func (*fakeSite) AtExit(func() error) bool               { return false }
func (*fakeSite) DecodesGzip() bool                      { return true }
func (*fakeSite) SkipsLimit() bool                       { return false }
func (*fakeSite) LostQuery() bool                        { return false }
func (s *fakeSite) RestoreQuery() *http.Request          { return s.r }
func (*fakeSite) Pace() func()                           { return func() {} }

func (s *fakeSite) SendBytes(p []byte) (int, error) { return s.w.Write(p) }

func (*fakeSite) SendFile(*os.File, int64) (int64, error) { return 0, errors.ErrUnsupported }

func (s *fakeSite) Note(report status.Report) { s.report = report }

type fakeFetch func() error

func (f fakeFetch) Run() (int, error)   { return http.StatusBadGateway, f() }
func (fakeFetch) Answered()             {}
func (fakeFetch) Adopt()                {}
func (fakeFetch) Label(*rules.Exchange) {}

var (
	_ handlerChain = (*fakeSite)(nil)
	_ labeler      = fakeFetch(nil)
)

// exportedSite hides all that a program outside this module cannot have.
type exportedSite struct{ Site }

func (exportedSite) Outer() func(int, http.Header) []string {
	return func(int, http.Header) []string { return nil }
}

func TestSiteWithOnlyTheExportedMethodsWorks(t *testing.T) {
	c, err := New(Limits{MaxMemory: 1 << 20, MaxObjectSize: 1 << 10}, zap.NewNop())
	if err != nil {
		t.Fatal(err)
	}
	defer c.Close()
	route := &Route{Collapse: true, Strips: true, Log: zap.NewNop(), Patience: collapse.Patience{Timeout: time.Minute}}
	for _, want := range []status.Outcome{status.Miss, status.Hit} {
		w := httptest.NewRecorder()
		site := &fakeSite{w: w, r: httptest.NewRequest(http.MethodGet, "/", nil), origin: func(w http.ResponseWriter, _ *http.Request, _ bool) error {
			w.Header().Set("Cache-Control", "max-age=60")
			_, err := io.WriteString(w, "hello")
			return err
		}}
		err := c.Serve(w, site.r, Request{Route: route, Site: exportedSite{site}, OriginalURI: "/"})
		if err != nil || w.Body.String() != "hello" || site.report.Outcome != want {
			t.Errorf("got %q as %v, and the error %v; want a %v", w.Body, site.report.Outcome, err, want)
		}
	}
}
