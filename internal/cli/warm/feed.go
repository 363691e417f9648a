package warm

import (
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"net/url"
	"strings"
)

// feedItem is an item of RSS, or an entry of Atom.
type feedItem struct {
	Base  string `xml:"base,attr"`
	Links []struct {
		Base string `xml:"base,attr"`
		Rel  string `xml:"rel,attr"`
		Href string `xml:"href,attr"`
		Text string `xml:",chardata"`
	} `xml:"link"`
	GUID struct {
		IsPermaLink string `xml:"isPermaLink,attr"`
		Text        string `xml:",chardata"`
	} `xml:"guid"`
}

// maxItemLinks bounds the links that are taken from one item, which has one for each language at most.
const maxItemLinks = 100

// pages returns the item's links to itself, and not those to its comments or enclosures.
func (item feedItem) pages(base string) (urls []string) {
	base = resolve(base, item.Base)
	for _, link := range item.Links {
		text := strings.TrimSpace(cmp.Or(link.Href, link.Text))
		if text != "" && len(urls) < maxItemLinks && (link.Rel == "" || link.Rel == "alternate") {
			urls = append(urls, resolve(resolve(base, link.Base), text))
		}
	}
	guid := strings.TrimSpace(item.GUID.Text)
	if len(urls) == 0 && hasScheme(guid) && !strings.EqualFold(item.GUID.IsPermaLink, "false") {
		return []string{guid}
	}
	return urls
}

// feedEntries takes the pages of a feed's items. These lie under the root, or under RSS 2.0's channel.
func feedEntries(text []byte) (entries []entry, err error) {
	decoder := newXMLDecoder(text)
	var base string
	size := 0
	for depth := 0; ; {
		token, err := decoder.Token()
		if err != nil {
			return entries, fmt.Errorf("the feed is broken: %w", err)
		}
		switch token := token.(type) {
		case xml.StartElement:
			name := token.Name.Local
			if depth == 0 || depth == 1 && name == "channel" {
				base = resolve(base, baseOf(token))
			}
			if depth > 2 || name != "item" && name != "entry" {
				depth++
				continue
			}
			line, _ := decoder.InputPos()
			var item feedItem
			if err := decoder.DecodeElement(&item, &token); err != nil {
				return entries, fmt.Errorf("the feed is broken: %w", err)
			}
			for _, page := range item.pages(base) {
				size += len(page) // a long xml:base is repeated in each
				if size > maxDocument {
					return entries, errors.New("its links are over 64 MiB")
				}
				entries = append(entries, entry{page, line})
			}
		case xml.EndElement:
			depth--
			if depth == 0 {
				return entries, nil
			}
		}
	}
}

func baseOf(element xml.StartElement) string {
	for _, attribute := range element.Attr {
		if attribute.Name.Local == "base" {
			return attribute.Value
		}
	}
	return ""
}

// resolve applies an xml:base, which may itself be relative to the feed's URL. So may the result be.
func resolve(base, reference string) string {
	if base == "" || reference == "" || hasScheme(reference) || len(base) > maxURL {
		return cmp.Or(reference, base)
	}
	from, err := url.Parse(base)
	to, toErr := url.Parse(reference)
	if err != nil || toErr != nil {
		return reference
	}
	if from.Host == "" && !strings.HasPrefix(base, "/") && !strings.HasPrefix(reference, "/") {
		return base[:strings.LastIndex(base, "/")+1] + reference // net/url would put it at the root
	}
	return from.ResolveReference(to).String()
}
