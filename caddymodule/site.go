package caddymodule

import (
	"crypto/sha256"
	"errors"
	"net/http"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/corral/corral/cache"
	"github.com/corral/corral/internal/status"
)

// site is Caddy around one request, as the cache sees it.
type site struct {
	handler  *handler
	w        http.ResponseWriter
	r        *http.Request
	next     caddyhttp.Handler
	vars     map[string]any
	replacer *caddy.Replacer
	gone     bool
}

func newSite(h *handler, w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) *site {
	s := &site{handler: h, w: w, r: r, next: next}
	s.vars, _ = r.Context().Value(caddyhttp.VarsCtxKey).(map[string]any)
	s.replacer, _ = r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer)
	return s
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
	if user, authenticated := s.replacer.GetString("http.auth.user.id"); authenticated {
		identity += "u" + user
	}
	clientIP, _ = s.vars[caddyhttp.ClientIPVarKey].(string)
	return identity, clientIP
}

// Pass implements cache.Site.
func (s *site) Pass(w http.ResponseWriter) (int, error) {
	s.vars[insideVar] = true
	defer delete(s.vars, insideVar)
	return withStatus(s.next.ServeHTTP(w, s.r))
}

func withStatus(err error) (int, error) {
	if handlerErr, ok := errors.AsType[caddyhttp.HandlerError](err); ok && handlerErr.StatusCode != 0 {
		return handlerErr.StatusCode, err
	}
	return http.StatusInternalServerError, err
}

// Note implements cache.Site.
func (s *site) Note(report status.Report) {
	s.gone = report.Outcome == status.Gone
	s.replacer.Map(placeholders[report.Outcome][report.Reason])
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
