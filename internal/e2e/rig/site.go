package rig

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	_ "github.com/caddyserver/caddy/v2/modules/standard" // the Caddy that users run

	_ "github.com/corral/corral" // the module under test
)

// Config is a Caddyfile in parts. Each part may use these variables:
//
//	$ORIGIN, $ORIGIN2   the addresses of the two origins
//	$PORT, $PORT2       the site's port and a spare one
//	$DIR                a temporary folder; see [Site.WriteFile]
type Config struct {
	Site   string // the block of the site on $PORT, for any host; left out if empty
	Sites  string // further top-level blocks
	Corral string // the block of the corral global option
	Global string // further global options

	// These are read only at the start.
	TLS     bool // serve Site over HTTPS, with HTTP/2 and HTTP/3, and ask for client certificates
	Process bool // run Caddy as a process of its own; see [Site.Process]

	Binary string // the Caddy that such a process runs; by default the code under test
}

// Proxy returns the config of a site with directives in front of reverse_proxy to the origin.
func Proxy(directives string) Config { return Config{Site: directives + "\nreverse_proxy $ORIGIN"} }

// WithCorral returns c with options as the block of the corral global option.
func (c Config) WithCorral(options string) Config {
	c.Corral = options
	return c
}

// Site is a running Caddy and its origins. It stops with the test, and shows its log if the test failed.
type Site struct {
	Origin, Origin2 *Origin
	Log             *Log
	Process         *Process // nil unless Config.Process is set

	adminAPI
	folder
	clients

	t      testing.TB
	client *http.Client
	calls  context.Context // ends every call when the test does
}

// Start runs a site with directives in front of reverse_proxy to the origin.
func Start(t testing.TB, directives string) *Site {
	t.Helper()
	return Run(t, Proxy(directives))
}

// Run runs Caddy with config.
func Run(t testing.TB, config Config) *Site {
	t.Helper()
	if config.Process {
		Slow(t)
	}
	s := &Site{
		t: t, adminAPI: adminAPI{t: t}, folder: folder{t: t, dir: t.TempDir()}, clients: clients{t: t},
		Origin: NewOrigin(t), Origin2: NewOrigin(t), Log: &Log{t: t}, calls: t.Context(),
	}
	s.port, s.admin = FreePort(t), "127.0.0.1:"+FreePort(t)
	s.variables = strings.NewReplacer(
		"$ORIGIN2", s.Origin2.Addr(), "$ORIGIN", s.Origin.Addr(),
		"$PORT2", FreePort(t), "$PORT", s.port, "$DIR", s.dir)
	if config.TLS {
		s.tls = s.issueServerCertificate(&s.folder)
	}
	s.client = s.HTTP1()
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("the end of Caddy's log:\n%s", s.Log.tail())
		}
	})
	if config.Process {
		s.Process = &Process{site: s, binary: config.Binary}
		t.Cleanup(s.Process.Kill)
		s.WriteFile(configFile, string(s.JSON(config)))
		s.Process.Start()
		return s
	}
	if !inProcessLog.CompareAndSwap(nil, s.Log) {
		t.Fatal("another site is running in this process; set Config.Process")
	}
	t.Cleanup(s.stop)
	s.Reload(config)
	return s
}

// stop first loads a config without an admin endpoint, which caddy.Stop would leave running.
func (s *Site) stop() {
	defer inProcessLog.Store(nil)
	const idle = `{
		"admin": {"disabled": true, "config": {"persist": false}},
		"logging": {"logs": {"default": {"writer": {"output": "rig"}}}}
	}`
	Must(s.t, caddy.Load([]byte(idle), true))
	Must(s.t, caddy.Stop())
}

func (s *Site) caddyfile(config Config) string {
	output := "rig"
	if s.Process != nil {
		output = "stderr"
	}
	if config.Corral != "" {
		config.Global += "\ncorral {\n" + config.Corral + "\n}"
	}
	text := fmt.Sprintf(`{
		admin %s
		persist_config off
		skip_install_trust
		auto_https off
		default_bind 127.0.0.1
		storage file_system $DIR/.storage
		storage_clean_interval off
		log {
			output %s
			format json
		}
		%s
	}
	`, s.admin, output, config.Global)
	switch {
	case s.tls != nil:
		text += "https://:$PORT {\n" + tlsDirective + "\n" + config.Site + "\n}\n"
	case config.Site != "":
		text += "http://:$PORT {\n" + config.Site + "\n}\n"
	}
	return s.variables.Replace(text + config.Sites)
}

func (s *Site) adapt(config Config) ([]byte, error) {
	adapted, _, err := caddyconfig.GetAdapter("caddyfile").Adapt([]byte(s.caddyfile(config)), map[string]any{"filename": "Caddyfile"})
	return adapted, err
}

// JSON returns what config adapts to, for a test to edit and pass to LoadJSON.
func (s *Site) JSON(config Config) []byte {
	s.t.Helper()
	adapted, err := s.adapt(config)
	Must(s.t, err)
	return adapted
}

// Reload replaces the running config, even with an equal one.
func (s *Site) Reload(config Config) {
	s.t.Helper()
	Must(s.t, s.TryReload(config))
}

// TryReload is Reload for a config that may be refused.
func (s *Site) TryReload(config Config) error {
	s.t.Helper()
	adapted, err := s.adapt(config)
	if err != nil {
		return err
	}
	return s.LoadJSON(adapted)
}

// LoadJSON is TryReload for JSON.
func (s *Site) LoadJSON(config []byte) error {
	s.t.Helper()
	if s.Process == nil {
		defer s.awaitOldListeners()
		return caddy.Load(config, true)
	}
	if status, body := s.Admin(http.MethodPost, "/load", string(config)); status != http.StatusOK {
		return fmt.Errorf("POST /load: %d %s", status, body)
	}
	s.WriteFile(configFile, string(config))
	return nil
}

// URL makes a path on the site absolute, and fills in the variables of [Config].
func (s *Site) URL(target string) string {
	switch {
	case !strings.HasPrefix(target, "/"):
		return s.variables.Replace(target)
	case s.tls != nil:
		return "https://127.0.0.1:" + s.port + target
	default:
		return "http://127.0.0.1:" + s.port + target
	}
}

// Open returns a response whose body is for the test to read. The request needs its Via.
func (s *Site) Open(r Request) *http.Response {
	s.t.Helper()
	ctx, cancel := context.WithTimeout(s.calls, commandPatience)
	s.t.Cleanup(cancel)
	request, err := s.build(ctx, r)
	Must(s.t, err)
	response, err := r.Via.Do(request)
	Must(s.t, err)
	s.t.Cleanup(func() { _ = response.Body.Close() })
	return response
}

// DialTLS returns a connection to the site, which needs Config.TLS.
func (s *Site) DialTLS() net.Conn {
	s.t.Helper()
	conn, err := tls.Dial("tcp", "127.0.0.1:"+s.port, s.tls)
	Must(s.t, err)
	s.t.Cleanup(func() { _ = conn.Close() })
	Must(s.t, conn.SetDeadline(time.Now().Add(commandPatience)))
	return conn
}
