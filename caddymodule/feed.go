package caddymodule

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/corral/corral/channel"
	"github.com/corral/corral/internal/access"
	"github.com/corral/corral/internal/feedlog"
	"github.com/corral/corral/internal/report"
)

// feedName is safe as a file name, a Redis key and a path segment.
var feedName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$`)

// feed publishes a cache channel.
type feed struct {
	// Names the feed's log of events, and the feed in the admin API. Required.
	Name string `json:"name"`

	// How soon a subscriber must learn of an event, in whole seconds. Default: 30s.
	Precision duration `json:"precision,omitempty"`

	// How long events are kept, and so the longest that a stored response is kept fresh. Default: 7d.
	Lifetime duration `json:"lifetime,omitempty"`

	// The bearer token for a POST to the feed. Takes {env.*} and {file.*}.
	// Default: none, so that events come only through the admin API.
	Token string `json:"token,omitempty"`

	app       *app
	publisher *channel.Publisher
	token     access.Token
}

// CaddyModule implements caddy.Module.
func (*feed) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.cache_channel_feed", New: func() caddy.Module { return new(feed) }}
}

func (f *feed) resolve() error {
	var c checker
	if !feedName.MatchString(f.Name) {
		c.reject("cache_channel_feed name", f.Name, "up to 64 letters, digits, dots, dashes and underscores, such as shop")
	}
	f.publisher = &channel.Publisher{
		Name:      f.Name,
		Precision: c.seconds("precision", f.Precision, 30*time.Second),
		Lifetime:  c.seconds("lifetime", f.Lifetime, 7*24*time.Hour),
	}
	return c.err
}

// Provision implements caddy.Provisioner.
func (f *feed) Provision(ctx caddy.Context) (err error) {
	if err := f.resolve(); err != nil {
		return err
	}
	f.token = access.NewToken(caddy.NewReplacer().ReplaceKnown(f.Token, ""))
	if f.Token != "" && !f.token.IsSet() {
		return fmt.Errorf("token: %s is empty; accepted: a secret, or no token line", f.Token)
	}
	if f.app, err = loadApp(ctx); err != nil {
		return err
	}
	if existing := f.app.publishers[f.Name]; existing != nil {
		if existing.Precision != f.publisher.Precision || existing.Lifetime != f.publisher.Lifetime {
			return fmt.Errorf("the feed %s is given twice, differently; accepted: one precision and lifetime for a name", f.Name)
		}
		f.publisher = existing
	}
	f.app.publishers[f.Name] = f.publisher
	return nil
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (f *feed) ServeHTTP(w http.ResponseWriter, r *http.Request, _ caddyhttp.Handler) error {
	if err := f.app.ensureStarted(); err != nil {
		return caddyhttp.Error(http.StatusServiceUnavailable, err)
	}
	switch r.Method {
	case http.MethodGet, http.MethodHead:
		if err := f.publisher.ServeFeed(w, r, requestURL(r)); err != nil {
			return caddyhttp.Error(http.StatusServiceUnavailable, err)
		}
	case http.MethodPost:
		if !f.token.Admits(r) {
			w.Header().Set("WWW-Authenticate", "Bearer")
			http.Error(w, "publishing needs the feed's token, as Authorization: Bearer <token>", http.StatusUnauthorized)
			return nil
		}
		err := publish(f.publisher, w, r)
		if apiErr, ok := errors.AsType[caddy.APIError](err); ok && apiErr.HTTPStatus < http.StatusInternalServerError {
			http.Error(w, apiErr.Error(), apiErr.HTTPStatus)
		} else if ok {
			return caddyhttp.Error(apiErr.HTTPStatus, apiErr.Err)
		}
	default:
		w.Header().Set("Allow", "GET, HEAD, POST")
		http.Error(w, "method not allowed; accepted: GET, HEAD or POST", http.StatusMethodNotAllowed)
	}
	return nil
}

func requestURL(r *http.Request) url.URL {
	u, err := url.ParseRequestURI(originalURI(r))
	if err != nil {
		u = new(*r.URL)
	}
	u.Scheme, u.Host = "http", r.Host
	trusted, _ := caddyhttp.GetVar(r.Context(), caddyhttp.TrustedProxyVarKey).(bool)
	if r.TLS != nil || trusted && r.Header.Get("X-Forwarded-Proto") == "https" {
		u.Scheme = "https"
	}
	return *u
}

// publish serves a publication, on the feed's own address or in the admin API.
func publish(publisher *channel.Publisher, w http.ResponseWriter, r *http.Request) error {
	events, err := readJSON[report.Events](w, r, `{"uris": ["https://example.com/page"]}`)
	if err != nil {
		return err
	}
	switch err := publisher.Publish(r.Context(), events.URIs); {
	case errors.Is(err, channel.ErrBadEvent):
		return badRequest(err)
	case errors.Is(err, feedlog.ErrFull):
		return caddy.APIError{HTTPStatus: http.StatusInsufficientStorage, Err: err}
	case err != nil:
		return caddy.APIError{HTTPStatus: http.StatusServiceUnavailable, Err: fmt.Errorf("the event was not stored: %w", err)}
	}
	result := report.Published{Published: len(events.URIs)}
	if i := slices.IndexFunc(events.URIs, func(uri string) bool { return strings.HasSuffix(uri, "*") }); i >= 0 {
		result.Warning = fmt.Sprintf("* is not a wildcard, so %.200q names one URL or group; put those pages in a group, and publish that", events.URIs[i])
	}
	return writeJSON(w, result)
}

func parseFeed(h httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
	parsed := new(feed)
	return parsed, parsed.UnmarshalCaddyfile(h.Dispenser)
}

// UnmarshalCaddyfile reads:
//
//	cache_channel_feed [<matcher>] <name> {
//		precision <duration>
//		lifetime <duration>
//		token <text>
//	}
func (f *feed) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	if !d.AllArgs(&f.Name) {
		return d.Err("cache_channel_feed: wrong arguments; accepted: cache_channel_feed [<matcher>] <name>")
	}
	if err := f.resolve(); err != nil {
		return d.WrapErr(err)
	}
	return grammar{
		"precision": one("<duration>", &f.Precision),
		"lifetime":  one("<duration>", &f.Lifetime),
		"token":     one("<text>", &f.Token),
	}.parseBlock(d, f.resolve)
}

var (
	_ caddy.Provisioner           = (*feed)(nil)
	_ caddyhttp.MiddlewareHandler = (*feed)(nil)
	_ caddyfile.Unmarshaler       = (*feed)(nil)
)
