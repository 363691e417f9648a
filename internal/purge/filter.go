package purge

import (
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/corral/corral/internal/rules"
)

// Filter narrows a selector to the responses that meet all its conditions. It never adds one, so a tier or an
// earlier release that cannot apply it purges too much rather than too little. A nil Filter passes everything.
type Filter struct {
	Hosts   []string `json:"hosts,omitempty"`
	Targets []string `json:"targets,omitempty"` // a target is a locator without its host
	Prefix  string   `json:"prefix,omitempty"`  // of the target

	Host        *regexp.Regexp `json:"host,omitempty"`
	Target      *regexp.Regexp `json:"target,omitempty"`
	ContentType *regexp.Regexp `json:"content_type,omitempty"`
	Groups      *regexp.Regexp `json:"groups,omitempty"`
}

// HostMatches reports whether a pattern matches a host, with its port or without.
func HostMatches(pattern *regexp.Regexp, host string) bool {
	return pattern == nil || pattern.MatchString(host) || pattern.MatchString((&url.URL{Host: host}).Hostname())
}

// PassesHost applies the conditions on the host.
func (f *Filter) PassesHost(host string) bool {
	return f == nil || (len(f.Hosts) == 0 || slices.Contains(f.Hosts, host)) && HostMatches(f.Host, host)
}

// MayPassURL is the part of PassesURL that runs no pattern, and so is cheap enough to ask under a lock.
func (f *Filter) MayPassURL(locator string) bool {
	if f == nil {
		return true
	}
	target := locator[len(rules.HostOf(locator)):]
	return strings.HasPrefix(target, f.Prefix) && (len(f.Targets) == 0 || slices.Contains(f.Targets, target))
}

// PassesURL applies the conditions on the host and the target.
func (f *Filter) PassesURL(locator string) bool {
	host := rules.HostOf(locator)
	return f == nil || f.MayPassURL(locator) && f.PassesHost(host) && (f.Target == nil || f.Target.MatchString(locator[len(host):]))
}

// Passes applies every condition but that on the content type.
func (f *Filter) Passes(locators, groups []string) bool {
	return f == nil || slices.ContainsFunc(locators, f.PassesURL) && f.passesGroups(groups)
}

// passesGroups tries each group, then the list with commas, which is what patterns for Varnish are written for.
func (f *Filter) passesGroups(groups []string) bool {
	return f.Groups == nil || slices.ContainsFunc(groups, f.Groups.MatchString) || len(groups) > 1 && f.Groups.MatchString(strings.Join(groups, ","))
}

// PassesType applies the condition on the content type, to a header's fields.
func (f *Filter) PassesType(header func(yield func(name, value string) bool)) bool {
	if f == nil || f.ContentType == nil {
		return true
	}
	for name, value := range header {
		if name == "Content-Type" && f.ContentType.MatchString(value) {
			return true
		}
	}
	return false
}
