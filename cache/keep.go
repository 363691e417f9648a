package cache

import (
	"go.uber.org/zap"

	"github.com/corral/corral/collapse"
	"github.com/corral/corral/internal/store/disk"
)

// admission is the terms on which an entry is offered to memory.
type admission struct {
	valid    func() bool // no invalidation applies; asked under the index's lock
	wanted   bool        // more than one client has asked for it
	ifAbsent bool        // it may be older than what is there
}

func (f *fill) valid() bool { return f.spoiledAt.Load() == 0 }

func (c *Cache) largestBody() int64 {
	limits := c.limits.Load()
	if tier := c.disk.Load(); tier != nil {
		return max(limits.MaxObjectSize, min(tier.Largest(), limits.MaxSpool))
	}
	return limits.MaxObjectSize
}

// newBody returns the body for a reply that is arriving.
func (c *Cache) newBody(r *reply) *collapse.Body {
	body := c.space.NewBody(r.length)
	if r.Store {
		c.spoolToDisk(body)
	}
	return body
}

// complete stores a reply whose body is whole. The body is nil if the entry already has it.
func (f *fill) complete(r *reply, body *collapse.Body) {
	if !r.Store {
		return
	}
	stored := (body == nil || f.takeBody(r.entry, body)) && f.cache.keep(r.entry, f)
	if f.old != nil && (!stored || f.old.key != r.entry.key) && f.valid() {
		f.cache.drop(f.old)
	}
}

func (f *fill) takeBody(e *entry, body *collapse.Body) bool {
	size, whole := body.Held()
	if !whole || size > f.cache.largestBody() {
		return false
	}
	if draft, onDisk := body.Spooled().(*disk.Draft); onDisk {
		e.file, e.size = draft.Keep(), size
		return true
	}
	limits := f.cache.limits.Load()
	if size > limits.MaxObjectSize {
		return false
	}
	f.cache.turnover.add(size, limits.MaxMemory)
	bytes, err := body.Bytes()
	if err != nil {
		f.route.Log.Error("cannot read a spooled body back", zap.String("url", f.request.URL), zap.Error(err))
		return false
	}
	e.setBody(bytes)
	return true
}

// keep stores an entry in every tier, and with a variant the marker that leads to it.
func (c *Cache) keep(e *entry, from *fill) bool {
	var marker *entry
	if len(e.vary) > 0 {
		marker = newEntry(from.key, e.locators, nil)
		marker.vary = e.vary
	}
	variant := e.key[len(from.key):]
	from.order.stores(from.number, variant)
	valid := func() bool { return from.valid() && !from.order.outdated(from.number, variant) }
	onDisk := c.keepOnDisk(e, valid) && (marker == nil || c.keepOnDisk(marker, valid))
	if e.onlyOnDisk() && !onDisk {
		return false
	}
	terms := admission{valid: valid, wanted: from.attempt != nil && from.attempt.Seats() > 1}
	inMemory := c.admit(e, terms) &&
		(marker == nil || c.store.addVariant(from.key, e) || c.admit(marker, terms) && c.store.addVariant(from.key, e))
	return inMemory || onDisk
}

// admit puts an entry in memory. ristretto hears of requests late and in batches, so it turns away keys
// that are plainly wanted: one with followers, one asked for twice, a marker. Those get room made for them.
func (c *Cache) admit(e *entry, terms admission) bool {
	if c.store.put(e, terms) {
		return true
	}
	if !terms.valid() || e.cost() > c.limits.Load().MaxMemory {
		return false
	}
	if !e.isMarker() && !terms.wanted && !c.refusals.repeated(c.store.hash(e.key)) {
		return false
	}
	c.store.makeRoom(e.cost())
	return c.store.put(e, terms)
}

// drop ends a copy that the origin has superseded.
func (c *Cache) drop(e *entry) {
	if tier := c.disk.Load(); tier != nil {
		tier.Drop(e.key, e.asked)
	}
	e.purged.Store(true)
	c.store.remove(e)
}
