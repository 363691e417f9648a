package rules

import (
	"net/http"
	"slices"
	"strconv"
	"strings"
)

// LeaderFields returns the fields of a response that concern one client or one hop, and so are never
// stored or shared (RFC 9111 §3.1).
func LeaderFields(header http.Header, withheld []string) http.Header {
	var own http.Header
	for name, lines := range header {
		if leaderField(name) || slices.Contains(withheld, name) && name != "Content-Length" {
			if own == nil {
				own = make(http.Header)
			}
			own[name] = slices.Clone(lines)
		}
	}
	return own
}

func leaderField(name string) bool {
	switch name {
	case "Set-Cookie", "Set-Cookie2", "Authentication-Info",
		"Proxy-Authenticate", "Proxy-Authentication-Info", "Proxy-Authorization":
		return true
	}
	return false
}

// HopByHop reports whether a field of a response describes its connection.
func HopByHop(header http.Header, name string) bool {
	switch name {
	case "Connection", "Keep-Alive", "Proxy-Connection", "Te", "Transfer-Encoding", "Upgrade":
		return true
	}
	for named := range Members(header["Connection"]) {
		if strings.EqualFold(named, name) {
			return true
		}
	}
	return false
}

// DropConnectionFields removes the fields that a request names in Connection. A proxy drops them before
// the origin sees them, so they must not select a variant either.
func DropConnectionFields(header http.Header) {
	if Upgrades(header) {
		return
	}
	delete(header, "Upgrade")
	for named := range Members(header["Connection"]) {
		if !strings.EqualFold(named, "keep-alive") && !strings.EqualFold(named, "close") {
			header.Del(named)
		}
	}
}

// MediaType returns a Content-Type in lower case, without its parameters.
func MediaType(contentType string) string {
	mediaType, _, _ := strings.Cut(contentType, ";")
	return strings.ToLower(trim(mediaType))
}

// ContentLength returns the length that a response announces, or -1.
func ContentLength(header http.Header) int64 {
	length, err := strconv.ParseUint(trim(first(header, "Content-Length")), 10, 63)
	if err != nil {
		return -1
	}
	return int64(length)
}

// Trailers collects the trailer fields that a handler left in its header map.
func Trailers(header http.Header) http.Header {
	var trailers http.Header
	add := func(name string, lines []string) {
		if trailers == nil {
			trailers = make(http.Header)
		}
		name = http.CanonicalHeaderKey(name)
		trailers[name] = append(trailers[name], lines...)
	}
	for name := range Members(header["Trailer"]) {
		if lines := header.Values(name); len(lines) > 0 {
			add(name, lines)
		}
	}
	for name, lines := range header {
		if name, late := strings.CutPrefix(name, http.TrailerPrefix); late {
			add(name, lines)
		}
	}
	return trailers
}
