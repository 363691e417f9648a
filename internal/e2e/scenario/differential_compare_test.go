package scenario

import (
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/corral/corral/internal/e2e/rig"
)

// comparedFields are the response headers that can tell whose response it is, or who may keep it.
var comparedFields = []string{
	"X-Who", "X-Viewer", "X-Tier", "X-Status", "X-Echo", "X-Upstream", "X-Backend", "X-Layer",
	"Location", "Www-Authenticate", "Cache-Control", "X-Accel-Redirect", "X-Accel-Proxy", "X-Sendfile",
}

// unzipped returns a response with its body decoded.
func unzipped(response rig.Response) rig.Response {
	if response.Err != nil || response.Body == "" || response.Header.Get("Content-Encoding") != "gzip" {
		return response
	}
	reader, err := gzip.NewReader(strings.NewReader(response.Body))
	if err == nil {
		var body []byte
		body, err = io.ReadAll(reader)
		response.Body = string(body)
	}
	response.Err = err
	return response
}

// couldHaveGot reports whether got is as good as what the site without the cache answers: same to this very
// request, and whole to it without its Range and validators.
func couldHaveGot(request clientRequest, got, same, whole rig.Response) bool {
	if got.Err != nil {
		return false
	}
	for _, want := range []rig.Response{same, whole} {
		if got.Status == want.Status && got.Body == want.Body && sameFields(got, want) &&
			got.Header.Get("Content-Range") == want.Header.Get("Content-Range") {
			return true
		}
	}
	// The cache cuts ranges also for an origin that does not, and so knows when one is past the end.
	if got.Status == http.StatusRequestedRangeNotSatisfiable && whole.Status == http.StatusOK {
		var first int
		_, err := fmt.Sscanf(request.condition, "Range: bytes=%d-", &first)
		return err == nil && first >= len(whole.Body) && got.Header.Get("Content-Range") == fmt.Sprint("bytes */", len(whole.Body))
	}
	if whole.Status != http.StatusOK || !sameFields(got, whole) {
		return false
	}
	switch got.Status {
	case http.StatusPartialContent:
		var first, last int
		if _, err := fmt.Sscanf(request.condition, "Range: bytes=%d-%d", &first, &last); err != nil || last >= len(whole.Body) {
			return false
		}
		return got.Body == whole.Body[first:last+1] &&
			got.Header.Get("Content-Range") == fmt.Sprintf("bytes %d-%d/%d", first, last, len(whole.Body))
	case http.StatusNotModified:
		return slices.Contains(validatorsOf(whole), request.condition)
	}
	return false
}

// sameFields lets a cookie be missing, and any field from a 304. None may have another value.
func sameFields(got, want rig.Response) bool {
	for _, cookie := range got.Header.Values("Set-Cookie") {
		if !slices.Contains(want.Header.Values("Set-Cookie"), cookie) {
			return false
		}
	}
	for _, name := range comparedFields {
		values := got.Header.Values(name)
		if got.Status == http.StatusNotModified && (len(values) == 0 || slices.Equal(values, []string{"nobody"})) {
			continue
		}
		if strings.Join(values, ", ") != strings.Join(want.Header.Values(name), ", ") {
			return false
		}
	}
	return true
}

// validatorsOf returns the conditions that a client who holds response may send.
func validatorsOf(response rig.Response) (conditions []string) {
	if etag := response.Header.Get("ETag"); etag != "" {
		conditions = append(conditions, "If-None-Match: "+etag)
	}
	if modified := response.Header.Get("Last-Modified"); modified != "" {
		conditions = append(conditions, "If-Modified-Since: "+modified)
	}
	return conditions
}

func showResponse(response rig.Response) string {
	var text strings.Builder
	_ = response.Header.WriteSubset(&text, map[string]bool{"Date": true, "Server": true, "Via": true}) // a Builder cannot fail
	return response.String() + "\n\t" + strings.ReplaceAll(strings.TrimSpace(text.String()), "\r\n", "\n\t")
}
