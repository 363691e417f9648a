package rules

import (
	"path"
	"slices"
	"strings"
)

// CapabilityField is the request header by which a cache says that it assembles templates.
const CapabilityField = "Surrogate-Capability"

// ESI says which responses are templates of Edge Side Includes.
type ESI uint8

// The values of the esi setting.
const (
	ESIOff    ESI = iota
	ESIMarked     // those whose Surrogate-Control says so
	ESIAlways     // and any that names its type
)

// Marks reports whether a response with these fields is a template, should its type be one that is assembled.
func (e ESI) Marks(surrogateControl []string, contentType string) bool {
	return e == ESIAlways && contentType != "" || e != ESIOff && MarksTemplate(surrogateControl)
}

// MarksTemplate reports whether a Surrogate-Control asks Corral for ESI.
func MarksTemplate(surrogateControl []string) bool {
	for member := range Members(surrogateControl) {
		if asksForESI(member) {
			general, own := surrogateMembers([]string{member})
			if len(general)+len(own) > 0 {
				return true
			}
		}
	}
	return false
}

// asksForESI reports whether a member of Surrogate-Control asks any device for ESI.
func asksForESI(member string) bool {
	name, value, _ := strings.Cut(member, "=")
	return strings.EqualFold(trim(name), "content") && strings.Contains(strings.ToUpper(value), "ESI/1.0")
}

// Assembles reports whether the route takes a response with these fields for a template.
func (p *Policy) Assembles(surrogateControl []string, contentType string) bool {
	return p.ESI.Marks(surrogateControl, contentType) && p.AssemblesType(contentType)
}

// AssemblesType is by default true of markup alone. Frameworks mark any response with a tag in it, and in other
// types nothing escapes a tag that a user wrote.
func (p *Policy) AssemblesType(contentType string) bool {
	mediaType := MediaType(contentType)
	if len(p.ESITypes) == 0 {
		return mediaType == "" || isMarkup(mediaType)
	}
	// In a glob of paths, * would stop at the slash.
	mediaType = strings.ReplaceAll(mediaType, "/", " ")
	return slices.ContainsFunc(p.ESITypes, func(glob string) bool {
		matched, _ := path.Match(strings.ReplaceAll(strings.ToLower(glob), "/", " "), mediaType)
		return matched
	})
}

// isMarkup reports whether a media type is HTML or XML. Images are not, since users upload SVG.
func isMarkup(mediaType string) bool {
	switch mediaType {
	case "text/html", "text/xml", "application/xml":
		return true
	}
	return strings.HasPrefix(mediaType, "application/") && strings.HasSuffix(mediaType, "+xml")
}

// forAnotherSurrogate reports whether a response is a template that only the request's sender has offered to assemble.
func (p *Policy) forAnotherSurrogate(request *Request, head Head) bool {
	return p.ESI == ESIOff && len(request.Header[CapabilityField]) > 0 &&
		slices.ContainsFunc(slices.Collect(Members(head.Header["Surrogate-Control"])), asksForESI)
}
