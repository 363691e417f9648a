package differential

import (
	"compress/gzip"
	"fmt"
	"io"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/corral/corral/internal/e2e/rig"
)

// comparedFields are the response headers that can tell whose response it is, who may keep it, or how to read it.
// Set-Cookie, Vary, ETag and Content-Encoding have comparisons of their own.
var comparedFields = []string{
	"X-Who", "X-Viewer", "X-Tier", "X-Status", "X-Echo", "X-Upstream", "X-Backend", "X-Layer",
	"Location", "Www-Authenticate", "Cache-Control", "X-Accel-Redirect", "X-Accel-Proxy", "X-Sendfile",
	"Content-Type", "Content-Security-Policy",
}

// siteResponse is a response in a form that can be compared. Its Body is decoded.
type siteResponse struct {
	rig.Response
	wire string // the body as it was sent
}

var noncePattern = regexp.MustCompile(`(nonce-\d+-)\d+`)

// comparableResponse decodes the body, and takes the serial number off the policy's nonce, there and in the body.
// A body with any other nonce keeps it, and so equals nothing.
func comparableResponse(response rig.Response) siteResponse {
	got := siteResponse{response, response.Body}
	if got.Body != "" && got.Header.Get("Content-Encoding") == "gzip" {
		body, err := unzipped(got.Body)
		if got.Body = body; got.Err == nil && got.Status != http.StatusPartialContent {
			got.Err = err
		}
	}
	policy := got.Header.Get("Content-Security-Policy")
	if match := noncePattern.FindStringSubmatch(policy); match != nil {
		blank := strings.NewReplacer(match[0], match[1]+"------")
		got.Header.Set("Content-Security-Policy", blank.Replace(policy))
		got.Body = blank.Replace(got.Body)
	}
	return got
}

func unzipped(body string) (string, error) {
	reader, err := gzip.NewReader(strings.NewReader(body))
	if err != nil {
		return "", err
	}
	text, err := io.ReadAll(reader)
	return string(text), err
}

// comparison holds a response from the site with the cache against those from the site without.
type comparison struct {
	setup   *randomSetup
	page    sitePage
	request clientRequest
	got     siteResponse
}

func (c comparison) equals(want siteResponse) bool {
	got := c.got
	sent, body := got.Body, want.Body
	if got.Status == http.StatusPartialContent {
		sent, body = got.wire, want.wire
	}
	return (want.Err == nil || got.Err != nil) && got.Status == want.Status && c.sameBody(sent, body) && c.sameFields(want) &&
		got.Header.Get("Content-Range") == want.Header.Get("Content-Range")
}

// sameBody holds a body that broke off to its beginning.
func (c comparison) sameBody(sent, wanted string) bool {
	return sent == wanted || c.request.method == http.MethodHead || c.got.Err != nil && strings.HasPrefix(wanted, sent)
}

// isCutFrom reports whether the response is the 206, 304 or 416 that follows from whole, the answer to the
// request without its Range and validators. The cache cuts them also for an origin that does not. same is the answer
// to the request as it is.
func (c comparison) isCutFrom(whole, same siteResponse) bool {
	got := c.got
	if whole.Err != nil || whole.Status != http.StatusOK {
		return false
	}
	body, sent := whole.wire, got.wire
	if whole.Header.Get("Content-Security-Policy") != "" && whole.Header.Get("Content-Encoding") == "" {
		body, sent = whole.Body, got.Body
	}
	first, last, ranged := askedRange(c.request.rangeField(), len(body))
	// A compressed body may be cut only if its origin offers that.
	offered := (c.page.coding == alwaysGzip || c.page.coding == suffixedGzip) && c.page.ranges != ignoredRanges
	ranged = ranged && (offered || whole.Header.Get("Content-Encoding") == "")
	switch contentRange := got.Header.Get("Content-Range"); got.Status {
	case http.StatusRequestedRangeNotSatisfiable:
		return ranged && first > last && contentRange == fmt.Sprint("bytes */", len(body))
	case http.StatusPartialContent:
		return ranged && first <= last && c.sameBody(sent, body[first:last+1]) && c.sameFields(whole) &&
			contentRange == fmt.Sprintf("bytes %d-%d/%d", first, last, len(body))
	case http.StatusNotModified:
		holds := same.Status == http.StatusNotModified || slices.Contains(validatorsOf(whole.Header), c.request.condition)
		return holds && c.sameFields(whole)
	}
	return false
}

// askedRange applies a Range with one part to a body of some size. If last is below first, the body has none of it.
func askedRange(field string, size int) (first, last int, ranged bool) {
	last = size - 1
	n, _ := fmt.Sscanf(field, "bytes=%d-%d", &first, &last) // an open range has no last, and a suffix reads as a negative first
	if first < 0 {
		first = max(size+first, 0)
	}
	return first, min(last, size-1), n > 0
}

func (c comparison) sameFields(want siteResponse) bool {
	for _, name := range comparedFields {
		if !c.sameField(name, want) {
			return false
		}
	}
	return c.sameCookies(want) && c.sameVary(want) && c.sameCoding(want)
}

func (c comparison) sameField(name string, want siteResponse) bool {
	got, wanted := strings.Join(c.got.Header.Values(name), ", "), strings.Join(want.Header.Values(name), ", ")
	switch {
	case name == "Content-Type" && c.cutNotModified(want):
		return got == ""
	case name == "Content-Security-Policy" && c.cutNotModified(want):
		// The client's copy has a nonce of its own, which the policy of the cache's copy would block.
		return got == ""
	case name == "Cache-Control" && wanted == "" && strings.HasPrefix(want.Header.Get("Content-Range"), "bytes */"):
		// When file_server refuses a range, it removes what a header directive has set. The cache keeps that out of its reach.
		return got == "" || c.page.amended
	case name == "Cache-Control" && c.setup.tellsBrowsers && got != wanted:
		// "header ?Cache-Control" gives its default only where browser_ttl has not spoken.
		if c.page.amended && !strings.Contains(got, "public") {
			wanted = strings.Replace(wanted, "public", "", 1)
		}
		return onlyLifetimeDiffers(got, wanted)
	}
	return got == wanted
}

