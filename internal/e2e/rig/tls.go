package rig

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net/http"
	"time"

	"github.com/quic-go/quic-go/http3"
)

// serverName is both SNI and Host under TLS, which Caddy wants equal when it asks for
// client certificates. Clients still dial 127.0.0.1.
const serverName = "site.test"

const tlsDirective = `tls $DIR/.cert.pem $DIR/.key.pem {
	client_auth {
		mode request
	}
}`

func (s *Site) selfSigned(name string) tls.Certificate {
	s.t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(s.t, err)
	template := &x509.Certificate{
		Subject:   pkix.Name{CommonName: name},
		DNSNames:  []string{name},
		NotBefore: time.Now().Add(-time.Hour),
		NotAfter:  time.Now().Add(90 * 24 * time.Hour),
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	must(s.t, err)
	leaf, err := x509.ParseCertificate(der)
	must(s.t, err)
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: leaf}
}

// issueServerCertificate writes the files of tlsDirective and returns a client config that trusts them.
func (s *Site) issueServerCertificate() *tls.Config {
	s.t.Helper()
	certificate := s.selfSigned(serverName)
	key, err := x509.MarshalPKCS8PrivateKey(certificate.PrivateKey)
	must(s.t, err)
	s.WriteFile(".cert.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate.Leaf.Raw})))
	s.WriteFile(".key.pem", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})))
	roots := x509.NewCertPool()
	roots.AddCert(certificate.Leaf)
	return &tls.Config{RootCAs: roots, ServerName: serverName}
}

func (s *Site) newClient(transport http.RoundTripper) *http.Client {
	client := &http.Client{
		Transport:     transport,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	s.t.Cleanup(client.CloseIdleConnections)
	return client
}

// HTTP1 returns a client that never reuses a connection, so never repeats a failed request.
func (s *Site) HTTP1() *http.Client { return s.http1(s.tls.Clone()) }

func (s *Site) http1(config *tls.Config) *http.Client {
	return s.newClient(&http.Transport{TLSClientConfig: config, DisableCompression: true, DisableKeepAlives: true})
}

// Certified returns an HTTP/1.1 client with a new client certificate. It needs Config.TLS.
func (s *Site) Certified(name string) *http.Client {
	s.t.Helper()
	config := s.tls.Clone()
	config.Certificates = []tls.Certificate{s.selfSigned(name)}
	return s.http1(config)
}

// HTTP2 returns a client that speaks only HTTP/2. It needs Config.TLS.
func (s *Site) HTTP2() *http.Client {
	var protocols http.Protocols
	protocols.SetHTTP2(true)
	return s.newClient(&http.Transport{TLSClientConfig: s.tls.Clone(), DisableCompression: true, Protocols: &protocols})
}

// HTTP3 returns a client that speaks only HTTP/3. It needs Config.TLS.
func (s *Site) HTTP3() *http.Client {
	transport := &http3.Transport{TLSClientConfig: s.tls.Clone(), DisableCompression: true}
	s.t.Cleanup(func() { _ = transport.Close() })
	return s.newClient(transport)
}
