package channel

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"encoding/xml"
	"errors"
	"fmt"
	"hash/maphash"
	"io"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/corral/corral/internal/rules"
)

const (
	atomNamespace    = "http://www.w3.org/2005/Atom"
	xmlNamespace     = "http://www.w3.org/XML/1998/namespace"
	ownIDPrefix      = "urn:corral:"
	channelNamespace = "http://purl.org/syndication/cache-channel"

	defaultPrecision = time.Minute
	defaultLifetime  = 7 * 24 * time.Hour

	maxFeedSize = 16 << 20
	// maxDepth bounds the decoder's stack, which costs over twenty times the tags that open it.
	maxDepth = 200
	// maxLinkBytes bounds a feed's links once resolved, since one long xml:base goes into them all.
	maxLinkBytes  = 4 * maxFeedSize
	maxArchiveURL = 8 << 10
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
	logID               string // if Corral has published it
	position            uint64 // the number of its last event in that log
}

// event is an entry that marks its links stale.
type event struct {
	id      uint64    // the same wherever the entry appears
	updated time.Time // by the publisher's clock; zero if unreadable
	uris    []string  // absolute
	written []string  // links as written, where that differs: a group's name need not be a URI
}

// xmlFeed is a feed's own elements. Its entries become events as they are read.
type xmlFeed struct {
	id, precision, lifetime string
	links                   []xmlLink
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
	decoder, root, err := openFeed(toUTF8(data, contentType))
	if err != nil {
		return nil, err
	}
	var links resolver
	base := from
	for _, attribute := range root.Attr {
		if attribute.Name == (xml.Name{Space: xmlNamespace, Local: "base"}) {
			base = links.rebase(from, attribute.Value)
		}
	}
	// Growing these would cost a long page as much again.
	const leastEntry = 64
	entries := min(bytes.Count(data, []byte("<entry")), len(data)/leastEntry)
	doc, repeats := &document{events: make([]event, 0, entries)}, make(map[uint64]uint32, entries)
	feed, err := decodeFeed(decoder, func(entry *xmlEntry) {
		e := entry.event(&links, base)
		// Entries without an id can be equal, and each is an event of its own.
		repeats[e.id]++
		e.id += uint64(repeats[e.id])
		doc.events = append(doc.events, e)
		if id, ours := strings.CutPrefix(entry.ID, ownIDPrefix); ours {
			number, _ := strconv.ParseUint(id[strings.LastIndexByte(id, ':')+1:], 10, 64)
			doc.position = max(doc.position, number)
		}
	})
	if err != nil {
		return nil, fmt.Errorf("the feed is not well-formed XML: %.200s", err.Error())
	}
	if doc.precision, err = seconds("precision", feed.precision, defaultPrecision); err != nil {
		return nil, err
	}
	if doc.lifetime, err = seconds("lifetime", feed.lifetime, defaultLifetime); err != nil {
		return nil, err
	}
	if id, ours := strings.CutPrefix(feed.id, ownIDPrefix); ours && len(id) <= maxArchiveURL {
		doc.logID = id
	}
	for _, link := range feed.links {
		switch link.relation() {
		case "self":
			doc.self = links.resolve(base, link)
		case "prev-archive":
			doc.archive = links.resolve(base, link)
		}
	}
	if links.spent > maxLinkBytes {
		return nil, errTooLarge
	}
	if len(doc.archive) > maxArchiveURL || len(doc.self) > maxArchiveURL {
		return nil, errors.New("the feed's link to itself or to its archive is over 8 KiB")
	}
	doc.bridge(from, &links)
	return doc, nil
}

// bridge is for a publisher that knows itself by another address, as one behind a proxy does. Its archives are then
// read where the feed was, and a path stands for a URL at either address.
func (d *document) bridge(from *url.URL, links *resolver) {
	self, err := url.Parse(d.self)
	if err != nil || self.Host == "" || self.Scheme == from.Scheme && self.Host == from.Host {
		return
	}
	public := self.Scheme + "://" + self.Host
	if target, found := strings.CutPrefix(d.archive, public+"/"); found {
		d.archive = from.Scheme + "://" + from.Host + "/" + target
	}
	for i := range d.events {
		e := &d.events[i]
		for _, href := range e.written {
			if strings.HasPrefix(href, "/") {
				e.uris = append(e.uris, links.resolve(self, xmlLink{Href: href}))
			}
		}
	}
}

