package routes_test

import (
	"encoding/json"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	_ "github.com/caddyserver/caddy/v2/modules/standard"

	_ "github.com/corral/corral/caddymodule" // for the real directives, in their real order
	"github.com/corral/corral/internal/reach"
	"github.com/corral/corral/internal/routes"
)

const (
	cache       = "collapsed_forwarding\n"
	proxy       = "reverse_proxy app:80\n"
	forwardAuth = "forward_auth auth:80 {\nuri /check\ncopy_headers Remote-User\n}\n"
	basicAuth   = "basic_auth {\nann $2a$04$abcdefghijklmnopqrstuuJ3VOJ9qPYzCtkfBvGyM0sTQiWNoYFfW\n}\n"
	tenant      = "http.request.header.X-Tenant"
	theme       = "http.request.cookie.theme"
)

func block(name, lines string) string { return name + " {\n" + lines + "\n}\n" }
func proxyWith(lines string) string   { return block("reverse_proxy app:80", lines) }

// survey provisions a Caddyfile and surveys it. Nothing is started, so nothing listens or dials.
func survey(t *testing.T, caddyfile string) routes.Result {
	t.Helper()
	adapted, _, err := caddyconfig.GetAdapter("caddyfile").Adapt([]byte(caddyfile), nil)
	must(t, err)
	var config caddy.Config
	must(t, json.Unmarshal(adapted, &config))
	must(t, json.Unmarshal([]byte(`{"logs": {"default": {"writer": {"output": "discard"}}}}`), &config.Logging))
	config.StorageRaw = caddyconfig.JSON(map[string]string{"module": "file_system", "root": t.TempDir()}, nil)
	ctx, err := caddy.ProvisionContext(&config)
	must(t, err)
	corral, err := ctx.App("corral")
	must(t, err)
	t.Cleanup(func() { must(t, corral.(caddy.CleanerUpper).Cleanup()) })
	web, err := ctx.App("http")
	must(t, err)
	return routes.Survey(web.(*caddyhttp.App))
}

// firstCache surveys the lines of one site.
func firstCache(t *testing.T, site string) *routes.Cache {
	t.Helper()
	return survey(t, block(":8080", site)).Caches[0]
}

func TestKeyHoldsThePlaceholdersThatTellClientsApart(t *testing.T) {
	for name, c := range map[string]struct {
		site string
		want []string
	}{
		"plain":                        {cache + proxy, nil},
		"include":                      {block("collapsed_forwarding", block("key", "include {header.X-Tenant}")) + proxy, []string{tenant}},
		"upstream by header":           {cache + "reverse_proxy {header.X-Tenant}:80", []string{tenant}},
		"upstream by host":             {cache + "reverse_proxy {host}:80", nil},
		"unknown placeholder":          {cache + "reverse_proxy {geo.country}:80", []string{"geo.country"}},
		"constant var":                 {"vars to app\n" + cache + "reverse_proxy {vars.to}:80", nil},
		"var from a cookie":            {"vars to {cookie.theme}\n" + cache + "reverse_proxy {vars.to}:80", []string{"http.vars.to"}},
		"var for some clients":         {"@some header X-Tenant a\nvars @some to app\n" + cache + "reverse_proxy {vars.to}:80", []string{"http.vars.to"}},
		"map of the path":              {block("map {path} {to}", "default app") + cache + "reverse_proxy {to}:80", nil},
		"map of a cookie":              {block("map {cookie.theme} {to}", "default app") + cache + "reverse_proxy {to}:80", []string{"to"}},
		"Host sent up":                 {cache + proxyWith("header_up Host {header.X-Tenant}"), []string{tenant}},
		"a field that Vary can name":   {cache + proxyWith("header_up X-Theme {cookie.theme}"), nil},
		"response header":              {cache + proxyWith("header_down X-Theme {cookie.theme}"), []string{theme}},
		"Set-Cookie":                   {cache + proxyWith("header_down Set-Cookie {cookie.theme}"), nil},
		"deferred Cache-Control":       {"header >Cache-Control {header.X-Tenant}\n" + cache + proxy, []string{tenant}},
		"FastCGI's root, not env":      {cache + block("php_fastcgi app:9000", "root /{header.X-Tenant}\nenv A {cookie.theme}"), []string{tenant}},
		"after a handler that answers": {block("route", cache+proxy+"respond {cookie.theme}"), nil},
		"in a rival handle block":      {block("handle /a", cache+proxy) + block("handle", "respond {cookie.theme}"), nil},
	} {
		t.Run(name, func(t *testing.T) {
			if got := firstCache(t, c.site).InKey; !slices.Equal(got, c.want) {
				t.Errorf("got %q, want %q", got, c.want)
			}
		})
	}
}

