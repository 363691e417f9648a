package lease

import (
	"encoding/binary"
	"hash/crc32"

	"github.com/corral/corral/internal/store/record"
)

// The first byte of each entry of a fetch's stream.
const (
	kindBegin   = 'b'
	kindHead    = 'h'
	kindData    = 'd'
	kindEnd     = 'e'
	kindRelease = 'r' // The response is not for sharing, so each node fetches its own.
	kindFail    = 'f' // Another node should lead.
)

// contentOffset is where an entry's content begins, after its kind and its checksum.
const contentOffset = 1 + crc32.Size

// entry is one entry of a fetch's stream.
type entry struct {
	kind    byte
	content []byte
}

// checksum is the CRC of the contents of a stream so far. Each entry but the first carries it.
type checksum uint32

func (sum *checksum) add(content []byte) uint32 {
	*sum = checksum(crc32.Update(uint32(*sum), record.Castagnoli, content))
	return uint32(*sum)
}

// encode returns the stream's next entry as it is stored.
func (sum *checksum) encode(kind byte, content []byte) []byte {
	return append(binary.BigEndian.AppendUint32([]byte{kind}, sum.add(content)), content...)
}

// decode reads the stream's next entry.
func (sum *checksum) decode(stored []byte) (e entry, intact bool) {
	if len(stored) < contentOffset {
		return entry{}, false
	}
	e = entry{kind: stored[0], content: stored[contentOffset:]}
	// The checksum leaves out the kind, and one bit turns data into an end.
	if e.kind == kindEnd && len(e.content) > 0 {
		return entry{}, false
	}
	return e, sum.add(e.content) == binary.BigEndian.Uint32(stored[1:])
}
