// Package purge says which stored responses an invalidation applies to. Every tier matches by it.
package purge

import (
	"slices"
	"strings"

	"github.com/corral/corral/internal/rules"
)

// Selector names responses by locator (see rules.Locator), locator prefix or group (tag).
type Selector struct {
	URLs     []string `json:"urls,omitempty"`
	Prefixes []string `json:"prefixes,omitempty"`
	Groups   []string `json:"groups,omitempty"`
	Host     string   `json:"host,omitempty"` // narrows Groups
	All      bool     `json:"all,omitempty"`
	Soft     bool     `json:"soft,omitempty"`   // mark stale rather than remove
	Feed     string   `json:"-"`                // narrows all of it to one channel's responses
	Filter   *Filter  `json:"filter,omitempty"` // narrows all of it
}

// Widen adds the other names that the selected responses may be stored under: URLs as routes with these shapes
// key them, and groups with the comma that earlier releases kept from a Surrogate-Key of "a, b".
func (s *Selector) Widen(shapes []rules.QueryShape) *Selector {
	wide := *s
	wide.URLs, wide.Groups = rules.ShapedLocators(s.URLs, shapes), slices.Clip(s.Groups)
	for _, group := range s.Groups {
		other, hadComma := strings.CutSuffix(group, ",")
		if !hadComma {
			other += ","
		}
		wide.Groups = append(wide.Groups, other)
	}
	wide.URLs, wide.Groups = slices.Compact(slices.Sorted(slices.Values(wide.URLs))), slices.Compact(slices.Sorted(slices.Values(wide.Groups)))
	if s.Filter != nil {
		filter := *s.Filter
		filter.Targets, wide.Filter = rules.ShapedLocators(filter.Targets, shapes), &filter
	}
	return &wide
}

// Scans reports whether the selector can match URLs that it does not name.
func (s *Selector) Scans() bool { return s.All || len(s.Prefixes) > 0 }

// MatchesPrefix reports whether All or a prefix selects the locator, before the filter.
func (s *Selector) MatchesPrefix(locator string) bool {
	return s.All || slices.ContainsFunc(s.Prefixes, func(prefix string) bool { return strings.HasPrefix(locator, prefix) })
}

// MatchesURL reports whether a response is selected whatever its groups, before the filter.
func (s *Selector) MatchesURL(locators []string) bool {
	return slices.ContainsFunc(locators, func(locator string) bool {
		return s.MatchesPrefix(locator) || slices.Contains(s.URLs, locator)
	})
}

// CoversHost reports whether the selector's groups apply to a response with these locators.
func (s *Selector) CoversHost(locators []string) bool {
	return len(s.Groups) > 0 && (s.Host == "" || slices.ContainsFunc(locators, func(locator string) bool { return s.Host == rules.HostOf(locator) }))
}

// Matches reports whether a response with these locators and sorted groups is selected, whatever its content type.
func (s *Selector) Matches(locators, groups []string) bool {
	return s.names(locators, groups) && s.Filter.Passes(locators, groups)
}

// DependsOnGroups reports whether a response with these locators may be selected once its groups are known.
func (s *Selector) DependsOnGroups(locators []string) bool {
	return s.CoversHost(locators) || s.Filter != nil && s.Filter.Groups != nil && s.MatchesURL(locators)
}

func (s *Selector) names(locators, groups []string) bool {
	return s.MatchesURL(locators) || s.CoversHost(locators) && slices.ContainsFunc(s.Groups, func(group string) bool {
		_, member := slices.BinarySearch(groups, group)
		return member
	})
}

// CoversFeed reports whether the selector applies to the responses of a channel, or with "" to those of none.
func (s *Selector) CoversFeed(feed string) bool { return s.Feed == "" || s.Feed == feed }
