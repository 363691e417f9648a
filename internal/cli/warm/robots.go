package warm

import (
	"path"
	"strings"
)

// robotsField returns the name, in lower case, and the value of a line of a robots.txt (RFC 9309).
func robotsField(line string) (name, value string) {
	line, _, _ = strings.Cut(line, "#")
	name, value, found := strings.Cut(line, ":")
	if !found {
		return "", ""
	}
	return strings.ToLower(strings.TrimSpace(name)), strings.TrimSpace(value)
}

// isRobots goes by the name, or else by the first field.
func isRobots(name, start string) bool {
	if strings.EqualFold(path.Base(name), "robots.txt") {
		return true
	}
	for _, line := range lines(start) {
		if field, _ := robotsField(line); field != "" {
			return field == "user-agent" || field == "sitemap"
		}
	}
	return false
}

// robotsEntries takes the Sitemap lines. Disallow is for crawlers, and says nothing of what visitors ask for.
func robotsEntries(text string) (entries []entry) {
	for number, line := range lines(text) {
		if field, value := robotsField(line); field == "sitemap" && value != "" {
			entries = append(entries, entry{value, number})
		}
	}
	return entries
}
