package purge

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/corral/corral/internal/report"
	"github.com/corral/corral/internal/rules"
)

// Each stored URL is compared with every prefix.
const maxPrefixes = 100

// Parse checks a purge as the admin API takes it.
func Parse(r report.PurgeRequest) (*Selector, error) {
	s := &Selector{Groups: r.Groups, All: r.All, Soft: r.Soft}
	switch {
	case !r.All && len(r.URLs)+len(r.Prefixes)+len(r.Groups) == 0:
		return nil, errors.New(`nothing to purge; accepted: "urls", "prefixes", "groups" or "all"`)
	case len(r.Prefixes) > maxPrefixes:
		return nil, fmt.Errorf("%d prefixes; accepted: at most %d", len(r.Prefixes), maxPrefixes)
	case r.AnyQuery && len(r.URLs) == 0:
		return nil, errors.New(`"any_query" widens only "urls", and none are given`)
	case slices.Contains(r.Groups, ""):
		return nil, errors.New("groups: an empty name")
	case r.Host != "" && (len(r.Groups) == 0 || r.All):
		return nil, errors.New(`"host" narrows only "groups"; to purge a whole host, give its URL in "prefixes"`)
	case strings.ContainsAny(r.Host, "/? "):
		return nil, fmt.Errorf("host: bad value %q; accepted: a host, such as example.com", r.Host)
	}
	s.Host = rules.NormalHost(r.Host)
	urls, err := locators("urls", r.URLs)
	if err != nil {
		return nil, err
	}
	if s.Prefixes, err = locators("prefixes", r.Prefixes); err != nil {
		return nil, err
	}
	for _, url := range urls {
		if r.AnyQuery {
			s.AddAnyQuery(url)
		} else {
			s.URLs = append(s.URLs, url)
		}
	}
	return s, nil
}

func locators(field string, urls []string) (parsed []string, err error) {
	for _, url := range urls {
		locator, err := rules.ParseLocator(url)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", field, err)
		}
		parsed = append(parsed, locator)
	}
	return parsed, nil
}

// WildcardHint returns what to do instead for a request that takes * for a wildcard, and otherwise "".
func WildcardHint(r report.PurgeRequest) string {
	hasStar := func(target string) bool { return strings.Contains(target, "*") }
	targets := slices.Concat(r.URLs, r.Prefixes)
	if i := slices.IndexFunc(targets, hasStar); i >= 0 {
		prefix, _, _ := strings.Cut(targets[i], "*")
		if _, err := rules.ParseLocator(prefix); err == nil {
			return fmt.Sprintf(`* is not a wildcard; to purge every URL that starts with %q, give that with --prefix ("prefixes" in JSON)`, strings.TrimSuffix(prefix, "."))
		}
	} else if !slices.ContainsFunc(r.Groups, hasStar) {
		return ""
	}
	return `* is not a wildcard; give each host with --prefix, name each group, or use --all ("prefixes", "groups" or "all" in JSON)`
}
