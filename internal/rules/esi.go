package rules

import "strings"

// ESI says which responses are templates of Edge Side Includes.
type ESI uint8

// The values of the esi setting.
const (
	ESIOff    ESI = iota
	ESIMarked     // those whose Surrogate-Control says so
	ESIAlways     // and any HTML or XML
)

// Marks reports whether a response with these fields is a template.
func (e ESI) Marks(surrogateControl []string, contentType string) bool {
	if e == ESIAlways && IsMarkup(contentType) {
		return true
	}
	if e == ESIOff || len(surrogateControl) == 0 {
		return false
	}
	general, own := surrogateMembers(surrogateControl)
	for _, member := range append(general, own...) {
		name, value, _ := strings.Cut(member, "=")
		if strings.EqualFold(trim(name), "content") && strings.Contains(strings.ToUpper(value), "ESI/1.0") {
			return true
		}
	}
	return false
}

// IsMarkup reports whether a Content-Type is HTML or XML. Images are not, since users upload SVG.
func IsMarkup(contentType string) bool {
	mediaType, _, _ := strings.Cut(contentType, ";")
	switch mediaType = strings.ToLower(trim(mediaType)); mediaType {
	case "text/html", "text/xml", "application/xml":
		return true
	}
	return strings.HasPrefix(mediaType, "application/") && strings.HasSuffix(mediaType, "+xml")
}
