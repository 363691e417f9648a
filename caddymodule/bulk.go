package caddymodule

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"syscall"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// minCorked is the size from which full packets save more than two system calls cost.
const minCorked = 256 << 10

type socketKey struct{}

// socket is a plain TCP connection. Only an HTTP/1 request uses it, so there is one at a time.
type socket struct {
	conn *net.TCPConn
	room int // a third of the send buffer, when last asked
}

// exposeConns lets the requests of the server being provisioned see their connection.
func (a *app) exposeConns(ctx caddy.Context) {
	if server, ok := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server); ok && !slices.Contains(a.exposed, server) {
		a.exposed = append(a.exposed, server)
		server.RegisterConnContext(func(ctx context.Context, conn net.Conn) context.Context {
			if plain, ok := conn.(*net.TCPConn); ok {
				return context.WithValue(ctx, socketKey{}, &socket{conn: plain})
			}
			return ctx
		})
	}
}

// sendInPieces has write send n bytes. Caddy guards against stalled clients by cutting writes into pieces of
// 64 KiB, each with a timeout of its own. Linux wakes a blocked writer only when a third of the send buffer is
// free, so a piece of that size asks no more of a slow client. The limit is Caddy's own, or nil without that guard.
func (s *site) sendInPieces(n int64, write func(sent, piece int64, limit *int) (int64, error)) (sent int64, err error) {
	sock, _ := s.r.Context().Value(socketKey{}).(*socket)
	if s.r.ProtoMajor != 1 {
		sock = nil
	}
	if sock != nil && n >= minCorked {
		sock.cork(true)
		defer sock.cork(false)
	}
	_, idle := caddyhttp.IdleTimeoutsFromContext(s.r.Context())
	if idle == nil {
		return write(0, n, nil)
	}
	configured := idle.MaxChunk
	defer func() { idle.MaxChunk = configured }()
	for sent < n && err == nil {
		piece := cmp.Or(max(configured, 0), caddyhttp.DefaultMaxWriteChunk)
		if sock != nil && piece == caddyhttp.DefaultMaxWriteChunk {
			if int64(sock.room) < n-sent {
				sock.room = sock.sendBuffer() / 3
			}
			piece = max(piece, sock.room)
		}
		piece = int(min(int64(piece), n-sent))
		idle.MaxChunk = piece
		var written int64
		written, err = write(sent, int64(piece), &idle.MaxChunk)
		if sent += written; err == nil && written != int64(piece) {
			err = io.ErrUnexpectedEOF
		}
	}
	return sent, err
}

// SendBytes implements cache.Site.
func (s *site) SendBytes(p []byte) (int, error) {
	if len(p) <= caddyhttp.DefaultMaxWriteChunk {
		return s.w.Write(p)
	}
	sent, err := s.sendInPieces(int64(len(p)), func(sent, piece int64, _ *int) (int64, error) {
		n, err := s.w.Write(p[sent:][:piece])
		return int64(n), err
	})
	return int(sent), err
}

// SendFile implements cache.Site.
func (s *site) SendFile(file *os.File, n int64) (int64, error) {
	offset, err := file.Seek(0, io.SeekCurrent)
	if err != nil {
		return 0, err
	}
	return s.sendInPieces(n, func(sent, piece int64, limit *int) (int64, error) {
		if limit == nil {
			return io.CopyN(s.w, file, piece)
		}
		return io.Copy(s.w, fileUntil{file, offset + sent + piece, limit})
	})
}

// fileUntil is a file that ends early. Caddy puts a limit of MaxChunk around each reader, and Go uses sendfile
// through one limit but not through two. So this shows the file itself, and relies on Caddy's limit for the end.
type fileUntil struct {
	file  *os.File
	end   int64
	limit *int
}

func (f fileUntil) left() int64 {
	offset, err := f.file.Seek(0, io.SeekCurrent)
	if err != nil {
		return 0
	}
	return f.end - offset
}

// Read keeps the limit at what is left: encode reads a little itself, and only then passes the file on.
func (f fileUntil) Read(p []byte) (int, error) {
	left := f.left()
	if left <= 0 {
		return 0, io.EOF
	}
	n, err := f.file.Read(p[:min(int64(len(p)), left)])
	*f.limit = int(left) - n
	return n, err
}

func (f fileUntil) SyscallConn() (syscall.RawConn, error) {
	if f.left() <= 0 {
		return nil, errors.ErrUnsupported
	}
	return f.file.SyscallConn()
}
