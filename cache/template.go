package cache

import (
	"io"
	"net/http"

	"github.com/corral/corral/internal/esi"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/store"
)

// parsedTemplate is the coding under which an object keeps its parsed form. So that is made once, counts against
// max_memory and goes with the object, as a compressed copy does. No client can ask for it.
const parsedTemplate rules.Codings = 0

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
