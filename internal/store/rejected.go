package store

import "sync/atomic"

// rejected remembers, by their hashes, the last keys that memory turned away. A later one may take an
// earlier one's place, which costs that key one more fetch.
type rejected [1 << 15]atomic.Uint32

// repeated notes a rejection, and reports whether the key has had one before.
func (r *rejected) repeated(hash uint64) bool {
	fingerprint := uint32(hash>>32) | 1
	return r[hash%uint64(len(r))].Swap(fingerprint) == fingerprint
}
