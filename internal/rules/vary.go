package rules

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// A Vary with more or longer names than these is treated as "*".
const (
	maxVaryFields = 32
	maxVaryName   = 128
)

// VaryFields returns the sorted request fields that select a response, and false if none can.
func VaryFields(header http.Header, further ...string) ([]string, bool) {
	var fields []string
	for field := range Members(append(slices.Clip(header["Vary"]), further...)) {
		if field == "*" || !httpguts.ValidHeaderFieldName(field) || len(field) > maxVaryName || len(fields) == maxVaryFields {
			return nil, false
		}
		fields = append(fields, strings.Clone(http.CanonicalHeaderKey(field)))
	}
	// A coded body suits only clients that asked for the coding, whether or not the origin says so.
	if len(header["Content-Encoding"]) > 0 {
		fields = append(fields, "Accept-Encoding")
	}
	return sortedSet(fields), true
}

// VariesBySender reports whether AppendVariant needs the request's Identity and ClientIP.
func VariesBySender(fields []string) bool {
	return slices.ContainsFunc(fields, func(field string) bool { return !setByClient(field) })
}

func setByClient(field string) bool {
	switch field {
	case "Accept", "Accept-Encoding", "Accept-Language", "Cookie", "Origin", "User-Agent":
		return true
	}
	return false
}

// AppendVariant adds to dst a short name for the variant that a request selects. It holds no header's text.
func AppendVariant(dst []byte, fields []string, r *Request) []byte {
	if len(fields) == 0 {
		return dst
	}
	return AppendVariantFor(dst, fields, r, AcceptedCodings(r.Header))
}

// MayBorrow reports whether a request may have a coded response that was asked for with another Accept-Encoding.
func MayBorrow(r *Request, contentEncoding string) bool {
	_, edited := r.Edits["Accept-Encoding"]
	return !edited && AcceptedCodings(r.Header)&CodingNamed(contentEncoding) != 0
}

// AppendVariantFor is AppendVariant for a request that accepts these codings, and is otherwise the same.
func AppendVariantFor(dst []byte, fields []string, r *Request, accepted Codings) []byte {
	if _, edited := r.Edits["Accept-Encoding"]; !edited && len(fields) == 1 && fields[0] == "Accept-Encoding" {
		return append(dst, 0, 'e', '0'+byte(accepted))
	}
	var scratch [512]byte
	text := scratch[:0]
	for _, field := range fields {
		text = appendText(text, field)
		edit, edited := r.Edits[field]
		switch {
		case edit.Replaces:
		case field == "Accept-Encoding":
			text = append(text, byte(accepted))
		default:
			text = appendSelector(text, field, r)
		}
		if edited {
			text = appendText(append(text, 2), edit.Inputs)
		}
	}
	// A handler after the cache may fill such a field from who the client is.
	if VariesBySender(fields) {
		text = appendText(text, r.Identity)
	}
	return appendDigest(append(dst, 0, 'v'), text)
}

func appendSelector(text []byte, field string, r *Request) []byte {
	lines := r.Header[field]
	switch field {
	case "X-Forwarded-For", "X-Real-Ip", "Forwarded":
		text = appendText(text, r.ClientIP)
	}
	if len(lines) == 0 {
		return append(text, 0)
	}
	text = append(text, 1)
	switch field {
	case "Accept-Language":
		return appendText(text, canonicalLanguages(lines))
	case "Cookie", "Authorization", "User-Agent":
		// Not lists: a space beside a comma is part of the value.
		return appendText(text, strings.Join(lines, "\n"))
	}
	for member := range Members(lines) {
		text = appendText(text, member)
	}
	return append(text, 0)
}

func canonicalLanguages(lines []string) string {
	var languages []string
	for member := range Members(lines) {
		language, weight, readable := weighted(member)
		if !readable {
			// The origin may make anything of it, so it must not share a variant with a well-formed field.
			return "\n" + strings.Join(lines, "\n")
		}
		languages = append(languages, strings.ToLower(language)+";"+strconv.Itoa(weight))
	}
	return strings.Join(sortedSet(languages), ",")
}

// weighted splits "name;q=0.5" into a token and thousandths (RFC 9110 §12.4.2). An unreadable weight is zero.
func weighted(member string) (name string, weight int, readable bool) {
	name, parameter, found := strings.Cut(member, ";")
	name = trim(name)
	if !httpguts.ValidHeaderFieldName(name) {
		return name, 0, false
	}
	if !found {
		return name, 1000, true
	}
	key, value, _ := strings.Cut(trim(parameter), "=")
	whole, fraction, _ := strings.Cut(value, ".")
	if !strings.EqualFold(key, "q") || len(whole) != 1 || len(fraction) > 3 {
		return name, 0, false
	}
	thousandths, digits := position(whole + fraction + "000"[len(fraction):])
	if !digits || thousandths > 1000 {
		return name, 0, false
	}
	return name, int(thousandths), true
}

// appendText prefixes the length, so that no two sequences of texts give the same bytes.
func appendText(dst []byte, text string) []byte {
	return append(binary.AppendUvarint(dst, uint64(len(text))+1), text...)
}

func appendDigest(dst, text []byte) []byte {
	sum := sha256.Sum256(text)
	return hex.AppendEncode(dst, sum[:20])
}
