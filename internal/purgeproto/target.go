package purgeproto

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/rules"
)

// urlPatternSign tells a pattern from a URL where no header does, as in W3 Total Cache's purge of sitemaps.
// Brackets and parentheses alone are no sign, since queries and the titles of wiki pages are full of them.
var urlPatternSign = regexp.MustCompile(`\.\*|\\\.|\][*+{]|^[^?]*(\.\+|\([^)?]*\|)`)

// readTarget reads the URL of a request that names nothing else. Plugins add .* to a path without escaping it.
// A URL that only may be a pattern is purged as itself too.
func readTarget(target string, isPattern bool) ([]conditions, error) {
	if len(target) > maxValue {
		return nil, fmt.Errorf("it has %d bytes; accepted: at most %d", len(target), maxValue)
	}
	target = rules.Locator("", target)
	itself := conditions{filter: purge.Filter{Targets: []string{target}}}
	start, open := strings.CutSuffix(target, ".*")
	beforeStar, _, hasStar := strings.Cut(target, "*")
	switch {
	case isPattern && strings.ContainsAny(start, `\^$*+?()[]{}|`), urlPatternSign.MatchString(start):
		// Alone first, so that an error quotes only what the client sent.
		if _, err := compile("", target); err != nil {
			return nil, err
		}
		pattern, err := compile("", "^"+target+"|^"+regexp.QuoteMeta(start))
		matched := conditions{filter: purge.Filter{Target: pattern}}
		if isPattern || open {
			return []conditions{matched}, err
		}
		return []conditions{itself, matched}, err
	case isPattern, open:
		return []conditions{{filter: purge.Filter{Prefix: start}}}, nil
	case strings.HasSuffix(target, "*"):
		return []conditions{{filter: purge.Filter{Prefix: beforeStar}}}, nil
	case hasStar:
		pattern, err := compile("", "^"+strings.ReplaceAll(regexp.QuoteMeta(target), `\*`, ".*")+`(\?|$)`)
		return []conditions{itself, {filter: purge.Filter{Prefix: beforeStar, Target: pattern}}}, err
	}
	return []conditions{itself}, nil
}

var withScheme = regexp.MustCompile(`^\^?https?\??\\?:`)

func (c *conditions) readURLPattern(pattern string) (err error) {
	if withScheme.MatchString(pattern) {
		return errors.New("it has a scheme, and would match nothing; accepted: a pattern for the path and query")
	}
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
