package esi

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"go.uber.org/goleak"

	"github.com/corral/corral/collapse"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/spool"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// transcript is a sink that writes includes in brackets.
type transcript struct{ strings.Builder }

func (t *transcript) text(p []byte) error {
	t.Write(p)
	return nil
}

func (t *transcript) include(tag include) error {
	_, _ = fmt.Fprintf(t, "[%s|%s|%t]", tag.src, tag.alt, tag.onError == proceed)
	return nil
}

func scan(page string, piece int) (string, error) {
	var out transcript
	s := &scanner{to: &out}
	for ; page != ""; page = page[min(piece, len(page)):] {
		if _, err := io.WriteString(s, page[:min(piece, len(page))]); err != nil {
			return "", err
		}
	}
	if err := s.Close(); err != nil {
		return "", err
	}
	return out.String(), nil
}

var scanned = map[string]string{
	"\ufefftext <esi:include src=\"/a\"/>.":                       "\ufefftext [/a||false].",
	"<esi:include\nalt = '/b' onerror='continue' src='a>\"' />":   `[a>"|/b|true]`,
	`<esi:include src="?a&amp;b&copy=&amp;lt;"></esi:include>`:    "[?a&b&copy=&lt;||false]",
	`a<esi:remove>b<esi:include src="/a"/></esi:remove>c`:         "ac",
	`a<esi:comment text="b"/><esi:include/><esi:include src=b/>c`: "ac",
	`<!--esi <p>a-b--c<esi:include src="/a"/>--->-->`:             " <p>a-b--c[/a||false]--->",
	`<!-- > <esi:include src="/a"/> ---><esi:comment/>`:           `<!-- > <esi:include src="/a"/> --->`,
	`<![CDATA[ > <esi:remove> ]]]><esi:comment/>`:                 `<![CDATA[ > <esi:remove> ]]]>`,
	`<a href="<esi:include src='/a'/>">`:                          `<a href="<esi:include src='/a'/>">`,
	`<!----><esi:comment/><es`:                                    `<!----><es`,
}

func TestScanner(t *testing.T) {
	for page, want := range scanned {
		if got, err := scan(page, len(page)); got != want || err != nil {
			t.Errorf("%q: got %q, %v; want %q", page, got, err, want)
		}
	}
	for page, want := range map[string]error{`<esi:include src="/a`: errOpenTag, "<esi:" + strings.Repeat("a", maxTag): errLongTag} {
		if _, err := scan(page, 100); !errors.Is(err, want) {
			t.Errorf("%.20q: got %v, want %v", page, err, want)
		}
	}
}

func FuzzScannerIgnoresSplits(f *testing.F) {
	for page := range scanned {
		f.Add(page, uint8(0))
	}
	f.Fuzz(func(t *testing.T, page string, piece uint8) {
		whole, wholeErr := scan(page, len(page))
		if split, err := scan(page, int(piece)+1); split != whole || !errors.Is(err, wholeErr) {
			t.Fatalf("whole: %q, %v; split: %q, %v", whole, wholeErr, split, err)
		}
		if !strings.Contains(page, "esi") && whole != page {
			t.Fatalf("a page without ESI became %q", whole)
		}
		var replayed transcript
		for parsed := records(Parse([]byte(page), "")); len(parsed) > 0; {
			if text, tag := parsed.next(); tag.src == "" {
				_ = replayed.text(text)
			} else {
				_ = replayed.include(tag)
			}
		}
		if replayed.String() != whole {
			t.Fatalf("scanned: %q; parsed: %q", whole, &replayed)
		}
	})
}

// In quadratic time, any of these would outlast the test.
func TestScannerHoldsLittleOfRepetitivePages(t *testing.T) {
	for _, unit := range []string{"<", "-", "<!--", "<!--esi", "<![CDATA[]]", "<esi:remove>", "<esi>", "<esi:include a='' b=''/>"} {
		s, page := &scanner{to: new(transcript)}, bytes.Repeat([]byte(unit), 2<<20/len(unit))
		if _, err := s.Write(page); err != nil || cap(s.held) > maxTag || cap(s.out) > 2*scanPiece {
			t.Errorf("%q: %v, holding %d and %d bytes", unit, err, cap(s.held), cap(s.out))
		}
	}
}

