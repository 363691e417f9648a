package reach

import (
	"context"
	"net/http"
	"net/url"
	"sync"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/caddyauth"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/intercept"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"

	"github.com/corral/corral/internal/rules"
)

// tried holds the result of the trials, which are made once: provisioning a proxy resets Caddy's gauge of healthy upstreams.
var tried struct {
	sync.Mutex
	names  Names
	broken Set
}

// Broken returns the reaches that do not work on this Caddy. Arrivals is never among them, as only a real
// server can show that.
func Broken(ctx caddy.Context) Set {
	tried.Lock()
	defer tried.Unlock()
	if tried.names == Known {
		return tried.broken
	}
	// Cancelling a context from caddy.NewContext would run its parent's clean-ups too.
	var cancel context.CancelFunc
	ctx.Context, cancel = context.WithCancel(ctx.Context)
	defer cancel()
	tried.names, tried.broken = Known, 0
	for reach, trial := range map[Set]func(caddy.Context) bool{
		RequestState: tryRequestState, RouteGroups: tryRouteGroups, AfterResponses: tryAfterResponses,
		DeferredHeaders: tryDeferredHeaders, ReplacedResponses: tryReplacedResponses, Users: tryUsers,
	} {
		if !passes(ctx, trial) {
			tried.broken |= reach
		}
	}
	return tried.broken
}

func passes(ctx caddy.Context, trial func(caddy.Context) bool) (passed bool) {
	defer func() { _ = recover() }() // a handler that now needs more fails its trial
	return trial(ctx)
}

// standIn is the client, the origin and the password file of every trial. Nothing is dialled.
type standIn struct{ header http.Header }

const (
	trialAddress = "192.0.2.1"
	trialUser    = "trial"
	trialStatus  = http.StatusTeapot
)

func (s standIn) Header() http.Header       { return s.header }
func (standIn) Write(p []byte) (int, error) { return len(p), nil }
func (standIn) WriteHeader(int)             {}

func (standIn) RoundTrip(r *http.Request) (*http.Response, error) {
	return &http.Response{StatusCode: trialStatus, Header: http.Header{"Cache-Control": {"private"}}, Body: http.NoBody, Request: r}, nil
}

func (standIn) Authenticate(http.ResponseWriter, *http.Request) (caddyauth.User, bool, error) {
	return caddyauth.User{ID: trialUser}, true, nil
}

func newExchange(ctx caddy.Context) (http.ResponseWriter, *http.Request) {
	w := standIn{http.Header{}}
	r := &http.Request{
		Method: http.MethodGet, URL: &url.URL{Path: "/"}, RequestURI: "/", Host: "trial.invalid", ProtoMajor: 1, ProtoMinor: 1,
		Header: http.Header{}, Body: http.NoBody, RemoteAddr: trialAddress + ":1",
	}
	return w, caddyhttp.PrepareRequest(r.WithContext(ctx.Context), caddy.NewReplacer(), w, new(caddyhttp.Server))
}

// holdsAfter reports whether a request that has been through the handler meets the condition.
func holdsAfter(ctx caddy.Context, h caddyhttp.MiddlewareHandler, condition func(http.ResponseWriter, *http.Request) bool) (holds bool) {
	w, r := newExchange(ctx)
	_ = h.ServeHTTP(w, r, caddyhttp.HandlerFunc(func(w http.ResponseWriter, r *http.Request) error { // holds says it all
		holds = condition(w, r)
		return nil
	}))
	return holds
}

func tryRequestState(ctx caddy.Context) bool {
	_, r := newExchange(ctx)
	vars := Vars(r.Context())
	original, _ := r.Context().Value(caddyhttp.OriginalRequestCtxKey).(http.Request)
	if vars[caddyhttp.ClientIPVarKey] != trialAddress || vars[caddyhttp.TrustedProxyVarKey] != false || original.RequestURI != "/" {
		return false
	}
	vars["root"] = "/trial"
	return Replacer(r.Context()).ReplaceAll("{http.vars.root}", "") == "/trial"
}

func tryRouteGroups(ctx caddy.Context) bool {
	return holdsAfter(ctx, &caddyhttp.Subroute{Routes: caddyhttp.RouteList{{Group: "trial"}}}, func(_ http.ResponseWriter, r *http.Request) bool {
		_, used := UsedGroups(r.Context())["trial"]
		return used
	})
}

func tryDeferredHeaders(ctx caddy.Context) bool {
	want := Deferred{Ops: new(headers.HeaderOps), Require: new(caddyhttp.ResponseMatcher)}
	directive := headers.Handler{Response: &headers.RespHeaderOps{HeaderOps: want.Ops, Require: want.Require, Deferred: true}}
	return holdsAfter(ctx, directive, func(w http.ResponseWriter, _ *http.Request) (found bool) {
		EachDeferred(w, func(d Deferred) { found = d == want })
		return found
	})
}

func tryUsers(ctx caddy.Context) bool {
	login := caddyauth.Authentication{Providers: map[string]caddyauth.Authenticator{"trial": standIn{}}}
	return holdsAfter(ctx, login, func(_ http.ResponseWriter, r *http.Request) bool {
		id, _ := User(Replacer(r.Context()))
		return id == trialUser
	})
}

// goOn is a handle_response that, like that of forward_auth, lets the request go on.
func goOn() []caddyhttp.ResponseHandler {
	return []caddyhttp.ResponseHandler{{Routes: caddyhttp.RouteList{{}}}}
}

// newProxy returns nil if Caddy refuses it.
func newProxy(ctx caddy.Context) *reverseproxy.Handler {
	provisioned := &reverseproxy.Handler{Transport: standIn{}, HandleResponse: goOn()}
	if provisioned.Provision(ctx) != nil {
		return nil
	}
	// Added to a copy, the upstream shows in neither the metrics nor the admin API.
	proxy := *provisioned
	proxy.Upstreams = reverseproxy.UpstreamPool{{Dial: trialAddress + ":80", Host: new(reverseproxy.Host)}}
	return &proxy
}

func tryAfterResponses(ctx caddy.Context) bool {
	proxy := newProxy(ctx)
	return proxy != nil && holdsAfter(ctx, proxy, func(_ http.ResponseWriter, r *http.Request) bool { return AfterResponse(r.Context()) })
}

func tryReplacedResponses(ctx caddy.Context) bool {
	// captured returns the one response that a handler replaces, if the next answers as the stand-in does.
	captured := func(h caddyhttp.MiddlewareHandler, fault error) (head rules.Head) {
		var replaced []rules.Head
		CaptureReplaced(h, func(*http.Request) *[]rules.Head { return &replaced })
		w, r := newExchange(ctx)
		_ = h.ServeHTTP(w, r, caddyhttp.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) error { // replaced says it all
			w.Header().Set("Cache-Control", "private")
			w.WriteHeader(trialStatus)
			return fault
		}))
		if len(replaced) == 1 {
			head = replaced[0]
		}
		return head
	}
	proxy, interceptor := newProxy(ctx), &intercept.Intercept{HandleResponse: goOn()}
	if proxy == nil || interceptor.Provision(ctx) != nil {
		return false
	}
	for _, head := range []rules.Head{captured(proxy, nil), captured(interceptor, nil)} {
		if head.Status != trialStatus || head.Header.Get("Cache-Control") != "private" {
			return false
		}
	}
	subroute := &caddyhttp.Subroute{Errors: &caddyhttp.HTTPErrorConfig{Routes: caddyhttp.RouteList{{}}}}
	return captured(subroute, caddyhttp.Error(trialStatus, nil)).Status == trialStatus
}
