package operating

import (
	"fmt"
	"go/scanner"
	"go/token"
	"io/fs"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
	"github.com/corral/corral/internal/report"
	"github.com/corral/corral/internal/traffic"
)

var (
	mentionsCure = regexp.MustCompile(`(?i)\bcures?\b|\.warn\(`)
	markedConfig = regexp.MustCompile("`([^`]*)`")
	// unmarkedConfig is a block on one line, or a directive with its value.
	unmarkedConfig = regexp.MustCompile(`\w \{ .* \}|\b[a-z]+_[a-z_]+ (\d|\*|%s([^:]|$)|off\b|strip\b|pass\b)`)
)

// cureTexts returns the strings of every file of the product that mentions a cure or warns. A new cure needs no entry here.
func cureTexts(t *testing.T) (texts []string) {
	t.Helper()
	rig.Must(t, filepath.WalkDir("../../..", func(path string, file fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case slices.Contains([]string{".git", "e2e", "bench", "testdata"}, file.Name()):
			return fs.SkipDir
		case !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go"):
			return nil
		}
		if source := rig.ReadFile(t, path); mentionsCure.MatchString(source) {
			texts = append(texts, stringsIn(source)...)
		}
		return nil
	}))
	return texts
}

func stringsIn(source string) (texts []string) {
	var s scanner.Scanner
	s.Init(token.NewFileSet().AddFile("", -1, len(source)), []byte(source), nil, 0)
	for _, kind, literal := s.Scan(); kind != token.EOF; _, kind, literal = s.Scan() {
		if text, err := strconv.Unquote(literal); kind == token.STRING && err == nil {
			texts = append(texts, text)
		}
	}
	return texts
}

// The convention is stated at report.Explanation.
func TestConfigInEveryCureLoads(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, `collapsed_forwarding`)
	var pasted []string
	for _, text := range cureTexts(t) {
		if found := unmarkedConfig.FindString(markedConfig.ReplaceAllString(text, "")); found != "" && !isProblem(text) {
			t.Errorf("%q has the config %q; put it between backticks, or a block in Config", text, found)
		}
		for _, marked := range markedConfig.FindAllStringSubmatch(text, -1) {
			config := rig.Proxy(fixture.CacheWith(marked[1]))
			if strings.HasPrefix(marked[1], "order ") {
				config = rig.Proxy("collapsed_forwarding\nfirewall")
				config.Global = strings.ReplaceAll(marked[1], "<its directive>", "firewall")
			}
			if err := site.TryReload(config); err != nil {
				t.Errorf("%q does not load: %v", marked[1], err)
			}
			pasted = append(pasted, marked[1])
		}
	}
	rig.WantContains(t, strings.Join(pasted, "\n"), "set_cookie strip", "compress", "max_ttl 1s", "order <")
}

// isProblem tells the messages that quote a mistake, or the grammar, from cures.
func isProblem(text string) bool {
	return strings.Contains(text, "accepted: ") || strings.HasPrefix(text, "max_ttl 0 sets no limit")
}

// printedConfig returns the lines that top prints to be pasted.
func printedConfig(t *testing.T, site *rig.Site) string {
	t.Helper()
	printed := rig.Corral(t, site, "top", "-n", "100")
	wantOnlyText(t, printed)
	var config string
	for _, block := range regexp.MustCompile(`Add to collapsed_forwarding:\n((?:    .*\n)+)`).FindAllStringSubmatch(printed, -1) {
		config += block[1]
	}
	return config
}

func TestPastingWhatTopPrintsEndsEachSplitByTracking(t *testing.T) {
	rig.Slow(t)
	const own = "preset nextjs\nkey {\nstrip_query ref\n}"
	site := rig.Start(t, fixture.CacheWith(own))
	site.Origin.Serve("*", fixture.Hello)
	target := func(page, value int) string {
		return fmt.Sprintf("/%d?%s=%d", page, strings.ReplaceAll(traffic.TrackingParameters[page], "*", "source"), value)
	}
	for page := range traffic.TrackingParameters {
		for value := range 10 {
			site.Get(target(page, value))
		}
	}

	site.Reload(rig.Proxy(fixture.CacheWith(own, printedConfig(t, site))))

	for page := range traffic.TrackingParameters {
		site.Get(target(page, 10))
		site.Get(target(page, 11) + "&ref=1").WantCache("hit")
	}
}

func TestTopNamesEveryParameterButStripsOnlyTracking(t *testing.T) {
	rig.Slow(t)
	site := rig.Start(t, fixture.CacheWith("preset nextjs"))
	site.Origin.Serve("*", fixture.Hello)
	for i := range 12 {
		site.Get(fmt.Sprint("/next?_rsc=", i), "Rsc: 1")
		site.Get(fmt.Sprintf("/item?id=%d&utm_source=%d", i, i%6))
		site.Get(fmt.Sprintf("/few?utm_source=%d&utm_medium=%d&utm_campaign=%d", i%4, i%3, i/3))
		site.Get(fmt.Sprintf("/paired?a=%d&b=%[1]d", i%3))
		site.Get(fmt.Sprintf("/odd?utm_}%%0Aimport%%20x{$HOME}\"`\u009b2J=%d", i))
	}

	const stripUTM = "key {\n\tstrip_query utm_*\n}"
	top := topOf(t, site, "")
	for path, want := range map[string]struct {
		reason, config string
		names          []string
	}{
		"/next":   {"split-by-query", "", []string{"_rsc"}},
		"/item":   {"split-by-query", stripUTM, []string{"parameter id", "utm_source"}},
		"/few":    {"split-by-query", stripUTM, []string{"utm_source", "utm_medium", "utm_campaign"}},
		"/paired": {"first-fetch", "", nil},
		"/odd":    {"split-by-query", stripUTM, []string{`\u009b2J`}},
	} {
		got := top[slices.IndexFunc(top, func(u report.TopURL) bool { return strings.HasSuffix(u.URL, path) })]
		if got.Reason != want.reason || got.Config != want.config || len(got.Splits) != len(want.names) ||
			strings.Contains(got.Cure, "strip") != (want.config != "") {
			t.Errorf("%s: got %+v, want %+v", path, got, want)
		}
		rig.WantContains(t, got.Meaning, want.names...)
	}

	site.Reload(rig.Proxy(fixture.CacheWith("preset nextjs", printedConfig(t, site))))

	site.Get("/item?id=20&utm_source=a").WantCache("stored")
	site.Get("/item?id=20&utm_source=b").WantCache("hit")
	site.Get("/item?id=21&utm_source=b").WantCache("stored")
}
