package channel

import (
	"bytes"
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"hash/maphash"
	"io"
	"net/url"
	"strconv"
	"strings"
	"time"
)

const (
	atomNamespace    = "http://www.w3.org/2005/Atom"
	channelNamespace = "http://purl.org/syndication/cache-channel"

	defaultPrecision = time.Minute
	defaultLifetime  = 7 * 24 * time.Hour

	maxFeedSize = 16 << 20
	// maxDepth bounds the decoder's stack, which costs over twenty times the tags that open it.
	maxDepth = 200
	// maxLinkBytes bounds a feed's links once resolved, since one long xml:base goes into them all.
	maxLinkBytes = 4 * maxFeedSize
)

var (
	errHTML     = errors.New("an HTML page came back, not an Atom feed")
	errEntities = errors.New("the feed declares entities, which are refused")
	errTooLarge = errors.New("the feed is too large; the limit is 16 MiB a document")

	seed = maphash.MakeSeed()
)

// document is one page of a feed.
type document struct {
	precision, lifetime time.Duration
	self, archive       string // absolute, or empty
	events              []event
}

// event is an entry that marks its links stale.
type event struct {
	id      uint64    // the same wherever the entry appears
	updated time.Time // by the publisher's clock; zero if unreadable
	uris    []string  // absolute
	written []string  // links as written, where that differs: a group's name need not be a URI
}

type xmlFeed struct {
	Base      string     `xml:"http://www.w3.org/XML/1998/namespace base,attr"`
	Precision string     `xml:"http://purl.org/syndication/cache-channel precision"`
	Lifetime  string     `xml:"http://purl.org/syndication/cache-channel lifetime"`
	Links     []xmlLink  `xml:"http://www.w3.org/2005/Atom link"`
	Entries   []xmlEntry `xml:"http://www.w3.org/2005/Atom entry"`
}

type xmlEntry struct {
	Base    string    `xml:"http://www.w3.org/XML/1998/namespace base,attr"`
	ID      string    `xml:"http://www.w3.org/2005/Atom id"`
	Updated string    `xml:"http://www.w3.org/2005/Atom updated"`
	Links   []xmlLink `xml:"http://www.w3.org/2005/Atom link"`
	Stale   *struct{} `xml:"http://purl.org/syndication/cache-channel stale"`
}

type xmlLink struct {
	Base string `xml:"http://www.w3.org/XML/1998/namespace base,attr"`
	Rel  string `xml:"rel,attr"`
	Href string `xml:"href,attr"`
}

func (l xmlLink) relation() string {
	return cmp.Or(strings.TrimPrefix(strings.ToLower(strings.TrimSpace(l.Rel)), "http://www.iana.org/assignments/relation/"), "alternate")
}

// parseFeed reads a document that was fetched from the given address.
func parseFeed(data []byte, contentType string, from *url.URL) (*document, error) {
	feed, err := decodeFeed(toUTF8(data, contentType))
	if err != nil {
		return nil, err
	}
	doc := new(document)
	if doc.precision, err = seconds("precision", feed.Precision, defaultPrecision); err != nil {
		return nil, err
	}
	if doc.lifetime, err = seconds("lifetime", feed.Lifetime, defaultLifetime); err != nil {
		return nil, err
	}
	var links resolver
	base := links.rebase(from, feed.Base)
	for _, link := range feed.Links {
		switch link.relation() {
		case "self":
			doc.self = links.resolve(base, link)
		case "prev-archive":
			doc.archive = links.resolve(base, link)
		}
	}
	repeats := map[uint64]uint64{}
	for _, entry := range feed.Entries {
		if entry.Stale != nil {
			e := entry.event(&links, base)
			// Entries without an id can be equal, and each is an event of its own.
			repeats[e.id]++
			e.id += repeats[e.id]
			doc.events = append(doc.events, e)
		}
	}
	if links.spent > maxLinkBytes {
		return nil, errTooLarge
	}
	return doc, nil
}

