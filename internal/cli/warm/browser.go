package warm

import (
	"cmp"
	"context"
	"io"
	"maps"
	"net/http"
	"net/url"
	"strings"

	"github.com/corral/corral/internal/coding"
)

// browserCodings are the Accept-Encoding of Chrome and Firefox, of Safari, and of any of them without TLS.
var browserCodings = []string{"gzip, deflate, br, zstd", "gzip, deflate, br", "gzip, deflate"}

// navigation is what Chrome sends when a link is followed.
var navigation = http.Header{
	"User-Agent":                {"Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36 Corral-Warm"},
	"Accept":                    {"text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,image/webp,image/apng,*/*;q=0.8,application/signed-exchange;v=b3;q=0.7"},
	"Accept-Encoding":           {browserCodings[0]},
	"Accept-Language":           {"en-US,en;q=0.9"},
	"Upgrade-Insecure-Requests": {"1"},
	"Sec-Fetch-Dest":            {"document"},
	"Sec-Fetch-Mode":            {"navigate"},
}

// browser sends requests with the user's header over a browser's.
type browser struct {
	transport http.RoundTripper
	header    http.Header
}

// send follows no redirect. The further fields go over all others.
func (b *browser) send(ctx context.Context, method string, u *url.URL, further http.Header) (*http.Response, error) {
	request := (&http.Request{Method: method, URL: u, Header: navigation.Clone()}).WithContext(ctx)
	if password, _ := u.User.Password(); u.User != nil {
		request.SetBasicAuth(u.User.Username(), password)
	}
	maps.Copy(request.Header, b.header)
	maps.Copy(request.Header, further)
	request.Host = cmp.Or(b.header.Get("Host"), u.Host)
	return b.transport.RoundTrip(request)
}

// otherCodings returns the Accept-Encoding of each browser that could not be given a copy in the given coding.
func (b *browser) otherCodings(u *url.URL, given string) (lists []string) {
	if len(b.header["Accept-Encoding"]) > 0 {
		return nil
	}
	for _, list := range browserCodings[1:] {
		if (given == "" || !strings.Contains(list, given)) && (u.Scheme == "http" || strings.Contains(list, "br")) {
			lists = append(lists, list)
		}
	}
	return lists
}

// decoded undoes a response's coding. It returns nil for one that is not known here.
func decoded(response *http.Response, body io.Reader) (io.ReadCloser, error) {
	name := response.Header.Get("Content-Encoding")
	if !coding.CanRead(name) {
		return nil, nil
	}
	return coding.NewReader(name, body)
}
