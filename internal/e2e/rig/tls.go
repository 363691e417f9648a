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
	"testing"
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

// clients is the part of a [Site] that makes HTTP clients and certificates.
type clients struct {
	t   testing.TB
	tls *tls.Config // nil without Config.TLS
}

func (c *clients) selfSigned(name string) tls.Certificate {
	c.t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	Must(c.t, err)
	template := &x509.Certificate{
		Subject:   pkix.Name{CommonName: name},
		DNSNames:  []string{name},
		NotBefore: time.Now().Add(-time.Hour),
		NotAfter:  time.Now().Add(90 * 24 * time.Hour),
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	Must(c.t, err)
	leaf, err := x509.ParseCertificate(der)
	Must(c.t, err)
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: leaf}
}

// issueServerCertificate writes the files of tlsDirective and returns a client config that trusts them.
func (c *clients) issueServerCertificate(dir *folder) *tls.Config {
	c.t.Helper()
	certificate := c.selfSigned(serverName)
	key, err := x509.MarshalPKCS8PrivateKey(certificate.PrivateKey)
	Must(c.t, err)
	dir.WriteFile(".cert.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate.Leaf.Raw})))
	dir.WriteFile(".key.pem", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})))
	roots := x509.NewCertPool()
	roots.AddCert(certificate.Leaf)
	return &tls.Config{RootCAs: roots, ServerName: serverName}
}

func (c *clients) newClient(transport http.RoundTripper) *http.Client {
	client := &http.Client{
		Transport:     transport,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	c.t.Cleanup(client.CloseIdleConnections)
	return client
}

// HTTP1 returns a client that never reuses a connection, so never repeats a failed request.
func (c *clients) HTTP1() *http.Client { return c.http1(c.tls.Clone()) }

func (c *clients) http1(config *tls.Config) *http.Client {
	return c.newClient(&http.Transport{TLSClientConfig: config, DisableCompression: true, DisableKeepAlives: true})
}

// Certified returns an HTTP/1.1 client with a new client certificate. It needs Config.TLS.
func (c *clients) Certified(name string) *http.Client {
	c.t.Helper()
	config := c.tls.Clone()
	config.Certificates = []tls.Certificate{c.selfSigned(name)}
	return c.http1(config)
}

// HTTP2 returns a client that speaks only HTTP/2. It needs Config.TLS.
func (c *clients) HTTP2() *http.Client {
	var protocols http.Protocols
	protocols.SetHTTP2(true)
	return c.newClient(&http.Transport{TLSClientConfig: c.tls.Clone(), DisableCompression: true, Protocols: &protocols})
}

// HTTP3 returns a client that speaks only HTTP/3. It needs Config.TLS.
func (c *clients) HTTP3() *http.Client {
	transport := &http3.Transport{TLSClientConfig: c.tls.Clone(), DisableCompression: true}
	c.t.Cleanup(func() { _ = transport.Close() })
	return c.newClient(transport)
}
