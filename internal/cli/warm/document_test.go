package warm

import (
	"bytes"
	"compress/gzip"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
)

const first, second = "https://a.test/café?x=1,2&y=3", "https://a.test/b"

func read(t *testing.T, content string) (urls []string, err error) {
	t.Helper()
	d, err := openDocument("", strings.NewReader(content))
	if err != nil {
		return nil, err
	}
	entries, err := d.entries()
	for _, e := range entries {
		urls = append(urls, e.text)
	}
	return urls, err
}

func packed(content io.Reader) string {
	var buffer bytes.Buffer
	w, _ := gzip.NewWriterLevel(&buffer, gzip.BestSpeed)
	_, _ = io.Copy(w, content) // a buffer takes all
	_ = w.Close()
	return buffer.String()
}

func encodedAs(e encoding.Encoding) func(string) string {
	return func(text string) string {
		encoded, _ := e.NewEncoder().String(text)
		return encoded
	}
}

func TestEveryWayToSaveADocumentGivesTheSameURLs(t *testing.T) {
	documents := map[string]string{
		"list":          first + "\n" + second + "\n",
		"untidy list":   "# pages\n  " + first + " \t\n\"" + second + "\"",
		"table":         "Top pages, exported 1/2/2026\nPage,Clicks\n\"" + first + "\",7\n" + second + ",3\n,\n",
		"second column": "Title;URL\nCafé;" + first + "\nB;" + second + "\n",
		"tabs":          first + "\t7\n" + second + "\t3\n",
		"sitemap": `<?xml version="1.0" encoding="UTF-16"?>` + "\n<!-- made by a plugin -->\n" + `<urlset xmlns:image="i">` +
			"\n<url><loc>\n" + strings.ReplaceAll(first, "&", "&amp;") + "\n</loc><image:image><image:loc>https://a.test/c.png</image:loc></image:image></url>\n" +
			"<url><loc><![CDATA[" + second + "]]></loc></url>\n</urlset>\n",
		"robots.txt": "# for crawlers\nUser-agent: *\nDisallow: /admin\n#Sitemap: https://a.test/old\nSitemap: " + first + "\n SITEMAP :" + second + " # news\nSitemap:\n",
		"RSS": `<rss version="2.0" xmlns:atom="http://www.w3.org/2005/Atom"><channel><link>https://a.test/</link><image><link>https://a.test/</link></image>` +
			"\n<item><link>\n" + first + `</link><atom:link rel="self" href="https://a.test/c"/><guid>https://a.test/?p=1</guid><description>a<br>&nbsp;b</description></item>` +
			`<item><guid isPermaLink="false">https://a.test/?p=2</guid><enclosure url="https://a.test/c.mp3"/></item><item><guid>17</guid></item>` +
			"\n<item><guid>" + second + "</guid></item></channel></rss>",
		"RSS 1.0": `<rdf:RDF xmlns:rdf="r" xmlns="http://purl.org/rss/1.0/"><channel><link>https://a.test/</link></channel>` +
			"\n<item><link>" + first + "</link></item><item><link><![CDATA[" + second + "]]></link></item></rdf:RDF>",
		"Atom": `<feed xmlns="http://www.w3.org/2005/Atom" xml:base="https://a.test/x/y/"><link href="/"/>` +
			"\n" + `<entry><source><link href="/c"/></source><link rel="edit" href="/c"/><link rel="alternate" href="` + first + `"/></entry>` +
			"\n" + `<entry xml:base="../"><id>https://a.test/c</id><link href="../b"/></entry></feed>`,
		"careless sitemap": "<s:urlset xmlns:s='s'><s:url><s:loc>" + first + "</s:loc></s:url><s:url><s:loc>" + second + "</s:loc></s:url></s:urlset><!-- 0.2s -->",
	}
	ways := map[string]func(string) string{
		"as it is":      func(text string) string { return text },
		"BOM":           encodedAs(unicode.UTF8BOM),
		"CRLF":          strings.NewReplacer("\n", "\r\n").Replace,
		"CR":            strings.NewReplacer("\n", "\r").Replace,
		"blank lines":   func(text string) string { return "\n \n" + strings.ReplaceAll(text, "\n", "\n\n") },
		"UTF-16LE":      encodedAs(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)),
		"UTF-16BE":      encodedAs(unicode.UTF16(unicode.BigEndian, unicode.UseBOM)),
		"bare UTF-16LE": encodedAs(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)),
		"bare UTF-16BE": encodedAs(unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)),
		"Windows-1252":  encodedAs(charmap.Windows1252),
		"gzip of UTF-16": func(text string) string {
			return packed(strings.NewReader(encodedAs(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM))(text)))
		},
	}
	for name, document := range documents {
		for way, save := range ways {
			if got, err := read(t, save(document)); err != nil || !slices.Equal(got, []string{first, second}) {
				t.Errorf("%s, %s: got %q and %v", name, way, got, err)
			}
		}
	}
}

func TestBrokenDocumentGivesItsWholeURLsAndAnError(t *testing.T) {
	list := packed(strings.NewReader(second + "\n" + first))
	for name, content := range map[string]string{
		"cut sitemap": "<urlset><url><loc>" + second + "</loc></url><url><loc>https://a.te",
		"cut feed":    "<rss><channel><item><link>" + second + "</link></item><item><link>https://a.te",
		"cut gzip":    list[:len(list)-8],
		"gzip bomb":   packed(io.MultiReader(strings.NewReader(second+"\n"), bytes.NewReader(make([]byte, maxDocument)))),
	} {
		if got, err := read(t, content); err == nil || !slices.Equal(got, []string{second}) {
			t.Errorf("%s: got %.200q and %v", name, got, err)
		}
	}
}

func TestURLsAreSpeltAsABrowserSendsThem(t *testing.T) {
	for text, want := range map[string]string{
		"HTTPS://A.test:443":                "https://a.test/",
		"http://a.test?q=a b#part":          "http://a.test/?q=a%20b",
		"http://a.test/é(1),[2]|%2f?é='{}'": "http://a.test/%C3%A9(1),[2]%7C%2f?%C3%A9=%27{}%27",
		"http://bücher.test/a/../b/?":       "http://xn--bcher-kva.test/b/?",
		"http://[::1]:8080//a":              "http://[::1]:8080//a",
		"a.test/page":                       "",
		"file:///etc/hosts":                 "",
		"http://a.test/100%":                "",
	} {
		got, err := parseURL(nil, text)
		if (err != nil) != (want == "") || err == nil && got.String() != want {
			t.Errorf("%s: got %v and %v, want %q", text, got, err, want)
		}
	}
}

func TestCredentialsForHTTPSAreNeverSentWithoutIt(t *testing.T) {
	for _, c := range []struct{ given, field, want string }{
		{"https://a.test/", "Accept", "http://a.test/page"},
		{"https://a.test/", "Cookie", "https://a.test/page"},
		{"https://user:secret@a.test/", "Accept", "https://user:secret@a.test/page"},
	} {
		w := New(nil, http.Header{c.field: {"value"}}, 1)
		named, _ := parseURL(nil, "http://other:words@a.test/page")
		if err := w.Add(c.given, nil); err != nil || !w.scope.admit(named, named) || named.String() != c.want {
			t.Errorf("%+v: got %v and %v", c, named, err)
		}
	}
}
