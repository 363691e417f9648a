package graphql

import (
	"crypto/sha256"
	"encoding/hex"
	"slices"
	"sync"
)

// documentsPerGeneration bounds the memory at twice this many documents.
const documentsPerGeneration = 4 << 10

type hash = [sha256.Size]byte

// Documents remembers the kind of each persisted document whose text it has seen beside its hash, as a client
// sends it when the server does not know it yet. The zero value is ready for use.
type Documents struct {
	mu             sync.Mutex // guards both generations
	current, older map[hash]Kind
}

// learn believes no id but the text's own hash, so that no client can pass a mutation off as a query.
func (known *Documents) learn(ids []string, text string, kind Kind) {
	if len(ids) == 0 {
		return
	}
	if sum := sha256.Sum256([]byte(text)); slices.Contains(ids, hex.EncodeToString(sum[:])) {
		known.mu.Lock()
		defer known.mu.Unlock()
		known.setLocked(sum, kind)
	}
}

func (known *Documents) setLocked(sum hash, kind Kind) {
	if known.current == nil || len(known.current) >= documentsPerGeneration {
		known.older, known.current = known.current, map[hash]Kind{}
	}
	known.current[sum] = kind
}

func (known *Documents) recall(id string) Kind {
	sum, err := hex.DecodeString(id)
	if err != nil || len(sum) != sha256.Size {
		return Unseen
	}
	known.mu.Lock()
	defer known.mu.Unlock()
	if kind, seen := known.current[hash(sum)]; seen {
		return kind
	}
	kind, seen := known.older[hash(sum)]
	if !seen {
		return Unseen
	}
	known.setLocked(hash(sum), kind)
	return kind
}

// Bytes estimates the memory that it holds.
func (known *Documents) Bytes() int64 {
	const each = 80
	known.mu.Lock()
	defer known.mu.Unlock()
	return int64(len(known.current)+len(known.older)) * each
}
