package esi

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"github.com/corral/corral/internal/coding"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/spool"
)

// The limits of a page, with all that is nested in it.
const (
	maxDepth    = 5
	maxIncludes = 256
	maxBuffered = 16 << 20 // of fragments that are copied, and not yet sent
	// A page may always have minPlaces fragments under way, and maxPlaces while its account has room.
	minPlaces = 4
	maxPlaces = 32
)

// requestCost is what the account is charged for a fragment's request while that runs: its stacks and its copy of
// the client's request, and a connection to the origin.
const requestCost = 96 << 10

var (
	errOtherHost = errors.New("it is on another host")
	errLoop      = errors.New("it includes itself, in a loop")
	errDepth     = errors.New("includes are nested more than 5 deep")
	errIncludes  = errors.New("the page has more than 256 includes")
	errBuffered  = errors.New("the page has more than 16 MiB of fragments waiting")
	errBrokeOff  = errors.New("its response broke off")
)

// Source is the server that a page's fragments come from. Its methods are called on any goroutine.
type Source interface {
	// Get answers a GET for a document of the page's own host. It may panic.
	Get(ctx context.Context, w http.ResponseWriter, fragment *Document)
	// Failed reports why a fragment is missing from a document, or with no src why the document cannot be read.
	Failed(in *Document, src string, err error)
}

// Document is a page, or a fragment at its place in one.
type Document struct {
	URL    url.URL // the path and query
	parent *Document
	page   *page
	body   *body // nil for the page
}

// page is what a client's page and its fragments share.
type page struct {
	source   Source
	host     string
	account  *spool.Account
	includes atomic.Int32
	places   atomic.Int32 // taken by fragments under way
	buffered atomic.Int64
}

// NewPage returns the document that a client asked for. What it holds counts against the account.
func NewPage(source Source, account *spool.Account, host string, asked *url.URL) *Document {
	return &Document{URL: local(asked), page: &page{source: source, account: account, host: host}}
}

// takePlace reports whether another fragment may begin, and if so charges for its request. One that a document waits
// for always may, or nested documents could hold every place and wait for more.
func (p *page) takePlace(awaited bool) bool {
	switch taken := p.places.Add(1); {
	case awaited, taken <= minPlaces:
		p.account.Count(requestCost)
	case taken > maxPlaces, !p.account.Reserve(requestCost):
		p.places.Add(-1)
		return false
	}
	return true
}

// Host is that of the page, as the client sent it.
func (d *Document) Host() string { return d.page.host }

func local(u *url.URL) url.URL {
	if u.Path == "" {
		return url.URL{Path: "/", RawQuery: u.RawQuery}
	}
	return url.URL{Path: u.Path, RawPath: u.RawPath, RawQuery: u.RawQuery}
}

func withoutDefaultPort(host string) string {
	return strings.TrimSuffix(strings.TrimSuffix(host, ":80"), ":443")
}

// resolve returns the fragment that src names, if this document may include it.
func (d *Document) resolve(src string) (*Document, error) {
	ref, err := url.Parse(strings.ReplaceAll(strings.Trim(src, spaces), " ", "%20"))
	if err != nil {
		return nil, err
	}
	if ref.Scheme != "" || ref.Host != "" || ref.User != nil {
		web := ref.Scheme == "" || ref.Scheme == "http" || ref.Scheme == "https"
		if !web || ref.User != nil || ref.Opaque != "" || !strings.EqualFold(withoutDefaultPort(ref.Host), withoutDefaultPort(d.page.host)) {
			return nil, errOtherHost
		}
	}
	fragment := &Document{URL: local(d.URL.ResolveReference(ref)), parent: d, page: d.page}
	for outer, depth := d, 1; outer != nil; outer, depth = outer.parent, depth+1 {
		if outer.URL == fragment.URL {
			return nil, errLoop
		}
		if depth > maxDepth {
			return nil, errDepth
		}
	}
	return fragment, nil
}

// fetch returns a fragment's body, which the caller must release.
func (d *Document) fetch(ctx context.Context, src string) (whole *body, err error) {
	fragment, err := d.resolve(src)
	if err != nil {
		return nil, err
	}
	w := &fragmentWriter{header: make(http.Header), body: body{page: d.page, copied: spool.Buffer{Account: d.page.account}}}
	w.body.parts = w.body.firstPart[:0]
	fragment.body = &w.body
	defer func() {
		// No server stands above this goroutine to catch a panic.
		switch cause := recover(); cause {
		case nil:
		case http.ErrAbortHandler:
			err = errBrokeOff
		default:
			err = fmt.Errorf("its handler panicked: %v", cause)
		}
		if whole, err = w.finish(err); err != nil {
			w.body.release()
		}
	}()
	d.page.source.Get(ctx, w, fragment)
	return nil, nil
}

// fragmentWriter keeps the body of a fragment, and none of its header.
type fragmentWriter struct {
	header  http.Header
	body    body
	in      io.WriteCloser // nil until the header is written
	missing int64          // of the bytes that it announced
	err     error
}

func (w *fragmentWriter) Header() http.Header { return w.header }

func (w *fragmentWriter) WriteHeader(code int) {
	if w.in != nil || code < http.StatusOK {
		return
	}
	w.in, w.missing = coding.NewDecoder(contentEncoding(w.header), &w.body), rules.ContentLength(w.header)
	w.body.copied.Expected = w.missing
	if code != http.StatusOK && code != http.StatusNoContent {
		w.err = fmt.Errorf("its status is %d", code)
	}
}

func (w *fragmentWriter) Write(p []byte) (int, error) {
	if w.WriteHeader(http.StatusOK); w.err == nil {
		w.missing -= int64(len(p))
		_, w.err = w.in.Write(p)
	}
	if w.err != nil {
		return 0, w.err
	}
	return len(p), nil
}

// finish takes the handler's error, which a failed write explains better.
func (w *fragmentWriter) finish(err error) (*body, error) {
	if w.WriteHeader(http.StatusOK); err == nil && w.missing > 0 {
		err = errBrokeOff
	}
	for _, cause := range [...]error{w.err, err, w.in.Close()} {
		if cause != nil {
			return nil, cause
		}
	}
	return &w.body, nil
}

// These are what http.ResponseController looks for. There is no connection to apply them to.

func (*fragmentWriter) Flush()                           {}
func (*fragmentWriter) SetReadDeadline(time.Time) error  { return nil }
func (*fragmentWriter) SetWriteDeadline(time.Time) error { return nil }
func (*fragmentWriter) EnableFullDuplex() error          { return nil }

func contentEncoding(header http.Header) string {
	return strings.Join(header["Content-Encoding"], ", ")
}
