package store

import (
	"encoding/binary"

	"github.com/corral/corral/internal/rules"
)

// fieldPrefix is the lengths of a field's name and value, four bytes each.
const fieldPrefix = 8

// Header is a stored header as one text, in which lines of one name stand together. The garbage collector
// has no pointers to follow in it.
type Header struct {
	text  string
	count int
}

func appendField(text []byte, name, value string) []byte {
	text = binary.LittleEndian.AppendUint32(text, uint32(len(name)))
	text = binary.LittleEndian.AppendUint32(text, uint32(len(value)))
	return append(append(text, name...), value...)
}

// All yields each line's name and value.
func (h Header) All(yield func(name, value string) bool) {
	for text := h.text; text != ""; {
		nameEnd := fieldPrefix + int(binary.LittleEndian.Uint32([]byte(text[:4])))
		end := nameEnd + int(binary.LittleEndian.Uint32([]byte(text[4:fieldPrefix])))
		if !yield(text[fieldPrefix:nameEnd], text[nameEnd:end]) {
			return
		}
		text = text[end:]
	}
}

// Get returns the first line of a name in canonical form, or "".
func (h Header) Get(wanted string) string {
	for name, value := range h.All {
		if name == wanted {
			return value
		}
	}
	return ""
}

// Validators returns the fields that conditions are tested against.
func (h Header) Validators() rules.Validators {
	return rules.Validators{ETag: h.Get("Etag"), LastModified: h.Get("Last-Modified"), Date: h.Get("Date")}
}

// Lines counts the lines.
func (h Header) Lines() int { return h.count }

// Size returns the bytes that the header counts as.
func (h Header) Size() int { return len(h.text) + h.count*(fieldOverhead-fieldPrefix) }

// Only returns the value of a field that has exactly one line, and otherwise "".
func (h Header) Only(name string) (only string) {
	lines := 0
	for field, value := range h.All {
		if field == name {
			only, lines = value, lines+1
		}
	}
	if lines != 1 {
		return ""
	}
	return only
}
