package caddymodule

import (
	"errors"
	"net/http"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/corral/corral/internal/routes"
	"github.com/corral/corral/internal/rules"
)

// settingsVar holds the settings that a request has passed on its way to the cache.
const settingsVar = "corral.settings"

// settingsConfig holds the fields that may stand alone or inside the cache.
type settingsConfig struct {
	// How long before expiry a hit starts a background refresh; at most half the lifetime. Default: 0.
	RefreshStaleWindow duration `json:"refresh_stale_window,omitempty"`

	// How stale a response may be served; 0 is never. Default: 1h while the origin fails, and no cap on
	// the windows that the origin names.
	MaxStale duration `json:"max_stale,omitempty"`

	// Which cache channels to follow. Default: none.
	CacheChannel *channelConfig `json:"cache_channel,omitempty"`
}

func (s *settingsConfig) settingsGrammar() grammar {
	return grammar{
		"refresh_stale_window": one("<duration>", &s.RefreshStaleWindow),
		"max_stale":            one("<duration>", &s.MaxStale),
		"cache_channel":        {parse: s.parseChannel},
	}
}

func (s *settingsConfig) settings(c *checker) settings {
	return settings{
		refreshWindow: setting[time.Duration]{
			value: c.duration("refresh_stale_window", s.RefreshStaleWindow, 0), given: s.RefreshStaleWindow != "",
		},
		maxStale: setting[time.Duration]{value: c.duration("max_stale", s.MaxStale, rules.Unset), given: s.MaxStale != ""},
		channels: setting[*channelPolicy]{value: s.CacheChannel.resolve(c), given: s.CacheChannel != nil},
	}
}

type setting[T any] struct {
	value T
	given bool
	rank  routes.Rank
}

// overriddenBy returns other if it is given and nearer, and otherwise s.
func (s setting[T]) overriddenBy(other setting[T]) setting[T] {
	if other.given && (!s.given || other.rank.Outranks(s.rank)) {
		return other
	}
	return s
}

type settings struct {
	refreshWindow, maxStale setting[time.Duration]
	channels                setting[*channelPolicy]
}

func (s *settings) setRank(r routes.Rank) {
	s.refreshWindow.rank, s.maxStale.rank, s.channels.rank = r, r, r
}

func (s *settings) overriddenBy(other *settings) settings {
	return settings{s.refreshWindow.overriddenBy(other.refreshWindow), s.maxStale.overriddenBy(other.maxStale), s.channels.overriddenBy(other.channels)}
}

// settingsHandler is a stand-alone directive. It leaves its values on the request for the cache to read.
type settingsHandler struct {
	settingsConfig

	app    *app
	values settings
}

// CaddyModule implements caddy.Module.
func (*settingsHandler) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.corral_settings", New: func() caddy.Module { return new(settingsHandler) }}
}

// Provision implements caddy.Provisioner.
func (s *settingsHandler) Provision(ctx caddy.Context) (err error) {
	var c checker
	s.values = s.settings(&c)
	if c.err != nil {
		return c.err
	}
	if s.settingsConfig == (settingsConfig{}) {
		return errors.New("no field is set; accepted: refresh_stale_window, max_stale or cache_channel")
	}
	if s.app, err = loadApp(ctx); err != nil {
		return err
	}
	s.app.warnings = append(s.app.warnings, c.warnings...)
	return nil
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (s *settingsHandler) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	_ = s.app.ensureStarted() // Start reports it
	values := &s.values
	if earlier, set := caddyhttp.GetVar(r.Context(), settingsVar).(*settings); set {
		values = new(earlier.overriddenBy(values))
	}
	caddyhttp.SetVar(r.Context(), settingsVar, values)
	return next.ServeHTTP(w, r)
}

func parseSettings(h httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
	parsed := new(settingsHandler)
	return parsed, parsed.UnmarshalCaddyfile(h.Dispenser)
}

// UnmarshalCaddyfile reads one of:
//
//	refresh_stale_window [<matcher>] <duration>
//	max_stale [<matcher>] <duration>
//	cache_channel [<matcher>] [<feed URL>|off] { ... }
func (s *settingsHandler) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	return s.settingsGrammar().parseLine(d, func() error {
		var c checker
		s.settings(&c)
		return c.err
	})
}

var (
	_ caddy.Provisioner           = (*settingsHandler)(nil)
	_ caddyhttp.MiddlewareHandler = (*settingsHandler)(nil)
	_ caddyfile.Unmarshaler       = (*settingsHandler)(nil)
)
