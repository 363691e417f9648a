package store

import (
	"io"
	"sync"
	"sync/atomic"
)

// maxSmallBody is the largest body that a client may keep alive unaccounted, as part of what a connection costs.
const maxSmallBody = 64 << 10

// SpoolFile holds a body that has left memory while clients still read it.
type SpoolFile interface {
	io.ReaderAt
	io.Closer
}

// content is a body in memory. Objects reach a large one only through its largeBody, so that holding on to an
// evicted object keeps no bytes alive.
type content struct {
	small []byte
	large *largeBody
}

func (c content) size() int {
	if c.large != nil {
		return int(c.large.size)
	}
	return len(c.small)
}

// bytes returns nil if the body is empty, or has left memory.
func (c content) bytes() []byte {
	if c.large != nil {
		return c.large.resident()
	}
	return c.small
}

// largeBody is a body whose readers are counted. Its bytes are Go's own and never change, so a reader that has
// them can never see them freed or reused.
type largeBody struct {
	owner *largeBodies
	size  int64
	bytes atomic.Pointer[[]byte] // nil once it has left memory

	// Guarded by the owner.
	file    SpoolFile // set before bytes is cleared
	stored  int       // objects in the index that have it
	readers int       // who may yet read it
	pins    int       // readers that write straight from its bytes, which so cannot be taken away
	isDraft bool      // its maker has yet to offer it to the store
	moving  bool      // to its file
	counted bool      // as being sent
}

func (b *largeBody) resident() []byte {
	if bytes := b.bytes.Load(); bytes != nil {
		return *bytes
	}
	return nil
}

// ReadAt is for a reader, and fails with ErrLost if the body could not be moved to a file.
func (b *largeBody) ReadAt(p []byte, offset int64) (int, error) {
	if bytes := b.resident(); bytes != nil {
		return copy(p, bytes[offset:]), nil
	}
	b.owner.mu.Lock()
	file := b.file
	b.owner.mu.Unlock()
	if file == nil {
		return 0, ErrLost
	}
	return file.ReadAt(p, offset)
}

// largeBodies keeps within a budget the bodies that clients keep alive: those that are pinned, and those that are
// evicted but still read. Past it, readers copy a piece at a time, and evicted bodies move to files.
type largeBodies struct {
	limits  *atomic.Pointer[Limits]
	sending atomic.Int64 // changes under mu

	mu      sync.Mutex
	evicted map[*largeBody]struct{} // those that could move to a file
}

// content wraps a body. If it is a draft, its maker must call endDraft.
func (l *largeBodies) content(body []byte, isDraft bool) content {
	if len(body) <= maxSmallBody {
		return content{small: body}
	}
	b := &largeBody{owner: l, size: int64(len(body)), isDraft: isDraft}
	b.bytes.Store(&body)
	return content{large: b}
}

// change alters a large body's counts, and settles what follows from them.
func (c content) change(alter func(*largeBody)) {
	b := c.large
	if b == nil {
		return
	}
	b.owner.mu.Lock()
	alter(b)
	unused := b.owner.settle(b)
	b.owner.mu.Unlock()
	if unused != nil {
		_ = unused.Close() // nothing in it is needed
	}
}

func (c content) endDraft()         { c.change(func(b *largeBody) { b.isDraft = false }) }
func (c content) countStored(n int) { c.change(func(b *largeBody) { b.stored += n }) }

// keep counts a body as stored until countStored(-1), unless it has left memory or is leaving.
func (c content) keep() bool {
	kept := true
	c.change(func(b *largeBody) {
		kept = b.bytes.Load() != nil && !b.moving
		if kept {
			b.stored++
		}
	})
	return kept
}

// hold makes the caller a reader until release. It fails if the body is gone.
func (c content) hold() bool {
	held := true
	c.change(func(b *largeBody) {
		held = b.bytes.Load() != nil || b.file != nil
		if held {
			b.readers++
		}
	})
	return held
}

func (c content) release() { c.change(func(b *largeBody) { b.readers-- }) }

// pin returns a held large body's bytes, for use until unpin, or nil if the budget has no room.
func (c content) pin() (bytes []byte) {
	c.change(func(b *largeBody) {
		if b.stored > 0 && !b.moving && (b.counted || b.owner.sending.Load()+b.size <= b.owner.limits.Load().Sending) {
			bytes = b.resident()
			if bytes != nil {
				b.pins++
			}
		}
	})
	return bytes
}

func (c content) unpin() { c.change(func(b *largeBody) { b.pins-- }) }

// settle returns the body's file if nobody needs that any more.
func (l *largeBodies) settle(b *largeBody) (unused SpoolFile) {
	if b.stored == 0 && b.readers == 0 && !b.isDraft {
		b.bytes.Store(nil)
		unused, b.file = b.file, nil
	}
	counted := b.bytes.Load() != nil && (b.pins > 0 || b.stored == 0 && !b.isDraft)
	if counted && !b.counted {
		l.sending.Add(b.size)
	} else if b.counted && !counted {
		l.sending.Add(-b.size)
	}
	b.counted = counted
	if counted && b.pins == 0 && !b.moving {
		l.evicted[b] = struct{}{}
	} else {
		delete(l.evicted, b)
	}
	return unused
}

// spool moves evicted bodies to files until the budget holds. Whoever has just evicted calls it, so that
// memory cannot fill faster than it is freed.
func (l *largeBodies) spool() {
	for l.sending.Load() > l.limits.Load().Sending {
		b := l.takeEvicted()
		if b == nil {
			return
		}
		file := l.limits.Load().Spool(b.resident())
		content{large: b}.change(func(b *largeBody) {
			b.file, b.moving, b.readers = file, false, b.readers-1
			b.bytes.Store(nil)
		})
	}
}

// takeEvicted returns a body that the caller holds, and is to move.
func (l *largeBodies) takeEvicted() *largeBody {
	l.mu.Lock()
	defer l.mu.Unlock()
	for b := range l.evicted {
		b.moving, b.readers = true, b.readers+1
		delete(l.evicted, b)
		return b
	}
	return nil
}
