package routes

import (
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// Rank says how near to a request a setting was given.
type Rank struct {
	depth      int  // how many routes lead to the directive
	matched    bool // the directive has a matcher
	pathLength int  // grows with the length of that matcher, if it is one path; otherwise 0
}

// Outranks follows Caddy's own order of directives: two matchers compare only if both are paths.
func (r Rank) Outranks(other Rank) bool {
	switch {
	case r.depth != other.depth:
		return r.depth > other.depth
	case r.pathLength > 0 && other.pathLength > 0:
		return r.pathLength > other.pathLength
	}
	return r.matched && !other.matched
}

func (s step) rank() Rank {
	sets := matcherSets(s.routes[len(s.routes)-1])
	r := Rank{depth: len(s.routes), matched: len(sets) > 0}
	if len(sets) != 1 {
		return r
	}
	for _, matcher := range sets[0] {
		if paths, ok := matcher.(*caddyhttp.MatchPath); ok && len(*paths) == 1 {
			prefix, isPrefix := strings.CutSuffix((*paths)[0], "*")
			r.pathLength = 2*len(prefix) + 1
			// An exact path is more specific than the prefix of the same length.
			if !isPrefix {
				r.pathLength++
			}
		}
	}
	return r
}
