package traffic

import (
	"sync/atomic"

	"github.com/corral/corral/internal/report"
)

// Result is what a client got. Each request has exactly one.
type Result uint8

// The results. A client who is spared was served with no request of its own to the origin.
const (
	Served Result = iota
	Spared
	ServedStale
	SparedStale
	Failed
	Shed
	Gone
	results
)

// Clients counts requests by their Result.
type Clients [results]atomic.Int64

// AddTo adds the counts to a report.
func (c *Clients) AddTo(sum *report.Clients) {
	spared, sparedStale := c[Spared].Load(), c[SparedStale].Load()
	sum.Served += c[Served].Load() + spared
	sum.ServedStale += c[ServedStale].Load() + sparedStale
	sum.Spared += spared + sparedStale
	sum.Failed += c[Failed].Load()
	sum.Shed += c[Shed].Load()
	sum.Gone += c[Gone].Load()
}
