package purgeproto

import (
	"fmt"
	"regexp"
	"regexp/syntax"
	"slices"
	"strings"

	"github.com/corral/corral/internal/rules"
)

// A scan runs its pattern on every response in reach, at a cost of up to its instructions for each byte.
const (
	maxPattern      = 4 << 10
	maxInstructions = 2000
)

func matchesAll(pattern string) bool {
	return slices.Contains([]string{".*", "^.*", ".*$", "^.*$", "(.*)", ".+", "."}, pattern)
}

// compile returns nil for a pattern that stands for everything.
func compile(flags, pattern string) (*regexp.Regexp, error) {
	if matchesAll(pattern) {
		return nil, nil
	}
	if len(pattern) > maxPattern {
		return nil, fmt.Errorf("the pattern has %d bytes; accepted: at most %d, unless it is a list of tags", len(pattern), maxPattern)
	}
	tree, err := syntax.Parse(flags+pattern, syntax.Perl)
	if err != nil {
		return nil, fmt.Errorf("%w; accepted: RE2 syntax", err)
	}
	if instructions(tree) > maxInstructions {
		return nil, fmt.Errorf("the pattern is too costly; accepted: at most %d steps, with its repeats written out", maxInstructions)
	}
	return regexp.Compile(flags + pattern)
}

// instructions estimates the size of a pattern's program without building it.
func instructions(tree *syntax.Regexp) int {
	count := 1
	if tree.Op == syntax.OpLiteral {
		count = len(tree.Rune)
	}
	for _, sub := range tree.Sub {
		count += instructions(sub)
	}
	if tree.Op == syntax.OpRepeat {
		count *= max(tree.Min, tree.Max, 1)
	}
	return count
}

var escapeOrNonASCII = regexp.MustCompile(`%[0-9A-Fa-f]{2}|[^\x21-\x7e]`)

// spellAsLocator rewrites the escapes in a pattern for URLs to the one spelling that locators have.
func spellAsLocator(pattern string) string {
	return escapeOrNonASCII.ReplaceAllStringFunc(pattern, func(text string) string {
		return regexp.QuoteMeta(rules.Locator("", "/"+text)[1:])
	})
}

// dialect is how a client departs from a strict pattern when it means whole tags.
type dialect struct {
	plainDots bool // it does not escape its tags
	openStart bool // it marks only the end of a tag
}

var (
	tagStarts = []string{`(^|,)`, `(^|\,)`, `(,|^)`, `(^|\s)`}
	tagEnds   = []string{`(,|$)`, `($|\,)`, `($|,)`, `(\,|$)`, `(\s|$)`}
)

// oldTagEnd is how early releases of FOSHttpCache end a list. They mark no start.
const oldTagEnd = `(,.+)?$`

// tagList returns the tags of a pattern that is only a list of whole tags.
func (d dialect) tagList(pattern string) (tags []string, isList bool) {
	for _, branch := range branches(pattern) {
		branch = ungroup(branch)
		names, started := cutAny(branch, tagStarts, strings.CutPrefix)
		names, ended := cutAny(names, tagEnds, strings.CutSuffix)
		if !ended {
			names, ended = strings.CutSuffix(names, oldTagEnd)
			started = true
		}
		// A bar outside a group would divide the start from the end.
		if !ended || !started && !d.openStart || len(branches(names)) > 1 {
			return nil, false
		}
		for _, name := range branches(ungroup(names)) {
			tag, ok := d.literal(name)
			if !ok {
				return nil, false
			}
			// A response's tag with a space in it was stored as its parts.
			if tags = append(tags, tag); strings.ContainsAny(tag, " \t,") {
				tags = append(tags, rules.Tags(tag)...)
			}
		}
	}
	return tags, true
}

func cutAny(text string, affixes []string, cut func(text, affix string) (string, bool)) (string, bool) {
	for _, affix := range affixes {
		if rest, found := cut(text, affix); found {
			return rest, true
		}
	}
	return text, false
}

// outermost visits the bytes of a pattern that are neither escaped nor in a group, and the ends of outermost groups.
func outermost(pattern string, visit func(i int)) {
	for i, depth := 0, 0; i < len(pattern); i++ {
		switch pattern[i] {
		case '\\':
			i++
			continue
		case '(':
			depth++
		case ')':
			depth--
		}
		if depth == 0 {
			visit(i)
		}
	}
}

// branches splits a pattern at its outermost bars.
func branches(pattern string) (parts []string) {
	start := 0
	outermost(pattern, func(i int) {
		if pattern[i] == '|' {
			parts, start = append(parts, pattern[start:i]), i+1
		}
	})
	return append(parts, pattern[start:])
}

// ungroup removes one pair of parentheses from round the whole of a pattern.
func ungroup(pattern string) string {
	firstEnd := len(pattern)
	outermost(pattern, func(i int) { firstEnd = min(firstEnd, i) })
	if !strings.HasPrefix(pattern, "(") || firstEnd != len(pattern)-1 {
		return pattern
	}
	return pattern[1:firstEnd]
}

// literal returns the text of a pattern that matches only that text, which is never empty.
func (d dialect) literal(pattern string) (string, bool) {
	text := make([]byte, 0, len(pattern))
	for i := 0; i < len(pattern); i++ {
		c := pattern[i]
		switch c {
		case '\\':
			if i++; i == len(pattern) || isAlphanumeric(pattern[i]) {
				return "", false
			}
			c = pattern[i]
		case '.':
			if !d.plainDots {
				return "", false
			}
		case '^', '$', '*', '+', '?', '(', ')', '[', ']', '{', '}', '|':
			return "", false
		}
		text = append(text, c)
	}
	return string(text), len(text) > 0
}

func isAlphanumeric(c byte) bool { return '0' <= c && c <= '9' || 'a' <= c|0x20 && c|0x20 <= 'z' }
