// Package purge says which stored responses an invalidation applies to. Every tier matches by it.
package purge

import (
	"slices"
	"strings"

	"github.com/corral/corral/internal/rules"
)

// Selector names responses by locator (see rules.Locator), locator prefix or group (tag).
// It must be Sorted before it is matched against one.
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

// AddAnyQuery selects a locator's path, with every query or none. As a URL and a prefix, it means the same to a node
// of any release.
func (s *Selector) AddAnyQuery(locator string) {
	path, _, _ := strings.Cut(locator, "?")
	s.URLs = append(s.URLs, path)
	s.Prefixes = append(s.Prefixes, path+"?")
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
	if s.Filter != nil {
		filter := *s.Filter
		filter.Targets, wide.Filter = rules.ShapedLocators(filter.Targets, shapes), &filter
	}
	return wide.Sorted()
}

// Sorted returns an equal selector in the form that the Matches methods need. They search its lists, so that the
// names which do not apply to a response cost next to nothing.
func (s *Selector) Sorted() *Selector {
	sorted := *s
	sorted.URLs = inOrder(s.URLs, equal)
	sorted.Groups = inOrder(s.Groups, equal)
	sorted.Prefixes = inOrder(s.Prefixes, strings.HasPrefix)
	return &sorted
}

func equal(a, b string) bool { return a == b }

// inOrder returns the names in order, without those that an earlier one makes redundant.
func inOrder(names []string, redundant func(name, earlier string) bool) []string {
	if len(names) < 2 {
		return names
	}
	names = slices.Clone(names)
	slices.Sort(names)
	kept := names[:1]
	for _, name := range names[1:] {
		if !redundant(name, kept[len(kept)-1]) {
			kept = append(kept, name)
		}
	}
	return kept
}

func has(sorted []string, name string) bool {
	_, found := slices.BinarySearch(sorted, name)
	return found
}

// intersect walks the shorter of two sorted lists.
func intersect(a, b []string) bool {
	if len(a) > len(b) {
		a, b = b, a
	}
	return slices.ContainsFunc(a, func(name string) bool { return has(b, name) })
}

// Scans reports whether the selector can match URLs that it does not name.
func (s *Selector) Scans() bool { return s.All || len(s.Prefixes) > 0 }

// MatchesPrefix reports whether All or a prefix selects the locator, before the filter.
func (s *Selector) MatchesPrefix(locator string) bool {
	// No prefix begins another, so only the last that is not after the locator can begin it.
	next, found := slices.BinarySearch(s.Prefixes, locator)
	return s.All || found || next > 0 && strings.HasPrefix(locator, s.Prefixes[next-1])
}

// MatchesURL reports whether a response is selected whatever its groups, before the filter.
func (s *Selector) MatchesURL(locators []string) bool {
	return slices.ContainsFunc(locators, func(locator string) bool {
		return s.MatchesPrefix(locator) || has(s.URLs, locator)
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
	return s.MatchesURL(locators) || s.CoversHost(locators) && intersect(s.Groups, groups)
}

// CoversFeed reports whether the selector applies to the responses of a channel, or with "" to those of none.
func (s *Selector) CoversFeed(feed string) bool { return s.Feed == "" || s.Feed == feed }