func decodeFeed(text []byte) (*xmlFeed, error) {
	source := xml.NewDecoder(bytes.NewReader(text))
	source.CharsetReader = func(_ string, converted io.Reader) (io.Reader, error) { return converted, nil }
	decoder := xml.NewTokenDecoder(&shallowTokens{source: source})
	for {
		token, err := decoder.Token()
		if errors.Is(err, io.EOF) {
			return nil, errors.New("no XML came back")
		}
		if err != nil {
			return nil, unreadable(text, err)
		}
		switch token := token.(type) {
		case xml.Directive:
			if bytes.Contains(token, []byte("<!ENTITY")) {
				return nil, errEntities
			}
		case xml.StartElement:
			if token.Name != (xml.Name{Space: atomNamespace, Local: "feed"}) {
				return nil, unreadable(text, fmt.Errorf("its root is %q in the namespace %q", token.Name.Local, token.Name.Space))
			}
			feed := new(xmlFeed)
			if err := decoder.DecodeElement(feed, &token); err != nil {
				return nil, fmt.Errorf("the feed is not well-formed XML: %.200s", err.Error())
			}
			return feed, nil
		}
	}
}

// shallowTokens fails where elements nest deeper than maxDepth.
type shallowTokens struct {
	source *xml.Decoder
	depth  int
}

func (s *shallowTokens) Token() (xml.Token, error) {
	token, err := s.source.Token()
	switch token.(type) {
	case xml.StartElement:
		if s.depth++; s.depth > maxDepth {
			return nil, fmt.Errorf("elements nest more than %d deep", maxDepth)
		}
	case xml.EndElement:
		s.depth--
	}
	return token, err
}

func unreadable(text []byte, cause error) error {
	start := bytes.ToLower(text[:min(len(text), 1024)])
	if bytes.Contains(start, []byte("<html")) || bytes.Contains(start, []byte("<!doctype html")) {
		return errHTML
	}
	return fmt.Errorf("what came back is not an Atom feed: %.200s", cause.Error())
}

func seconds(name, text string, otherwise time.Duration) (time.Duration, error) {
	if text = strings.TrimSpace(text); text == "" {
		return otherwise, nil
	}
	value, err := strconv.ParseFloat(text, 64)
	if err != nil || !(value >= 0.001) {
		return 0, fmt.Errorf("the feed's %s is %.40q; accepted: a number of seconds above 0", name, text)
	}
	return time.Duration(min(value, 1<<31) * float64(time.Second)), nil
}

func (entry *xmlEntry) event(links *resolver, base *url.URL) event {
	updated := strings.ToUpper(strings.TrimSpace(entry.Updated))
	var e event
	e.updated, _ = time.Parse(time.RFC3339, updated)
	base = links.rebase(base, entry.Base)
	for _, link := range entry.Links {
		href := strings.TrimSpace(link.Href)
		if link.relation() != "alternate" || href == "" {
			continue
		}
		uri := links.resolve(base, link)
		if e.uris = append(e.uris, uri); uri != href {
			e.written = append(e.written, href)
		}
	}
	e.id = maphash.Comparable(seed, [...]string{strings.TrimSpace(entry.ID), updated, strings.Join(e.uris, " ")})
	return e
}

// resolver makes links absolute, until it has spent maxLinkBytes.
type resolver struct{ spent int }

func (r *resolver) rebase(base *url.URL, reference string) *url.URL {
	if reference == "" || r.spent > maxLinkBytes {
		return base
	}
	r.spent += len(base.Host) + len(base.Path) + len(base.Opaque) + len(base.RawQuery)
	if moved, err := base.Parse(strings.TrimSpace(reference)); err == nil {
		return moved
	}
	return base
}

// resolve leaves an absolute link exactly as written, because groups match exactly.
func (r *resolver) resolve(base *url.URL, link xmlLink) string {
	href := strings.TrimSpace(link.Href)
	parsed, err := url.Parse(href)
	if err != nil || parsed.IsAbs() || r.spent > maxLinkBytes {
		return href
	}
	base = r.rebase(base, link.Base)
	resolved := base.ResolveReference(parsed).String()
	r.spent += len(resolved) + len(base.Path)
	return resolved
}
