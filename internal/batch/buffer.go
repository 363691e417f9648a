package batch

import (
	"net"
	"sync"
	"sync/atomic"
)

const (
	// bufferSize holds eight full TLS records. Half as much is slower, and twice as much no faster.
	bufferSize = 132 << 10
	// maxBuffers bounds those in use in the process. A write that gets none goes straight out.
	maxBuffers = 128
)

var (
	spare = sync.Pool{New: func() any { return &buffer{space: make([]byte, 0, bufferSize)} }}
	inUse atomic.Int64
)

// buffer is one batch.
type buffer struct {
	space  []byte
	sent   int
	writes int

	// For sendWith, which would otherwise allocate them.
	pair   [2][]byte
	vector net.Buffers
}

func takeBuffer() *buffer {
	if inUse.Add(1) > maxBuffers {
		inUse.Add(-1)
		return nil
	}
	b, _ := spare.Get().(*buffer)
	return b
}

// release takes nil too.
func (b *buffer) release() {
	if b != nil {
		*b = buffer{space: b.space[:0]}
		spare.Put(b)
		inUse.Add(-1)
	}
}

func (b *buffer) bytes() []byte { return b.space[b.sent:] }

// add reports whether p fits.
func (b *buffer) add(p []byte) bool {
	if len(b.space)+len(p) > bufferSize {
		return false
	}
	b.space, b.writes = append(b.space, p...), b.writes+1
	return true
}

// sendWith returns how much of p went out. What did not of the batch stays in it.
func (b *buffer) sendWith(conn net.Conn, p []byte) (int, error) {
	own := len(b.bytes())
	b.pair = [2][]byte{b.bytes(), p}
	b.vector = b.pair[:]
	n, err := b.vector.WriteTo(conn)
	b.pair, b.sent = [2][]byte{}, b.sent+min(int(n), own)
	return max(int(n)-own, 0), err
}
