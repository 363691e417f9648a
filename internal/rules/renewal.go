package rules

import (
	"net/http"
	"slices"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"
)

// Renewed is the stored copy that a 304 confirms. The 304 may narrow who can have it, but never widen that.
type Renewed struct {
	Vary      []string
	ForGuests bool
}

// Confirms reports whether a 304 is about the stored body (RFC 9111 §4.3.4). Servers that compress are apt
// to weaken or mark the tag of a 200, and not that of a 304.
func Confirms(notModified http.Header, stored Validators, now time.Time) bool {
	if etag := first(notModified, "Etag"); etag != "" {
		if stored.ETag != "" || !strings.HasPrefix(etag, "W/") {
			return plainETag(etag) == plainETag(stored.ETag)
		}
	}
	// After a rollback to an older file, a 304 is true of the date that was asked, and not of the body.
	modified, dated := DateField(notModified, "Last-Modified", now)
	known, storedDated := ParseDate(stored.LastModified, now)
	return !dated || !storedDated || !modified.Before(known)
}

// Freshen updates a stored header from a 304 (RFC 9111 §3.2), but for the fields that would no longer fit its body.
// Frameworks often make a 304 without running the code that labelled the page.
func Freshen(stored, notModified http.Header) {
	delete(stored, "Date")
	delete(stored, "Age")
	for name, lines := range notModified {
		switch name {
		case "Content-Length", "Content-Encoding", "Content-Range", "Etag", "Trailer",
			"Content-Md5", "Content-Digest", "Repr-Digest", "Digest":
			continue
		case "Content-Type":
			if MediaType(first(notModified, name)) != MediaType(first(stored, name)) {
				continue
			}
		case "Vary":
			lines = withVaryOf(stored[name], lines)
		case "Surrogate-Control":
			lines = withContentOf(stored[name], lines)
		}
		if len(lines) > 0 && !hasNonce(name, lines) && !hasNonce(name, stored[name]) {
			stored[name] = lines
		}
	}
}

// withVaryOf adds to a Vary the stored members that it lacks.
func withVaryOf(stored, lines []string) []string {
	for field := range Members(stored) {
		if !httpguts.HeaderValuesContainsToken(lines, field) {
			lines = []string{strings.Join(append(slices.Clip(lines), field), ", ")}
		}
	}
	return lines
}

// withContentOf keeps a Surrogate-Control from making a template of a plain body, or the reverse.
func withContentOf(stored, lines []string) []string {
	if MarksTemplate(stored) == MarksTemplate(lines) {
		return lines
	}
	members := slices.DeleteFunc(slices.Collect(Members(lines)), asksForESI)
	for member := range Members(stored) {
		if asksForESI(member) {
			members = append(members, member)
		}
	}
	if len(members) == 0 {
		return nil
	}
	return []string{strings.Join(members, ", ")}
}

// hasNonce reports whether a field holds a value that is right only beside the body that repeats it.
func hasNonce(name string, lines []string) bool {
	if name != "Content-Security-Policy" && name != "Content-Security-Policy-Report-Only" && name != "Link" {
		return false
	}
	return slices.ContainsFunc(lines, func(line string) bool {
		line = strings.ToLower(line)
		return strings.Contains(line, "'nonce-") || name == "Link" && strings.Contains(line, "nonce=")
	})
}

// InNotModified reports whether a 304 repeats a field of the full response (RFC 9110 §15.4.5). The client's copy
// may have the same ETag and another nonce.
func InNotModified(name string, lines []string) bool {
	switch name {
	case "Content-Type", "Content-Encoding", "Content-Language", "Content-Range", "Content-Disposition", "Trailer":
		return false
	}
	return !hasNonce(name, lines)
}
