package caddymodule

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	_ "github.com/caddyserver/caddy/v2/modules/standard"

	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/report"
)

// The disk tier and Redis hold keys, and each key holds the identity of its route. If either changes, an upgrade
// empties the cache. The .txt files were written by the release 237eb32, and must never be written again.
func TestIdentitiesAndKeysAreThoseOfTheRelease(t *testing.T) {
	// The release put the placeholders of FrankenPHP's env in the key. They are now left out on purpose, as
	// docs/upgrading.md says. So that config must give what the release gave for the same one without env.
	changedOnPurpose := map[string]string{"frankenphp-env": "frankenphp"}

	const dir = "../testdata/identities/"
	paths, _ := filepath.Glob(dir + "*.caddyfile")
	if len(paths) == 0 {
		t.Fatal("no configs in " + dir)
	}
	for _, path := range paths {
		name := strings.TrimSuffix(filepath.Base(path), ".caddyfile")
		t.Run(name, func(t *testing.T) {
			if other, changed := changedOnPurpose[name]; changed {
				name = other
			}
			want, err := os.ReadFile(dir + name + ".txt")
			must(t, err)
			if got := identitiesAndKeys(t, path); got != string(want) {
				t.Errorf("got:\n%s\nthe release gave:\n%s", got, want)
			}
		})
	}
}

// samples are the requests that each server gets: a URL, and then header lines.
var samples = [][]string{
	{"http://example.com/"},
	{"https://Example.com:8443/a%2Fb?b=2&a=1&utm_source=x"},
	{"http://example.com/vary", "Accept-Language: de", "Accept-Encoding: br, gzip", "Cookie: theme=dark"},
	{"http://example.com/", "X-Forwarded-Host: Public.test", "X-Forwarded-Proto: https"},
	{"http://example.com/", "X-Tenant: a", "Cookie: theme=dark"},
	{"http://example.com/shop/1"},
	{"http://example.com/shop/1", "X-Tenant: a", "Cookie: theme=dark"},
	{"http://example.com/news/1"},
	{"http://example.com/news/1", "X-Tenant: a", "Cookie: theme=dark", "X-Forwarded-Host: public.test"},
	{"http://example.com/api/1?a=1", "X-Tenant: a", "Cookie: theme=dark"},
	{"http://example.com/legacy/1"},
	{"http://example.com/feeds/1"},
}

// identitiesAndKeys lists the identities of a Caddyfile's caches, and the keys under which the samples are stored.
func identitiesAndKeys(t *testing.T, path string) string {
	a, web := provisionOffline(t, path)
	var lines []string
	for _, h := range a.caches {
		lines = append(lines, fmt.Sprintf("route %s fleet %s", h.resolved.route.ID, h.resolved.route.FleetID))
	}
	slices.Sort(lines)
	for _, name := range slices.Sorted(maps.Keys(web.Servers)) {
		server := web.Servers[name]
		replaceOrigins(server, server.Routes)
		if server.Errors != nil {
			replaceOrigins(server, server.Errors.Routes)
		}
		for _, sample := range samples {
			lines = append(lines, fmt.Sprintf("%s %q %s", server.Listen, sample, storedKeys(t, a, server, sample)))
		}
	}
	return strings.Join(lines, "\n") + "\n"
}

// storedKeys returns the first 12 bytes of the SHA-256 of each key that a request fills in an empty cache.
func storedKeys(t *testing.T, a *app, server *caddyhttp.Server, sample []string) (digests []string) {
	everything, err := purge.Parse(report.PurgeRequest{All: true})
	must(t, err)
	a.shared.cache.Invalidate(everything)

	r := httptest.NewRequest(http.MethodGet, sample[0], nil)
	r.URL.Scheme, r.URL.Host = "", ""
	r.RequestURI = r.URL.RequestURI()
	for _, line := range sample[1:] {
		name, value, _ := strings.Cut(line, ": ")
		r.Header.Add(name, value)
	}
	site, err := purge.Parse(report.PurgeRequest{Prefixes: []string{"http://" + r.Host + "/"}})
	must(t, err)
	server.ServeHTTP(httptest.NewRecorder(), r)
	for _, entry := range a.shared.cache.Entries(site, "", 10).Entries {
		digests = append(digests, entry.Cursor)
	}
	return digests
}

