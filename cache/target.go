package cache

import (
	"cmp"
	"slices"

	"github.com/corral/corral/internal/rules"
)

// target is the URL that a request is for, under each of its hosts.
type target struct {
	rules.Address
	secure bool
	host   string // as the cache saw it, whatever later handlers do
	uri    string // before any rewrite
}

func (t *target) scheme() string {
	if t.secure {
		return "https"
	}
	return "http"
}

func (t *target) clientHost() string { return cmp.Or(t.Host, t.host) }

// url returns the URL that this server was asked for.
func (t *target) url() string { return t.scheme() + "://" + t.clientHost() + t.uri }

// publicURL returns the URL that a trusted proxy in front was asked for, if there is one.
func (t *target) publicURL() string {
	return cmp.Or(t.ForwardedProto, t.scheme()) + "://" + cmp.Or(t.ForwardedHost, t.clientHost()) + t.uri
}

// locators returns the names that invalidations know the URL by. The first is the URL as keyed.
func (t *target) locators(shape rules.QueryShape) (locators []string) {
	add := func(locator string) {
		if !slices.Contains(locators, locator) {
			locators = append(locators, locator)
		}
	}
	shaped := shape.URI(t.uri)
	for i, host := range [...]string{t.clientHost(), t.ForwardedHost, t.host} {
		if i > 0 && (host == "" || host == t.clientHost()) {
			continue
		}
		asked := rules.Locator(host, t.uri)
		if shaped != t.uri {
			add(rules.Locator(host, shaped))
		}
		add(asked)
		add(shape.URI(asked)) // as a purge is shaped, after its escapes are undone
	}
	return locators
}
