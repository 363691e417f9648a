// Package evictions counts the responses that a tier evicts, and how old they are by then.
package evictions

import (
	"sync"
	"time"
)

const (
	// averaged is about how many of the last evictions the mean age covers.
	averaged = 64
	// recent is how long after the last eviction the mean age still describes the tier.
	recent = 10 * time.Minute
)

// Counter is ready to use as its zero value.
type Counter struct {
	mu      sync.Mutex // guards all below
	total   int64
	samples int // since the last quiet spell, up to averaged
	meanAge float64
	last    time.Time
}

// Add counts the eviction of a response whose fetch began at the given time.
func (c *Counter) Add(fetched time.Time) {
	now := time.Now()
	c.mu.Lock()
	defer c.mu.Unlock()
	if now.Sub(c.last) > recent {
		c.samples = 0
	}
	c.total, c.samples, c.last = c.total+1, min(c.samples+1, averaged), now
	c.meanAge += (max(now.Sub(fetched), 0).Seconds() - c.meanAge) / float64(c.samples)
}

// Read returns the count, and the mean age in seconds of the last evictions. That is nil if none was recent.
func (c *Counter) Read() (total int64, meanAge *float64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.last) > recent {
		return c.total, nil
	}
	return c.total, new(c.meanAge)
}
