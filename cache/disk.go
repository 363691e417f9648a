package cache

import (
	"errors"
	"io"
	"net/http"
	"os"
	"time"

	"github.com/corral/corral/collapse"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/store/disk"
)

const (
	// maxPromoted is the largest body that moves up to memory. Past it, sending the file is as fast.
	maxPromoted = 1 << 20
	// touchInterval is how often the disk tier hears that an entry is still in use.
	touchInterval = time.Second
)

// SetDisk puts a tier below memory, or with nil takes it away.
func (c *Cache) SetDisk(tier *disk.Store) { c.disk.Store(tier) }

// onlyOnDisk reports whether the entry's body is in its file alone.
func (e *entry) onlyOnDisk() bool { return e.body == nil && e.size > 0 }

// find looks in memory, then on disk.
func (v *visit) find(key []byte) *entry {
	e, tier := v.cache.store.get(key), v.cache.disk.Load()
	if tier == nil {
		return e
	}
	if e == nil {
		if e = v.cache.load(tier, string(key)); e == nil {
			return nil
		}
	}
	if now := v.now.UnixNano(); now-e.touchedAt.Load() > int64(touchInterval) {
		e.touchedAt.Store(now)
		tier.Touch(e.key)
	}
	return e
}

// load brings an entry's head into memory, where it lives like any other. It stays out if an invalidation
// may have passed memory and not yet the disk.
func (c *Cache) load(tier *disk.Store, key string) *entry {
	epoch := c.store.index.epoch.Load()
	quiet := c.invalidations.Load() == 0
	r, bytes := tier.Get(key)
	if r == nil {
		return nil
	}
	e := entryOf(r)
	e.body, e.file = bytes, tier.BodyOf(r)
	c.admit(e, admission{ifAbsent: true, valid: func() bool { return quiet && c.store.index.epoch.Load() == epoch }})
	// Clients that load it side by side share one entry, and so one check of its file.
	if first := c.store.get([]byte(key)); first != nil {
		return first
	}
	return e
}

// spoolToDisk has a body that outgrows memory written where it can stay.
func (c *Cache) spoolToDisk(body *collapse.Body) {
	if tier := c.disk.Load(); tier != nil {
		body.SpoolTo(func() (collapse.File, error) { return tier.NewDraft() })
	}
}

// keepOnDisk reports whether the tier took the entry. It may set the entry's file, so it comes before memory.
func (c *Cache) keepOnDisk(e *entry, valid func() bool) bool {
	tier := c.disk.Load()
	if tier == nil {
		return false
	}
	r := e.record()
	r.Size, r.Trailer = e.size, flatten(e.trailer)
	if e.size > 0 && (e.file == nil || !e.file.Describe(tier, r)) {
		if e.onlyOnDisk() {
			return false
		}
		e.file = tier.NewBody(e.body)
		e.file.Describe(tier, r)
	}
	return tier.Put(r, e.body, valid)
}

// lose drops an entry whose file has failed, and sends the request back to look again.
func (c *Cache) lose(e *entry, cause error) error {
	if tier := c.disk.Load(); tier != nil {
		tier.DropDamaged(e.key, e.asked, e.locators[0], cause)
	}
	c.drop(e)
	return errAgain
}

// openBody readies a body that is only on disk, before any of the reply is written. The caller closes d.file.
func (v *visit) openBody(d *delivery, spans []rules.Span) (err error) {
	e := d.entry
	if d.live != nil || d.body != nil || d.size == 0 || v.r.Method == http.MethodHead || len(spans) == 0 {
		return nil
	}
	if e.size > min(maxPromoted, v.cache.limits.Load().MaxObjectSize) {
		d.file, err = e.file.Open(spans[0].Start, min(spans[len(spans)-1].End, e.size))
	} else if d.body, err = e.file.Bytes(); err == nil && e.readFromDisk.Swap(true) {
		body := d.body
		v.cache.store.amend(e, func(next *entry) { next.body = body })
	}
	if errors.Is(err, disk.ErrDamaged) {
		return v.cache.lose(e, err)
	}
	return err
}

func (v *visit) copyFile(d *delivery, span rules.Span, part io.Writer) (int64, error) {
	copyFile := v.Site.SendFile
	if part != nil {
		copyFile = func(file *os.File, n int64) (int64, error) { return io.CopyN(part, file, n) }
	}
	sent, err := d.file.Send(v.writerFor(part), span.Start, min(span.End, d.size), copyFile)
	if errors.Is(err, disk.ErrDamaged) {
		_ = v.cache.lose(d.entry, err) // too late to look again
	}
	return sent, err
}
