package cache

import "time"

// keep stores an entry, and with a variant the marker that leads to it.
func (c *Cache) keep(e *entry, from *fill) bool {
	if !c.admit(e, from) {
		return false
	}
	if len(e.vary) == 0 || c.store.addVariant(from.key, e) {
		return true
	}
	marker := &entry{key: from.key, vary: e.vary, locators: e.locators, marks: new(marks)}
	return c.admit(marker, from) && c.store.addVariant(from.key, e)
}

// admit puts an entry in memory. ristretto hears of requests late and in batches, so it turns away keys
// that are plainly wanted: one with followers, one asked for twice, a marker. Those get room made for them.
func (c *Cache) admit(e *entry, from *fill) bool {
	if c.store.put(e, from) {
		return true
	}
	if from.spoiledAt.Load() != 0 || e.cost() > c.limits.Load().MaxMemory {
		return false
	}
	now, refusal := time.Now(), hintKey{c.store.hash(e.key), refusedEntry}
	_, refusedBefore := c.hints.get(refusal, now)
	if !refusedBefore && !e.isMarker() && (from.attempt == nil || from.attempt.Seats() < 2) {
		c.hints.set(refusal, hint{}, now)
		return false
	}
	c.store.makeRoom(e.cost())
	return c.store.put(e, from)
}

// drop ends a copy that the origin has superseded.
func (c *Cache) drop(e *entry) {
	e.purged.Store(true)
	c.store.remove(e)
}
