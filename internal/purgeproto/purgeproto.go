// Package purgeproto reads the purge requests that applications send to Varnish. docs/purging.md lists them.
//
//   - A request is read whole before anything is purged, so one that is refused purges nothing.
//   - A request that names tags, a pattern or a purge method in an unknown way is refused, not read by its URL.
//   - No selector reaches beyond the hosts that the caller gives, whatever the request says.
//   - A pattern that is a list of tags, a prefix or one URL goes to the index. Only the rest become a purge.Filter.
package purgeproto

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/rules"
)

const (
	// maxValue bounds the target, and the lines of one header together.
	maxValue = 64 << 10
	// maxHostsApart is for how many hosts tags get a selector each. More share a filter, which purges more in Redis.
	maxHostsApart = 4
)

// Request is a purge as its client sent it.
type Request struct {
	Method string
	Host   string
	Target string              // path and query
	Header map[string][]string // by canonical name

	HasBody bool
}

// Purge is what a request asks for, on whichever hosts it applies to.
type Purge struct {
	// NamesSite says that the request's Host is meant as a site. Otherwise it may only be the cache's address.
	NamesSite bool

	parts []conditions
}

// IsPurge reports whether a method is one that Parse reads.
func IsPurge(method string) bool {
	return method == "PURGE" || method == "BAN" || method == "PURGEKEYS"
}

// banHeaders narrow a BAN. A PURGE ignores them, as proxies and plugins use these names for other things.
var banHeaders = []struct {
	name string
	read func(c *conditions, value string) error
}{
	{"X-Host", func(c *conditions, value string) (err error) { c.filter.Host, err = compile("(?i)", value); return err }},
	{"X-Url", (*conditions).readURLPattern},
	{"X-Content-Type", func(c *conditions, value string) (err error) {
		c.filter.ContentType, err = compile("", value)
		return err
	}},
}

// Selectors returns what is to be purged on the hosts. Those are as rules.NormalHost gives them, and none means any.
// With anyQuery, one URL stands for its path with every query, or none.
func (p Purge) Selectors(hosts []string, anyQuery bool) (selectors []*purge.Selector, err error) {
	for _, c := range p.parts {
		scopes := [][]string{hosts}
		if len(c.tags) > 0 && len(hosts) > 1 && len(hosts) <= maxHostsApart {
			scopes = slices.Collect(slices.Chunk(hosts, 1))
		}
		for _, scope := range scopes {
			if s := c.selector(scope, anyQuery); s != nil {
				selectors = append(selectors, s)
			}
		}
	}
	if len(selectors) == 0 {
		return nil, fmt.Errorf("X-Host matches no host of this purge; accepted: a pattern for %.100s, or more hosts in cache_purge", hosts[0])
	}
	return selectors, nil
}

// Parse reads a request by its tags if it has any, then by the headers of a BAN, and last by its URL.
func Parse(r Request) (Purge, error) {
	if err := r.checkNames(); err != nil {
		return Purge{}, err
	}
	method, err := r.purgeMethod()
	if err != nil {
		return Purge{}, err
	}
	parts, err := r.readHeaders(method)
	if err != nil || len(parts) > 0 {
		return Purge{parts: parts}, err
	}
	parts, err = r.readURL(method)
	return Purge{NamesSite: !r.agentHas(drupalAgent), parts: parts}, err
}

// readHeaders returns nothing for a request whose headers select nothing.
func (r Request) readHeaders(method purgeMethod) ([]conditions, error) {
	ban, narrowed, err := r.banConditions()
	if err != nil {
		return nil, err
	}
	purges, err := r.tagPurges(ban.filter)
	switch {
	case err != nil, len(purges) > 0:
		return purges, err
	case method == byTags:
		return nil, fmt.Errorf("the purge method is tags, and none are named; accepted: %s", tagHeaderNames())
	case narrowed:
		return []conditions{ban}, nil
	case r.Method == "PURGEKEYS":
		return nil, errors.New("no keys to purge; accepted: xkey, xkey-purge or xkey-softpurge")
	}
	return nil, nil
}

