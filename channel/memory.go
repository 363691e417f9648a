package channel

import (
	"cmp"
	"fmt"
	"sync/atomic"
)

const (
	defaultMaxBytes = 32 << 20
	markBytes       = 40
	channelBytes    = 64 << 10 // its goroutines, and its recent ids
	// trimInterval is how many names a channel marks between two looks at the budget.
	trimInterval = 256
	// A page with fewer ids than this is covered by channelBytes.
	fewIDs = 1024
	// parsedFactor is the memory of a document with its events, in times its size.
	parsedFactor = 3
)

// largeDocument is the one large document that may be in memory at a time.
type largeDocument struct {
	token chan struct{} // made by Configure
	bytes atomic.Int64
}

func (d *largeDocument) release() {
	d.bytes.Store(0)
	<-d.token
}

// share is the budget of all channels' marks, and again of their ids.
func (h *Hub) share() int64 { return cmp.Or(h.config.Load().MaxBytes, defaultMaxBytes) / 2 }

// trimMarks has the channel with the most marks forget some, until all are within their share.
func (h *Hub) trimMarks() {
	h.trimming.Lock()
	defer h.trimming.Unlock()
	for {
		var total, most int
		var largest *Channel
		for _, c := range h.all() {
			size := c.marks.size()
			total += size
			if size > most {
				most, largest = size, c
			}
		}
		if int64(total)*markBytes <= h.share() || largest == nil {
			return
		}
		largest.marks.forgetOlderHalf()
	}
}

// keepIDs makes these the channel's ids, if there is room.
func (h *Hub) keepIDs(c *Channel, ids idSet) error {
	if ids.size() >= fewIDs && h.idBytes(c, ids) > h.share() {
		return fmt.Errorf("the feed has %d events on one page, and there is no room for them; raise max_memory, or move some to archives", ids.size())
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.ids = ids
	return nil
}

// idBytes returns the memory of all ids, were these a channel's. The channel may be nil.
func (h *Hub) idBytes(changed *Channel, ids idSet) int64 {
	counted, bytes := map[idSet]bool{ids: true}, len(ids.text())
	for _, c := range h.all() {
		c.mu.Lock()
		own := c.ids
		c.mu.Unlock()
		if c != changed && !counted[own] {
			counted[own] = true
			bytes += len(own.text())
		}
	}
	return int64(bytes)
}

// Bytes estimates the memory that the channels hold.
func (h *Hub) Bytes() int64 {
	bytes := h.idBytes(nil, idSet{}) + h.largeDocument.bytes.Load()
	for _, c := range h.all() {
		bytes += channelBytes + int64(c.marks.size())*markBytes
	}
	return bytes
}