// source serves fragments that say what their path asks for.
type source struct{ causes chan error }

func (s source) Failed(_ *Document, _ string, err error) { s.causes <- err }

func (source) Get(ctx context.Context, w http.ResponseWriter, fragment *Document) {
	switch path := fragment.URL.Path; {
	case path == "/panic":
		_, _ = io.WriteString(w, "half")
		panic("a bug")
	case path == "/short":
		w.Header().Set("Content-Length", "9")
		_, _ = io.WriteString(w, "half")
	case path == "/huge":
		_, _ = w.Write(make([]byte, maxBuffered+1))
	case strings.HasPrefix(path, "/deep"):
		if assemble(ctx, w, fragment, "", []byte(`<esi:include src="`+path+`er"/>`)) != nil {
			panic(http.ErrAbortHandler)
		}
	default:
		_, _ = io.WriteString(w, fragment.URL.RequestURI())
	}
}

func assemble(ctx context.Context, to http.ResponseWriter, d *Document, coding string, page []byte) error {
	w := &Writer{ResponseWriter: to, Policy: &rules.Policy{ESI: rules.ESIAlways}, Request: new(http.Request).WithContext(ctx), Document: func() *Document { return d }}
	defer w.Stop()
	w.Header().Set("Content-Type", "text/html")
	w.Header().Set("Content-Encoding", coding)
	for i := range page {
		_, _ = w.Write(page[i : i+1]) // Finish has the error
	}
	return w.Finish(nil)
}

func newPage() (*Document, chan error) {
	causes := make(chan error, maxIncludes)
	space := new(collapse.Space)
	space.SetLimits(collapse.Limits{Spool: 1 << 20})
	return NewPage(source{causes}, &spool.Account{Space: space}, "a.example", httptest.NewRequest("GET", "/dir/page", nil).URL), causes
}

func TestFailedFragmentsHaveTheirCause(t *testing.T) {
	for src, cause := range map[string]string{
		"/panic": "a bug", "/short": "broke off", "/huge": "16 MiB", "/deep": "5 deep", "page": "loop", "/%zz": "escape",
		"//b.example/": "another host", "http://a.example:81/": "another host", "file:///a": "another host", "http:a": "another host",
	} {
		page, causes := newPage()
		got := httptest.NewRecorder()
		err := assemble(t.Context(), got, page, "", []byte(`<esi:include src="`+src+`" alt="https://A.example/dir/../b c"/>`))
		if first := <-causes; err != nil || got.Body.String() != "/b%20c" || !strings.Contains(first.Error(), cause) {
			t.Errorf("%s: got %q, %v, because %v", src, got.Body, err, first)
		}
		if held := page.page.buffered.Load(); held != 0 {
			t.Errorf("%s: %d bytes still count as buffered", src, held)
		}
	}
}

func TestIncludesAreLimited(t *testing.T) {
	for _, n := range []int{maxIncludes, maxIncludes + 1} {
		page, _ := newPage()
		err := assemble(t.Context(), httptest.NewRecorder(), page, "", bytes.Repeat([]byte(`<esi:include src="a" onerror="continue"/>`), n))
		if (err != nil) != (n > maxIncludes) {
			t.Errorf("%d includes: %v", n, err)
		}
	}
}

func TestCompressedTemplates(t *testing.T) {
	for coding, open := range map[string]func(io.Writer) io.WriteCloser{
		"gzip": func(w io.Writer) io.WriteCloser { return gzip.NewWriter(w) },
		"zstd": func(w io.Writer) io.WriteCloser { z, _ := zstd.NewWriter(w); return z },
	} {
		var packed bytes.Buffer
		z := open(&packed)
		_, _ = io.WriteString(z, `a<esi:include src="b"/>c`)
		_ = z.Close()
		page, _ := newPage()
		got := httptest.NewRecorder()
		if err := assemble(t.Context(), got, page, coding, packed.Bytes()); err != nil || got.Body.String() != "a/dir/bc" {
			t.Errorf("%s: got %q, %v", coding, got.Body, err)
		}
		if assemble(t.Context(), httptest.NewRecorder(), page, coding, packed.Bytes()[:packed.Len()-2]) == nil {
			t.Errorf("%s: a cut template looks whole", coding)
		}
	}
}
