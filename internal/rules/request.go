package rules

import (
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
)

// Request is what the rules know of a request.
type Request struct {
	URL       string // absolute, as the client asked for it
	PublicURL string // as a trusted proxy in front was asked for it, if that differs
	Header    http.Header
	Hidden    http.Header     // credentials that a handler removed before the cache, or adds after it
	Edits     map[string]Edit // by field
	Identity  string          // its client certificate and authenticated user; empty without both
	ClientIP  string
	Paths     []bool // see Policy.MatchPaths
	Personal  bool
	Post      bool // it may change something, unless the origin gives its response a lifetime
}

// Edit is what handlers after the cache do to one field of a request.
type Edit struct {
	Inputs   string // the values that they make it from
	Replaces bool   // the client's own value plays no part
	Unknown  bool   // the result cannot be told in advance
}

var (
	credentialWords = []string{"auth", "token", "key", "secret", "session", "signature"}
	// notCredentials have one of those words in their name, and identify nobody.
	notCredentials = []string{
		"Idempotency-Key", "X-Idempotency-Key", "Sec-Websocket-Key", "Accept-Signature", "Authority", "X-Forwarded-Authority",
	}
	// conditionFields ask for less than the whole object.
	conditionFields = []string{"If-None-Match", "If-Modified-Since", "If-Range", "Range"}
)

// IsCredential reports whether a request header, other than Cookie, is taken to identify its sender.
func IsCredential(name string) bool {
	for i := range len(name) {
		for _, word := range credentialWords {
			if name[i]|0x20 == word[0] && len(name)-i >= len(word) && strings.EqualFold(name[i:i+len(word)], word) {
				return !slices.Contains(notCredentials, name)
			}
		}
	}
	return false
}

// Authorized reports whether the request counts as having Authorization (RFC 9111 §3.5).
func (r *Request) Authorized() bool {
	return len(r.Header["Authorization"])+len(r.Hidden["Authorization"]) > 0
}

// Credential returns a name for the request's credentials apart from cookies, or "" if it has none.
func (r *Request) Credential() string {
	text := []byte(r.Identity)
	for _, header := range [...]http.Header{r.Header, r.Hidden} {
		var names []string
		for name := range header {
			if IsCredential(name) {
				names = append(names, name)
			}
		}
		slices.Sort(names)
		for _, name := range names {
			text = appendText(appendText(text, name), strings.Join(header[name], "\n"))
		}
	}
	if len(text) == 0 {
		return ""
	}
	return string(appendDigest([]byte{0, 'c'}, text))
}

// Cookies returns the request's cookies as the client sent them.
func (r *Request) Cookies() string {
	if hidden := r.Hidden["Cookie"]; len(hidden) > 0 {
		return strings.Join(hidden, "; ")
	}
	return strings.Join(r.Header["Cookie"], "; ")
}

// HasConditions reports whether a request has Range or a validator.
func HasConditions(header http.Header) bool {
	return slices.ContainsFunc(conditionFields, func(name string) bool { return len(header[name]) > 0 })
}

// DropConditions makes a request one for the whole object.
func DropConditions(header http.Header) {
	for _, name := range conditionFields {
		delete(header, name)
	}
}

// VariesByConditions reports whether Vary names the Range or a validator that a request has.
func VariesByConditions(vary []string, request http.Header) bool {
	return slices.ContainsFunc(vary, func(name string) bool { return len(request[name]) > 0 && slices.Contains(conditionFields, name) })
}

// VariesByValidators reports whether Vary names a field that a revalidation adds.
func VariesByValidators(vary []string) bool {
	return slices.Contains(vary, "If-None-Match") || slices.Contains(vary, "If-Modified-Since")
}

// SignsConditions reports whether a request has a signature that may cover its Range or validators.
func SignsConditions(header http.Header, query string) bool {
	for name := range header {
		if IsCredential(name) && strings.Contains(strings.ToLower(name), "signature") {
			return true
		}
	}
	if scheme, _, _ := strings.Cut(first(header, "Authorization"), " "); scheme != "" &&
		!strings.EqualFold(scheme, "Basic") && !strings.EqualFold(scheme, "Bearer") {
		return true
	}
	for pair := range strings.SplitSeq(query, "&") {
		if name, value, _ := strings.Cut(pair, "="); strings.HasSuffix(strings.ToLower(name), "signedheaders") {
			signed, _ := url.QueryUnescape(strings.ToLower(value))
			return strings.Contains(signed, "range") || strings.Contains(signed, "if-")
		}
	}
	return false
}

// Upgrades reports whether a request needs another protocol. h2c is only an offer, which Java makes every time.
func Upgrades(header http.Header) bool {
	for protocol := range Members(header["Upgrade"]) {
		if !strings.EqualFold(protocol, "h2c") {
			return true
		}
	}
	return false
}

// ReadsOnly reports whether a method is one whose responses are cached.
func ReadsOnly(method string) bool { return method == http.MethodGet || method == http.MethodHead }

// SafeMethod reports whether a method changes nothing at the origin, by IANA's registry.
func SafeMethod(method string) bool {
	switch method {
	case http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace, "QUERY", "PROPFIND", "REPORT", "SEARCH":
		return true
	}
	return false
}

// anonymousFields carry no identity, so requests may differ in them and still look alike.
var anonymousFields = map[string]bool{
	"User-Agent": true, "Referer": true, "Connection": true, "Keep-Alive": true, "Te": true, "Priority": true,
	"Cache-Control": true, "Pragma": true, "Range": true, "If-Range": true,
	"If-None-Match": true, "If-Modified-Since": true,
	"Forwarded": true, "X-Forwarded-For": true, "X-Real-Ip": true, "Via": true,
	"Traceparent": true, "Tracestate": true, "B3": true, "X-B3-Traceid": true, "X-B3-Spanid": true,
	"X-B3-Parentspanid": true, "X-B3-Sampled": true, "X-Request-Id": true, "X-Correlation-Id": true,
	"X-Amzn-Trace-Id": true, "X-Cloud-Trace-Context": true, "Sentry-Trace": true, "Cf-Ray": true,
}

// Likeness returns a name that is equal for requests that look alike to the origin.
func Likeness(r *Request) string {
	text := appendText(nil, r.Identity)
	text = append(text, byte(AcceptedCodings(r.Header)))
	for _, header := range [...]http.Header{r.Header, r.Hidden} {
		for _, field := range slices.Sorted(maps.Keys(header)) {
			if !anonymousFields[field] && field != "Accept-Encoding" {
				text = appendText(appendText(text, field), strings.Join(header[field], "\n"))
			}
		}
		text = append(text, 0)
	}
	for _, field := range slices.Sorted(maps.Keys(r.Edits)) {
		if !anonymousFields[field] {
			text = appendText(text, r.Edits[field].Inputs)
		}
	}
	return string(appendDigest([]byte{0, 'l'}, text))
}