// provisionOffline loads a Caddyfile without listeners, and without the settings that would dial or write anywhere.
func provisionOffline(t *testing.T, path string) (*app, *caddyhttp.App) {
	t.Setenv("XDG_DATA_HOME", t.TempDir())
	t.Setenv("FEED_TOKEN", "secret")
	t.Setenv("PURGE_TOKEN", "secret")
	caddyfile, err := os.ReadFile(path)
	must(t, err)
	adapted, _, err := caddyconfig.GetAdapter("caddyfile").Adapt(caddyfile, nil)
	must(t, err)
	var tree map[string]any
	must(t, json.Unmarshal(adapted, &tree))
	takeOffline(tree)
	tree["storage"] = map[string]any{"module": "file_system", "root": t.TempDir()}
	tree["logging"] = json.RawMessage(`{"logs": {"default": {"writer": {"output": "discard"}}}}`)
	var config caddy.Config
	must(t, json.Unmarshal(caddyconfig.JSON(tree, nil), &config))

	ctx, err := caddy.ProvisionContext(&config)
	must(t, err)
	a, err := loadApp(ctx)
	must(t, err)
	t.Cleanup(func() { must(t, a.Cleanup()) })
	must(t, a.ensureStarted())
	web, err := ctx.App("http")
	must(t, err)
	return a, web.(*caddyhttp.App)
}

// takeOffline removes Redis and the disk tier from a config, and turns its cache channels off.
func takeOffline(node any) {
	switch node := node.(type) {
	case []any:
		for _, child := range node {
			takeOffline(child)
		}
	case map[string]any:
		delete(node, "redis")
		delete(node, "disk")
		if node["cache_channel"] != nil {
			node["cache_channel"] = map[string]any{"off": true}
		}
		for _, child := range node {
			takeOffline(child)
		}
	}
}

// replaceOrigins has every reverse_proxy answered by fakeOrigin.
func replaceOrigins(server *caddyhttp.Server, routes caddyhttp.RouteList) {
	for _, route := range routes {
		for _, h := range route.Handlers {
			switch h := h.(type) {
			case *reverseproxy.Handler:
				h.Transport = fakeOrigin{}
			case *caddyhttp.Subroute:
				replaceOrigins(server, h.Routes)
			case *caddyhttp.Invoke:
				replaceOrigins(server, caddyhttp.RouteList{*server.NamedRoutes[h.Name]})
			}
		}
	}
}

type fakeOrigin struct{}

func (fakeOrigin) RoundTrip(r *http.Request) (*http.Response, error) {
	header := http.Header{"Cache-Control": {"public, max-age=60"}, "Last-Modified": {"Mon, 01 Jan 2024 00:00:00 GMT"}}
	if r.URL.Path == "/vary" {
		header.Set("Vary", "Accept-Language, Accept-Encoding")
	}
	return &http.Response{StatusCode: http.StatusOK, Header: header, Body: io.NopCloser(strings.NewReader("page")), ContentLength: 4, Request: r}, nil
}

// fakePHP has the name and the fields of FrankenPHP's handler. Its directive is php * <root> [<value in env>].
type fakePHP struct {
	Root string   `json:"root"`
	Env  []string `json:"env,omitempty"`
}

func init() {
	caddy.RegisterModule(fakePHP{})
	httpcaddyfile.RegisterHandlerDirective("php", func(h httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
		h.Next()
		args := h.RemainingArgs()
		return fakePHP{Root: args[0], Env: args[1:]}, nil
	})
}

func (fakePHP) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.php", New: func() caddy.Module { return new(fakePHP) }}
}

func (fakePHP) ServeHTTP(w http.ResponseWriter, _ *http.Request, _ caddyhttp.Handler) error {
	w.Header().Set("Cache-Control", "public, max-age=60")
	_, err := io.WriteString(w, "page")
	return err
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
