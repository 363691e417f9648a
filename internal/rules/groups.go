package rules

import (
	"strings"

	"github.com/dunglas/httpsfv"
)

// replyGroups returns the groups that a reply puts itself in, in any of the five spellings.
func replyGroups(x *Exchange, d *Directives) []string {
	groups := GroupList(x.Header["Cache-Groups"])
	for _, line := range x.Header["Surrogate-Key"] {
		groups = append(groups, strings.Fields(line)...)
	}
	for tag := range Members(x.Header["Cache-Tag"]) {
		groups = append(groups, tag)
	}
	// A relative URI is known both as written, for purges, and resolved, for feeds.
	for _, reference := range append(invalidatingLinks(x.Header["Link"]), d.Groups...) {
		groups = append(groups, reference)
		if uri, ok := Resolve(x.Request.URL, reference); ok {
			groups = append(groups, uri)
		}
	}
	// Copies, or a stored reply would keep alive the header's text and the room of every duplicate.
	var own []string
	for _, group := range sortedSet(groups) {
		own = append(own, strings.Clone(group))
	}
	return own
}

// GroupList reads Cache-Groups or Cache-Group-Invalidation (RFC 9875). Unquoted names count too: missing
// a group would leave a purge without effect.
func GroupList(lines []string) []string {
	if len(lines) == 0 {
		return nil
	}
	var groups []string
	for member := range Members(lines) {
		item, _ := httpsfv.UnmarshalItem([]string{member})
		if name, quoted := item.Value.(string); quoted {
			member = name
		}
		if member != "" {
			groups = append(groups, member)
		}
	}
	return groups
}

// invalidatingLinks returns the targets of links with rev=invalidates.
func invalidatingLinks(lines []string) []string {
	var targets []string
	for _, line := range lines {
		for {
			_, rest, opened := strings.Cut(line, "<")
			target, rest, closed := strings.Cut(rest, ">")
			if !opened || !closed {
				break
			}
			end := memberEnd(rest)
			if reverseInvalidates(rest[:end]) {
				targets = append(targets, target)
			}
			line = rest[end:]
		}
	}
	return targets
}

func reverseInvalidates(parameters string) bool {
	for parameter := range strings.SplitSeq(strings.ToLower(parameters), ";") {
		if name, value, _ := strings.Cut(parameter, "="); trim(name) == "rev" {
			for relation := range strings.FieldsSeq(strings.Trim(value, "\" \t")) {
				if relation == "invalidates" {
					return true
				}
			}
		}
	}
	return false
}
