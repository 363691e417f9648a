// Package slice cuts a large body into slices, and carries one origin response to readers of different speeds.
// It knows no flights and no caching rule.
//
//   - A slice's name holds the version of its object, so the bytes under one name never change.
//   - A Run has one writer. Between two slices it waits for its fastest reader, and stops if none is left.
//   - What slower readers have not read goes to the spool. Without room there, the slowest sets the pace.
//   - A slice is kept before a reader sees its last bytes.
//   - A run that has stood still for a second holds no memory, if the spool has room.
//
// The locks of Runs and of a Run are each held alone.
package slice

import (
	"fmt"

	"github.com/corral/corral/internal/rules"
)

// Object is one version of a body that is stored in slices.
type Object struct {
	Key        string // of its head
	Version    string // see rules.Version
	Size, Unit int64
	ForGuests  bool
}

// Name returns what follows the head's key in that of the slice which holds an offset. The disk and Redis hold these bytes.
func (o *Object) Name(offset int64) string {
	return fmt.Sprintf("\x00s%s/%d/%d", o.Version, o.Unit, offset/o.Unit)
}

// At returns the slice that holds an offset.
func (o *Object) At(offset int64) rules.Part {
	start := offset / o.Unit * o.Unit
	return rules.Part{Span: rules.Span{Start: start, End: min(start+o.Unit, o.Size)}, Size: o.Size}
}

// SameBytes reports whether one response may hold bytes of both objects.
func (o *Object) SameBytes(other *Object) bool {
	return o.Version != "" && o.Version == other.Version && o.Key == other.Key
}

// Widen returns the whole slices that hold the first of a client's spans, with those that follow it without a
// slice between. It reports whether that is all of them.
func Widen(spans []rules.Span, unit int64) (widened rules.Span, all bool) {
	if spans[0].IsSuffix() {
		// The size is not known, so neither is the edge of the slice.
		return rules.Span{Start: spans[0].Start - unit, End: rules.Unbounded}, len(spans) == 1
	}
	widened.Start = spans[0].Start / unit * unit
	for i, span := range spans {
		if i > 0 && span.Start >= widened.End+unit {
			return widened, false
		}
		widened.End = min((span.End+unit-1)/unit*unit, rules.Unbounded)
	}
	return widened, true
}

// RangeField returns the value of Range that asks for a span.
func RangeField(span rules.Span) string {
	switch {
	case span.IsSuffix():
		return fmt.Sprint("bytes=-", span.End-span.Start)
	case span.End == rules.Unbounded:
		return fmt.Sprint("bytes=", span.Start, "-")
	}
	return fmt.Sprintf("bytes=%d-%d", span.Start, span.End-1)
}

// Answers reports whether a part is exactly what was asked, as far as the body has it.
func Answers(part rules.Part, asked rules.Span) bool {
	spans, _ := rules.Spans(RangeField(asked), part.Size)
	return len(spans) == 1 && spans[0] == part.Span
}
