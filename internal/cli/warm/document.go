package warm

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/csv"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"iter"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/corral/corral/internal/coding"
)

const (
	// maxDocument bounds a sitemap or a list once it is unpacked. The sitemap protocol allows 50 MiB.
	maxDocument = 64 << 20
	// sniffed is how much of a body tells a sitemap from a page.
	sniffed = 8 << 10
)

type format int

const (
	otherFormat format = iota // a page
	sitemap
	sitemapIndex
	list
	robots // a robots.txt, whose entries are sitemaps
	feed   // RSS or Atom
)

// accepted ends each message about a document that is of no use.
const accepted = "accepted: a sitemap or an index of them, a robots.txt with Sitemap lines, RSS, Atom, or one URL a line"

var rootFormats = map[string]format{"urlset": sitemap, "sitemapindex": sitemapIndex, "rss": feed, "RDF": feed, "feed": feed}

// entry is a URL as a document gives it.
type entry struct {
	text string
	line int
}

// document is a text that names URLs, with its packing undone.
type document struct {
	*bufio.Reader
	format format
	markup bool
}

// openDocument reads only as much as tells the format. The name is a file's, or a URL's path.
func openDocument(name string, r io.Reader) (*document, error) {
	buffered := bufio.NewReaderSize(r, sniffed)
	if magic, _ := buffered.Peek(2); string(magic) == "\x1f\x8b" {
		unpacked, err := coding.NewReader("gzip", buffered)
		if err != nil {
			return nil, err
		}
		buffered = bufio.NewReaderSize(unpacked, sniffed)
	}
	start, _ := buffered.Peek(2)
	d := &document{Reader: bufio.NewReaderSize(transform.NewReader(buffered, unicode.BOMOverride(guessEncoding(start).NewDecoder())), sniffed)}
	start, err := d.Peek(sniffed)
	if len(start) == 0 && !errors.Is(err, io.EOF) {
		return nil, err
	}
	start = bytes.TrimSpace(start)
	d.markup = bytes.HasPrefix(start, []byte("<"))
	switch {
	case d.markup:
		d.format = rootFormat(start)
	case isRobots(name, string(start)):
		d.format = robots
	default:
		if entries := listEntries(string(start)); len(entries) > 0 && hasScheme(entries[0].text) {
			d.format = list
		}
	}
	return d, nil
}

// guessEncoding finds UTF-16 that has no byte-order mark by the zero in its first character.
func guessEncoding(start []byte) encoding.Encoding {
	switch bytes.IndexByte(start, 0) {
	case 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case 1:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	}
	return encoding.Nop
}

func newXMLDecoder(text []byte) *xml.Decoder {
	decoder := xml.NewDecoder(bytes.NewReader(text))
	decoder.Strict = false // many sitemaps leave & unescaped
	decoder.CharsetReader = func(_ string, alreadyUTF8 io.Reader) (io.Reader, error) { return alreadyUTF8, nil }
	return decoder
}

func rootFormat(start []byte) format {
	for decoder := newXMLDecoder(bytes.ToValidUTF8(start, nil)); ; {
		token, err := decoder.RawToken()
		if err != nil {
			return otherFormat
		}
		if root, opens := token.(xml.StartElement); opens {
			return rootFormats[root.Name.Local]
		}
	}
}

// entries returns what could be read, also with an error.
func (d *document) entries() ([]entry, error) {
	text, err := io.ReadAll(io.LimitReader(d, maxDocument+1))
	if len(text) > maxDocument {
		err = errors.New("it is over 64 MiB")
	}
	if err != nil {
		text = text[:bytes.LastIndexAny(text, "\n\r>")+1] // half a URL is another URL
	}
	if !utf8.Valid(text) {
		text, _ = charmap.Windows1252.NewDecoder().Bytes(text) // every byte has a meaning there
	}
	switch d.format {
	case sitemap, sitemapIndex:
		entries, xmlErr := sitemapEntries(text)
		return entries, cmp.Or(err, xmlErr)
	case feed:
		entries, xmlErr := feedEntries(text)
		return entries, cmp.Or(err, xmlErr)
	case robots:
		return robotsEntries(string(text)), err
	default:
		return listEntries(string(text)), err
	}
}

// lines yields each line with its number, and without the blanks around it.
func lines(text string) iter.Seq2[int, string] {
	return func(yield func(int, string) bool) {
		number := 0
		for line := range strings.SplitSeq(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text), "\n") {
			number++
			if !yield(number, strings.Trim(line, " \t\u00a0\ufeff\u200b\x1a")) {
				return
			}
		}
	}
}

// sitemapEntries takes each loc of a url or a sitemap, and not those of images or videos, which lie deeper.
func sitemapEntries(text []byte) (entries []entry, err error) {
	for decoder, depth := newXMLDecoder(text), 0; ; {
		token, err := decoder.Token()
		if err != nil {
			return entries, fmt.Errorf("the sitemap is broken: %w", err)
		}
		switch token := token.(type) {
		case xml.StartElement:
			if depth != 2 || token.Name.Local != "loc" {
				depth++
				continue
			}
			var loc entry
			loc.line, _ = decoder.InputPos()
			if err := decoder.DecodeElement(&loc.text, &token); err != nil {
				return entries, fmt.Errorf("the sitemap is broken: %w", err)
			}
			entries = append(entries, entry{strings.TrimSpace(loc.text), loc.line})
		case xml.EndElement:
			if depth--; depth == 0 {
				return entries, nil
			}
		}
	}
}

// listEntries reads one URL a line, or a table's column of them. A URL may hold commas and semicolons, so those
// divide cells only under a heading that has them too, or outside the URL.
func listEntries(text string) (entries []entry) {
	var divider rune
	for number, line := range lines(text) {
		switch {
		case strings.Trim(line, "\",; \t") == "", line[0] == '#':
		case len(entries) == 0 && !strings.ContainsAny(line, "/:") || len(entries) == 0 && isHeading(line):
			divider = cmp.Or(dividerIn(line), divider)
		default:
			entries = append(entries, entry{urlCell(line, divider), number})
		}
	}
	return entries
}

// isHeading tells a title such as "Exported 1/2/2026 10:00" from a mistyped URL.
func isHeading(line string) bool {
	first, _, spaced := strings.Cut(line, " ")
	return spaced && !strings.Contains(line, "://") && !strings.Contains(first, "/")
}

func dividerIn(line string) rune {
	if i := strings.IndexAny(line, "\t;,|"); i >= 0 {
		return rune(line[i])
	}
	return 0
}

func urlCell(line string, divider rune) string {
	switch before, _, _ := strings.Cut(line, "://"); {
	case strings.Contains(line, "\t"):
		divider = '\t'
	case divider == 0 && line[0] == '"':
		_, after, _ := strings.Cut(line[1:], `"`)
		divider = cmp.Or(dividerIn(after), ',')
	case divider == 0:
		divider = dividerIn(before)
	}
	cells := []string{line}
	if divider != 0 {
		row := csv.NewReader(strings.NewReader(line))
		row.Comma, row.LazyQuotes = divider, true
		cells, _ = row.Read() // with LazyQuotes, any line is a row
	}
	for i := range cells {
		cells[i] = strings.Trim(cells[i], " \u00a0\"")
	}
	if i := slices.IndexFunc(cells, hasScheme); i >= 0 {
		url, _, _ := strings.Cut(cells[i], " #")
		return strings.TrimSpace(url)
	}
	return line
}
