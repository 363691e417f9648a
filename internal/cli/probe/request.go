package probe

import (
	"cmp"
	"fmt"
	"net/http"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// ParseHeader reads lines such as "Cookie: a=b".
func ParseHeader(lines []string) (http.Header, error) {
	header := http.Header{}
	for _, line := range lines {
		name, value, found := strings.Cut(line, ":")
		if !found || !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) {
			return nil, fmt.Errorf("bad header %q; accepted: Name: value", line)
		}
		header.Add(name, strings.TrimSpace(value))
	}
	return header, nil
}

// NewRequest returns the GET that a probe sends.
func NewRequest(url string, lines []string) (*http.Request, error) {
	request, err := http.NewRequest(http.MethodGet, url, nil)
	if err != nil || request.URL.Host == "" || request.URL.Scheme != "http" && request.URL.Scheme != "https" {
		return nil, fmt.Errorf("bad URL %q; accepted: an http or https URL, such as https://example.com/page", url)
	}
	if request.Header, err = ParseHeader(lines); err != nil {
		return nil, err
	}
	if user := request.URL.User; user != nil {
		password, _ := user.Password()
		request.SetBasicAuth(user.Username(), password)
	}
	request.Host = cmp.Or(request.Header.Get("Host"), request.Host)
	request.Header.Set("Accept-Encoding", cmp.Or(request.Header.Get("Accept-Encoding"), "gzip, zstd"))
	return request, nil
}
