package cache

import "sync"

// maxOrdered bounds the variants that one key's fills remember.
const maxOrdered = 256

// fillOrder keeps the fills of one key from storing a copy over that of a fill which began later.
type fillOrder struct {
	active int // guarded by the index

	mu     sync.Mutex        // guards all below
	newest map[string]uint64 // by variant, the number of the last fill to store it
	latest uint64            // of any variant
	floor  uint64            // fills before this one are outdated in every variant
}

// stores notes that a fill is about to store a variant.
func (o *fillOrder) stores(number uint64, variant string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.outdatedLocked(number, variant) {
		return
	}
	o.latest = max(o.latest, number)
	switch {
	case variant == "":
		o.floor = max(o.floor, number)
	case len(o.newest) >= maxOrdered:
		o.floor, o.newest = o.latest, nil
	case o.newest == nil:
		o.newest = map[string]uint64{variant: number}
	default:
		o.newest[variant] = max(o.newest[variant], number)
	}
}

// outdated reports whether a later fill has stored the variant. A copy without Vary stands for them all.
func (o *fillOrder) outdated(number uint64, variant string) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.outdatedLocked(number, variant)
}

func (o *fillOrder) outdatedLocked(number uint64, variant string) bool {
	return number < o.floor || number < o.newest[variant] || variant == "" && number < o.latest
}
