package rules

import (
	"math"
	"net/http"
	"strings"
	"time"
)

// maxRanges bounds the parts of one response. A request for more gets the whole body.
const maxRanges = 256

// Unbounded stands for the size of a body that is not known yet.
const Unbounded = math.MaxInt64 / 2

// Validators are the fields of a response that conditions are tested against.
type Validators struct{ ETag, LastModified, Date string }

// NotModified reports whether a request's conditions call for a 304 (RFC 9111 §4.3.2).
func NotModified(request http.Header, v Validators, now time.Time) bool {
	if tags := request["If-None-Match"]; len(tags) > 0 {
		for tag := range Members(tags) {
			if tag == "*" || v.ETag != "" && strings.TrimPrefix(tag, "W/") == strings.TrimPrefix(v.ETag, "W/") {
				return true
			}
		}
		return false
	}
	since, asked := DateField(request, "If-Modified-Since", now)
	if !asked {
		return false
	}
	changed := v.LastModified
	if changed == "" {
		changed = v.Date
	}
	modified, known := ParseDate(changed, now)
	return known && !modified.After(since)
}

// RangeApplies reports whether a request's If-Range, if any, names this very body (RFC 9110 §13.1.5).
func RangeApplies(request http.Header, v Validators, now time.Time) bool {
	condition := first(request, "If-Range")
	if condition == "" {
		return true
	}
	if strings.HasPrefix(condition, `"`) {
		return condition == v.ETag
	}
	asked, readable := ParseDate(condition, now)
	modified, known := ParseDate(v.LastModified, now)
	return readable && known && asked.Equal(modified)
}

// Span is the bytes of a body from Start up to, but not including, End.
type Span struct{ Start, End int64 }

// Spans cuts a body of the given size as a Range field asks. It returns false if the field is to be
// ignored: malformed, or with parts that are too many, overlap or go backwards. No spans means 416.
func Spans(field string, size int64) ([]Span, bool) {
	unit, set, _ := strings.Cut(field, "=")
	if !strings.EqualFold(unit, "bytes") {
		return nil, false
	}
	var spans []Span
	parts := 0
	for member := range Members([]string{set}) {
		span, readable := parseSpan(member, size)
		if parts++; !readable || parts > maxRanges {
			return nil, false
		}
		if span.Start >= span.End {
			continue
		}
		if len(spans) > 0 && span.Start < spans[len(spans)-1].End {
			return nil, false
		}
		spans = append(spans, span)
	}
	return spans, parts > 0
}

// RangeStart returns where the last part of a Range field starts. One that counts from the end is far out.
func RangeStart(field string) int64 {
	spans, _ := Spans(field, Unbounded)
	if len(spans) == 0 {
		return 0
	}
	return spans[len(spans)-1].Start
}

// ForeignRange reports whether a request's Range counts something other than bytes, such as an API's rows.
func ForeignRange(header http.Header) bool {
	field := first(header, "Range")
	unit, _, _ := strings.Cut(field, "=")
	return field != "" && !strings.EqualFold(unit, "bytes")
}

func parseSpan(member string, size int64) (Span, bool) {
	from, to, dashed := strings.Cut(member, "-")
	start, hasStart := position(from)
	last, hasLast := position(to)
	switch {
	case dashed && from == "" && hasLast:
		return Span{max(size-last, 0), size}, true
	case dashed && hasStart && to == "":
		return Span{start, size}, true
	case hasStart && hasLast && start <= last:
		return Span{start, min(last+1, size)}, true
	}
	return Span{}, false
}

// position reads a byte position. One too large to hold lies past the end of any body.
func position(digits string) (int64, bool) {
	var n int64
	for i := range len(digits) {
		if digits[i] < '0' || digits[i] > '9' {
			return 0, false
		}
		n = min(n*10+int64(digits[i]-'0'), 1<<59)
	}
	return n, digits != ""
}
