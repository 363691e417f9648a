package cache

import (
	"net/http"
	"slices"

	"github.com/corral/corral/internal/graphql"
	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/rules"
)

// change is what a request may have changed at the origin.
type change uint8

const (
	changedNothing  change = iota
	changedGroups          // only those that its response names
	changedURLIfRun        // its URL too, unless the answer shows that the server ran nothing
	changedURL
)

// changeBy goes by the body where that is GraphQL, and otherwise by the method.
func changeBy(method string, document graphql.Kind) change {
	switch {
	case document == graphql.Mutation:
		return changedURL
	case document == graphql.Unseen:
		return changedURLIfRun
	case rules.SafeMethod(method):
		return changedNothing
	case document == graphql.Query, document == graphql.Subscription:
		return changedGroups
	}
	return changedURL
}

// invalidateAfter applies what the response to an unsafe request invalidates (RFC 9111 §4.4, RFC 9875 §3).
func invalidateAfter(c *Cache, route *Route, t *target, changed change, code int, header http.Header) {
	own := t.locators(route.Query)
	selector := &purge.Selector{Host: rules.HostOf(own[0]), Groups: rules.GroupList(header["Cache-Group-Invalidation"])}
	if changed == changedURL && code < http.StatusBadRequest {
		selector.URLs = slices.Clip(own)
		for _, name := range []string{"Location", "Content-Location"} {
			if len(header[name]) == 0 {
				continue
			}
			uri, _ := rules.Resolve(t.url(), header[name][0])
			locator, err := rules.ParseLocator(uri)
			if err == nil && slices.ContainsFunc(own, func(own string) bool { return rules.HostOf(own) == rules.HostOf(locator) }) {
				selector.URLs = append(selector.URLs, locator)
			}
		}
	}
	if len(selector.URLs)+len(selector.Groups) == 0 {
		return
	}
	selector = selector.Widen([]rules.QueryShape{route.Query})
	if nodes := c.fleet.Load(); nodes != nil {
		nodes.PurgeSoon(selector, func() int { return c.Invalidate(selector) })
	} else {
		c.Invalidate(selector)
	}
}
