package operating

import (
	"bytes"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/corral/corral/internal/e2e/fixture"
	"github.com/corral/corral/internal/e2e/rig"
)

// firewall refuses a request with X-Blocked. Like many such plugins, it asks to run just before reverse_proxy.
type firewall struct{}

// frankenPHP has the name and the fields of FrankenPHP's handler. It answers with its env ID.
type frankenPHP struct {
	Root string            `json:"root,omitempty"`
	Env  map[string]string `json:"env,omitempty"`
}

func init() {
	caddy.RegisterModule(firewall{})
	httpcaddyfile.RegisterHandlerDirective("firewall", func(httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) { return firewall{}, nil })
	httpcaddyfile.RegisterDirectiveOrder("firewall", httpcaddyfile.Before, "reverse_proxy")

	caddy.RegisterModule(new(frankenPHP))
	httpcaddyfile.RegisterHandlerDirective("php", func(h httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
		php := &frankenPHP{Env: map[string]string{"ID": "{http.request.header.X-Request-Id}"}}
		if h.Next(); h.NextBlock(0) {
			h.Args(&php.Root)
		}
		return php, nil
	})
	httpcaddyfile.RegisterDirectiveOrder("php", httpcaddyfile.Before, "file_server")
}

func (firewall) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.firewall", New: func() caddy.Module { return new(firewall) }}
}

func (firewall) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if r.Header.Get("X-Blocked") != "" {
		return caddyhttp.Error(http.StatusForbidden, nil)
	}
	return next.ServeHTTP(w, r)
}

func (*frankenPHP) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.php", New: func() caddy.Module { return new(frankenPHP) }}
}

func (php *frankenPHP) ServeHTTP(w http.ResponseWriter, r *http.Request, _ caddyhttp.Handler) error {
	replacer, _ := r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer)
	w.Header().Set("Cache-Control", "max-age=60")
	_, err := io.WriteString(w, replacer.ReplaceKnown(php.Root+php.Env["ID"], ""))
	return err
}

func TestPluginAfterTheCacheIsWarnedOfWithACureThatWorks(t *testing.T) {
	config := rig.Proxy("collapsed_forwarding\nfirewall")
	site := rig.Run(t, config)
	site.Origin.Serve("/page", fixture.Hello)
	rig.WantContains(t, site.Log.Await("an unknown handler runs after").Cure, "firewall", "order <its directive> before collapsed_forwarding")

	config.Global = "order firewall before collapsed_forwarding"
	site.Reload(config)

	site.Get("/page").Want(200, "hello")
	site.Get("/page", "X-Blocked: 1").WantStatus(403)
	if got := rig.WarningsIn(site.Log); len(got) != 1 {
		t.Errorf("got %v, want only the warning from before the cure", got)
	}
}

func TestFrankenPHPCountsAsFastCGIDoes(t *testing.T) {
	site := rig.Run(t, rig.Config{Site: "collapsed_forwarding\nphp\nfile_server"})
	site.Get("/", "X-Request-Id: 1").Want(200, "1")
	site.Get("/", "X-Request-Id: 2").Want(200, "1").WantCache("hit")

	site.Reload(rig.Config{Site: "collapsed_forwarding\nphp {\nroot {cookie.id}\n}"})
	site.Get("/home", "Cookie: id=ann").Want(200, "ann")
	site.Get("/home", "Cookie: id=bob").Want(200, "bob")
}

// shouting is the writer of a plugin that changes text as it passes. It has Caddy's ReadFrom, which goes past it.
type shouting struct {
	*caddyhttp.ResponseWriterWrapper
}

func (w shouting) Write(p []byte) (int, error) { return w.ResponseWriter.Write(shout(p)) }

func shout(text []byte) []byte { return bytes.ReplaceAll(text, []byte("a"), []byte("A")) }

func TestPluginThatReplacesTextSeesHitsToo(t *testing.T) {
	for name, plugin := range map[string]rig.Middleware{
		"with a writer of its own": func(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
			return next.ServeHTTP(shouting{&caddyhttp.ResponseWriterWrapper{ResponseWriter: w}}, r)
		},
		"with Caddy's recorder": func(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
			recorder := caddyhttp.NewResponseRecorder(w, new(bytes.Buffer), func(int, http.Header) bool { return true })
			if err := next.ServeHTTP(recorder, r); err != nil {
				return err
			}
			copy(recorder.Buffer().Bytes(), shout(recorder.Buffer().Bytes()))
			return recorder.WriteResponse()
		},
	} {
		t.Run(name, func(t *testing.T) {
			site := rig.Run(t, rig.Proxy("route {\ngo_handler\n"+fixture.CacheWith("compress")+"}").WithCorral("max_object_size 128KiB\ndisk $DIR/cache 16MiB"))
			rig.SetHandler(t, plugin)
			onDisk := fixture.Article
			onDisk.Body = strings.Repeat(fixture.Article.Body, 3)
			for path, reply := range map[string]rig.Reply{"/memory": fixture.Article, "/disk": onDisk} {
				site.Origin.Serve(path, reply)
				for _, outcome := range []string{"stored", "hit", "hit"} {
					site.Get(path, fixture.TakesGzip).Want(200, string(shout([]byte(reply.Body)))).WantCache(outcome)
					site.AwaitWritten()
				}
			}

			if got := site.Log.Find("compress sends them plain"); len(got) != 1 {
				t.Errorf("got %v, want one warning", got)
			}
		})
	}
}

func TestPluginThatLeavesBodiesAloneKeepsCompress(t *testing.T) {
	site := rig.Start(t, "log {\noutput discard\n}\nheader >X-Late 1\nroute {\nfirewall\n"+fixture.CacheWith("compress", "esi")+"}")
	site.Origin.Serve("/page", fixture.Article)
	site.Get("/page")

	fixture.WantCoded(t, site.Get("/page", fixture.TakesGzip), "gzip")
}

func TestCureForANamedRouteWorks(t *testing.T) {
	for _, first := range []string{"", "max_stale 1h\n"} {
		t.Run(first, func(t *testing.T) {
			inside := first + "collapsed_forwarding\nreverse_proxy $ORIGIN\n"
			site := rig.Run(t, rig.Config{Site: "invoke app", Sites: "&(app) {\n" + inside + "}"})
			site.Origin.Serve("/page", fixture.Hello)
			rig.WantContains(t, site.Log.Await("&(app)").Cure, "route block")

			site.Reload(rig.Config{Site: "invoke app", Sites: "&(app) {\nroute {\n" + inside + "}\n}"})

			site.Get("/page").Want(200, "hello")
			site.Get("/page").Want(200, "hello").WantCache("hit")
		})
	}
}
