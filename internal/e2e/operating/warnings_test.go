package operating

import (
	"slices"
	"strings"
	"testing"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

func TestStartUpWarnings(t *testing.T) {
	rig.Slow(t)
	const (
		noOrigin = "no origin follows"
		lateAuth = "authentication runs after"
		chosen   = "chosen after the cache"
		unread   = "no cache reads"
		skipped  = "answers before collapsed_forwarding"
		cache    = "collapsed_forwarding\n"
		proxy    = "reverse_proxy $ORIGIN\n"
	)
	choice := func(matcher string) string {
		return "@some " + matcher + "\n" + cache + "reverse_proxy @some $ORIGIN2\n" + proxy
	}
	for name, c := range map[string]struct{ site, sites, warning string }{
		"origin inside a handle":     {site: cache + "handle {\n" + proxy + "}", warning: noOrigin},
		"handle, then files":         {site: cache + "handle {\n" + proxy + "}\nfile_server", warning: skipped},
		"API, then files":            {site: cache + "handle /api/* {\n" + proxy + "}\nfile_server", warning: skipped},
		"handle_path, then a proxy":  {site: cache + "handle_path /api/* {\n" + proxy + "}\n" + proxy, warning: skipped},
		"PHP in a route":             {site: cache + "route {\nphp_fastcgi $ORIGIN\n}\nfile_server", warning: skipped},
		"all files in a handle":      {site: cache + "handle {\nfile_server\n}\n" + proxy, warning: skipped},
		"ignoring private":           {site: fixture.CacheWith("ignore_directives private") + proxy, warning: "overrules"},
		"a plugin after":             {site: cache + "firewall\n" + proxy, warning: "unknown handler"},
		"FrankenPHP in a handle":     {site: cache + "handle /app/* {\nphp\n}\nfile_server", warning: skipped},
		"templates before esi":       {site: "templates\n" + fixture.WithESI() + proxy, warning: "evaluated again"},
		"cache alone":                {site: cache, warning: noOrigin},
		"basic_auth after":           {site: "route {\n" + cache + fixture.BasicAuth + proxy + "}", warning: lateAuth},
		"forward_auth after":         {site: "route {\n" + cache + "forward_auth $ORIGIN2 {\nuri /check\n}\n" + proxy + "}", warning: lateAuth},
		"origin by client IP":        {site: choice("client_ip 192.0.2.0/24"), warning: chosen},
		"origin by remote IP":        {site: choice("remote_ip 192.0.2.0/24"), warning: chosen},
		"origin by negated IP":       {site: choice("not client_ip 192.0.2.0/24"), warning: chosen},
		"origin by header":           {site: choice("header X-Beta 1"), warning: chosen},
		"origin by cookie":           {site: choice("header_regexp Cookie beta=1"), warning: chosen},
		"origin by expression":       {site: choice("`{cookie.beta} == \"1\"`"), warning: chosen},
		"max_stale without a cache":  {site: "max_stale 1m\n" + proxy, warning: unread},
		"window without a cache":     {site: "refresh_stale_window 1m\n" + proxy, warning: unread},
		"setter after the cache":     {site: "route {\n" + cache + "max_stale 1m\n" + proxy + "}", warning: unread},
		"cache only on another site": {site: "max_stale 1m\n" + proxy, sites: "http://:$PORT2 {\n" + cache + proxy + "}", warning: unread},

		"plain":                       {site: cache + proxy},
		"FrankenPHP":                  {site: cache + "php *.php\nfile_server"},
		"a plugin as the origin":      {site: "route {\n" + cache + "go_handler\n}"},
		"templates only in fragments": {site: "handle /parts/* {\ntemplates\n" + cache + proxy + "}\nhandle {\n" + fixture.WithESI() + proxy + "}"},
		"files":                       {site: cache + "file_server"},
		"php":                         {site: cache + "php_fastcgi $ORIGIN\nfile_server"},
		"cache inside the handle":     {site: "max_stale 1m\nhandle {\n" + cache + proxy + "}"},
		"only the cache in a block":   {site: "handle /static/* {\n" + cache + "}\n" + proxy},
		"some files apart":            {site: cache + "handle /static/* {\nfile_server\n}\n" + proxy},
		"a cache in each":             {site: cache + "handle /api/* {\n" + cache + proxy + "}\nfile_server"},
		"an uncached block":           {site: "handle /api/* {\n" + proxy + "}\nhandle {\n" + cache + "file_server\n}"},
		"a cache with a matcher":      {site: "collapsed_forwarding /static/*\nhandle /api/* {\n" + proxy + "}\nfile_server"},
		"another site's proxy":        {site: cache + "file_server", sites: "http://other.test:$PORT {\nhandle {\n" + proxy + "}\n}"},
		"basic_auth before":           {site: cache + fixture.BasicAuth + proxy},
		"forward_auth before":         {site: cache + "forward_auth $ORIGIN2 {\nuri /check\n}\n" + proxy},
		"path that names a matcher":   {site: choice("path /api/header")},
		"proxy that rewrites":         {site: cache + "reverse_proxy $ORIGIN {\nrewrite /bucket{uri}\n@denied status 403\nreplace_status @denied 404\n}"},
		"origin by path":              {site: choice("path /api/*")},
		"origin by header in front":   {site: "@beta header X-Beta 1\nhandle @beta {\n" + cache + proxy + "}\nhandle {\n" + cache + proxy + "}"},
	} {
		t.Run(name, func(t *testing.T) {
			config := rig.Config{Site: c.site, Sites: c.sites}
			site := rig.Run(t, config)
			validation := site.Begin("", "validate", "--config", site.WriteFile("config.json", string(site.JSON(config))))
			if got := validation.Wait(); got.ExitCode != 0 {
				t.Errorf("caddy validate gave %+v", got)
			}

			warnings := rig.WarningsIn(site.Log)
			if got := rig.WarningsIn(validation.Stderr); !slices.Equal(got, warnings) {
				t.Errorf("caddy validate warns of %v, and the start of %v", got, warnings)
			}
			if c.warning == "" && len(warnings) > 0 {
				t.Errorf("a sound set-up got %v", warnings)
			}
			if c.warning != "" && (len(warnings) != 1 || !strings.Contains(warnings[0].Message, c.warning)) {
				t.Errorf("got %v, want one warning with %q and a cure", warnings, c.warning)
			}
		})
	}
}
