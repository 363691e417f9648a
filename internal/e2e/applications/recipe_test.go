package applications

import (
	"regexp"
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/rig"
)

const (
	siteAddress  = "127.0.0.1:$PORT"
	purgeAddress = "127.0.0.1:$PORT2"
)

var (
	topLevelBlock = regexp.MustCompile(`(?ms)^(\S[^\n]* )?\{\n(.*?)^\}$`)
	corralOption  = regexp.MustCompile(`(?ms)^\tcorral \{\n(.*?)^\t\}$`)
)

// printed returns the first code block of a language under a heading, in a page of the manual. Swaps are pairs of
// an address or path as printed and what the test has in its place.
func printed(t *testing.T, page, heading, language string, swaps ...string) string {
	t.Helper()
	start := regexp.MustCompile(`(?m)^#+ ` + regexp.QuoteMeta(heading) + `$`)
	parts := start.Split(read(t, "../../../docs/"+page), 2)
	if len(parts) < 2 {
		t.Fatalf("%s has no heading %q", page, heading)
	}
	section, _, _ := strings.Cut(parts[1], "\n## ")
	_, code, found := strings.Cut(section, "```"+language+"\n")
	if !found {
		t.Fatalf("%s has no %s under %q", page, language, heading)
	}
	code, _, _ = strings.Cut(code, "```")
	for i := 0; i < len(swaps); i += 2 {
		if !strings.Contains(code, swaps[i]) {
			t.Fatalf("the %s under %q in %s lacks %q", language, heading, page, swaps[i])
		}
	}
	return strings.NewReplacer(swaps...).Replace(code)
}

// recipe returns the first Caddyfile under a heading of the manual, with swaps as for printed:
//
//	rig.Run(t, recipe(t, "recipes.md", "Live HLS", "encoder:8080", "$ORIGIN"))
//
// Its first site runs at siteAddress, and a listener on port 6081 at purgeAddress.
func recipe(t *testing.T, page, heading string, swaps ...string) (config rig.Config) {
	t.Helper()
	var host string
	for _, block := range topLevelBlock.FindAllStringSubmatch(printed(t, page, heading, "caddyfile", swaps...), -1) {
		address, lines := strings.TrimSpace(block[1]), block[2]
		switch {
		case address == "":
			config.Global = corralOption.ReplaceAllString(lines, "")
			if option := corralOption.FindStringSubmatch(lines); option != nil {
				config.Corral = option[1]
			}
		case host == "":
			host, config.Site = strings.TrimPrefix(address, "http://"), lines
		default:
			config.Sites += strings.NewReplacer(":6081", ":$PORT2", "hosts "+host, "hosts "+siteAddress).Replace(block[0]) + "\n"
		}
	}
	if config.Site == "" {
		t.Fatalf("the Caddyfile under %q in %s has no site", heading, page)
	}
	return config
}

// adding returns a recipe with a user's own lines, before the cache and inside its block.
func adding(config rig.Config, before, inside string) rig.Config {
	const opening = "collapsed_forwarding {\n"
	config.Site = before + "\n" + strings.Replace(config.Site, opening, opening+inside+"\n", 1)
	return config
}
