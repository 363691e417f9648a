package caddymodule

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"

	"github.com/corral/corral/cache"
	"github.com/corral/corral/channel"
	"github.com/corral/corral/internal/observe"
	"github.com/corral/corral/internal/page"
	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/report"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/traffic"
)

const maxRequestBody = 4 << 20

// adminAPI serves /corral/ on Caddy's admin endpoint.
type adminAPI struct{}

// CaddyModule implements caddy.Module.
func (*adminAPI) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "admin.api.corral", New: func() caddy.Module { return new(adminAPI) }}
}

// Routes implements caddy.AdminRouter.
func (*adminAPI) Routes() []caddy.AdminRoute {
	return []caddy.AdminRoute{
		adminRoute(http.MethodGet, "/corral/{$}", adminHandlers.servePage),
		adminRoute(http.MethodGet, "/corral/entries", adminHandlers.serveEntries),
		adminRoute(http.MethodGet, "/corral/stats", adminHandlers.serveStats),
		adminRoute(http.MethodGet, "/corral/top", adminHandlers.serveTop),
		adminRoute(http.MethodGet, "/corral/report", adminHandlers.serveReport),
		adminRoute(http.MethodGet, "/corral/channels", adminHandlers.serveChannels),
		adminRoute(http.MethodPost, "/corral/purge", adminHandlers.servePurge),
		adminRoute(http.MethodPost, "/corral/feeds/{name}/events", adminHandlers.serveEvents),
	}
}

// adminRoute finds the app on each call, because admin routes are set up before any app.
func adminRoute(method, pattern string, serve func(adminHandlers, http.ResponseWriter, *http.Request) error) caddy.AdminRoute {
	return caddy.AdminRoute{Pattern: pattern, Handler: caddy.AdminHandlerFunc(func(w http.ResponseWriter, r *http.Request) error {
		if r.Method != method {
			w.Header().Set("Allow", method)
			return caddy.APIError{HTTPStatus: http.StatusMethodNotAllowed, Err: fmt.Errorf("method not allowed; accepted: %s", method)}
		}
		loaded, _ := caddy.ActiveContext().AppIfConfigured("corral")
		a, running := loaded.(*app)
		if !running {
			return caddy.APIError{HTTPStatus: http.StatusNotFound, Err: errors.New("the running config has no collapsed_forwarding")}
		}
		_ = a.ensureStarted() // Start reports it
		return serve(adminHandlers{
			cache: a.shared.cache, channels: &a.shared.channels, shapes: a.shapes, publishers: a.publishers, observer: a.observer,
			stats: a.stats, notePurge: a.notePurge,
		}, w, r)
	})}
}

func badRequest(err error) error { return caddy.APIError{HTTPStatus: http.StatusBadRequest, Err: err} }

func readJSON[T any](w http.ResponseWriter, r *http.Request, accepted string) (value T, err error) {
	decoder := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxRequestBody))
	decoder.DisallowUnknownFields()
	if err = decoder.Decode(&value); err == nil {
		if _, end := decoder.Token(); !errors.Is(end, io.EOF) {
			err = errors.New("something follows the JSON object")
		}
	}
	if err != nil {
		return value, badRequest(fmt.Errorf("bad body: %w; accepted: up to 4 MiB, such as %s", err, accepted))
	}
	return value, nil
}

func writeJSON[T any](w http.ResponseWriter, value T) error {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	return json.NewEncoder(w).Encode(value)
}

// adminHandlers answers the admin API's requests for the running config.
type adminHandlers struct {
	cache      *cache.Cache
	channels   *channel.Hub
	shapes     []rules.QueryShape
	publishers map[string]*channel.Publisher
	observer   *observe.Observer // may be nil
	stats      func() report.Stats
	notePurge  func(p report.Purge, refusal error, secret string)
}

func (adminHandlers) servePage(w http.ResponseWriter, r *http.Request) error {
	page.Serve(w, r)
	return nil
}

func (h adminHandlers) serveEntries(w http.ResponseWriter, r *http.Request) error {
	query := r.URL.Query()
	if !query.Has("url") && !query.Has("prefix") {
		return badRequest(errors.New("nothing to look up; accepted: ?url=<URL> or ?prefix=<URL>, with limit and after"))
	}
	var c checker
	limit := c.count("limit", number(query.Get("limit")), 1, 1000, 100)
	selector, err := purge.Parse(report.PurgeRequest{URLs: query["url"], Prefixes: query["prefix"]})
	if err := cmp.Or(c.err, err); err != nil {
		return badRequest(err)
	}
	return writeJSON(w, h.cache.Entries(selector.Widen(h.shapes), query.Get("after"), limit))
}

func (h adminHandlers) serveStats(w http.ResponseWriter, _ *http.Request) error {
	return writeJSON(w, h.stats())
}

func (h adminHandlers) serveTop(w http.ResponseWriter, r *http.Request) error {
	var c checker
	limit := c.count("limit", number(r.URL.Query().Get("limit")), 1, 100, 20)
	host := r.URL.Query().Get("host")
	if strings.ContainsAny(host, "*/?#@ ") {
		return badRequest(fmt.Errorf("host: bad value %q; accepted: a host, such as example.com or example.com:8443", host))
	}
	by, err := traffic.ParseOrder(r.URL.Query().Get("by"))
	if err := cmp.Or(c.err, err); err != nil {
		return badRequest(err)
	}
	return writeJSON(w, h.cache.TopOfHost(host, by, limit))
}

func (h adminHandlers) serveReport(w http.ResponseWriter, _ *http.Request) error {
	if h.observer == nil {
		return caddy.APIError{HTTPStatus: http.StatusNotFound, Err: errors.New("no route observes; write collapsed_forwarding observe")}
	}
	return writeJSON(w, h.observer.Report())
}

func (h adminHandlers) serveChannels(w http.ResponseWriter, _ *http.Request) error {
	return writeJSON(w, h.channels.Report())
}

func (h adminHandlers) servePurge(w http.ResponseWriter, r *http.Request) error {
	noted := report.Purge{Via: "admin", Sender: senderAt(r.RemoteAddr)}
	request, err := readJSON[report.PurgeRequest](w, r, `{"urls": [], "prefixes": [], "groups": [], "host": "", "all": false, "soft": false, "any_query": false}`)
	if err != nil {
		h.notePurge(noted, err, "")
		return err
	}
	selector, err := purge.Parse(request)
	if err != nil {
		h.notePurge(noted, err, "")
		return badRequest(err)
	}
	result := h.cache.Purge(selector.Widen(h.shapes))
	noted.Target, noted.Purged = selector.Describe(), result.Purged
	h.notePurge(noted, nil, "")
	if result.Purged == 0 {
		result.Hint = purge.WildcardHint(request)
	}
	return writeJSON(w, result)
}

func (h adminHandlers) serveEvents(w http.ResponseWriter, r *http.Request) error {
	publisher := h.publishers[r.PathValue("name")]
	if publisher == nil {
		return caddy.APIError{HTTPStatus: http.StatusNotFound, Err: fmt.Errorf(
			"no cache_channel_feed is named %q; the running config has %q", r.PathValue("name"), slices.Sorted(maps.Keys(h.publishers)))}
	}
	return publish(publisher, w, r)
}

var _ caddy.AdminRouter = (*adminAPI)(nil)
