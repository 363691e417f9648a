package eviction

import "math/bits"

const (
	// There is room for a ghost for each so many bytes of capacity, within bounds.
	costPerGhost          = 1 << 10
	minGhosts, mostGhosts = 1 << 10, 1 << 22
)

// ghosts remembers the hashes of objects that have left. A later one may take an earlier one's place, which costs
// that object another trial.
type ghosts struct {
	table []ghost
	added uint32
}

type ghost struct{ fingerprint, number uint32 }

func (g *ghosts) resize(capacity int64) {
	wanted := min(max(capacity/costPerGhost, minGhosts), mostGhosts)
	if size := 1 << bits.Len64(uint64(wanted-1)); size != len(g.table) {
		g.table = make([]ghost, size)
	}
}

func (g *ghosts) bytes() int64 { return int64(len(g.table)) * 8 }

func (g *ghosts) find(hash uint64) (place *ghost, fingerprint uint32) {
	return &g.table[hash&uint64(len(g.table)-1)], uint32(hash>>32) | 1
}

func (g *ghosts) add(hash uint64) {
	place, fingerprint := g.find(hash)
	g.added++
	*place = ghost{fingerprint, g.added}
}

// take reports whether the hash is among the last ones added, and forgets it.
func (g *ghosts) take(hash uint64, last int) bool {
	place, fingerprint := g.find(hash)
	if place.fingerprint != fingerprint {
		return false
	}
	place.fingerprint = 0
	return int64(g.added-place.number) < int64(last)
}
