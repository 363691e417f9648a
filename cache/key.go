package cache

import (
	"cmp"
	"encoding/binary"
	"slices"
	"strings"

	"github.com/corral/corral/internal/rules"
)

const maxKeySize = 16 << 10

func appendPart(key []byte, part string) []byte {
	return append(binary.AppendUvarint(key, uint64(len(part))), part...)
}

func (v *visit) buildKey() {
	key := v.keySpace[:0]
	original := v.Route.Query.URI(v.OriginalURI)
	path, query := v.r.URL.EscapedPath(), v.Route.Query.Query(v.r.URL.RawQuery)
	if sentPath, sentQuery, _ := strings.Cut(original, "?"); path == sentPath && query == sentQuery {
		path, query = "", ""
	} else if path == "" {
		path = "?"
	}
	for _, part := range [...]string{v.Route.ID, v.scheme(), strings.ToLower(v.host), original, path, query, v.KeyExtra} {
		key = appendPart(key, part)
	}
	if a := &v.address; *a != (rules.Address{}) {
		key = append(key, 1) // a variant's name starts with 0
		for _, part := range [...]string{strings.ToLower(a.Host), strings.ToLower(a.ForwardedHost), a.ForwardedProto, a.Choices} {
			key = appendPart(key, part)
		}
	}
	v.key = key
}

func (v *visit) scheme() string {
	if v.r.TLS != nil {
		return "https"
	}
	return "http"
}

func (v *visit) clientHost() string { return cmp.Or(v.address.Host, v.host) }

// url returns the URL that this server was asked for.
func (v *visit) url() string { return v.scheme() + "://" + v.clientHost() + v.OriginalURI }

// publicURL returns the URL that a trusted proxy in front was asked for, if there is one.
func (v *visit) publicURL() string {
	return cmp.Or(v.address.ForwardedProto, v.scheme()) + "://" + cmp.Or(v.address.ForwardedHost, v.clientHost()) + v.OriginalURI
}

// locators returns the names that invalidations know the request's URL by. The first is the URL as keyed.
func (v *visit) locators() (locators []string) {
	add := func(locator string) {
		if !slices.Contains(locators, locator) {
			locators = append(locators, locator)
		}
	}
	shaped := v.Route.Query.URI(v.OriginalURI)
	for i, host := range [...]string{v.clientHost(), v.address.ForwardedHost, v.host} {
		if i > 0 && (host == "" || host == v.clientHost()) {
			continue
		}
		asked := rules.Locator(host, v.OriginalURI)
		if shaped != v.OriginalURI {
			add(rules.Locator(host, shaped))
		}
		add(asked)
		add(v.Route.Query.URI(asked)) // as a purge is shaped, after its escapes are undone
	}
	return locators
}
