package operating

import (
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

func TestBadConditionsStopTheLoad(t *testing.T) {
	site, wantRefused := fixture.Refusal(t)
	for line, accepted := range map[string]string{
		"default_ttl 1m {\npath static\n}":     "begins with /",
		"default_ttl 1m {\nhost a\n}":          "content_type, path, status",
		"max_ttl 1m {\ncontent_type html\n}":   "text/html",
		"force_ttl 1m {\nstatus 99\n}":         "200 to 599",
		"default_ttl 1m {\npath /a?x=1\n}":     "no query",
		"default_ttl 1m {\nstatus 206\n}":      "can be stored",
		"bypass_cookies sid=1":                 "without values",
		"browser_ttl soon":                     fixture.ADuration,
		"default_ttl 1m\ndefault_ttl 2m":       "twice",
		"bypass_cookies [":                     "glob",
		"key {\nkeep_query\n}":                 "glob",
		"preset joomla":                        "wordpress",
		"origin_limit 1 {\nexcept\n}":          "matcher",
		"origin_limit 1 {\nexcept @unknown\n}": "@unknown",
	} {
		wantRefused(line, site.TryReload(rig.Proxy(fixture.CacheWith(line))), accepted, fixture.APlace)
	}
	for fields, accepted := range map[string]string{
		`"cache_channel": true`:                          `cache_channel: .* an object, such as \{\}`,
		`"key": {"strip_query": "utm_*"}`:                "key strip_query: .* a list",
		`"collapse": "off"`:                              "true or false",
		`"preset": "joomla"`:                             "wordpress",
		`"ttl_rules": [{"setting": "ttl", "ttl": "1m"}]`: "default_ttl",
		`"ttl_rules": [{"setting": "max_ttl"}]`:          "no ttl",
	} {
		wantRefused(fields, site.LoadJSON(fixture.WithFields(t, site, fields)), accepted)
	}
}

func TestPresetInJSONStandsBehindTheOtherFields(t *testing.T) {
	site := rig.Start(t, "collapsed_forwarding")
	const own = `"negative_ttl": "1h", "negative_ttl_statuses": [410], "key": {"strip_query": ["ref"]}`
	rig.Must(t, site.LoadJSON(fixture.WithFields(t, site, `"preset": "wordpress", `+own)))
	site.Origin.Serve("/post", rig.Reply{Body: "post"})
	site.Origin.Serve("/missing", rig.Reply{Status: 404})

	site.Get("/post?utm_source=a", "Cookie: _ga=1").WantCache("stored")
	site.Get("/post?ref=b").WantCache("hit")
	site.Get("/post", "Cookie: wordpress_logged_in_1=ann").WantCache("fwd=bypass")
	site.Get("/missing").WantCache("!stored")
}

func TestSettingThatDoesNotDoWhatItSaysDrawsAWarning(t *testing.T) {
	for fields, problem := range map[string]string{
		`"max_ttl": "0"`: "max_ttl 0 sets no limit",
		`"ttl_rules": [{"setting": "max_ttl", "ttl": 0, "path": ["/a"]}]`: "max_ttl 0 sets no limit",
		`"max_stale": 300`:                                    "max_stale is 300ns",
		`"name": "{env.SITE}"`:                                "name reads no placeholders",
		`"session_cookies": ["{env.COOKIE}"]`:                 "session_cookies reads no placeholders",
		`"key": {"include": ["{cookie.lang}"]}`:               "only a Caddyfile expands",
		`"session_cookies": ["a"], "ignore_cookies": ["_ga"]`: "ignore_cookies has no effect",
		`"max_stale": 300000000000, "delay": 5000000`:         "",
	} {
		t.Run(fields, func(t *testing.T) {
			site := rig.Start(t, "collapsed_forwarding")

			rig.Must(t, site.LoadJSON(fixture.WithFields(t, site, fields)))

			warnings := rig.WarningsIn(site.Log)
			if len(warnings) != min(len(problem), 1) || problem != "" && !strings.Contains(warnings[0].Message, problem) {
				t.Errorf("got the warnings %+v, want %q", warnings, problem)
			}
		})
	}
}

func TestFolderForTemporaryFilesThatCannotBeWrittenDrawsAWarning(t *testing.T) {
	site := rig.Start(t, "collapsed_forwarding")
	t.Setenv("TMPDIR", site.WriteFile("not-a-folder", ""))

	site.Reload(rig.Proxy("collapsed_forwarding"))

	rig.WantContains(t, site.Log.Await("cannot write temporary files").Cure, "TMPDIR")
}
