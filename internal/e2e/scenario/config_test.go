package scenario

import (
	"bytes"
	"encoding/json"
	"flag"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2/caddyconfig"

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

// refusal starts a site with a stored page, and returns a check that a load was refused
// with a message that matches accepted and that the site still serves.
func refusal(t *testing.T) (*rig.Site, func(config string, err error, accepted ...string)) {
	site := rig.Start(t, `collapsed_forwarding`)
	origin := site.Origin.Serve("/page", hello)
	site.Get("/page")
	return site, func(config string, err error, accepted ...string) {
		t.Helper()
		if err == nil {
			t.Errorf("%q was accepted", config)
			return
		}
		for _, pattern := range accepted {
			if !regexp.MustCompile("(?i)" + pattern).MatchString(err.Error()) {
				t.Errorf("the message for %q does not match %q: %v", config, pattern, err)
			}
		}
		site.Get("/page").Want(200, "hello").WantCache("hit")
		origin.WantRequests(1)
	}
}

const (
	aDuration = `duration|\b\d+(ms|s|m|h|d)\b.*\b\d+(ms|s|m|h|d)\b`
	aNumber   = `number|integer|count`
	aSize     = `[KMG]iB`
	aPlace    = `Caddyfile:\d+`
)

func TestBadCaddyfileValuesStopTheLoad(t *testing.T) {
	site, wantRefused := refusal(t)
	for line, accepted := range map[string]string{
		"timeout":                      aDuration,
		"timeout soon":                 aDuration,
		"timeout -1s":                  aDuration,
		"timeout 1s 2s":                aDuration,
		"delay -1s":                    aDuration,
		"delay 5":                      aDuration,
		"retries -1":                   aNumber,
		"retries 1.5":                  aNumber,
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
		"max_stale -1s":                aDuration,
		"refresh_stale_window soon":    aDuration,
		"stale_while_revalidate -1s":   aDuration,
		"default_ttl -1s":              aDuration,
		"max_ttl never":                aDuration,
		"force_ttl":                    aDuration,
		"negative_ttl -1s":             aDuration,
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
		wantRefused(line, site.TryReload(rig.Proxy(cacheWith(line))), accepted, aPlace)
	}
	for line, accepted := range map[string]string{
		"collapsed_forwarding maybe": `\bon\b.*\boff\b`,
		"max_stale":                  aDuration,
		"max_stale -1s":              aDuration,
		"max_stale /a 1s 2s":         aDuration,
		"refresh_stale_window soon":  aDuration,
	} {
		wantRefused(line, site.TryReload(rig.Proxy(line)), accepted, aPlace)
	}
	for line, accepted := range map[string]string{
		"max_memory":           aSize,
		"max_memory lots":      aSize,
		"max_object_size -1MB": aSize,
		"max_spool 99EiB":      aSize,
		"max_memroy 1MiB":      "max_memory",
	} {
		wantRefused(line, site.TryReload(rig.Proxy(`collapsed_forwarding`).WithCorral(line)), accepted, aPlace)
	}
}

// withFields adapts a plain config and puts fields into the cache handler.
func withFields(t *testing.T, site *rig.Site, fields string) []byte {
	t.Helper()
	const handler = `"handler":"collapsed_forwarding"`
	config := site.JSON(rig.Proxy(`collapsed_forwarding`))
	if !bytes.Contains(config, []byte(handler)) {
		t.Fatalf("found no handler in %s", config)
	}
	return bytes.Replace(config, []byte(handler), []byte(handler+","+fields), 1)
}

func TestBadJSONValuesStopTheLoad(t *testing.T) {
	rig.Slow(t)
	site, wantRefused := refusal(t)
	for fields, accepted := range map[string]string{
		`"timeout":"-1s"`:                aDuration,
		`"timeout":"soon"`:               aDuration,
		`"delay":-1`:                     aDuration,
		`"retries":-1`:                   aNumber,
		`"set_cookie":"keep"`:            "strip.*pass",
		`"timeuot":"1s"`:                 "timeuot",
		`"max_stale":"-1s"`:              aDuration,
		`"refresh_stale_window":"-1s"`:   aDuration,
		`"stale_while_revalidate":"-1s"`: aDuration,
		`"default_ttl":"-1s"`:            aDuration,
		`"max_ttl":"-1s"`:                aDuration,
		`"force_ttl":"-1s"`:              aDuration,
	} {
		wantRefused(fields, site.LoadJSON(withFields(t, site, fields)), accepted)
	}

	const settings = `"retries":1},{"handler":"corral_settings","max_stale":"-1s"`
	wantRefused(settings, site.LoadJSON(withFields(t, site, settings)), aDuration)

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
			if err := site.LoadJSON(withFields(t, site, fields)); err != nil {
				t.Fatal(err)
			}

			site.Get("/page")
			site.Get("/page").WantCache("hit")
			origin.WantRequests(1)
		})
	}
}
