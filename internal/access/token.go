// Package access decides who may purge, and who may publish to a feed.
package access

import (
	"crypto/sha256"
	"crypto/subtle"
	"net/http"
	"strings"
)

// Token is a bearer token. It holds a digest, so that a comparison takes the same time for any length.
// The zero value admits nobody.
type Token struct{ sum []byte }

// NewToken ignores white space around the secret. It returns the zero value if nothing is left.
func NewToken(secret string) Token {
	secret = strings.TrimSpace(secret)
	if secret == "" {
		return Token{}
	}
	sum := sha256.Sum256([]byte(secret))
	return Token{sum[:]}
}

// IsSet reports whether there is a secret.
func (t Token) IsSet() bool { return t.sum != nil }

// Admits reports whether a request's Authorization has the token.
func (t Token) Admits(r *http.Request) bool {
	scheme, secret, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	return t.IsSet() && strings.EqualFold(scheme, "Bearer") && subtle.ConstantTimeCompare(NewToken(secret).sum, t.sum) == 1
}
