package store

import "sync"

// maxOrdered bounds the variants that one key's tickets remember.
const maxOrdered = 256

// writeOrder keeps the tickets of one key from storing a copy over that of a ticket which began later.
type writeOrder struct {
	tickets int // guarded by the index

	mu     sync.Mutex        // guards all below
	newest map[string]uint64 // by variant, the number of the last ticket to store it
	latest uint64            // of any variant
	floor  uint64            // tickets before this one are outdated in every variant
}

// stores notes that a ticket is about to store a variant.
func (o *writeOrder) stores(number uint64, variant string) {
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

// outdated reports whether a later ticket has stored the variant. A copy without Vary stands for them all.
func (o *writeOrder) outdated(number uint64, variant string) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.outdatedLocked(number, variant)
}

func (o *writeOrder) outdatedLocked(number uint64, variant string) bool {
	return number < o.floor || number < o.newest[variant] || variant == "" && number < o.latest
}
