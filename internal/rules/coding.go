package rules

import (
	"net/http"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// Codings is a set of content codings: what is left of an Accept-Encoding field.
type Codings uint8

// The codings that the cache tells apart.
const (
	Gzip Codings = 1 << iota
	Brotli
	Zstd

	AllCodings = Gzip | Brotli | Zstd
)

// CodingNamed returns the coding with that name, or the empty set.
func CodingNamed(name string) Codings {
	switch {
	case strings.EqualFold(name, "gzip"), strings.EqualFold(name, "x-gzip"):
		return Gzip
	case strings.EqualFold(name, "br"):
		return Brotli
	case strings.EqualFold(name, "zstd"):
		return Zstd
	}
	return 0
}

// AcceptedCodings reduces a request's Accept-Encoding to one of eight forms.
func AcceptedCodings(header http.Header) Codings {
	var accepted, refused Codings
	for member := range Members(header["Accept-Encoding"]) {
		switch name, weight, _ := weighted(member); {
		case weight == 0:
			refused |= CodingNamed(name)
		case name == "*":
			accepted |= Gzip
		default:
			accepted |= CodingNamed(name)
		}
	}
	return accepted &^ refused
}

// String returns the set as an Accept-Encoding value. It is never empty, because Go's transport would
// then ask for gzip and silently undo it.
func (c Codings) String() string {
	return [...]string{"identity", "gzip", "br", "gzip, br", "zstd", "gzip, zstd", "br, zstd", "gzip, br, zstd"}[c]
}

// Covers reports whether every coding in a response's Content-Encoding is in the set.
func (c Codings) Covers(contentEncoding []string) bool {
	for name := range Members(contentEncoding) {
		if c&CodingNamed(name) == 0 && !strings.EqualFold(name, "identity") {
			return false
		}
	}
	return true
}

// Compressible reports whether a response's type gains from a coding, and no field of it would become untrue.
func Compressible(header http.Header) bool {
	for _, name := range []string{"Content-Encoding", "Content-Digest", "Repr-Digest", "Digest", "Content-Md5", "Signature", "Trailer"} {
		if len(header[name]) > 0 {
			return false
		}
	}
	kind, subtype, _ := strings.Cut(MediaType(first(header, "Content-Type")), "/")
	switch subtype[strings.LastIndexAny(subtype, "+-")+1:] {
	case "json", "ndjson", "xml", "yaml", "javascript", "wasm", "protobuf", "ttf", "otf", "fontobject", "icon":
		return true
	}
	return kind == "text"
}

// CodedETag returns the tag of a body in a coding, as Caddy's encode spells it. A weak tag covers both.
func CodedETag(etag string, coding Codings) string {
	if etag == "" || strings.HasPrefix(etag, "W/") {
		return etag
	}
	return `"` + strings.Trim(etag, `"`) + "-" + coding.String() + `"`
}

// plainETag returns a tag without its quotes, its weakness and the suffix of a coding, such as -gzip, --gzip or ;gzip.
func plainETag(etag string) string {
	tag := strings.Trim(strings.TrimPrefix(etag, "W/"), `"`)
	if at := strings.LastIndexAny(tag, "-;"); at >= 0 && (CodingNamed(tag[at+1:]) != 0 || tag[at+1:] == "deflate") {
		return strings.TrimSuffix(tag[:at], "-")
	}
	return tag
}

// StrippedETag returns a stored tag as Caddy's encode leaves it in the If-None-Match of a client with these codings.
func StrippedETag(etag string, accepted Codings) string {
	tag, quoted := strings.CutSuffix(etag, `"`)
	if dash := strings.LastIndexByte(tag, '-'); quoted && dash >= 0 && CodingNamed(tag[dash+1:])&accepted != 0 {
		return tag[:dash] + `"`
	}
	return etag
}

// VariesByCoding reports whether a response's Vary names Accept-Encoding.
func VariesByCoding(header http.Header) bool {
	return httpguts.HeaderValuesContainsToken(header["Vary"], "Accept-Encoding")
}