// decodeFeed reads the children of the root, and gives each stale entry to use.
func decodeFeed(decoder *xml.Decoder, use func(*xmlEntry)) (feed xmlFeed, err error) {
	for err == nil {
		var token xml.Token
		token, err = decoder.Token()
		if _, ended := token.(xml.EndElement); ended {
			break
		}
		child, isElement := token.(xml.StartElement)
		if !isElement {
			continue
		}
		switch child.Name {
		case xml.Name{Space: atomNamespace, Local: "entry"}:
			var entry xmlEntry
			err = decoder.DecodeElement(&entry, &child)
			if err == nil && entry.Stale != nil {
				use(&entry)
			}
		case xml.Name{Space: atomNamespace, Local: "link"}:
			feed.links = append(feed.links, xmlLink{})
			err = decoder.DecodeElement(&feed.links[len(feed.links)-1], &child)
		case xml.Name{Space: atomNamespace, Local: "id"}:
			err = decoder.DecodeElement(&feed.id, &child)
		case xml.Name{Space: channelNamespace, Local: "precision"}:
			err = decoder.DecodeElement(&feed.precision, &child)
		case xml.Name{Space: channelNamespace, Local: "lifetime"}:
			err = decoder.DecodeElement(&feed.lifetime, &child)
		default:
			err = decoder.Skip()
		}
	}
	return feed, err
}

// openFeed reads up to the root element.
func openFeed(text []byte) (*xml.Decoder, *xml.StartElement, error) {
	source := xml.NewDecoder(bytes.NewReader(text))
	source.CharsetReader = func(_ string, converted io.Reader) (io.Reader, error) { return converted, nil }
	decoder := xml.NewTokenDecoder(&shallowTokens{source: source})
	for {
		token, err := decoder.Token()
		if errors.Is(err, io.EOF) {
			return nil, nil, errors.New("no XML came back")
		}
		if err != nil {
			return nil, nil, unreadable(text, err)
		}
		switch token := token.(type) {
		case xml.Directive:
			if bytes.Contains(token, []byte("<!ENTITY")) {
				return nil, nil, errEntities
			}
		case xml.StartElement:
			if token.Name != (xml.Name{Space: atomNamespace, Local: "feed"}) {
				return nil, nil, unreadable(text, fmt.Errorf("its root is %q in the namespace %q", token.Name.Local, token.Name.Space))
			}
			return decoder, &token, nil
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
		s.depth++
		if s.depth > maxDepth {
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
	text = strings.TrimSpace(text)
	if text == "" {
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
	// Stored places hold the id, so what goes into it must stay as it is.
	identity := strings.TrimSpace(entry.ID) + "\x00" + updated
	var hrefs []string
	for _, link := range entry.Links {
		href := strings.TrimSpace(link.Href)
		if link.relation() != "alternate" || href == "" {
			continue
		}
		hrefs = append(hrefs, href)
		uri := links.resolve(base, link)
		e.uris = append(e.uris, uri)
		if uri != href {
			e.written = append(e.written, href)
		}
	}
	sum := sha256.Sum256([]byte(identity + "\x00" + strings.Join(hrefs, " ")))
	e.id = binary.BigEndian.Uint64(sum[:])
	return e
}

// names returns what an event applies to. Any of its links may be a URL, a group or both.
func (e event) names(shapes []rules.QueryShape) (locators, groups []string) {
	for _, uri := range e.uris {
		if locator, err := rules.ParseLocator(uri); err == nil {
			locators = append(locators, locator)
		}
	}
	return rules.ShapedLocators(locators, shapes), slices.Concat(e.written, e.uris)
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
