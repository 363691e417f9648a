package rules

import (
	"net/http"
	"slices"
	"strconv"
	"strings"
)

// LeaderFields returns the fields of a reply that concern one client or one hop, and so are never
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

// HopByHop reports whether a field of a reply describes its connection.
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

// Confirms reports whether a 304 is about the stored body (RFC 9111 §4.3.4). Servers that compress are apt
// to weaken or mark the tag of a 200, and not that of a 304.
func Confirms(notModified http.Header, storedETag string) bool {
	etag := first(notModified, "Etag")
	return etag == "" || strings.HasPrefix(etag, "W/") || plainETag(etag) == plainETag(storedETag)
}

// Freshen updates a stored header from a 304 (RFC 9111 §3.2).
func Freshen(stored, notModified http.Header) {
	delete(stored, "Date")
	delete(stored, "Age")
	for name, lines := range notModified {
		switch name {
		case "Content-Length", "Content-Encoding", "Content-Range", "Etag", "Trailer",
			"Content-Md5", "Content-Digest", "Repr-Digest", "Digest":
			// These describe the stored bytes, which have not changed.
		default:
			if len(lines) > 0 {
				stored[name] = lines
			}
		}
	}
}

// InNotModified reports whether a 304 repeats a field of the full reply (RFC 9110 §15.4.5).
func InNotModified(name string) bool {
	switch name {
	case "Content-Type", "Content-Encoding", "Content-Language", "Content-Range", "Content-Disposition", "Trailer":
		return false
	}
	return true
}

// ContentLength returns the length that a reply announces, or -1.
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
