package channel

import (
	"errors"
	"fmt"
	"net/url"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
)

const (
	feedURL   = "http://shop.example/feed"
	feedStart = `<feed xmlns="` + atomNamespace + `" xmlns:cc="` + channelNamespace + `">`
)

func sample(t testing.TB, name string) string {
	t.Helper()
	text, err := os.ReadFile("../testdata/feeds/" + name)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func parse(text, contentType string) (*document, error) {
	from, _ := url.Parse(feedURL)
	return parseFeed([]byte(text), contentType, from)
}

// gist describes all that a poll takes from a document.
func gist(text, contentType string) string {
	doc, err := parse(text, contentType)
	if err != nil {
		return err.Error()
	}
	lines := []string{fmt.Sprintf("%v %v self=%s archive=%s", doc.precision, doc.lifetime, doc.self, doc.archive)}
	for _, e := range doc.events {
		lines = append(lines, e.updated.UTC().Format(time.RFC3339Nano)+" "+strings.Join(e.uris, " "))
	}
	return strings.Join(lines, "\n")
}

var readings = map[string]string{
	"plain.xml": `30s 24h0m0s self=http://shop.example/feed archive=
2026-03-01T10:00:09Z http://shop.example/a
2026-03-01T10:00:05.25Z http://shop.example/b.gif http://shop.example/b.png
2026-03-01T10:00:02Z urn:shop:sale`,
	"bare.xml": `1m0s 168h0m0s self= archive=http://shop.example/feed?page=41
2026-03-01T10:00:00Z http://shop.example/items/7?c=red&s=m`,
	"not-a-feed.html": "an HTML page came back, not an Atom feed",
}

// savedForms returns a text as editors and servers leave it.
func savedForms(t testing.TB, text string) map[string]string {
	forms := map[string]string{
		"as it is":             text,
		"byte-order mark":      "\uFEFF" + text,
		"CRLF":                 strings.ReplaceAll(text, "\n", "\r\n"),
		"blank lines":          "\n\n  " + text,
		"mark and blank lines": "\uFEFF\r\n\r\n" + text,
	}
	for name, to := range map[string]encoding.Encoding{
		"UTF-16 little-endian": unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16 big-endian":    unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		"UTF-16LE unmarked":    unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		"UTF-16BE unmarked":    unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		"ISO-8859-1":           charmap.ISO8859_1,
	} {
		for _, label := range []string{"utf-8", strings.Fields(name)[0]} {
			encoded, err := to.NewEncoder().String(strings.Replace(text, "utf-8", label, 1))
			if err != nil {
				t.Fatal(err)
			}
			forms[name+", declared as "+label] = encoded
		}
	}
	return forms
}

func TestFeedsReadTheSameHoweverTheyAreSaved(t *testing.T) {
	check := func(name, text, want string) {
		for form, saved := range savedForms(t, text) {
			for _, contentType := range []string{"application/atom+xml", "text/xml", "text/xml; charset=utf-8", "text/xml; charset=iso-8859-1", ""} {
				if got := gist(saved, contentType); got != want {
					t.Errorf("%s, %s, served as %q:\n%s\nwant:\n%s", name, form, contentType, got, want)
				}
			}
		}
	}
	for name, want := range readings {
		check(name, sample(t, name), want)
	}
	accented := strings.NewReplacer("urn:shop:sale", "urn:shop:café")
	check("an accent in a link", accented.Replace(sample(t, "plain.xml")), accented.Replace(readings["plain.xml"]))
}

func TestUnreadableDateCountsAsNew(t *testing.T) {
	for _, date := range []string{"", "yesterday", "01/03/2026", "2026-03-01T10:00:00"} {
		doc, err := parse(feedStart+`<entry><updated>`+date+`</updated><link href="/a"/><cc:stale/></entry></feed>`, "")
		if err != nil || len(doc.events) != 1 {
			t.Fatalf("%q: got %+v, %v", date, doc, err)
		}
		now := time.Now()
		if at := (clock{known: true}).localTime(doc.events[0], now); !at.Equal(now) {
			t.Errorf("%q was dated %v", date, at)
		}
	}
}

func TestBadFeedsNameTheirFault(t *testing.T) {
	plain := sample(t, "plain.xml")
	for text, want := range map[string]string{
		"":                       "no XML",
		`{"events": []}`:         "no XML",
		`<rss version="2.0"/>`:   `its root is "rss"`,
		`<feed></feed>`:          "namespace",
		plain[:len(plain)/2]:     "not well-formed",
		feedStart:                "not well-formed",
		feedStart + "&a;</feed>": "not well-formed",
		feedStart + "<a></b>":    "not well-formed",
		feedStart + strings.Repeat("<a>", maxDepth):                 "nest more than",
		feedStart + "<cc:precision>0</cc:precision></feed>":         "precision",
		feedStart + "<cc:lifetime>NaN</cc:lifetime></feed>":         "lifetime",
		`<!DOCTYPE feed [<!ENTITY a "b">]>` + feedStart + "</feed>": "entities",
	} {
		if _, err := parse(text, ""); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.200q gave %v, want %q", text, err, want)
		}
	}
}

func TestLongBaseCannotMultiply(t *testing.T) {
	entry := `<entry xml:base="/` + strings.Repeat("a", 1<<20) + `/">` + strings.Repeat(`<link href="b"/>`, 1000) + `<cc:stale/></entry>`
	if _, err := parse(feedStart+entry+"</feed>", ""); !errors.Is(err, errTooLarge) {
		t.Errorf("got %v, want %v", err, errTooLarge)
	}
}

func FuzzParseFeed(f *testing.F) {
	for name := range readings {
		for _, saved := range savedForms(f, sample(f, name)) {
			f.Add(saved, "text/xml; charset=iso-8859-1")
		}
	}
	f.Fuzz(func(t *testing.T, text, contentType string) {
		doc, err := parse(text, contentType)
		if err != nil {
			return
		}
		if doc.precision <= 0 || doc.lifetime <= 0 || doc.linkBytes() > maxLinkBytes+4*len(text) {
			t.Fatalf("got precision %v, lifetime %v and %d bytes of links", doc.precision, doc.lifetime, doc.linkBytes())
		}
		again, _ := parse(text, contentType)
		ids := map[uint64]bool{}
		for i, e := range doc.events {
			if ids[e.id] || e.id != again.events[i].id {
				t.Fatalf("the id of event %d is repeated, or changes between polls", i)
			}
			ids[e.id] = true
			if _, groups := e.names(nil); len(groups) < len(e.uris) {
				t.Fatalf("event %d has the links %q and the groups %q", i, e.uris, groups)
			}
		}
	})
}
