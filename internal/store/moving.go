package store

import "sync"

// gate bounds the bytes that are being copied into memory at once, in order of arrival.
type gate struct {
	mu            sync.Mutex // guards all below
	changed       sync.Cond
	used          int64
	next, serving uint64
}

// enter waits for room. A body that is larger than the limit goes alone.
func (g *gate) enter(size, limit int64) {
	g.mu.Lock()
	defer g.mu.Unlock()
	turn := g.next
	for g.next++; turn != g.serving || g.used > 0 && g.used+size > limit; {
		g.changed.Wait()
	}
	g.used, g.serving = g.used+size, g.serving+1
	g.changed.Broadcast()
}

func (g *gate) leave(size int64) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.used -= size
	g.changed.Broadcast()
}

func (g *gate) bytes() int64 {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.used
}
