package operating

import (
	"bytes"
	"encoding/json"
	"flag"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2/caddyconfig"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

var update = flag.Bool("update", false, "rewrite the golden files in testdata/adapt")

func TestCaddyfilesAdaptToTheirGoldenJSON(t *testing.T) {
	paths, err := filepath.Glob("../../../testdata/adapt/*.caddyfile")
	if err != nil || len(paths) == 0 {
		t.Fatalf("found no Caddyfiles: %v", err)
	}
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) {
			source, err := os.ReadFile(path)
			if err != nil {
				t.Fatal(err)
			}
			adapted, warnings, err := caddyconfig.GetAdapter("caddyfile").Adapt(source, nil)
			if err != nil || len(warnings) > 0 {
				t.Fatalf("got error %v and warnings %v", err, warnings)
			}
			var got bytes.Buffer
			if err := json.Indent(&got, append(adapted, '\n'), "", "\t"); err != nil {
				t.Fatal(err)
			}
			golden := strings.TrimSuffix(path, ".caddyfile") + ".json"
			if *update {
				if err := os.WriteFile(golden, got.Bytes(), 0o644); err != nil {
					t.Fatal(err)
				}
			}
			if want, err := os.ReadFile(golden); err != nil || !bytes.Equal(got.Bytes(), want) {
				t.Errorf("%s does not match (read error %v); if this is right, run with -update:\n%s", golden, err, &got)
			}
		})
	}
}

func TestBadCaddyfileValuesStopTheLoad(t *testing.T) {
	site, wantRefused := fixture.Refusal(t)
	for line, accepted := range map[string]string{
		"timeout":                      fixture.ADuration,
		"timeout soon":                 fixture.ADuration,
		"timeout -1s":                  fixture.ADuration,
		"timeout 1s 2s":                fixture.ADuration,
		"delay -1s":                    fixture.ADuration,
		"delay 5":                      fixture.ADuration,
		"retries -1":                   fixture.ANumber,
		"retries 1.5":                  fixture.ANumber,
		"name":                         "name",
		"esi {\non_error ignore\n}":    "abort.*continue",
		"esi {\ntypes html\n}":         "text/html",
		"esi {\ntypes text/[\n}":       "text/html",
		"esi {\ntypes\n}":              "glob",
		"set_cookie keep":              "strip.*pass",
		"bypass":                       "matcher",
		"bypass {\nno_such 1\n}":       "matcher",
		"bypass @unknown":              "matcher name: @unknown",
		"bypass /a path":               "accepted",
		"bypass /a {\npath /b\n}":      "accepted",
		"timeuot 1s":                   "timeout",
		"max_stale -1s":                fixture.ADuration,
		"refresh_stale_window soon":    fixture.ADuration,
		"stale_while_revalidate -1s":   fixture.ADuration,
		"default_ttl -1s":              fixture.ADuration,
		"max_ttl never":                fixture.ADuration,
		"force_ttl":                    fixture.ADuration,
		"negative_ttl -1s":             fixture.ADuration,
		"negative_ttl 1s 999":          "status",
		"negative_ttl 1s gone":         "status",
		"refresh_pattern . 0":          "percent",
		"refresh_pattern ( 0 10% 1d":   "regexp|regular expression",
		"refresh_pattern . 0 -10% 1d":  "percent",
		"refresh_pattern . 0 ten% 1d":  "percent",
		"refresh_pattern . 2d 10% 1d":  "min",
		"ignore_cookies":               "glob|pattern|name",
		"key {\nsort\n}":               "sort_query",
		"key {\nignore_query\n}":       "glob|pattern|name",
		"key {\ninclude\n}":            "placeholder",
		"honor_client_cache_control 2": "honor_client_cache_control",
	} {
		wantRefused(line, site.TryReload(rig.Proxy(fixture.CacheWith(line))), accepted, fixture.APlace)
	}
	for line, accepted := range map[string]string{
		"collapsed_forwarding maybe": `\bon\b.*\boff\b`,
		"max_stale":                  fixture.ADuration,
		"max_stale -1s":              fixture.ADuration,
		"max_stale /a 1s 2s":         fixture.ADuration,
		"refresh_stale_window soon":  fixture.ADuration,
	} {
		wantRefused(line, site.TryReload(rig.Proxy(line)), accepted, fixture.APlace)
	}
	for line, accepted := range map[string]string{
		"max_memory":           fixture.ASize,
		"max_memory lots":      fixture.ASize,
		"max_object_size -1MB": fixture.ASize,
		"max_spool 99EiB":      fixture.ASize,
		"max_memroy 1MiB":      "max_memory",
	} {
		wantRefused(line, site.TryReload(rig.Proxy(`collapsed_forwarding`).WithCorral(line)), accepted, fixture.APlace)
	}
}

func TestBadJSONValuesStopTheLoad(t *testing.T) {
	rig.Slow(t)
	site, wantRefused := fixture.Refusal(t)
	for fields, accepted := range map[string]string{
		`"timeout":"-1s"`:                fixture.ADuration,
		`"timeout":"soon"`:               fixture.ADuration,
		`"delay":-1`:                     fixture.ADuration,
		`"retries":-1`:                   fixture.ANumber,
		`"set_cookie":"keep"`:            "strip.*pass",
		`"timeuot":"1s"`:                 "timeuot",
		`"max_stale":"-1s"`:              fixture.ADuration,
		`"refresh_stale_window":"-1s"`:   fixture.ADuration,
		`"stale_while_revalidate":"-1s"`: fixture.ADuration,
		`"default_ttl":"-1s"`:            fixture.ADuration,
		`"max_ttl":"-1s"`:                fixture.ADuration,
		`"force_ttl":"-1s"`:              fixture.ADuration,
	} {
		wantRefused(fields, site.LoadJSON(fixture.WithFields(t, site, fields)), accepted)
	}

	const settings = `"retries":1},{"handler":"corral_settings","max_stale":"-1s"`
	wantRefused(settings, site.LoadJSON(fixture.WithFields(t, site, settings)), fixture.ADuration)

	for _, field := range []string{"max_memory", "max_object_size", "max_spool"} {
		app := `"corral":{"` + field + `":-1},`
		config := bytes.Replace(site.JSON(rig.Proxy(`collapsed_forwarding`)), []byte(`"apps":{`), []byte(`"apps":{`+app), 1)
		wantRefused(app, site.LoadJSON(config), field, "size|bytes")
	}
}

func TestJSONDurationsAreStringsOrNanoseconds(t *testing.T) {
	for _, fields := range []string{`"default_ttl":"1h"`, `"default_ttl":3600000000000`} {
		t.Run(fields, func(t *testing.T) {
			site := rig.Start(t, "")
			origin := site.Origin.Serve("/page", rig.Reply{Age: 3000})
			if err := site.LoadJSON(fixture.WithFields(t, site, fields)); err != nil {
				t.Fatal(err)
			}

			site.Get("/page")
			site.Get("/page").WantCache("hit")
			origin.WantRequests(1)
		})
	}
}
