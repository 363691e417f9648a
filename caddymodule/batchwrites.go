package caddymodule

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/corral/corral/internal/batch"
)

// defaultDrain is Caddy's default for write_idle. It holds where that is turned off.
const defaultDrain = time.Minute

// gracePeriod is that of the last config with batch_writes, or 0 for none.
var gracePeriod atomic.Int64

// Caddy takes a connection for done once it is closed, and would exit with its last bytes unsent.
func awaitBatchesAtExit(ctx context.Context) {
	if grace := time.Duration(gracePeriod.Load()); grace > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, grace)
		defer cancel()
	}
	batch.AwaitClosed(ctx)
}

// batchWrites gathers the small writes of TLS connections into few system calls. It goes before tls.
type batchWrites struct {
	server *caddyhttp.Server
	web    *caddyhttp.App
	log    *zap.Logger
}

// CaddyModule implements caddy.Module.
func (*batchWrites) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "caddy.listeners.batch_writes", New: func() caddy.Module { return new(batchWrites) }}
}

// UnmarshalCaddyfile reads:
//
//	batch_writes
func (*batchWrites) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	if d.NextArg() || d.NextBlock(0) {
		return d.Errf("batch_writes: bad value %q; accepted: batch_writes alone, on the line before tls", d.Val())
	}
	return nil
}

// Provision implements caddy.Provisioner.
func (b *batchWrites) Provision(ctx caddy.Context) error {
	loaded, _ := ctx.AppIfConfigured("http")
	b.web, _ = loaded.(*caddyhttp.App)
	b.server, _ = ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	b.log = ctx.Logger()
	if b.web == nil || b.server == nil {
		return errors.New("batch_writes works only among the listener_wrappers of an HTTP server")
	}
	return nil
}

// WrapListener implements caddy.ListenerWrapper. Plain HTTP keeps its own socket, and with it sendfile.
func (b *batchWrites) WrapListener(listener net.Listener) net.Listener {
	tcp, isTCP := listener.Addr().(*net.TCPAddr)
	if len(b.server.TLSConnPolicies) == 0 || isTCP && tcp.Port == cmp.Or(b.web.HTTPPort, caddyhttp.DefaultHTTPPort) {
		return listener
	}
	gracePeriod.Store(int64(b.web.GracePeriod))
	return &batchListener{Listener: listener, log: b.log, drain: cmp.Or(max(time.Duration(b.server.WriteIdleTimeout), 0), defaultDrain)}
}

type batchListener struct {
	net.Listener
	drain     time.Duration
	log       *zap.Logger
	misplaced sync.Once
}

func (l *batchListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	// Above TLS it would hide the handshake from the server.
	if _, above := conn.(interface{ ConnectionState() tls.ConnectionState }); above {
		l.misplaced.Do(func() {
			l.log.Warn("batch_writes stands after tls, so it does nothing", zap.String("cure", "put batch_writes, and then tls, in listener_wrappers"))
		})
		return conn, nil
	}
	return batch.Wrap(conn, l.drain), nil
}

var (
	_ caddy.Provisioner     = (*batchWrites)(nil)
	_ caddy.ListenerWrapper = (*batchWrites)(nil)
	_ caddyfile.Unmarshaler = (*batchWrites)(nil)
)
