// Package send writes large bodies to a client, in as few system calls as is safe.
//
//   - Only an HTTP/1 request on plain TCP has its socket tuned, and every option is put back before the call returns.
//   - Caddy's write idle timeout still cuts off a stalled client, and asks no more of a slow one.
//   - A body in memory goes out by sendfile only through writers that treat a file as they treat bytes.
package send

import (
	"cmp"
	"errors"
	"io"
	"net/http"
	"os"
	"syscall"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/corral/corral/internal/reach"
	"github.com/corral/corral/internal/store/memfile"
)

// Bytes writes part of a response.
func Bytes(w http.ResponseWriter, r *http.Request, p []byte) (int, error) {
	sender := newBulkSender(w, r)
	return sender.sendBytes(p)
}

// Body writes a whole body that never changes. One that is sent often gets a copy in a memory file.
func Body(w http.ResponseWriter, r *http.Request, body []byte, copies *memfile.FileCache) (int, error) {
	sender := newBulkSender(w, r)
	return sender.sendBody(body, copies)
}

// File writes n bytes of a response from the file's offset.
func File(w http.ResponseWriter, r *http.Request, file *os.File, n int64) (int64, error) {
	sender := newBulkSender(w, r)
	return sender.sendFile(file, n)
}

// bulkSender writes a large body to one client.
type bulkSender struct {
	w      http.ResponseWriter
	socket *socket                      // nil unless the connection is plain TCP
	idle   *caddyhttp.IdleTimeoutWriter // nil without Caddy's guard against stalled clients
}

func newBulkSender(w http.ResponseWriter, r *http.Request) bulkSender {
	_, idle := caddyhttp.IdleTimeoutsFromContext(r.Context())
	return bulkSender{w: w, socket: socketOf(r), idle: idle}
}

// sendInPieces has write send n bytes. Caddy guards against stalled clients by cutting writes into pieces of
// 64 KiB, each with a timeout of its own. Linux wakes a blocked writer only when a third of the send buffer is
// free, so a piece of that size asks no more of a slow client.
// The limit that write gets is Caddy's own MaxChunk, or nil without that guard.
func (b *bulkSender) sendInPieces(n int64, write func(sent, piece int64, limit *int) (int64, error)) (sent int64, err error) {
	sock, idle := b.socket, b.idle
	if sock != nil && n >= minBulk {
		liftLimit := sock.beginBulk(idle)
		defer sock.endBulk(liftLimit)
	}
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
		sent += written
		if err == nil && written != int64(piece) {
			err = io.ErrUnexpectedEOF
		}
	}
	return sent, err
}

// sendBytes asks for full packets. Sending a file does not, as a cork slows sendfile from memory by a fifth.
func (b *bulkSender) sendBytes(p []byte) (int, error) {
	if b.socket != nil && len(p) >= minBulk {
		b.socket.cork(true)
		defer b.socket.cork(false)
	}
	sent, err := b.sendInPieces(int64(len(p)), func(sent, piece int64, _ *int) (int64, error) {
		n, err := b.w.Write(p[sent:][:piece])
		return int64(n), err
	})
	return int(sent), err
}

// sendBody sends a popular body from its copy in a memory file, where sendfile can take it.
func (b *bulkSender) sendBody(body []byte, copies *memfile.FileCache) (int, error) {
	if b.socket == nil || !reach.PassesFiles(b.w) {
		return b.sendBytes(body)
	}
	handle, lent := copies.Borrow(body)
	if !lent {
		return b.sendBytes(body)
	}
	defer copies.Return(handle)
	size := int64(len(body))
	sent, err := b.sendInPieces(size, func(sent, piece int64, limit *int) (int64, error) {
		if limit != nil && sent+piece == size {
			// The file ends here. Caddy would follow a read that fills its limit with another.
			*limit++
			return io.Copy(b.w, handle.File)
		}
		return b.sendPiece(handle.File, sent, piece, limit)
	})
	return int(sent), err
}

func (b *bulkSender) sendFile(file *os.File, n int64) (int64, error) {
	offset, err := file.Seek(0, io.SeekCurrent)
	if err != nil {
		return 0, err
	}
	return b.sendInPieces(n, func(sent, piece int64, limit *int) (int64, error) {
		return b.sendPiece(file, offset+sent, piece, limit)
	})
}

func (b *bulkSender) sendPiece(file *os.File, offset, piece int64, limit *int) (int64, error) {
	if limit == nil {
		return io.CopyN(b.w, file, piece)
	}
	return io.Copy(b.w, fileUntil{file, offset + piece, limit})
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
