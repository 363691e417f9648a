package detect

import (
	"fmt"

	"github.com/cespare/xxhash/v2"
)

// maxPieces is how many of a text's pieces are compared. More would fill a pieceMap.
const maxPieces = 1 << 14

// cuts are the bytes at which markup, JSON, scripts and style sheets begin something new.
var cuts = [256]bool{'<': true, ',': true, '{': true, '}': true, '\n': true}

// pieceMap is a set of pieces, which may seem to have some that it lacks.
type pieceMap [16384 / 64]uint64

func (m *pieceMap) add(piece uint64) { m[piece/64%uint64(len(m))] |= 1 << (piece % 64) }

func (m *pieceMap) has(piece uint64) bool { return m[piece/64%uint64(len(m))]&(1<<(piece%64)) != 0 }

func appendPieces(pieces []uint64, r *Response) []uint64 {
	// No piece of text has a newline.
	pieces = append(pieces,
		xxhash.Sum64String(fmt.Sprint("status\n", r.Status)), xxhash.Sum64String("location\n"+r.Location), xxhash.Sum64String("type\n"+r.Type))
	start := 0
	for i, b := range r.Text {
		if !cuts[b] {
			continue
		}
		if len(pieces) == maxPieces {
			return pieces
		}
		if i > start {
			pieces = append(pieces, xxhash.Sum64(r.Text[start:i]))
		}
		start = i + 1
	}
	if start < len(r.Text) {
		pieces = append(pieces, xxhash.Sum64(r.Text[start:]))
	}
	return pieces
}
