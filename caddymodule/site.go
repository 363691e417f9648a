package caddymodule

import (
	"crypto/sha256"
	"errors"
	"io"
	"net/http"
	"os"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/corral/corral/cache"
	"github.com/corral/corral/collapse"
	"github.com/corral/corral/internal/queue"
	"github.com/corral/corral/internal/reach"
	"github.com/corral/corral/internal/routes"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/send"
	"github.com/corral/corral/internal/status"
)

// site is Caddy around one request, as the cache sees it.
type site struct {
	handler       *handler
	w             http.ResponseWriter
	r             *http.Request
	next          caddyhttp.Handler
	vars          map[string]any
	replacer      *caddy.Replacer
	gone          bool
	inside        *inside            // nil until the request is passed on
	outcome       caddy.ReplacerFunc // the placeholders that Note has set
	beforePass    func()             // may be nil
	takePlace     func() error       // under origin_limit, for a passed request; may be nil
	stripped      *stripped          // nil before Strip
	reachedOrigin bool               // the placeholders of reverse_proxy are this request's own
	authValues    map[string]any     // see authPlaceholders
}

func newSite(h *handler, w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) *site {
	return &site{handler: h, w: w, r: r, next: next, vars: reach.Vars(r.Context()), replacer: reach.Replacer(r.Context())}
}

func (s *site) server() *caddyhttp.Server {
	server, _ := s.r.Context().Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	return server
}

// Sender implements cache.Site.
func (s *site) Sender() (identity, clientIP string) {
	if s.r.TLS != nil && len(s.r.TLS.PeerCertificates) > 0 {
		fingerprint := sha256.Sum256(s.r.TLS.PeerCertificates[0].Raw)
		identity = "c" + string(fingerprint[:])
	}
	if user, authenticated := reach.User(s.replacer); authenticated {
		identity += "u" + user
	}
	clientIP, _ = s.vars[caddyhttp.ClientIPVarKey].(string)
	return identity, clientIP
}

// Pass implements cache.Site.
func (s *site) Pass(w http.ResponseWriter) (int, error) { return s.pass(w, s.r) }

// pass readies the vars and the placeholders first, as a dial that the proxy no longer waits for may still read them.
func (s *site) pass(w http.ResponseWriter, r *http.Request) (int, error) {
	if s.beforePass != nil {
		s.beforePass()
	}
	s.inside, _ = s.vars[insideVar].(*inside)
	if s.inside == nil {
		s.inside = new(inside)
		s.vars[insideVar] = s.inside
	}
	s.replacer.Map(s.outcomePlaceholder)
	*s.inside = inside{active: true, observed: s.handler.Observe, takePlace: s.takePlace}
	s.reachedOrigin = true
	defer func() { s.inside.active = false }()
	return withStatus(s.next.ServeHTTP(w, r))
}

func (s *site) outcomePlaceholder(key string) (any, bool) {
	if !strings.HasPrefix(key, "corral.") || s.outcome == nil {
		return nil, false
	}
	return s.outcome(key)
}

// inside is the state of a request on its way from a cache to the origin. The vars only point to it, as they must
// not change from then on.
type inside struct {
	active    bool
	observed  bool         // the cache only observes, so another may act
	takePlace func() error // nil unless it must wait before it leaves for an origin
	replaced  []rules.Head // responses that handlers after the cache have replaced
}

// insideCache returns nil unless the request is on that way.
func insideCache(vars map[string]any) *inside {
	if state, _ := vars[insideVar].(*inside); state != nil && state.active {
		return state
	}
	return nil
}

// replacedIn is the reach.ReplacedIn of every handler after a cache.
func replacedIn(r *http.Request) *[]rules.Head {
	if inside := insideCache(reach.Vars(r.Context())); inside != nil {
		return &inside.replaced
	}
	return nil
}

func withStatus(err error) (int, error) {
	if handlerErr, ok := errors.AsType[caddyhttp.HandlerError](err); ok && handlerErr.StatusCode != 0 {
		return handlerErr.StatusCode, err
	}
	return http.StatusInternalServerError, err
}

