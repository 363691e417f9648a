package poll

import (
	"net/http"
	"net/http/httptest"
	"net/url"
	"testing"
)

// echo stands for the network. It answers with the request's own header.
type echo struct{}

func (echo) RoundTrip(r *http.Request) (*http.Response, error) {
	return &http.Response{Header: r.Header}, nil
}

func TestOnlyAllowedURLsArePolled(t *testing.T) {
	const feed = "https://feeds.test/shop"
	prefix, _ := url.Parse(feed)
	all := Transports{}
	via := all.Add(&Policy{Allowed: []*url.URL{prefix}, Header: http.Header{"X-Key": {"a"}}}, nil, echo{})
	for target, allowed := range map[string]bool{
		feed:                                true,
		feed + "/archive?page=2":            true,
		"https://FEEDS.test:443/shop":       true,
		feed + "ping":                       false,
		feed + "/../other":                  false,
		feed + "/%252e%252e/other":          false,
		"http://feeds.test/shop":            false,
		"https://feeds.test:8443/shop":      false,
		"https://user@feeds.test/shop":      false,
		"https://feeds.test.evil.test/shop": false,
	} {
		if got := all.For(target, via) != nil; got != allowed {
			t.Errorf("%s as a feed: got %t", target, got)
		}
		response, err := all.For(feed, via).RoundTrip(httptest.NewRequest(http.MethodGet, target, nil))
		if (err == nil) != allowed || allowed && response.Header.Get("X-Key") != "a" {
			t.Errorf("%s as a redirect: got %v and %v", target, response, err)
		}
	}
	if all.For(feed, "unknown") != nil {
		t.Error("an unknown way has a transport")
	}
}
