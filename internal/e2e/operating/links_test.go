package operating

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/rig"
)

var (
	codeBlock     = regexp.MustCompile("(?s)```.*?```")
	markdownLink  = regexp.MustCompile(`\]\(([^)\s]+)\)`)
	heading       = regexp.MustCompile(`(?m)^#+ (.*)$`)
	leftOutOfSlug = regexp.MustCompile(`[^a-z0-9_ -]`)
)

// manualPages returns the path of every page of the manual.
func manualPages() []string {
	pages, _ := filepath.Glob("../../../docs/*.md") // the pattern is valid
	return append(pages, "../../../README.md", "../../../xcaddy.md")
}

func prose(t *testing.T, page string) string {
	t.Helper()
	return codeBlock.ReplaceAllString(rig.ReadFile(t, page), "")
}

// hasAnchor names headings as GitHub does.
func hasAnchor(t *testing.T, page, anchor string) bool {
	t.Helper()
	for _, match := range heading.FindAllStringSubmatch(prose(t, page), -1) {
		if strings.ReplaceAll(leftOutOfSlug.ReplaceAllString(strings.ToLower(match[1]), ""), " ", "-") == anchor {
			return true
		}
	}
	return false
}

func TestEveryLinkInTheDocsLeadsSomewhere(t *testing.T) {
	linked := map[string]bool{"../../../README.md": true}
	for _, page := range manualPages() {
		for _, link := range markdownLink.FindAllStringSubmatch(prose(t, page), -1) {
			if strings.Contains(link[1], "://") {
				continue
			}
			path, anchor, _ := strings.Cut(link[1], "#")
			target := page
			if path != "" {
				target = filepath.ToSlash(filepath.Join(filepath.Dir(page), path))
			}
			linked[target] = linked[target] || strings.HasSuffix(page, "README.md")
			if _, err := os.Stat(target); err != nil || anchor != "" && !hasAnchor(t, target, anchor) {
				t.Errorf("%s links to %s, which does not exist", filepath.Base(page), link[1])
			}
		}
	}
	for _, page := range manualPages() {
		if !linked[page] {
			t.Errorf("the README does not lead to %s", filepath.Base(page))
		}
	}
}
