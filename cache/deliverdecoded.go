package cache

import (
	"cmp"
	"io"
	"net/http"
	"strings"

	"github.com/corral/corral/internal/coding"
)

// namesCoding goes by the first line, as Go's HTTP client does when it decides whether to decode gzip.
func namesCoding(request http.Header) bool {
	lines := request["Accept-Encoding"]
	return len(lines) > 0 && lines[0] != ""
}

// getsGzipDecoded reports whether reverse_proxy would decode a gzip body for the request, which names no coding.
func (q *request) getsGzipDecoded() bool {
	asked := q.r.Header
	return !namesCoding(asked) && len(asked["Range"]) == 0 && q.r.Method != http.MethodHead && q.chain.DecodesGzip()
}

func (d *delivery) needsDecoding() bool {
	return d.getsGzipDecoded() && strings.EqualFold(d.response.object.Header.Get("Content-Encoding"), "gzip") &&
		d.response.size != 0 && !d.template
}

func (d *delivery) sendDecoded(code int) error {
	d.writeHeader(code, noLength)
	delete(d.w.Header(), "Content-Encoding")
	d.w.WriteHeader(code)
	decoder := coding.NewDecoder("gzip", leftOpen{d.w})
	err := d.copyBody(wholeBody[0], decoder)
	if err = cmp.Or(err, decoder.Close()); err != nil {
		return brokenBy(err)
	}
	writeTrailer(d.w, d.response.object.Trailer)
	return nil
}

type leftOpen struct{ io.Writer }

func (leftOpen) Close() error { return nil }