func TestSelectorsIncludeWhatAKeyedPlaceholderIsMadeFrom(t *testing.T) {
	for _, site := range []string{
		"vars to {cookie.theme}\n" + cache + "reverse_proxy {vars.to}:80",
		"rewrite * /{cookie.theme}\n" + cache + proxy,
		cache + proxyWith("header_up X-Theme {cookie.theme}"),
	} {
		if got := firstCache(t, site).Selectors; !slices.Contains(got, theme) {
			t.Errorf("%s\ngot %q, without the cookie", site, got)
		}
	}
}

func TestEditsOfARequestHeader(t *testing.T) {
	fromCookie := []string{theme}
	for name, c := range map[string]struct {
		site string
		want *routes.FieldEdit
	}{
		"none":           {cache + proxy, nil},
		"constant":       {cache + proxyWith("header_up X-A 1"), &routes.FieldEdit{Replaces: true}},
		"deleted":        {cache + proxyWith("header_up -X-A"), &routes.FieldEdit{Replaces: true}},
		"constant added": {cache + proxyWith("header_up +X-A 1"), nil},
		"from a cookie":  {cache + proxyWith("header_up X-A {cookie.theme}"), &routes.FieldEdit{Inputs: fromCookie, Personal: fromCookie, Replaces: true}},
		"from the host":  {cache + proxyWith("header_up +X-A {host}"), &routes.FieldEdit{Inputs: []string{"http.request.host"}}},
		"new each time":  {cache + proxyWith("header_up +X-A {uuid}"), &routes.FieldEdit{Unknown: true}},
		"for one origin": {cache + block("reverse_proxy /a app:80", "header_up X-A 1") + proxy, nil},
	} {
		t.Run(name, func(t *testing.T) {
			if got := firstCache(t, c.site).Neighbours.Edits["X-A"]; !reflect.DeepEqual(got, c.want) {
				t.Errorf("got %+v, want %+v", got, c.want)
			}
		})
	}
}

func TestWhatACacheMustReadOfCaddy(t *testing.T) {
	for name, c := range map[string]struct {
		site string
		want reach.Set
	}{
		"plain":            {cache + proxy, 0},
		"handle blocks":    {block("handle /a", cache+proxy) + block("handle", proxy), reach.RouteGroups},
		"basic_auth":       {basicAuth + cache + proxy, reach.Users},
		"forward_auth":     {forwardAuth + cache + proxy, reach.AfterResponses},
		"deferred header":  {"header >Cache-Control private\n" + cache + proxy, reach.DeferredHeaders},
		"other header":     {"header >X-A 1\n" + cache + proxy, 0},
		"cookie removed":   {"request_header -Cookie\n" + cache + proxy, reach.Arrivals},
		"plugin before":    {block("route", "plugin\n"+cache+proxy), reach.Arrivals},
		"handle_response":  {cache + proxyWith(block("handle_response", "respond other")), reach.ReplacedResponses},
		"intercept after":  {block("route", cache+block("intercept", block("handle_response", "respond other"))+proxy), reach.ReplacedResponses},
		"intercept unused": {block("route", cache+"intercept\n"+proxy), 0},
	} {
		t.Run(name, func(t *testing.T) {
			found := firstCache(t, c.site)
			if got := found.Places[0].Needs; got != c.want {
				t.Errorf("got %q, want %q", got, c.want)
			}
			if got := len(found.Replacers) > 0; got != (c.want == reach.ReplacedResponses) {
				t.Errorf("got the replacers %v", found.Replacers)
			}
		})
	}
}

func TestWhatRequestsAskOfTheNeighbours(t *testing.T) {
	html := http.Header{"Content-Type": {"text/html"}}
	for name, c := range map[string]struct {
		site  string
		holds func(n *routes.Neighbours) bool
	}{
		"encode":       {"encode gzip\n", func(n *routes.Neighbours) bool { return n.Encodes }},
		"forward_auth": {forwardAuth, func(n *routes.Neighbours) bool { return slices.Contains(n.CopiedFields, "Remote-User") }},
		"a header for some clients": {"@some header X-Tenant a\nheader @some Cache-Control private\n",
			func(n *routes.Neighbours) bool { return len(n.PersonalHeaders) == 1 }},
		"templates": {"templates\n", func(n *routes.Neighbours) bool {
			return n.Rewrites(200, html, []byte("{{.Host}}")) && n.Rewrites(200, html, nil) && !n.Rewrites(200, html, []byte("plain"))
		}},
		"Connection names a field that is read": {"vars a {header.X-Tenant}\n", func(n *routes.Neighbours) bool {
			return n.UsesConnectionFields(http.Header{"Connection": {"close, x-tenant"}})
		}},
	} {
		t.Run(name, func(t *testing.T) {
			if !c.holds(&firstCache(t, c.site+cache+proxy).Neighbours) {
				t.Error("it was not found")
			}
			if c.holds(&firstCache(t, cache+proxy).Neighbours) {
				t.Error("it was found without the directive too")
			}
		})
	}
}

