package esi

import (
	"cmp"
	"context"
	"io"
	"mime"
	"net/http"
	"path"
	"strings"

	"github.com/corral/corral/internal/coding"
	"github.com/corral/corral/internal/rules"
)

// Kind is what the writer of a response knows of it.
type Kind uint8

// The kinds.
const (
	Unknown Kind = iota // its header will tell
	Plain
	Template
)

type writerState uint8

const (
	beforeHeader writerState = iota
	passing
	assembling
	headOnly
	withheld // a 304 or a range of a template
)

// Writer assembles a response that is a template, and lets any other through. It needs a call of Stop.
type Writer struct {
	http.ResponseWriter
	Policy  *rules.Policy
	Request *http.Request
	// ContinueOnError says that the page goes on without a failed fragment, unless its tag says otherwise.
	ContinueOnError bool
	// Conditional says that the request is a GET or HEAD with a range or validators, and can be made again without.
	Conditional bool
	// Document is called once the response turns out to be a template.
	Document func() *Document

	kind      Kind
	state     writerState
	coding    string
	skipped   string         // the type of a marked response that is not assembled
	missing   int64          // of the bytes that the template announced
	in        io.WriteCloser // nil until it is scanned
	assembler *assembler
	err       error
}

// Expect spares the writer from judging the next header, which may lack the fields that tell.
func (w *Writer) Expect(kind Kind) { w.kind = kind }

// Withheld reports that nothing was sent, and that the request must be made again without its conditions.
func (w *Writer) Withheld() bool { return w.state == withheld }

// SkippedType returns the content type of a response that was marked as a template and sent as it is, or "".
func (w *Writer) SkippedType() string { return w.skipped }

func (w *Writer) isTemplate(code int) bool {
	if w.kind == Template {
		return true
	}
	control, contentType := w.Header()["Surrogate-Control"], w.Header().Get("Content-Type")
	if w.kind == Unknown && (code == http.StatusNotModified || strings.HasPrefix(contentType, "multipart/byteranges")) {
		return w.Conditional && w.mayHideTemplate(control)
	}
	if w.kind == Unknown && w.Policy.Assembles(control, contentType) {
		return true
	}
	if rules.MarksTemplate(control) && !w.Policy.AssemblesType(contentType) {
		w.skipped = cmp.Or(rules.MediaType(contentType), "none")
	}
	return false
}

// mayHideTemplate is for a response that does not show its type, where only the URL can rule a page out.
func (w *Writer) mayHideTemplate(surrogateControl []string) bool {
	guess := mime.TypeByExtension(path.Ext(w.Request.URL.Path))
	return rules.MarksTemplate(surrogateControl) ||
		w.Policy.ESI == rules.ESIAlways && (guess == "" || w.Policy.AssemblesType(guess) || strings.Contains(guess, "php"))
}

// WriteHeader decides what becomes of the body.
func (w *Writer) WriteHeader(code int) {
	if w.state != beforeHeader {
		return
	}
	cut := code == http.StatusNotModified || code == http.StatusPartialContent || code == http.StatusRequestedRangeNotSatisfiable
	switch {
	case code < http.StatusOK:
	case code == http.StatusNoContent, !w.isTemplate(code), cut && !w.Conditional:
		w.state = passing
	case cut:
		w.state = withheld
		return
	default:
		w.begin()
	}
	w.ResponseWriter.WriteHeader(code)
}

func (w *Writer) begin() {
	w.coding, w.missing = contentEncoding(w.Header()), rules.ContentLength(w.Header())
	if makePrivate(w.Header()); w.Request.Method == http.MethodHead {
		w.state = headOnly
		return
	}
	w.state, w.assembler = assembling, &assembler{document: w.Document(), to: w.ResponseWriter, continues: w.ContinueOnError}
	w.assembler.ctx, w.assembler.cancel = context.WithCancel(w.Request.Context())
}

// makePrivate removes what is true only of the template. The header goes out before the fragments are known.
func makePrivate(header http.Header) {
	directives, control := rules.ParseDirectives(header["Cache-Control"]), "private"
	if directives.NoStore {
		control += ", no-store"
	}
	if directives.NoTransform {
		control += ", no-transform"
	}
	for name := range header {
		switch name {
		case "Etag", "Last-Modified", "Content-Length", "Content-Encoding", "Accept-Ranges", "Expires", "Surrogate-Control",
			"X-Accel-Expires", "Edge-Control", "Content-Digest", "Repr-Digest", "Digest", "Content-Md5":
			delete(header, name)
		default:
			if strings.HasSuffix(name, "-Cache-Control") {
				delete(header, name)
			}
		}
	}
	header["Cache-Control"] = []string{control}
}

func (w *Writer) Write(p []byte) (int, error) {
	switch w.WriteHeader(http.StatusOK); w.state {
	case passing:
		return w.ResponseWriter.Write(p)
	case assembling:
		if w.in == nil {
			w.in = coding.NewDecoder(w.coding, &scanner{to: w.assembler})
		}
		if w.missing -= int64(len(p)); w.err == nil {
			_, err := w.in.Write(p)
			w.fail(err)
		}
		if w.err != nil {
			return 0, w.err
		}
	default:
	}
	return len(p), nil
}

// WriteParsed takes the place of all writes, after the header of a template. It keeps nothing of parsed.
func (w *Writer) WriteParsed(parsed []byte) error {
	if w.state == assembling {
		w.missing = 0
		w.fail(w.assembler.sendParsed(parsed))
	}
	return w.err
}

// fail reports a fault of the template itself.
func (w *Writer) fail(err error) {
	if a := w.assembler; err != nil && w.err == nil {
		if w.err = err; a.err == nil {
			a.document.page.source.Failed(a.document, "", err)
		}
	}
}

// ReadFrom keeps sendfile within reach.
func (w *Writer) ReadFrom(r io.Reader) (int64, error) {
	if w.WriteHeader(http.StatusOK); w.state == passing {
		return io.Copy(w.ResponseWriter, r)
	}
	return io.Copy(struct{ io.Writer }{w}, r)
}

// FlushError sends the fragments that are ready, too.
func (w *Writer) FlushError() error {
	switch w.WriteHeader(http.StatusOK); w.state {
	case withheld:
		return nil
	case assembling:
		if w.fail(w.assembler.sendReady()); w.err != nil {
			return w.err
		}
	default:
	}
	return http.NewResponseController(w.ResponseWriter).Flush()
}

// Unwrap is for http.ResponseController.
func (w *Writer) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// Finish sends the rest of a page, given the error that its template ended with. With an error from
// Finish, the response must be aborted.
func (w *Writer) Finish(cause error) error {
	if w.state != assembling {
		return nil
	}
	if cause != nil {
		return cause
	}
	if w.missing > 0 {
		w.fail(io.ErrUnexpectedEOF)
	}
	if w.in != nil && w.err == nil {
		w.fail(w.in.Close())
	}
	if w.err == nil {
		w.fail(w.assembler.sendAll())
	}
	return w.err
}

// Stop gives up whatever is still under way.
func (w *Writer) Stop() {
	if w.assembler != nil {
		w.assembler.stop()
	}
	if w.in != nil {
		_ = w.in.Close() // only to end a decoder: the assembler takes no more
	}
}
