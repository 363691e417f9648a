package rules

import (
	"net/http"
	"slices"
	"strings"

	"github.com/dunglas/httpsfv"
)

// tagFields list tags by commas or spaces, for the cache alone.
var tagFields = []string{"Cache-Tags", "Purge-Cache-Tags", "X-Cache-Tags", "X-Magento-Tags", "Xkey"}

// IsTagField reports whether a field is one that clients are not sent.
func IsTagField(name string) bool { return slices.Contains(tagFields, name) }

// DropTagFields removes them.
func DropTagFields(header http.Header) {
	for _, name := range tagFields {
		delete(header, name)
	}
}

// Tags splits a list by commas and spaces.
func Tags(line string) []string {
	return strings.FieldsFunc(line, func(r rune) bool { return r == ',' || r == ' ' || r == '\t' })
}

// responseGroups returns the groups that a response puts itself in, in any spelling.
func responseGroups(r *Request, header http.Header, d *Directives) []string {
	groups := GroupList(header["Cache-Groups"])
	for _, line := range header["Surrogate-Key"] {
		groups = append(groups, surrogateKeys(line)...)
	}
	for tag := range Members(header["Cache-Tag"]) {
		groups = append(groups, tag)
	}
	for _, name := range tagFields {
		for _, line := range header[name] {
			groups = append(groups, Tags(line)...)
		}
	}
	// A relative URI is known both as written, for purges, and resolved, for feeds.
	for _, reference := range append(invalidatingLinks(header["Link"]), d.Groups...) {
		groups = append(groups, reference)
		for _, base := range [...]string{r.URL, r.PublicURL} {
			if uri, ok := Resolve(base, reference); ok && base != "" {
				groups = append(groups, uri)
			}
		}
	}
	// Copies, or a stored response would keep alive the header's text and the room of every duplicate.
	var own []string
	for _, group := range sortedSet(groups) {
		own = append(own, strings.Clone(group))
	}
	return own
}

// surrogateKeys reads a list that some senders separate with spaces, and others with commas. So "a,b" is
// known both whole and by its parts.
func surrogateKeys(line string) (keys []string) {
	for word := range strings.FieldsSeq(line) {
		parts := strings.FieldsFunc(word, func(r rune) bool { return r == ',' })
		if keys = append(keys, parts...); len(parts) > 1 {
			keys = append(keys, strings.Trim(word, ","))
		}
	}
	return keys
}

// GroupsComplete reports whether a purge can reach a stored response by every name in one of its fields. Records
// of earlier releases hold a Surrogate-Key of "a,b" as one name only, and nothing from the tag fields.
func GroupsComplete(field, value string, groups []string) bool {
	var keys []string
	if IsTagField(field) {
		keys = Tags(value)
	} else if field == "Surrogate-Key" && strings.Contains(value, ",") {
		keys = surrogateKeys(value)
	}
	return !slices.ContainsFunc(keys, func(key string) bool {
		_, plain := slices.BinarySearch(groups, key)
		_, withComma := slices.BinarySearch(groups, key+",")
		return !plain && !withComma
	})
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
		for quotesClose := true; ; {
			_, rest, opened := strings.Cut(line, "<")
			target, rest, closed := strings.Cut(rest, ">")
			if !opened || !closed {
				break
			}
			end := memberEnd(rest, &quotesClose)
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