func (r Request) readURL(method purgeMethod) ([]conditions, error) {
	flush := r.drupalFlush()
	if flush == nil && r.Method == "BAN" && !strings.Contains(r.Target, "*") {
		// Some mean one page by it, and some a prefix.
		return nil, fmt.Errorf("nothing to ban; accepted: a URL with *, X-Url, X-Host, X-Content-Type, %s", tagHeaderNames())
	}
	if err := r.checkOnlyURL(); err != nil || flush != nil {
		return flush, err
	}
	purges, err := readTarget(r.Target, method == byPattern)
	if err != nil {
		return nil, fmt.Errorf("the URL: %w", err)
	}
	return purges, nil
}

// banConditions reads the headers that narrow a BAN, and reports whether there are any.
func (r Request) banConditions() (ban conditions, narrowed bool, err error) {
	for _, header := range banHeaders {
		if r.Method != "BAN" || len(r.Header[header.name]) == 0 {
			continue
		}
		if len(r.Header[header.name]) > 1 {
			return ban, false, fmt.Errorf("%s is given twice; accepted: one pattern", header.name)
		}
		if err := r.check(header.name); err != nil {
			return ban, false, err
		}
		if err := header.read(&ban, r.Header[header.name][0]); err != nil {
			return ban, false, fmt.Errorf("%s: %w", header.name, err)
		}
		narrowed = true
	}
	return ban, narrowed, nil
}

// check refuses an empty header, which as a pattern would match everything.
func (r Request) check(name string) error {
	size := 0
	for _, line := range r.Header[name] {
		if size += len(line); line == "" {
			return fmt.Errorf("%s is empty", name)
		}
	}
	if size > maxValue {
		return fmt.Errorf("%s has %d bytes; accepted: at most %d", name, size, maxValue)
	}
	return nil
}

// conditions are what a response must all meet to be purged. With none, every response does.
type conditions struct {
	tags   []string
	filter purge.Filter
	soft   bool
}

// selector moves as much of the conditions as it can from the filter to the index. It is nil if no host is left.
func (c conditions) selector(hosts []string, anyQuery bool) *purge.Selector {
	s, f := &purge.Selector{Groups: c.tags, Soft: c.soft}, c.filter
	if len(hosts) > 0 {
		hosts = slices.DeleteFunc(slices.Clone(hosts), func(host string) bool { return !purge.HostMatches(f.Host, host) })
		if f.Host = nil; len(hosts) == 0 {
			return nil
		}
	}
	if f.Prefix == "/" {
		f.Prefix = ""
	}
	switch {
	case len(c.tags) > 0 && len(hosts) == 1:
		s.Host = hosts[0]
	case len(c.tags) > 0:
		f.Hosts = hosts
	case len(hosts) == 0:
		s.All = true
	default:
		for _, host := range hosts {
			switch {
			case len(f.Targets) == 0:
				s.Prefixes = append(s.Prefixes, host+"/"+strings.TrimPrefix(f.Prefix, "/"))
			case anyQuery:
				s.AddAnyQuery(host + f.Targets[0])
			default:
				s.URLs = append(s.URLs, host+f.Targets[0])
			}
		}
		f.Targets, f.Prefix = nil, ""
	}
	if anyQuery && len(f.Targets) > 0 {
		f.Prefix, _, _ = strings.Cut(rules.Locator("", f.Targets[0]), "?")
		f.Target = regexp.MustCompile("^" + regexp.QuoteMeta(f.Prefix) + `(\?|$)`) // a locator is ASCII
		f.Targets = nil
	}
	if len(f.Hosts)+len(f.Targets)+len(f.Prefix) > 0 || f.Host != nil || f.Target != nil || f.ContentType != nil || f.Groups != nil {
		s.Filter = &f
	}
	return s
}
