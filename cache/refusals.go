package cache

import "sync/atomic"

// refusals remembers, by their hashes, the last keys that memory turned away. A later one may take an
// earlier one's place, which costs that key one more fetch.
type refusals [1 << 15]atomic.Uint32

// repeated notes a refusal, and reports whether the key has had one before.
func (r *refusals) repeated(hash uint64) bool {
	fingerprint := uint32(hash>>32) | 1
	return r[hash%uint64(len(r))].Swap(fingerprint) == fingerprint
}
