package scenario

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/corral/corral/internal/e2e/rig"
	"github.com/corral/corral/internal/status"
)

var configBlock = regexp.MustCompile("(?s)```(caddyfile|json)\n(.*?)```")

func readDoc(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// caddy validate provisions every module, but neither listens nor dials.
func TestEveryConfigInTheDocsLoads(t *testing.T) {
	rig.Slow(t)
	t.Setenv("FEED_TOKEN", "secret")
	t.Setenv("REDIS_PASSWORD", "secret")
	site := rig.Start(t, "")
	pages, _ := filepath.Glob("../../../docs/*.md")
	configs := map[string][]string{"Caddyfile.example": {"caddyfile", readDoc(t, "../../../Caddyfile.example")}}
	for _, page := range append(pages, "../../../README.md") {
		for i, block := range configBlock.FindAllStringSubmatch(readDoc(t, page), -1) {
			configs[fmt.Sprint(filepath.Base(page), " block ", i+1)] = block[1:]
		}
	}
	if len(configs) < 10 {
		t.Fatalf("found only %d configs", len(configs))
	}
	for name, config := range configs {
		if got := site.Command("validate", "--config", site.WriteFile("config."+config[0], config[1])); got.ExitCode != 0 {
			t.Errorf("%s: %s", name, got.Stderr)
		}
	}
}

func TestEveryReasonIsDocumented(t *testing.T) {
	page := readDoc(t, "../../../docs/reasons.md")
	for reason := status.None + 1; reason < status.Reasons; reason++ {
		wantContains(t, page, "| `"+reason.String()+"` |", reason.Cure()[1:])
	}
}
