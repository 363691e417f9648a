package cache

import (
	"net/http"
	"slices"

	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/rules"
)

// invalidateAfter applies what the response to an unsafe request invalidates (RFC 9111 §4.4, RFC 9875 §3).
func invalidateAfter(c *Cache, route *Route, t *target, code int, header http.Header) {
	own := t.locators(route.Query)
	selector := &purge.Selector{Host: rules.HostOf(own[0]), Groups: rules.GroupList(header["Cache-Group-Invalidation"])}
	if code < http.StatusBadRequest {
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
