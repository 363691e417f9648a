package cache

import (
	"io"
	"net/http"
	"os"

	"github.com/corral/corral/internal/esi"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/store"
)

// parsedTemplate is the coding under which an object keeps its parsed form. So that is made once, counts against
// max_memory and goes with the object, as a compressed copy does. No client can ask for it.
const parsedTemplate rules.Codings = 0

// maxSmallBody is the largest body whose readers the store does not count.
const maxSmallBody = 64 << 10

// fragmentSite is a Site whose request may be for a fragment of a page.
type fragmentSite interface {
	Fragment() *esi.Document
}

// storedFragment is an open body that a page reads in place, after the fragment's request has ended.
type storedFragment struct {
	bytes  []byte // nil unless it is at hand as a whole
	reader store.Reader
	small  bool // so the store does not count its readers
	onDisk bool
}

// sendAsFragment hands the whole stored body over to a page, if the request is for a fragment.
func sendAsFragment(d *delivery) (isFragment bool, err error) {
	site, mayBe := d.Site.(fragmentSite)
	if !mayBe || d.template || d.slices != nil || d.response.live != nil || d.response.size <= 0 {
		return false, nil
	}
	fragment, size := site.Fragment(), d.response.size
	if fragment == nil {
		return false, nil
	}
	stored := &storedFragment{bytes: d.body, reader: d.reader, small: size <= maxSmallBody, onDisk: d.response.object.OnlyOnDisk()}
	d.reader = store.Reader{}
	if err = fragment.SendStored(d.w, stored, size); err == nil {
		d.countSent(d.response.report.Outcome, size)
	}
	return true, brokenBy(err)
}

// Send implements esi.Stored.
func (f *storedFragment) Send(w io.Writer, start, end int64) (err error) {
	if f.bytes != nil {
		_, err = w.Write(f.bytes[start:end])
		return err
	}
	_, err = f.reader.Send(w, start, end, func(file *os.File, n int64) (int64, error) { return io.CopyN(w, file, n) })
	return err
}

// Cost implements esi.Stored.
func (f *storedFragment) Cost() (memory int64, file bool) {
	if f.small {
		return int64(len(f.bytes)), false
	}
	return 0, f.onDisk
}

// Close implements esi.Stored.
func (f *storedFragment) Close() { f.reader.Close() }

// isTemplate reports whether a route assembles a response from Edge Side Includes.
func isTemplate(route *Route, o *store.Object) bool {
	var control []string
	for name, value := range o.Header.All {
		if name == "Surrogate-Control" {
			control = append(control, value)
		}
	}
	return o.Status != http.StatusNoContent && o.Status != http.StatusNotModified &&
		route.Policy.Assembles(control, o.Header.Get("Content-Type"))
}

func expectTemplate(page *esi.Writer, d *delivery) bool {
	if !isTemplate(d.Route, d.response.object) {
		page.Expect(esi.Plain)
		return false
	}
	page.Expect(esi.Template)
	return true
}

// sendTemplate gives the assembler a whole template, whatever the client's conditions.
func sendTemplate(page *esi.Writer, d *delivery) error {
	parsed := openParsed(d)
	if parsed == nil {
		if err := d.openBody(wholeBody, false); err != nil {
			return err
		}
	}
	defer d.reader.Close()
	refreshHead(d.request)
	code := d.response.status()
	d.writeHeader(code, noLength)
	page.WriteHeader(code)
	switch {
	case d.r.Method == http.MethodHead:
		return nil
	case parsed == nil:
		return d.copyBody(wholeBody[0], nil)
	}
	d.countSent(d.response.report.Outcome, d.response.size)
	return brokenBy(page.WriteParsed(parsed))
}

// openParsed returns nil if the template must be scanned as it is sent.
func openParsed(d *delivery) []byte {
	o := d.response.object
	if d.response.live != nil || o.IsPart() || o.Size == 0 || d.r.Method == http.MethodHead {
		return nil
	}
	coded := o.Coded(parsedTemplate)
	if coded == nil {
		coded = d.cache.compressor.compress(o, &Encoder{Coding: parsedTemplate, Encode: func(to io.Writer, body []byte) error {
			_, err := to.Write(esi.Parse(body, o.Header.Get("Content-Encoding")))
			return err
		}}, d.Route.Log)
	}
	if coded == nil || coded.Size() == 0 {
		return nil
	}
	// A failure leaves the zero Reader, and the body itself may still be there.
	d.reader, _ = d.cache.store.Open(o, coded, 0, coded.Size())
	if d.reader.Bytes == nil {
		d.reader.Close()
	}
	return d.reader.Bytes
}
