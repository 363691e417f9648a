package purgeproto

import (
	"errors"
	"fmt"
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strings"
)

// selectingName matches the headers by which some purger says what to purge. A lone "Key" or "Purge" in a longer name
// is no sign, as in X-Purge-Key: that is how plugins send a password.
var selectingName = regexp.MustCompile(`(?i)(^|[-_])(` +
	`(cache)?tags?|keys|xkey|surrogate-key|cache-groups?|pattern|regexp?|wildcard|ban|` +
	`(purge|invalidate|invalidation)-(type|all|url|path|prefix|expression)` +
	`)($|[-_])|^(key|x-pool|x-location-id|clear-cache)$`)

// tracingTags is added to every request of a traced application.
const tracingTags = "X-Datadog-Tags"

// drupalToken begins a placeholder that Drupal sends as it stands if it does not suit the purger.
const drupalToken = "[invalidation"

// checkNames refuses a request with a header that selects responses in a way that Parse does not read.
func (r Request) checkNames() error {
	known := map[string]bool{tracingTags: true}
	for _, header := range tagHeaders {
		known[header.name] = true
	}
	for _, name := range slices.Sorted(maps.Keys(r.Header)) {
		if !known[name] && selectingName.MatchString(name) {
			return fmt.Errorf("%s is not a header that cache_purge reads; accepted: %s", name, tagHeaderNames())
		}
		if slices.ContainsFunc(r.Header[name], func(line string) bool { return strings.Contains(line, drupalToken) }) {
			return fmt.Errorf("%s holds a token that Drupal has not replaced", name)
		}
	}
	return nil
}

func tagHeaderNames() string {
	var names []string
	for _, header := range tagHeaders {
		names = append(names, header.name)
	}
	return strings.Join(names, ", ")
}

// purgeMethod is how a request says that it is to be read.
type purgeMethod uint8

const (
	byURL purgeMethod = iota
	byPattern
	byTags
)

// purgeMethod reads X-Purge-Method, which some plugins send under a prefix of their own.
func (r Request) purgeMethod() (purgeMethod, error) {
	method := byURL
	for name, lines := range r.Header {
		if !strings.HasSuffix(name, "Purge-Method") {
			continue
		}
		for _, line := range lines {
			switch strings.ToLower(line) {
			case "", "default", "exact":
			case "regex":
				method = max(method, byPattern)
			case "tags":
				method = byTags
			default:
				return 0, fmt.Errorf("%s: bad value %q; accepted: default, exact, regex or tags", name, line)
			}
		}
	}
	return method, nil
}

// checkOnlyURL refuses a request that is about to be read by its URL, if it says elsewhere what it means.
func (r Request) checkOnlyURL() error {
	if r.HasBody {
		return errors.New("the request has a body, which is not read; accepted: a URL, or tags in a header")
	}
	if target, _ := url.PathUnescape(r.Target); strings.Contains(target, drupalToken) {
		return errors.New("the URL holds a token that Drupal has not replaced")
	}
	if r.agentHas(configurableAgent) && withScheme.MatchString(strings.TrimPrefix(r.Target, "/")) {
		return errors.New("the path holds a whole URL; accepted: a path, as Drupal gives for the type Path")
	}
	// A proxy may repeat the request's own URL there.
	for _, line := range r.Header["X-Url"] {
		named, err := url.Parse(line)
		if r.Target == "/" && (err != nil || named.RequestURI() != "/") {
			return errors.New("a PURGE does not read X-Url; accepted: that header in a BAN, or the URL as the request's own")
		}
	}
	return nil
}