func TestWarnings(t *testing.T) {
	const feed = "cache_channel_feed /changes shop\n"
	for name, c := range map[string]struct{ site, want string }{
		"plain":                  {cache + proxy, ""},
		"authentication before":  {cache + basicAuth + proxy, ""},
		"origin by path":         {cache + "reverse_proxy /api/* api:80\n" + proxy, ""},
		"files apart":            {cache + block("handle /static/*", "file_server") + proxy, ""},
		"a setting that is read": {"max_stale 1m\n" + block("handle", cache+proxy), ""},
		"a feed that is reached": {feed + block("handle /app/*", proxy), ""},

		"cache alone":            {cache, "no origin follows"},
		"origin in a block":      {cache + block("handle /api/*", proxy) + "file_server", "answers before collapsed_forwarding"},
		"basic_auth after":       {block("route", cache+basicAuth+proxy), "authentication runs after"},
		"forward_auth after":     {block("route", cache+forwardAuth+proxy), "authentication runs after"},
		"plugin after":           {block("route", cache+"plugin\n"+proxy), "an unknown handler"},
		"templates after":        {block("route", cache+"templates\n"+proxy), "templates run after"},
		"templates before esi":   {"templates\n" + block("collapsed_forwarding", "esi") + proxy, "templates run before esi"},
		"origin by address":      {"@some client_ip 192.0.2.0/24\n" + cache + "reverse_proxy @some other:80\n" + proxy, "chosen after the cache"},
		"upstream by cookie":     {cache + proxyWith("to other:80\nlb_policy cookie"), "chosen after the cache"},
		"private ignored":        {block("collapsed_forwarding", "ignore_directives private") + proxy, "overrules"},
		"a setting nobody reads": {"max_stale 1m\n" + proxy, "no cache reads"},
		"a feed behind a block":  {feed + block("handle", proxy), "no request reaches"},
	} {
		t.Run(name, func(t *testing.T) {
			got := survey(t, block(":8080", c.site)).Warnings
			if c.want == "" && len(got) > 0 {
				t.Errorf("a sound set-up got %+v", got)
			}
			if c.want != "" && (len(got) != 1 || !strings.Contains(got[0].Problem, c.want) || got[0].Cure == "") {
				t.Errorf("got %+v, want one warning with %q and a cure", got, c.want)
			}
		})
	}
}

func TestIdentityDependsOnThePlaceAlone(t *testing.T) {
	plain := firstCache(t, cache+proxy)
	for name, c := range map[string]struct {
		caddyfile           string
		sameID, sameFleetID bool
	}{
		"other settings":     {block(":8080", block("collapsed_forwarding", "default_ttl 1m")+proxy), true, true},
		"other neighbours":   {block(":8080", "encode gzip\n"+cache+"file_server"), true, true},
		"another address":    {block(":8081", cache+proxy), false, true},
		"a matcher":          {block(":8080", "collapsed_forwarding /a\n"+proxy), false, false},
		"a name":             {block(":8080", block("collapsed_forwarding", "name a")+proxy), false, false},
		"a twin on a server": {block(":8080", cache+proxy) + block(":8081", cache+proxy), true, false},
	} {
		t.Run(name, func(t *testing.T) {
			got := survey(t, c.caddyfile).Caches[0]
			if (got.ID == plain.ID) != c.sameID || (got.FleetID == plain.FleetID) != c.sameFleetID {
				t.Errorf("got %s and %s, beside %s and %s", got.ID, got.FleetID, plain.ID, plain.FleetID)
			}
		})
	}
}

func TestCacheInANamedRouteHasAPlaceForEachInvoke(t *testing.T) {
	named := block("&(cached)", block("route", cache+proxy))
	got := survey(t, named+block(":8080", block("handle /a", "invoke cached")+block("handle /b", "invoke cached"))).Caches
	if len(got) != 1 || len(got[0].Places) != 2 {
		t.Errorf("got %+v", got)
	}
}

func TestNearerSettingsOutrank(t *testing.T) {
	got := survey(t, block(":8080", block("route", "max_stale 1m\nmax_stale /a* 2m\nmax_stale /a 3m\n"+block("handle /b", cache+proxy)))).Settings
	if len(got) != 4 {
		t.Fatalf("got %+v", got)
	}
	for i := 1; i < len(got); i++ {
		if !got[i].Rank.Outranks(got[i-1].Rank) || got[i-1].Rank.Outranks(got[i].Rank) {
			t.Errorf("%+v does not outrank %+v", got[i].Rank, got[i-1].Rank)
		}
	}
}

// plugin is a handler that the survey does not know.
type plugin struct{}

func init() {
	caddy.RegisterModule(plugin{})
	httpcaddyfile.RegisterHandlerDirective("plugin", func(httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) { return plugin{}, nil })
}

func (plugin) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.plugin", New: func() caddy.Module { return new(plugin) }}
}

func (plugin) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	return next.ServeHTTP(w, r)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
