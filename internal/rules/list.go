// Package rules holds the HTTP caching rules (RFC 9111, 5861, 9213 and 9875) as pure functions.
//
// A header that cannot be read never makes a response more cacheable than it would be without it.
package rules

import (
	"iter"
	"net/http"
	"slices"
	"strings"
)

// Members yields the non-empty members of a comma-separated field, over all its lines.
func Members(lines []string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, line := range lines {
			for quotesClose := true; line != ""; {
				end := memberEnd(line, &quotesClose)
				if member := trim(line[:end]); member != "" && !yield(member) {
					return
				}
				line = line[min(end+1, len(line)):]
			}
		}
	}
}

// memberEnd finds the first comma outside quotes. A quote that never closes hides nothing, and then no later
// one on the line closes either; quotesClose remembers that, so that the line is read only once.
func memberEnd(line string, quotesClose *bool) int {
	for i := 0; i < len(line); i++ {
		switch {
		case line[i] == ',':
			return i
		case line[i] == '"' && *quotesClose:
			length := quotedLength(line[i:])
			i, *quotesClose = i+max(length-1, 0), length > 0
		}
	}
	return len(line)
}

// quotedLength returns the length of the quoted string that s starts with, or 0.
func quotedLength(s string) int {
	if !strings.HasPrefix(s, `"`) {
		return 0
	}
	for i := 1; i < len(s); i++ {
		switch s[i] {
		case '\\':
			i++
		case '"':
			return i + 1
		}
	}
	return 0
}

// unquote returns a token or quoted string as plain text, and whether it was well formed.
func unquote(s string) (string, bool) {
	if s == "" || quotedLength(s) != len(s) {
		return s, s != "" && !strings.ContainsAny(s, "\"; \t")
	}
	s = s[1 : len(s)-1]
	if !strings.Contains(s, `\`) {
		return s, true
	}
	var text strings.Builder
	for i := 0; i < len(s); i++ {
		if s[i] == '\\' {
			i++
		}
		text.WriteByte(s[i])
	}
	return text.String(), true
}

func trim(s string) string { return strings.Trim(s, " \t") }

func first(header http.Header, name string) string {
	if lines := header[name]; len(lines) > 0 {
		return lines[0]
	}
	return ""
}

func sortedSet(items []string) []string {
	slices.Sort(items)
	return slices.Compact(items)
}
