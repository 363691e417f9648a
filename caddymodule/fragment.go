package caddymodule

import (
	"context"
	"net/http"
	"sync"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/corral/corral/internal/esi"
	"github.com/corral/corral/internal/send"
)

const (
	arrivalVar = "corral.request"
	// fragmentKey holds the *esi.Document that a request is for, if it is for a fragment.
	fragmentKey = caddy.CtxKey("corral_fragment")
)

func recordArrivals(ctx caddy.Context, a *app) {
	if server, ok := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server); ok {
		a.recorders[server].esi = true
		a.recorders[server].needed = true
	}
}

// recordArrival keeps a request as the client sent it, before any handler has changed it.
func recordArrival(r *http.Request) {
	if fragmentOf(r) == nil {
		caddyhttp.SetVar(r.Context(), arrivalVar, r.Clone(r.Context()))
	}
}

func fragmentOf(r *http.Request) *esi.Document {
	fragment, _ := r.Context().Value(fragmentKey).(*esi.Document)
	return fragment
}

// Fragment returns nil unless the request is for a fragment. The cache then lets the page read a stored body in place.
func (s *site) Fragment() *esi.Document { return fragmentOf(s.r) }

// documentOf returns the place of a request's response in its page.
func documentOf(s *site) *esi.Document {
	if fragment := fragmentOf(s.r); fragment != nil {
		return fragment
	}
	source := &fragmentSource{server: s.server(), log: s.handler.resolved.route.Log}
	source.client, _ = s.vars[arrivalVar].(*http.Request)
	account := s.handler.app.shared.cache.FragmentAccount()
	if source.client == nil {
		return esi.NewPage(source, account, s.r.Host, s.r.URL)
	}
	return esi.NewPage(source, account, source.client.Host, source.client.URL)
}

// fragmentSource asks the page's server for fragments, as the page's client.
type fragmentSource struct {
	server *caddyhttp.Server
	client *http.Request // as it arrived; nil if that is not known
	log    *zap.Logger

	once   sync.Once
	header http.Header // of every fragment's request
}

// Get implements esi.Source. The server gives the request its own vars and replacer, which have no locks.
func (f *fragmentSource) Get(ctx context.Context, w http.ResponseWriter, fragment *esi.Document) {
	c := f.client
	if c == nil {
		w.WriteHeader(http.StatusForbidden)
		return
	}
	f.once.Do(func() { f.header = esi.FragmentHeader(c.Header) })
	r := http.Request{
		Method: http.MethodGet, URL: new(fragment.URL), RequestURI: fragment.URL.RequestURI(), Host: c.Host,
		Proto: c.Proto, ProtoMajor: c.ProtoMajor, ProtoMinor: c.ProtoMinor,
		Header: f.header.Clone(), Body: http.NoBody, RemoteAddr: c.RemoteAddr, TLS: c.TLS,
	}
	values := caddyhttp.ContextWithIdleTimeouts(c.Context(), nil, nil)
	f.server.ServeHTTP(w, r.WithContext(&fragmentContext{ctx, values, fragment}))
}

// Failed implements esi.Source.
func (f *fragmentSource) Failed(in *esi.Document, src string, err error) {
	page := zap.String("page", in.Host()+in.URL.RequestURI())
	if src == "" {
		f.log.Error("cannot read an ESI template", page, zap.Error(err))
		return
	}
	f.log.Warn("cannot include an ESI fragment", page, zap.String("src", src), zap.Error(err))
}

// fragmentContext ends with its page, but has the values of the client's request as that arrived. Those that
// handlers have added since, such as the verdict of forward_auth, are not the fragment's.
type fragmentContext struct {
	context.Context
	values   context.Context
	fragment *esi.Document
}

func (c *fragmentContext) Value(key any) any {
	switch key {
	case fragmentKey:
		return c.fragment
	case send.SocketKey{}:
		return nil // only the page may tune the client's socket
	}
	value := c.values.Value(key)
	if _, isContext := value.(context.Context); isContext {
		// This is how package context finds a parent to be cancelled with. Failing that, each child takes a goroutine.
		return c.Context.Value(key)
	}
	return value
}

var _ esi.Source = (*fragmentSource)(nil)
