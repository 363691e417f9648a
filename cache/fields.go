package cache

import (
	"encoding/binary"
	"net/http"
	"slices"
	"strings"

	"github.com/corral/corral/internal/rules"
)

// fieldPrefix is the lengths of a field's name and value, four bytes each.
const fieldPrefix = 8

// fields is a stored header as one text, in which lines of one name stand together. The garbage collector
// has no pointers to follow in it.
type fields struct {
	text  string
	count int
}

func appendField(text []byte, name, value string) []byte {
	text = binary.LittleEndian.AppendUint32(text, uint32(len(name)))
	text = binary.LittleEndian.AppendUint32(text, uint32(len(value)))
	return append(append(text, name...), value...)
}

// all yields each line's name and value.
func (f fields) all(yield func(name, value string) bool) {
	for text := f.text; text != ""; {
		nameEnd := fieldPrefix + int(binary.LittleEndian.Uint32([]byte(text[:4])))
		end := nameEnd + int(binary.LittleEndian.Uint32([]byte(text[4:fieldPrefix])))
		if !yield(text[fieldPrefix:nameEnd], text[nameEnd:end]) {
			return
		}
		text = text[end:]
	}
}

// sharedFields appends the names and values that every client gets, sorted by name.
func sharedFields(pairs []string, header, leaderOnly http.Header) []string {
	names := make([]string, 0, 32)
	for name := range header {
		if name != "Age" && name != "Content-Length" && leaderOnly[name] == nil &&
			!rules.HopByHop(header, name) && !strings.HasPrefix(name, http.TrailerPrefix) {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	for _, name := range names {
		for _, value := range header[name] {
			pairs = append(pairs, name, value)
		}
	}
	return pairs
}

// header returns a copy of the fields.
func (e *entry) header() http.Header {
	header := make(http.Header, e.fields.count)
	for name, value := range e.fields.all {
		header[name] = append(header[name], value)
	}
	if e.noSniff {
		header["Content-Type"] = nil
	}
	return header
}

func (e *entry) value(wanted string) string {
	for name, value := range e.fields.all {
		if name == wanted {
			return value
		}
	}
	return ""
}

func (e *entry) validators() rules.Validators {
	return rules.Validators{ETag: e.value("Etag"), LastModified: e.value("Last-Modified"), Date: e.value("Date")}
}

func (e *entry) headerSize() int {
	return len(e.fields.text) + e.fields.count*(fieldOverhead-fieldPrefix)
}
