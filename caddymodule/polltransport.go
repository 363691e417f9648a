package caddymodule

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"net/url"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/corral/corral/channel"
	"github.com/corral/corral/internal/routes"
	"github.com/corral/corral/internal/rules"
)

// pollerAddress is the remote address of a poll through our own handlers. No connection has port 0.
const pollerAddress = "127.0.0.1:0"

// pollTransport carries the polls of one feed. Every request passes its check, redirects and archives too.
type pollTransport struct {
	policy *channelPolicy
	server *caddyhttp.Server // whose handlers serve the feed's host; nil if the feed is elsewhere
	host   string
}

// pollTransports holds the transports of one config, by the Via of a channel.Source.
type pollTransports map[string]pollTransport

func (all pollTransports) add(p *channelPolicy, server *caddyhttp.Server) (via string) {
	via = routes.Digest(p.name)
	if server != nil {
		via += routes.Addresses(server)
	}
	all[via] = pollTransport{policy: p, server: server}
	return via
}

// transport returns nil for a source that this config does not allow.
func (all pollTransports) transport(source channel.Source) http.RoundTripper {
	g, known := all[source.Via]
	feed, err := url.Parse(source.URL)
	if !known || err != nil || !pollable(feed) || g.server == nil && !g.policy.allows(feed) {
		return nil
	}
	g.host = rules.NormalHost(feed.Host)
	return g
}

// RoundTrip implements http.RoundTripper.
func (g pollTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	allowed := g.policy.allows(r.URL)
	if r = r.Clone(r.Context()); allowed {
		for name, values := range g.policy.header {
			r.Header[name] = append([]string(nil), values...)
		}
	}
	switch {
	case g.server != nil && pollable(r.URL) && rules.NormalHost(r.URL.Host) == g.host:
		return serveInProcess(g.server, r)
	case allowed:
		return g.policy.app.shared.feedTransport.RoundTrip(r)
	}
	return nil, errNotAllowed
}

// serveInProcess runs a request through a server's handlers, with no connection.
func serveInProcess(server *caddyhttp.Server, request *http.Request) (*http.Response, error) {
	ctx, cancel := context.WithCancel(request.Context())
	r := request.Clone(ctx)
	r.Proto, r.ProtoMajor, r.ProtoMinor = "HTTP/1.1", 1, 1
	r.Host, r.RequestURI, r.RemoteAddr, r.Body = r.URL.Host, r.URL.RequestURI(), pollerAddress, http.NoBody
	if len(server.TLSConnPolicies) > 0 {
		r.TLS = &tls.ConnectionState{HandshakeComplete: true, Version: tls.VersionTLS13, ServerName: r.URL.Hostname()}
	}
	r.URL.Scheme, r.URL.Host = "", ""

	body, pipe := io.Pipe()
	w := &pipeWriter{header: http.Header{}, pipe: pipe, head: make(chan *http.Response, 1)}
	// FastCGI, for one, does not return when its context ends.
	context.AfterFunc(ctx, func() { _ = pipe.CloseWithError(context.Cause(ctx)) })
	go func() {
		defer func() {
			if cause := recover(); cause != nil {
				w.WriteHeader(http.StatusBadGateway)
				_ = pipe.CloseWithError(fmt.Errorf("the feed's handler gave up: %v", cause))
			}
			w.WriteHeader(http.StatusOK)
			_ = pipe.Close()
		}()
		server.ServeHTTP(w, r)
	}()
	select {
	case response := <-w.head:
		response.Request, response.Body = request, pipedBody{body, cancel}
		return response, nil
	case <-ctx.Done():
		cancel()
		return nil, context.Cause(ctx)
	}
}

// pipeWriter turns what a handler writes into a response.
type pipeWriter struct {
	header      http.Header
	pipe        *io.PipeWriter
	head        chan *http.Response
	wroteHeader bool
}

func (w *pipeWriter) Header() http.Header { return w.header }

func (w *pipeWriter) WriteHeader(code int) {
	if !w.wroteHeader && code >= http.StatusOK {
		w.wroteHeader = true
		w.head <- &http.Response{StatusCode: code, Header: w.header.Clone(), ContentLength: rules.ContentLength(w.header)}
	}
}

func (w *pipeWriter) Write(p []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	return w.pipe.Write(p)
}

func (*pipeWriter) Flush() {}

type pipedBody struct {
	io.Reader
	cancel context.CancelFunc
}

func (b pipedBody) Close() error {
	b.cancel()
	return nil
}
