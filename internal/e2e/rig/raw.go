package rig

import (
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"time"
)

// Open returns a response whose body is for the test to read. The request needs its Via.
func (s *Site) Open(r Request) *http.Response {
	s.t.Helper()
	ctx, cancel := context.WithTimeout(s.calls, commandPatience)
	s.t.Cleanup(cancel)
	request, err := s.build(ctx, r)
	must(s.t, err)
	response, err := r.Via.Do(request)
	must(s.t, err)
	s.t.Cleanup(func() { _ = response.Body.Close() })
	return response
}

// DialTLS returns a connection to the site, which needs Config.TLS.
func (s *Site) DialTLS() net.Conn {
	s.t.Helper()
	conn, err := tls.Dial("tcp", "127.0.0.1:"+s.port, s.tls)
	must(s.t, err)
	s.t.Cleanup(func() { _ = conn.Close() })
	must(s.t, conn.SetDeadline(time.Now().Add(commandPatience)))
	return conn
}