// caddyError turns the cache's errors into Caddy's.
func (s *site) caddyError(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, cache.ErrBroken), errors.Is(err, http.ErrAbortHandler):
		// Returning would let the server end the response as if it were whole.
		panic(http.ErrAbortHandler)
	case errors.Is(err, cache.ErrUnhandled):
		s.vars["unhandled"] = true
		return nil
	case errors.Is(err, collapse.ErrSilent):
		return caddyhttp.Error(http.StatusGatewayTimeout, err)
	case errors.Is(err, queue.ErrShed):
		s.w.Header().Set("Retry-After", shedRetryAfter)
		return caddyhttp.Error(http.StatusServiceUnavailable, err)
	case s.gone:
		s.w.WriteHeader(statusClientGone)
		return nil
	}
	return err
}

// SendBytes implements cache.Site.
func (s *site) SendBytes(p []byte) (int, error) {
	if len(p) <= caddyhttp.DefaultMaxWriteChunk {
		return s.w.Write(p)
	}
	return send.Bytes(s.w, s.r, p)
}

// SendBody is what the cache calls in place of SendBytes for a whole body that it may send again.
func (s *site) SendBody(body []byte) (int, error) {
	if len(body) <= caddyhttp.DefaultMaxWriteChunk {
		return s.w.Write(body)
	}
	return send.Body(s.w, s.r, body, s.handler.app.shared.copies)
}

// SendFile implements cache.Site.
func (s *site) SendFile(file *os.File, n int64) (int64, error) {
	if s.unknownWriter() != "" {
		// A plugin that wraps only Write would not see a file.
		return io.CopyN(struct{ io.Writer }{s.w}, file, n)
	}
	return send.File(s.w, s.r, file, n)
}

// Note implements cache.Site.
func (s *site) Note(report status.Report) {
	s.gone = report.Outcome == status.Gone
	s.outcome = placeholders[report.Outcome][report.Reason]
	if s.inside == nil {
		s.replacer.Map(s.outcome)
	}
	if n := &s.handler.neighbours; n.ReadsProxy && n.Proxies && !s.reachedOrigin {
		s.setProxyPlaceholders()
	}
	if server := s.server(); server == nil || server.Logs == nil {
		return
	}
	if fields, ok := s.r.Context().Value(caddyhttp.ExtraLogFieldsCtxKey).(*caddyhttp.ExtraLogFields); ok {
		fields.Set(zap.String("corral_outcome", report.Outcome.String()))
		if report.Reason != status.None {
			fields.Set(zap.String("corral_reason", report.Reason.String()))
		}
	}
}

// authPlaceholders returns what forward_auth left for later handlers. A fetch may need it after the client's
// own values have given way to the origin's.
func (s *site) authPlaceholders() map[string]any {
	if names := s.handler.neighbours.ProxyInputs; s.authValues == nil && len(names) > 0 {
		s.authValues = make(map[string]any, len(names))
		for _, name := range names {
			if value, isSet := s.replacer.Get(name); isSet {
				s.authValues[name] = value
			}
		}
	}
	return s.authValues
}

func (s *site) forgetAuthPlaceholders() {
	s.authPlaceholders()
	s.replacer.DeleteByPrefix(routes.ProxyPrefix)
}

// setProxyPlaceholders gives a deferred header directive the response's own fields, and not those of forward_auth.
func (s *site) setProxyPlaceholders() {
	s.forgetAuthPlaceholders()
	s.replacer.Map(func(key string) (any, bool) {
		field, isField := strings.CutPrefix(key, routes.ProxyPrefix+"header.")
		if !isField {
			return "", routes.IsProxyPlaceholder(key)
		}
		lines := s.w.Header()[field]
		return strings.Join(lines, ","), len(lines) > 0
	})
}

// placeholders holds a provider for every outcome and reason, so that a hit allocates none.
var placeholders = func() (table [status.Outcomes][status.Reasons]caddy.ReplacerFunc) {
	for outcome := range status.Outcomes {
		for reason := range status.Reasons {
			table[outcome][reason] = func(key string) (any, bool) {
				switch key {
				case "corral.outcome":
					return outcome.String(), true
				case "corral.reason":
					return reason.String(), true
				}
				return nil, false
			}
		}
	}
	return table
}()

var _ cache.Site = (*site)(nil)
