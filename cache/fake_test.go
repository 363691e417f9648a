package cache

import (
	"context"
	"errors"
	"net/http"
	"os"

	"github.com/corral/corral/internal/status"
)

// fakeSite is the server around one request, with a function for its origin.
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

func (s *fakeSite) Outer() func(int, http.Header) []string {
	return func(int, http.Header) []string { return nil }
}

func (s *fakeSite) SendBytes(p []byte) (int, error) { return s.w.Write(p) }

func (*fakeSite) SendFile(*os.File, int64) (int64, error) { return 0, errors.ErrUnsupported }

func (s *fakeSite) Note(report status.Report) { s.report = report }

type fakeFetch func() error

func (f fakeFetch) Run() (int, error) { return http.StatusBadGateway, f() }
func (fakeFetch) Answered()           {}
func (fakeFetch) Adopt()              {}