// onlyLifetimeDiffers reports whether browser_ttl could have made one Cache-Control of another.
func onlyLifetimeDiffers(got, wanted string) bool {
	if strings.Contains(wanted, "private") || strings.Contains(wanted, "no-store") || strings.Contains(wanted, "no-cache") {
		return false
	}
	rest := func(field string) []string {
		return slices.DeleteFunc(strings.FieldsFunc(field, func(r rune) bool { return r == ',' || r == ' ' }), func(member string) bool {
			return strings.Contains(member, "max-age=") || strings.Contains(member, "s-maxage=") ||
				member == "no-cache" || member == "private" || member == "public" && strings.Contains(got, "private")
		})
	}
	return slices.Equal(rest(got), rest(wanted))
}

// cutNotModified reports whether a 304 is being compared with the whole response that it stands for.
func (c comparison) cutNotModified(want siteResponse) bool {
	return c.got.Status == http.StatusNotModified && want.Status == http.StatusOK
}

// sameCookies lets the origin's cookie be missing from a copy, if the page does not depend on it.
func (c comparison) sameCookies(want siteResponse) bool {
	got, wanted := c.got.Header.Values("Set-Cookie"), want.Header.Values("Set-Cookie")
	if slices.Equal(got, wanted) {
		return true
	}
	fromCopy := c.got.Cache("hit") || c.got.Cache("collapsed") || c.got.Cache("fwd=stale") || c.got.Cache("fwd=partial")
	dependsOnIt := c.page.cookie.shown && want.Status != http.StatusForbidden // a refusal does not show it
	return fromCopy && !dependsOnIt && slices.Equal(got, slices.DeleteFunc(slices.Clone(wanted), func(cookie string) bool {
		return strings.HasPrefix(cookie, c.page.cookie.name+"=")
	}))
}

// sameVary compares sets.
func (c comparison) sameVary(want siteResponse) bool {
	got, wanted := varyOf(c.got), varyOf(want)
	// compress adds its Vary to each response that it might code.
	if c.setup.compressed && got["Accept-Encoding"] {
		wanted["Accept-Encoding"] = true
	}
	// encode adds its Vary to every 304, and to no part.
	if c.setup.has("encode gzip") && want.Status == http.StatusOK {
		switch c.got.Status {
		case http.StatusNotModified:
			wanted["Accept-Encoding"] = true
		case http.StatusPartialContent:
			if wanted["Accept-Encoding"] && !c.page.variesByCoding() {
				got["Accept-Encoding"] = true
			}
			// So on a part, it does not keep "header ?Vary" from acting.
			if field := c.setup.identity.reads; got[field] && c.setup.has("header "+c.page.path+" ?Vary "+field) {
				wanted[field] = true
			}
		}
	}
	return maps.Equal(got, wanted)
}

func varyOf(response siteResponse) map[string]bool {
	fields := map[string]bool{}
	for field := range strings.FieldsSeq(strings.ReplaceAll(strings.Join(response.Header.Values("Vary"), ","), ",", " ")) {
		fields[http.CanonicalHeaderKey(field)] = true
	}
	return fields
}

// sameCoding compares Content-Encoding and ETag together, as a strong tag names the coded bytes.
func (c comparison) sameCoding(want siteResponse) bool {
	coding, tag := c.got.Header.Get("Content-Encoding"), c.got.Header.Get("ETag")
	wantedCoding, wantedTag := want.Header.Get("Content-Encoding"), want.Header.Get("ETag")
	same := func() bool {
		return tag == wantedTag && (coding == wantedCoding || coding == "" && c.got.Status == http.StatusNotModified)
	}
	if same() {
		return true
	}
	// encode takes its mark off the client's tag, and does not put it back on a 304.
	if c.setup.has("encode gzip") && c.cutNotModified(want) && wantedCoding == "gzip" && c.page.coding == neverGzip {
		wantedTag = strings.Replace(wantedTag, `-gzip"`, `"`, 1)
		return same()
	}
	// compress codes a plain body for a client that accepts it, and marks a strong tag.
	if !c.setup.compressed || c.request.client.accepts != "gzip" || wantedCoding != "" || !varyOf(c.got)["Accept-Encoding"] {
		return false
	}
	if wantedCoding = "gzip"; strings.HasPrefix(wantedTag, `"`) {
		wantedTag = strings.TrimSuffix(wantedTag, `"`) + `-gzip"`
	}
	return same()
}

// validatorsOf returns the conditions that a client who holds a response may send.
func validatorsOf(header http.Header) (conditions []string) {
	if etag := header.Get("ETag"); etag != "" {
		conditions = append(conditions, "If-None-Match: "+etag)
	}
	if modified := header.Get("Last-Modified"); modified != "" {
		conditions = append(conditions, "If-Modified-Since: "+modified)
	}
	return conditions
}

func showResponse(response siteResponse) string {
	var text strings.Builder
	_ = response.Header.WriteSubset(&text, map[string]bool{"Date": true, "Server": true, "Via": true}) // a Builder cannot fail
	return response.String() + "\n\t" + strings.ReplaceAll(strings.TrimSpace(text.String()), "\r\n", "\n\t")
}
