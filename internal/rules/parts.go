package rules

import (
	"fmt"
	"net/http"
	"strings"
	"time"
)

// Part is the bytes that a response holds of a body, with that body's size.
type Part struct {
	Span
	Size int64
}

// Whole reports whether the part is all of the body.
func (p Part) Whole() bool { return p.Start == 0 && p.End == p.Size }

// String returns the part as a value of Content-Range.
func (p Part) String() string {
	switch {
	case p.Start == p.End:
		return fmt.Sprintf("bytes */%d", p.Size)
	case p.Size < 0:
		return fmt.Sprintf("bytes %d-%d/*", p.Start, p.End-1)
	}
	return fmt.Sprintf("bytes %d-%d/%d", p.Start, p.End-1, p.Size)
}

// PartOf reads what a 200 or a 206 holds. It fails unless that and the whole size are stated and agree.
func PartOf(code int, header http.Header) (part Part, known bool) {
	length := ContentLength(header)
	if code == http.StatusOK {
		return Part{Span{0, length}, length}, length >= 0 && len(header["Content-Range"]) == 0
	}
	lines := header["Content-Range"]
	if code != http.StatusPartialContent || len(lines) != 1 {
		return part, false
	}
	positions, inBytes := strings.CutPrefix(strings.ToLower(trim(lines[0])), "bytes ")
	span, _, _ := strings.Cut(positions, "/")
	from, to, _ := strings.Cut(span, "-")
	start, hasStart := position(from)
	last, hasLast := position(to)
	part = Part{Span{start, last + 1}, WholeSize(positions)}
	// Some servers compress a part on its way out, and leave it the positions of the plain body.
	fits := length == last+1-start || length < 0 && len(header["Content-Encoding"]) == 0
	return part, inBytes && hasStart && hasLast && start <= last && last < part.Size && fits
}

// WholeSize returns the size in a Content-Range, or 0.
func WholeSize(contentRange string) int64 {
	_, digits, _ := strings.Cut(contentRange, "/")
	size, _ := position(digits)
	return size
}

// AsWhole returns a part's header as the whole body would have had it, without its length.
func AsWhole(header http.Header) http.Header {
	whole := header.Clone()
	DropBodyFields(whole)
	delete(whole, "Content-Range")
	delete(whole, "Content-Length")
	whole.Set("Accept-Ranges", "bytes")
	return whole
}

// DropBodyFields removes the checksums of a message's bytes, which hold neither for more of the body nor for less.
func DropBodyFields(header http.Header) {
	for name := range header {
		if name == "Content-Digest" || name == "Content-Md5" || name == "Trailer" || strings.HasPrefix(name, "X-Amz-Checksum-") {
			delete(header, name)
		}
	}
}

// OffersRanges reports whether a body may be cut. One that is compressed on the fly has other bytes each time.
func OffersRanges(contentEncoding, acceptRanges string) bool {
	return contentEncoding == "" || strings.EqualFold(contentEncoding, "identity") || strings.EqualFold(trim(acceptRanges), "bytes")
}

// MayWantRange reports whether a status is one with which an origin answers a request that lacks the Range it needs.
func MayWantRange(code int) bool {
	switch code {
	case http.StatusPartialContent, http.StatusBadRequest, http.StatusRequestEntityTooLarge,
		http.StatusRequestedRangeNotSatisfiable, http.StatusPreconditionRequired:
		return true
	}
	return false
}

// Version names the very bytes of a body, or is "" if the response has no strong validator (RFC 9110 §8.8.1).
func Version(v Validators, coding string, size int64, now time.Time) string {
	if !strings.HasPrefix(v.ETag, `"`) {
		modified, known := ParseDate(v.LastModified, now)
		if date, dated := ParseDate(v.Date, now); dated {
			now = date
		}
		// Within the second that it names, the body may change again.
		if !known || now.Sub(modified) < time.Second {
			return ""
		}
		v.ETag += "\n" + v.LastModified
	}
	return string(appendDigest(nil, fmt.Appendf(appendText(appendText(nil, v.ETag), coding), "%d", size)))
}

// ValidatorsOf returns those of a header.
func ValidatorsOf(header http.Header) Validators {
	return Validators{ETag: first(header, "Etag"), LastModified: first(header, "Last-Modified"), Date: first(header, "Date")}
}

// AskedSpans reads a Range field before the size is known. A span that ends at Unbounded is open, or a suffix.
func AskedSpans(header http.Header) []Span {
	if lines := header["Range"]; len(lines) == 1 {
		spans, _ := Spans(lines[0], Unbounded)
		return spans
	}
	return nil
}

// IsSuffix reports whether one of AskedSpans counts from the end.
func (s Span) IsSuffix() bool { return s.End == Unbounded && s.Start > Unbounded/2 }
