package access

import (
	"context"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

func TestWhoMayPurge(t *testing.T) {
	private := []string{"private_ranges"}
	for name, c := range map[string]struct {
		from          []string
		token, client string
		header        http.Header
		may           bool
	}{
		"loopback by default":    {client: "127.0.0.1", may: true},
		"nobody else by default": {client: "10.0.0.1"},
		"forwarded":              {client: "127.0.0.1", header: http.Header{"X-Forwarded-For": {"192.0.2.1"}}},
		"in a range":             {from: private, client: "10.0.0.1", may: true},
		"outside the ranges":     {from: private, client: "192.0.2.1"},
		"the token":              {token: "a", client: "192.0.2.1", header: http.Header{"Authorization": {"bearer a"}}, may: true},
		"another token":          {token: "a", client: "127.0.0.1", header: http.Header{"Authorization": {"Bearer b"}}},
		"another scheme":         {token: "a", client: "127.0.0.1", header: http.Header{"Authorization": {"Basic a"}}},
		"the token from outside": {from: private, token: "a", client: "192.0.2.1", header: http.Header{"Authorization": {"Bearer a"}}},
	} {
		var purge Purge
		if purge.SetRanges(c.from) != nil || purge.SetToken(c.token) != nil {
			t.Fatalf("%s: the settings were refused", name)
		}
		ctx := context.WithValue(t.Context(), caddyhttp.VarsCtxKey, map[string]any{caddyhttp.ClientIPVarKey: c.client})
		r := httptest.NewRequestWithContext(ctx, "PURGE", "/", nil)
		r.Header = c.header
		if err := purge.Check(r); (err == nil) != c.may {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestEmptyTokenAdmitsNobody(t *testing.T) {
	if NewToken(" ").Admits(&http.Request{Header: http.Header{"Authorization": {"Bearer "}}}) {
		t.Error("an empty token was admitted")
	}
}
