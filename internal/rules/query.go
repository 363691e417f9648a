package rules

import (
	"fmt"
	"net/url"
	"path"
	"slices"
	"strings"
	"time"
)

// Globs are name patterns with *, ? and [...].
type Globs []string

// Validate names the first pattern that is malformed.
func (g Globs) Validate() error {
	for _, glob := range g {
		if _, err := path.Match(glob, ""); err != nil || glob == "" {
			return fmt.Errorf("%q is not a glob; accepted: a name with *, ? or [...], such as utm_*", glob)
		}
	}
	return nil
}

// Match reports whether any pattern matches name.
func (g Globs) Match(name string) bool {
	for _, glob := range g {
		if matched, _ := path.Match(glob, name); matched {
			return true
		}
	}
	return false
}

// QueryShape says which differences between query strings do not matter.
type QueryShape struct {
	Ignore Globs // the origin still sees these
	Strip  Globs
	Keep   Globs // if there are any, all others are stripped, except from a signed URL
	Sort   bool
}

// Strips reports whether the origin may get another query than the client sent.
func (s QueryShape) Strips() bool { return len(s.Strip)+len(s.Keep) > 0 }

func (s QueryShape) isZero() bool { return len(s.Ignore) == 0 && !s.Sort && !s.Strips() }

// AfterStripping returns the shape for a query from which all has been stripped that will be.
func (s QueryShape) AfterStripping() QueryShape { return QueryShape{Ignore: s.Ignore, Sort: s.Sort} }

// ForFragments returns the shape for the URL of an ESI fragment, whose parameters are the origin's own.
func (s QueryShape) ForFragments() QueryShape {
	s.Keep = nil
	return s
}

// stripper returns whether a parameter of a client's query is stripped.
func (s QueryShape) stripper(sent string) func(name string) bool {
	keepsAll := len(s.Keep) == 0 || Signed(sent) || NamesExpiry(sent, time.Now())
	return func(name string) bool { return s.Strip.Match(name) || !keepsAll && !s.Keep.Match(name) }
}

func without(query string, drops func(name string) bool) []string {
	return slices.DeleteFunc(strings.Split(query, "&"), func(pair string) bool {
		// Some origins split at semicolons, so such a pair may hide a parameter that matters.
		return !strings.Contains(pair, ";") && drops(parameterName(pair))
	})
}

// Stripped returns a query as the origin gets it. It keeps the spared parameters, and those that the client did not send.
func (s QueryShape) Stripped(query, sent string, spared []string) string {
	strips, sentNames := s.stripper(sent), map[string]bool{}
	for pair := range strings.SplitSeq(sent, "&") {
		sentNames[parameterName(pair)] = true
	}
	return strings.Join(without(query, func(name string) bool { return sentNames[name] && strips(name) && !slices.Contains(spared, name) }), "&")
}

// Ignores reports whether a query has a parameter that the origin gets and the key lacks.
func (s QueryShape) Ignores(query string) bool {
	return len(s.Ignore) > 0 && strings.Join(without(query, s.Ignore.Match), "&") != query
}

// Query returns the query string as it enters the key.
func (s QueryShape) Query(query string) string {
	if query == "" || s.isZero() {
		return query
	}
	strips := s.stripper(query)
	pairs := without(query, func(name string) bool { return s.Ignore.Match(name) || strips(name) })
	if s.Sort {
		// Stable, because the order of one parameter's values has meaning.
		slices.SortStableFunc(pairs, func(a, b string) int { return strings.Compare(parameterName(a), parameterName(b)) })
	}
	return strings.Join(pairs, "&")
}

// URI returns a request target with its query shaped.
func (s QueryShape) URI(uri string) string {
	if s.isZero() {
		return uri
	}
	target, query, _ := strings.Cut(uri, "?")
	if query = s.Query(query); query != "" {
		return target + "?" + query
	}
	return target
}

func parameterName(pair string) string {
	name, _, _ := strings.Cut(pair, "=")
	if decoded, err := url.QueryUnescape(name); err == nil {
		return decoded
	}
	return name
}

// Equal reports whether two shapes treat every query alike.
func (s QueryShape) Equal(other QueryShape) bool {
	return s.Sort == other.Sort && slices.Equal(s.Ignore, other.Ignore) && slices.Equal(s.Strip, other.Strip) && slices.Equal(s.Keep, other.Keep)
}

// ShapedLocators adds to locators the forms that routes with these shapes store them under.
func ShapedLocators(locators []string, shapes []QueryShape) []string {
	all := slices.Clip(locators)
	for _, locator := range locators {
		for _, shape := range shapes {
			if shaped := shape.URI(locator); shaped != locator {
				all = append(all, shaped)
			}
		}
	}
	return all
}

// Parameters with these names, or with these words in their names, sign a URL or end its life.
var (
	signingNames = []string{"sig", "sign", "md5", "hash", "exp", "jwt", "auth", "key", "policy", "hdnts", "hdnea", "verify"}
	signingWords = []string{"signature", "signed", "token", "expire", "hmac", "credential"}
)

// Signed reports whether a query has a signature or a token.
func Signed(query string) bool {
	for pair := range strings.SplitSeq(query, "&") {
		name := strings.ToLower(parameterName(pair))
		if slices.Contains(signingNames, name) || slices.ContainsFunc(signingWords, func(word string) bool { return strings.Contains(name, word) }) {
			return true
		}
	}
	return false
}

// NamesExpiry reports whether a URI holds a Unix time of the coming month, as a link that is signed in its path does.
func NamesExpiry(uri string, now time.Time) bool {
	const digits, month = 10, 31 * 24 * 60 * 60
	for number := range strings.FieldsFuncSeq(uri, func(r rune) bool { return r < '0' || r > '9' }) {
		if seconds, _ := position(number); len(number) == digits && seconds >= now.Unix() && seconds <= now.Unix()+month {
			return true
		}
	}
	return false
}
