package operating

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
	"github.com/corral/corral/internal/status"
)

var configBlock = regexp.MustCompile("(?s)```(caddyfile|json)\n(.*?)```")

// caddy validate provisions every module, but neither listens nor dials.
func TestEveryConfigInTheDocsLoads(t *testing.T) {
	rig.Slow(t)
	t.Setenv("FEED_TOKEN", "secret")
	t.Setenv("REDIS_PASSWORD", "secret")
	site := rig.Start(t, "")
	configs := map[string][]string{"Caddyfile.example": {"caddyfile", rig.ReadFile(t, "../../../Caddyfile.example")}}
	for _, page := range manualPages() {
		for i, block := range configBlock.FindAllStringSubmatch(rig.ReadFile(t, page), -1) {
			configs[fmt.Sprint(filepath.Base(page), " block ", i+1)] = block[1:]
		}
	}
	if len(configs) < 10 {
		t.Fatalf("found only %d configs", len(configs))
	}
	for name, config := range configs {
		if got := site.Command("validate", "--config", site.WriteFile("config."+config[0], config[1])); got.ExitCode != 0 || strings.Contains(got.Stderr, `"cure"`) {
			t.Errorf("%s: %s", name, got.Stderr)
		}
	}
}

func TestEveryReasonIsDocumented(t *testing.T) {
	page := rig.ReadFile(t, "../../../docs/reasons.md")
	for reason := status.None + 1; reason < status.Reasons; reason++ {
		rig.WantContains(t, page, "| `"+reason.String()+"` |", reason.Cure()[1:])
	}
}

func TestIndexOfErrorsQuotesTheRealMessages(t *testing.T) {
	rig.Slow(t)
	page, site := rig.ReadFile(t, "../../../docs/errors.md"), rig.Start(t, "")
	for message, config := range map[string]rig.Config{
		"unrecognized directive: default_ttl":    rig.Proxy("collapsed_forwarding\ndefault_ttl 1m"),
		"unrecognized directive: corral":         rig.Proxy("corral {\nmax_memory 1GiB\n}"),
		"unrecognized global option: max_memory": {Global: "max_memory 1GiB"},
		`unknown subdirective "max_memory"`:      rig.Proxy(fixture.CacheWith("max_memory 1GiB")),
		`unknown subdirective "strip_query"`:     rig.Proxy(fixture.CacheWith("strip_query utm_*")),
		"unrecognized matcher name":              rig.Proxy(fixture.CacheWith("bypass @admin")),
	} {
		rig.WantContains(t, fmt.Sprint(site.TryReload(config)), message)
		rig.WantContains(t, page, "| `"+message)
	}
	source := rig.ReadFile(t, "../../../internal/routes/warnings.go")
	for _, warning := range regexp.MustCompile(`l\.warn\(\w+, "([^,"]+)`).FindAllStringSubmatch(source, -1) {
		rig.WantContains(t, page, "| `"+warning[1])
	}
}

func TestDocumentedFilterFindsACaddyfilesCache(t *testing.T) {
	jq := rig.Program(t, "jq")
	site := rig.Start(t, "handle /api/* {\n"+fixture.CacheWith("name api")+"reverse_proxy $ORIGIN\n}")
	filter := regexp.MustCompile(`jq -r '(.*)'`).FindStringSubmatch(rig.ReadFile(t, "../../../docs/operating.md"))[1]
	found, err := exec.CommandContext(t.Context(), jq, "-r", filter, site.WriteFile("running.json", rig.AdminOK(t, site, "GET", "/config/", ""))).Output()
	path, named := strings.CutSuffix(string(found), " api\n")
	if err != nil || !named {
		t.Fatalf("got %q and %v", found, err)
	}

	rig.AdminOK(t, site, "PUT", path+"/@id", `"api-cache"`)
	rig.AdminOK(t, site, "PUT", "/id/api-cache/default_ttl", `"1m"`)

	site.Origin.Serve("/api/page", rig.Reply{})
	site.Get("/api/page").WantCache("stored")
}
