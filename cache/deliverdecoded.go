package cache

import (
	"cmp"
	"io"
	"net/http"
	"strings"

	"github.com/corral/corral/internal/coding"
)

// needsDecoding reports whether the body is gzip, for a client that named no coding. reverse_proxy decodes that too.
func (d *delivery) needsDecoding() bool {
	asked := d.r.Header
	return len(asked["Accept-Encoding"]) == 0 && strings.EqualFold(d.response.object.Header.Get("Content-Encoding"), "gzip") &&
		len(asked["Range"]) == 0 && d.r.Method != http.MethodHead && d.response.size != 0 && !d.template && d.chain.DecodesGzip()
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
