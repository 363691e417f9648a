// Package purgeproto reads the purge requests that applications send to Varnish. docs/purging.md lists them.
//
//   - A request is read whole before anything is purged, so one that is refused purges nothing.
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

// maxValue bounds the target, and the lines of one header together.
const maxValue = 64 << 10

// Request is a purge as its client sent it.
type Request struct {
	Method string
	Target string              // path and query
	Header map[string][]string // by canonical name
	Hosts  []string            // that it may purge, as rules.NormalHost gives them; none means any

	AnyQuery bool // One URL stands for its path with every query, or none.
}

// IsPurge reports whether a method is one that Parse reads.
func IsPurge(method string) bool {
	return method == "PURGE" || method == "BAN" || method == "PURGEKEYS"
}

// tagHeaders each ask for a purge of their own.
var tagHeaders = []struct {
	name string
	read func(c *conditions, value string) error
}{
	{"Xkey", (*conditions).readKeys},
	{"Xkey-Purge", (*conditions).readKeys},
	{"Xkey-Softpurge", func(c *conditions, value string) error { c.soft = true; return c.readKeys(value) }},
	{"Surrogate-Key", (*conditions).readKeys},
	{"Cache-Tags", (*conditions).readDrupalTags},
	{"X-Cache-Tags", func(c *conditions, value string) error { return c.readTagPattern(value, dialect{}) }},
	{"X-Magento-Tags-Pattern", func(c *conditions, value string) error { return c.readTagPattern(value, dialect{plainDots: true}) }},
	{"Apiplatform-Ban-Regex", func(c *conditions, value string) error { return c.readTagPattern(value, dialect{openStart: true}) }},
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

// Parse returns what a request purges, which may be nothing.
func Parse(r Request) ([]*purge.Selector, error) {
	var common conditions
	narrowed := false
	for _, header := range banHeaders {
		if r.Method != "BAN" || len(r.Header[header.name]) == 0 {
			continue
		}
		if len(r.Header[header.name]) > 1 {
			return nil, fmt.Errorf("%s is given twice; accepted: one pattern", header.name)
		}
		if err := r.check(header.name); err != nil {
			return nil, err
		}
		if err := header.read(&common, r.Header[header.name][0]); err != nil {
			return nil, fmt.Errorf("%s: %w", header.name, err)
		}
		narrowed = true
	}
	purges, err := r.tagPurges(common)
	switch {
	case err != nil:
		return nil, err
	case len(purges) > 0:
	case narrowed:
		purges = append(purges, common)
	case r.Method == "PURGE":
		isPattern := slices.ContainsFunc(r.Header["X-Purge-Method"], func(method string) bool { return strings.EqualFold(method, "regex") })
		if err := common.readTarget(r.Target, isPattern); err != nil {
			return nil, fmt.Errorf("the URL: %w", err)
		}
		purges = append(purges, common)
	case r.Method == "BAN":
		return nil, errors.New("nothing to ban; accepted: Cache-Tags, X-Cache-Tags, ApiPlatform-Ban-Regex, X-Url, X-Host or X-Content-Type")
	default:
		return nil, errors.New("no keys to purge; accepted: xkey, xkey-purge or xkey-softpurge")
	}
	var selectors []*purge.Selector
	for _, c := range purges {
		if s := c.selector(r.Hosts, r.AnyQuery); s != nil {
			selectors = append(selectors, s)
		}
	}
	return selectors, nil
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

func (r Request) tagPurges(common conditions) (purges []conditions, err error) {
	const maxLines = 64
	for _, header := range tagHeaders {
		if err := r.check(header.name); err != nil {
			return nil, err
		}
		for _, line := range r.Header[header.name] {
			c := common
			if err := header.read(&c, line); err != nil {
				return nil, fmt.Errorf("%s: %w", header.name, err)
			}
			if purges = append(purges, c); len(purges) > maxLines {
				return nil, fmt.Errorf("too many header lines with tags; accepted: at most %d", maxLines)
			}
		}
	}
	return purges, nil
}

// conditions are what a response must all meet to be purged. With none, every response does.
type conditions struct {
	tags   []string
	filter purge.Filter
	soft   bool
}

func (c *conditions) readKeys(value string) error {
	if c.tags = rules.Tags(value); len(c.tags) == 0 {
		return errors.New("no tag; accepted: tags, separated by spaces or commas")
	}
	return nil
}

// readDrupalTags reads tags that are not escaped, and that some purgers separate by bars.
func (c *conditions) readDrupalTags(value string) error {
	if value[0] == '(' || value[0] == '^' || strings.Contains(value, ".*") || matchesAll(value) {
		return c.readTagPattern(value, dialect{plainDots: true})
	}
	return c.readKeys(strings.ReplaceAll(value, "|", " "))
}

func (c *conditions) readTagPattern(pattern string, d dialect) (err error) {
	var isList bool
	if c.tags, isList = d.tagList(pattern); !isList {
		c.filter.Groups, err = compile("", pattern)
	}
	return err
}

// readTarget reads the URL of a PURGE. Plugins add .* to a path without escaping it.
func (c *conditions) readTarget(target string, isPattern bool) (err error) {
	if len(target) > maxValue {
		return fmt.Errorf("it has %d bytes; accepted: at most %d", len(target), maxValue)
	}
	target = rules.Locator("", target)
	start, open := strings.CutSuffix(target, ".*")
	switch {
	case isPattern && strings.ContainsAny(start, `\^$*+()[]{}|`), open && strings.Contains(start, ".*"):
		if _, err = compile("", target); err == nil {
			c.filter.Target, err = compile("", "^(?:"+target+")|^"+regexp.QuoteMeta(start))
		}
	case isPattern, open:
		c.filter.Prefix = start
	case strings.HasSuffix(target, "*"):
		c.filter.Prefix, _, _ = strings.Cut(target, "*")
	default:
		c.filter.Targets = []string{target}
	}
	return err
}

func (c *conditions) readURLPattern(pattern string) (err error) {
	pattern = spellAsLocator(pattern)
	if rest, anchored := strings.CutPrefix(pattern, "^"); anchored {
		if text, ok := (dialect{}).literal(strings.TrimSuffix(strings.TrimSuffix(rest, ".*$"), ".*")); ok && text[0] == '/' {
			c.filter.Prefix = text
			return nil
		}
		if text, ok := (dialect{}).literal(strings.TrimSuffix(rest, "$")); ok && text[0] == '/' {
			c.filter.Targets = []string{text}
			return nil
		}
	}
	c.filter.Target, err = compile("", pattern)
	return err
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
