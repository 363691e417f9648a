package routes

import (
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
)

// fieldsOf returns the names and patterns that header operations apply to, in order.
func fieldsOf(ops *headers.HeaderOps) []string {
	if ops == nil {
		return nil
	}
	fields := slices.Concat(ops.Delete, slices.Collect(maps.Keys(ops.Add)), slices.Collect(maps.Keys(ops.Set)), slices.Collect(maps.Keys(ops.Replace)))
	for i, field := range fields {
		fields[i] = http.CanonicalHeaderKey(field)
	}
	slices.Sort(fields)
	return slices.Compact(fields)
}

// isPattern reports whether a name has a wildcard or a placeholder.
func isPattern(field string) bool { return strings.ContainsAny(field, "*{") }

// isCacheHeader reports whether a name may stand for Cache-Control or Vary.
func isCacheHeader(field string) bool {
	return field == "Cache-Control" || field == "Vary" || isPattern(field)
}

func touchesCacheHeaders(ops *headers.HeaderOps) bool {
	return slices.ContainsFunc(fieldsOf(ops), isCacheHeader)
}

// replacesField reports whether the operations set or delete a field by its name.
func replacesField(ops *headers.HeaderOps, field string) bool {
	if ops == nil {
		return false
	}
	return ops.Set[field] != nil || slices.ContainsFunc(ops.Delete, func(name string) bool { return strings.EqualFold(name, field) })
}

// setsCoding reports whether the operations give Accept-Encoding a value that cannot be empty.
func setsCoding(ops *headers.HeaderOps) bool {
	if ops == nil {
		return false
	}
	for _, written := range []http.Header{ops.Set, ops.Add} {
		for field, lines := range written {
			if strings.EqualFold(field, "Accept-Encoding") && len(lines) > 0 && lines[0] != "" && !strings.HasPrefix(lines[0], "{") {
				return true
			}
		}
	}
	return false
}

// cookiesSetBy returns the names that the operations write in place of the client's cookies.
func cookiesSetBy(ops *headers.HeaderOps) (names []string) {
	if ops == nil || readsField(PlaceholdersIn(ops.Set["Cookie"]), "Cookie") {
		return nil
	}
	for _, line := range ops.Set["Cookie"] {
		for cookie := range strings.SplitSeq(line, ";") {
			if name, _, named := strings.Cut(strings.TrimSpace(cookie), "="); named && !isPattern(name) {
				names = append(names, name)
			}
		}
	}
	return names
}

// inputsOf returns the placeholders that the operations on one field read.
func inputsOf(ops *headers.HeaderOps, field string) (inputs []string) {
	for _, values := range []http.Header{ops.Add, ops.Set} {
		for name, lines := range values {
			if strings.EqualFold(name, field) {
				inputs = append(inputs, PlaceholdersIn(lines)...)
			}
		}
	}
	for name, replacements := range ops.Replace {
		if strings.EqualFold(name, field) {
			inputs = append(inputs, PlaceholdersIn(replacements)...)
		}
	}
	inputs = append(inputs, PlaceholdersIn(field)...)
	slices.Sort(inputs)
	return inputs
}

// responseInputs returns the placeholders that end up in a shared response. Set-Cookie is never shared.
func responseInputs(ops *headers.HeaderOps) (inputs []string) {
	for _, field := range fieldsOf(ops) {
		if field != "Set-Cookie" {
			inputs = append(inputs, inputsOf(ops, field)...)
		}
	}
	return inputs
}
