package esi

import (
	"encoding/binary"
	"errors"

	"github.com/corral/corral/internal/coding"
)

// maxParsed is the largest parsed template. A larger page is scanned each time it is sent.
const maxParsed = 4 << 20

// A parsed template is a row of records, each a kind and its values with their lengths. It never leaves the process.
const (
	textRecord    = iota // the text
	includeRecord        // src and alt; the tag's onError is added to the kind
)

var errLargeTemplate = errors.New("the template is too large to keep parsed")

// Parse returns a template in the form that Writer.WriteParsed takes, or nil if it is too large or faulty.
func Parse(body []byte, contentEncoding string) []byte {
	var p parser
	in := coding.NewDecoder(contentEncoding, &scanner{to: &p})
	_, err := in.Write(body)
	if errors.Join(err, in.Close()) != nil {
		return nil
	}
	p.endText()
	return p.parsed
}

// parser makes one record of all the text between two includes.
type parser struct {
	parsed  records
	pending []byte
}

func (p *parser) text(text []byte) error {
	p.pending = append(p.pending, text...)
	return p.checkSize()
}

func (p *parser) include(tag include) error {
	p.endText()
	p.parsed.add(includeRecord+byte(tag.onError), []byte(tag.src), []byte(tag.alt))
	return p.checkSize()
}

func (p *parser) endText() {
	if len(p.pending) > 0 {
		p.parsed.add(textRecord, p.pending)
		p.pending = p.pending[:0]
	}
}

func (p *parser) checkSize() error {
	if len(p.parsed)+len(p.pending) > maxParsed {
		return errLargeTemplate
	}
	return nil
}

type records []byte

func (r *records) add(kind byte, values ...[]byte) {
	*r = append(*r, kind)
	for _, value := range values {
		*r = append(binary.AppendUvarint(*r, uint64(len(value))), value...)
	}
}

// next takes off the first record, which is text or else an include.
func (r *records) next() (text []byte, tag include) {
	kind := (*r)[0]
	if *r = (*r)[1:]; kind == textRecord {
		return r.value(), include{}
	}
	return nil, include{src: string(r.value()), alt: string(r.value()), onError: onError(kind - includeRecord)}
}

func (r *records) value() []byte {
	length, prefix := binary.Uvarint(*r)
	value := (*r)[prefix:][:length]
	*r = (*r)[prefix+len(value):]
	return value
}
