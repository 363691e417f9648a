package cache

import (
	"context"
	"net/http"

	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/store"
)

// handlerChain is a Site that knows what the handlers before and after the cache do to its request.
type handlerChain interface {
	labeler
	exitGuard
	// SkipsLimit reports whether the request is exempt from the origin limit.
	SkipsLimit() bool
	// Strip takes from the request what the origin must not build a shared page on, and returns the request to go on
	// with. It brings the OriginalURI and KeyExtra up to date.
	Strip(settled *Request) *http.Request
	// LostQuery reports whether Strip took parameters. RestoreQuery puts them back, and returns the request to go on with.
	LostQuery() bool
	RestoreQuery() *http.Request
	// Address returns what the key needs beyond the request as the cache sees it.
	Address() rules.Address
	// Identify fills in the request's Identity, ClientIP and Hidden.
	Identify(r *rules.Request)
	// Edits returns what later handlers do to these fields of the request, or with nil to any.
	Edits(fields []string) map[string]rules.Edit
	// Rewrites reports whether an outer handler may replace a response or change its body, which is nil if unknown.
	Rewrites(o *store.Object, body []byte) bool
	// MayCompress reports whether the outer handlers can take a body that the origin did not compress.
	MayCompress() bool
	// DecodesGzip reports whether a later handler would decode gzip for a client that names no coding.
	DecodesGzip() bool
	// StripsETags reports whether an outer handler may have taken a coding's suffix off If-None-Match.
	StripsETags() bool
	// Pace keeps the queue to the client short until the function returned is called, where that is possible.
	Pace() (end func())
	// PassUntil is Pass with a context of its own.
	PassUntil(ctx context.Context, w http.ResponseWriter) (code int, err error)
}

// labeler is a handlerChain, or the Fetch of one. It is called on the goroutine that runs the origin's handlers.
type labeler interface {
	// Label fills in the exchange's Replaced, Outer and OuterVary.
	Label(x *rules.Exchange)
}

// exitGuard is a handlerChain, or the Fetch of one.
type exitGuard interface {
	// AtExit has take called each time that the request is about to leave for an origin. It reports whether it can.
	AtExit(take func() error) bool
}

func chainOf(site Site, r *http.Request) handlerChain {
	if chain, knows := site.(handlerChain); knows {
		return chain
	}
	return bareSite{site, r}
}

// bareSite adapts a Site that has only the exported methods, as other programs' do. Caddy's has them all.
type bareSite struct {
	Site
	r *http.Request
}

func (s bareSite) Strip(*Request) *http.Request                                    { return s.r }
func (s bareSite) Label(x *rules.Exchange)                                         { outerLabeler(s.Outer()).Label(x) }
func (bareSite) Address() rules.Address                                            { return rules.Address{} }
func (s bareSite) Identify(r *rules.Request)                                       { r.Identity, r.ClientIP = s.Sender() }
func (bareSite) Edits([]string) map[string]rules.Edit                              { return nil }
func (bareSite) Rewrites(*store.Object, []byte) bool                               { return false }
func (bareSite) MayCompress() bool                                                 { return true }
func (bareSite) StripsETags() bool                                                 { return false }
func (bareSite) DecodesGzip() bool                                                 { return false }
func (bareSite) SkipsLimit() bool                                                  { return false }
func (bareSite) AtExit(func() error) bool                                          { return false }
func (bareSite) LostQuery() bool                                                   { return false }
func (s bareSite) RestoreQuery() *http.Request                                     { return s.r }
func (bareSite) Pace() func()                                                      { return func() {} }
func (s bareSite) PassUntil(_ context.Context, w http.ResponseWriter) (int, error) { return s.Pass(w) }

type outerLabeler func(code int, header http.Header) []string

func (outer outerLabeler) Label(x *rules.Exchange) { x.Outer = outer(x.Status, x.Header) }

func labelerOf(fetch Fetch, site Site) labeler {
	if own, labels := fetch.(labeler); labels {
		return own
	}
	return outerLabeler(site.Outer())
}
