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
)

// The limits of a page, with all that is nested in it.
const (
	maxDepth    = 5
	maxIncludes = 256
	maxBuffered = 16 << 20 // of fragments that are not yet sent
)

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
}

// page is what a client's page and its fragments share.
type page struct {
	source   Source
	host     string
	includes atomic.Int32
	buffered atomic.Int64
}

// NewPage returns the document that a client asked for.
func NewPage(source Source, host string, asked *url.URL) *Document {
	return &Document{URL: local(asked), page: &page{source: source, host: host}}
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

// fetch returns a fragment's body, which counts as buffered until the caller releases it.
func (d *Document) fetch(ctx context.Context, src string) (body []byte, err error) {
	fragment, err := d.resolve(src)
	if err != nil {
		return nil, err
	}
	w := &fragmentWriter{header: make(http.Header), buffer: buffer{page: d.page}}
	defer func() {
		// No server stands above this goroutine to catch a panic.
		switch cause := recover(); cause {
		case nil:
		case http.ErrAbortHandler:
			err = errBrokeOff
		default:
			err = fmt.Errorf("its handler panicked: %v", cause)
		}
		if body, err = w.finish(err); err != nil {
			d.page.release(w.buffer.bytes)
		}
	}()
	d.page.source.Get(ctx, w, fragment)
	return nil, nil
}

func (p *page) release(body []byte) { p.buffered.Add(-int64(len(body))) }

// buffer holds a fragment's body within its page's limit.
type buffer struct {
	page  *page
	bytes []byte
}

func (b *buffer) Write(p []byte) (int, error) {
	if b.page.buffered.Add(int64(len(p))) > maxBuffered {
		b.page.release(p)
		return 0, errBuffered
	}
	b.bytes = append(b.bytes, p...)
	return len(p), nil
}

func (*buffer) Close() error { return nil }

// fragmentWriter keeps the body of a fragment, and none of its header.
type fragmentWriter struct {
	header  http.Header
	buffer  buffer
	in      io.WriteCloser // nil until the header is written
	missing int64          // of the bytes that it announced
	err     error
}

func (w *fragmentWriter) Header() http.Header { return w.header }

func (w *fragmentWriter) WriteHeader(code int) {
	if w.in != nil || code < http.StatusOK {
		return
	}
	w.in, w.missing = coding.NewDecoder(contentEncoding(w.header), &w.buffer), rules.ContentLength(w.header)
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
func (w *fragmentWriter) finish(err error) ([]byte, error) {
	if w.WriteHeader(http.StatusOK); err == nil && w.missing > 0 {
		err = errBrokeOff
	}
	for _, cause := range [...]error{w.err, err, w.in.Close()} {
		if cause != nil {
			return nil, cause
		}
	}
	return w.buffer.bytes, nil
}

// These are what http.ResponseController looks for. There is no connection to apply them to.

func (*fragmentWriter) Flush()                           {}
func (*fragmentWriter) SetReadDeadline(time.Time) error  { return nil }
func (*fragmentWriter) SetWriteDeadline(time.Time) error { return nil }
func (*fragmentWriter) EnableFullDuplex() error          { return nil }

func contentEncoding(header http.Header) string {
	return strings.Join(header["Content-Encoding"], ", ")
}
