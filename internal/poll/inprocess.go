package poll

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net/http"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/corral/corral/internal/rules"
)

// RemoteAddr is the remote address of a poll through our own handlers. No connection has port 0.
const RemoteAddr = "127.0.0.1:0"

// serveInProcess runs a request through a server's handlers, with no connection.
func serveInProcess(server *caddyhttp.Server, request *http.Request) (*http.Response, error) {
	ctx, cancel := context.WithCancel(request.Context())
	r := request.Clone(ctx)
	r.Proto, r.ProtoMajor, r.ProtoMinor = "HTTP/1.1", 1, 1
	r.Host, r.RequestURI = r.URL.Host, r.URL.RequestURI()
	r.RemoteAddr = RemoteAddr
	r.Body = http.NoBody
	if len(server.TLSConnPolicies) > 0 {
		r.TLS = &tls.ConnectionState{HandshakeComplete: true, Version: tls.VersionTLS13, ServerName: r.URL.Hostname()}
	}
	r.URL.Scheme, r.URL.Host = "", ""

	body, pipe := io.Pipe()
	w := &pipeWriter{header: http.Header{}, pipe: pipe, response: make(chan *http.Response, 1)}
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
	case response := <-w.response:
		response.Request = request
		response.Body = pipedBody{body, cancel}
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
	response    chan *http.Response
	wroteHeader bool
}

func (w *pipeWriter) Header() http.Header { return w.header }

func (w *pipeWriter) WriteHeader(code int) {
	if !w.wroteHeader && code >= http.StatusOK {
		w.wroteHeader = true
		w.response <- &http.Response{StatusCode: code, Header: w.header.Clone(), ContentLength: rules.ContentLength(w.header)}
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
