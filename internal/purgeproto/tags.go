package purgeproto

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/rules"
)

// maxTagLines bounds the header lines with tags in one request.
const maxTagLines = 64

// tagHeaders each ask for purges of their own.
var tagHeaders = []struct {
	name string
	read func(value string) ([]conditions, error)
	soft bool
}{
	{name: "Xkey", read: readKeys},
	{name: "Xkey-Purge", read: readKeys},
	{name: "Xkey-Softpurge", read: readKeys, soft: true},
	{name: "Surrogate-Key", read: readKeys},
	{name: "Cache-Tags", read: readUnescapedTags},
	{name: "Purge-Cache-Tags", read: readUnescapedTags},
	{name: "X-Cache-Tags-Pattern", read: readUnescapedTags},
	{name: "X-Cache-Tags", read: dialect{}.readPattern},
	{name: "X-Magento-Tags-Pattern", read: dialect{plainDots: true}.readPattern},
	{name: "Apiplatform-Ban-Regex", read: dialect{openStart: true}.readPattern},
}

// tagPurges returns what the request's tags ask for, each narrowed by the filter.
func (r Request) tagPurges(filter purge.Filter) (purges []conditions, err error) {
	lines := 0
	for _, header := range tagHeaders {
		if err := r.check(header.name); err != nil {
			return nil, err
		}
		lines += len(r.Header[header.name])
		if lines > maxTagLines {
			return nil, fmt.Errorf("too many header lines with tags; accepted: at most %d", maxTagLines)
		}
		for _, line := range r.Header[header.name] {
			asked, err := header.read(line)
			if err != nil {
				return nil, fmt.Errorf("%s: %w", header.name, err)
			}
			for _, c := range asked {
				filter.Groups = c.filter.Groups
				purges = append(purges, conditions{tags: c.tags, filter: filter, soft: header.soft})
			}
		}
	}
	return purges, nil
}

func readKeys(value string) ([]conditions, error) {
	tags := rules.Tags(value)
	if len(tags) == 0 {
		return nil, errors.New("no tag; accepted: tags, separated by spaces or commas")
	}
	return []conditions{{tags: tags}}, nil
}

// tagPatternSign is what tags seldom hold. They do hold dots, and hashed ones hold a plus.
var tagPatternSign = regexp.MustCompile(`[\\(\[*^$]|\.\+`)

// readUnescapedTags reads tags that their sender joins by bars, spaces or commas, for Varnish to run as a pattern.
// A value that may be either a list or a real pattern is purged as both.
func readUnescapedTags(value string) ([]conditions, error) {
	readPattern := dialect{plainDots: true}.readPattern
	if value[0] == '(' || value[0] == '^' || matchesAll(value) {
		return readPattern(value)
	}
	listed, err := readKeys(strings.ReplaceAll(value, "|", " "))
	if err != nil || !tagPatternSign.MatchString(value) {
		return listed, err
	}
	matched, err := readPattern(value)
	return append(listed, matched...), err
}

// readPattern reads a pattern for tags.
func (d dialect) readPattern(pattern string) ([]conditions, error) {
	if tags, isList := d.tagList(pattern); isList {
		return []conditions{{tags: tags}}, nil
	}
	// As a pattern, "a b" would match no tag.
	if strings.ContainsAny(pattern, " \t,") && !strings.ContainsAny(pattern, "{+?") && !tagPatternSign.MatchString(pattern) {
		return readKeys(strings.ReplaceAll(pattern, "|", " "))
	}
	groups, err := compile("", pattern)
	return []conditions{{filter: purge.Filter{Groups: groups}}}, err
}
