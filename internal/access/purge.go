package access

import (
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// forwardingHeaders show that the peer is a proxy, and so that its address is not the client's.
var forwardingHeaders = []string{
	"Forwarded", "Via", "X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto", "X-Real-Ip", "X-Client-Ip",
	"True-Client-Ip", "Cf-Connecting-Ip",
}

// Purge says who may purge. With neither ranges nor a token, that is loopback.
type Purge struct {
	ranges []netip.Prefix
	token  Token
}

// SetRanges takes the values of from.
func (a *Purge) SetRanges(from []string) error {
	a.ranges = nil
	for _, value := range from {
		expressions := []string{value}
		if value == "private_ranges" {
			expressions = caddyhttp.PrivateRangesCIDR()
		}
		for _, expression := range expressions {
			prefix, err := caddyhttp.CIDRExpressionToPrefix(expression)
			if err != nil {
				return fmt.Errorf("from: bad value %q; accepted: an IP address, a range such as 10.0.0.0/8, or private_ranges", value)
			}
			a.ranges = append(a.ranges, prefix)
		}
	}
	return nil
}

// SetToken takes the value of token, and fills in its placeholders.
func (a *Purge) SetToken(setting string) error {
	if setting == "" {
		return nil
	}
	// A placeholder that is left as written would be a token that anyone can guess.
	token, err := caddy.NewReplacer().ReplaceOrErr(setting, false, true)
	if err != nil {
		return errors.New("token: a placeholder cannot be read; accepted: a secret, {env.*} or {file.*}")
	}
	a.token = NewToken(token)
	if !a.token.IsSet() {
		return fmt.Errorf("token: %s is empty; accepted: a secret, or no token line", setting)
	}
	return nil
}

// Check returns why a request may not purge, or nil.
func (a *Purge) Check(r *http.Request) error {
	if !a.token.IsSet() || len(a.ranges) > 0 {
		if err := a.checkAddress(r); err != nil {
			return err
		}
	}
	if a.token.IsSet() && !a.token.Admits(r) {
		return errors.New("purging needs the token, as Authorization: Bearer <token>")
	}
	return nil
}

func (a *Purge) checkAddress(r *http.Request) error {
	text, _ := caddyhttp.GetVar(r.Context(), caddyhttp.ClientIPVarKey).(string)
	client, _ := netip.ParseAddr(text) // the zero address is in no range
	client = client.WithZone("").Unmap()
	if hidesClient(r, client) {
		return errors.New("the request was forwarded, and no trusted proxy names its client; see trusted_proxies")
	}
	inRange := slices.ContainsFunc(a.ranges, func(prefix netip.Prefix) bool { return prefix.Contains(client) })
	if inRange || len(a.ranges) == 0 && client.IsLoopback() {
		return nil
	}
	return errors.New("this address may not purge")
}

// hidesClient reports whether a request came through a proxy whose own address Caddy has taken for the client's.
func hidesClient(r *http.Request, client netip.Addr) bool {
	var naming []string // the request headers from which Caddy takes a client's address
	if server, ok := r.Context().Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server); ok {
		naming = server.ClientIPHeaders
	}
	isSent := func(name string) bool { return len(r.Header.Values(name)) > 0 }
	if !slices.ContainsFunc(slices.Concat(forwardingHeaders, naming), isSent) {
		return false
	}
	if trusted, _ := caddyhttp.GetVar(r.Context(), caddyhttp.TrustedProxyVarKey).(bool); !trusted {
		return true
	}
	// Caddy falls back on a trusted peer's address when it finds no other.
	peer, _ := netip.ParseAddrPort(r.RemoteAddr)
	return peer.Addr().WithZone("").Unmap() == client &&
		!slices.ContainsFunc(naming, func(name string) bool { return slices.Equal(r.Header.Values(name), []string{client.String()}) })
}
