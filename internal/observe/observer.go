// Package observe watches live traffic, and says what a cache would have done with it.
//
//   - It is a bystander: it changes no request and no response, and never makes one wait.
//   - It asks the cache's own rules what may be stored, and runs the cache's own eviction policy on hashes.
//   - It holds the beginning of a text only until that is hashed. What it has no room or time for, it skips and counts.
//   - Its report has names of cookies and headers, never a value, a query's values or a page's text.
//
// Its one lock is held alone, and never during a comparison.
package observe

import (
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/report"
)

// maxShared is how many keys are remembered to have had a response that would be stored.
const maxShared = 8192

// Limits are those of the cache that is foreseen, in bytes.
type Limits struct{ Capacity, LargestBody int64 }

// Observer holds what has been seen since it began.
type Observer struct {
	limits   Limits
	began    time.Time
	comparer *comparer

	mu       sync.Mutex // guards all below
	forecast *forecast
	purges   purgeLog
	shared   *simplelru.LRU[uint64, sharedKey]
}

// sharedKey is what the last storable response for a key says of the copies under it.
type sharedKey struct {
	vary      []string
	forGuests bool
	until     time.Time
}

// New returns an observer, which the caller must close.
func New(limits Limits) *Observer {
	o := &Observer{limits: limits, began: time.Now(), comparer: startComparer(), forecast: newForecast(limits.Capacity)}
	o.shared, _ = simplelru.NewLRU[uint64, sharedKey](maxShared, nil) // it fails only without a size
	return o
}

// Close stops the comparing.
func (o *Observer) Close() error {
	o.comparer.stop()
	return nil
}

// Invalidate counts a purge, or a channel's event, for the forecast.
func (o *Observer) Invalidate(selector *purge.Selector) {
	sorted := selector.Sorted()
	o.mu.Lock()
	defer o.mu.Unlock()
	o.purges.add(sorted, o.now())
}

func (o *Observer) now() time.Duration { return time.Since(o.began) }

// Report returns what has been found so far. It includes every response that has ended.
func (o *Observer) Report() report.Observed {
	result := o.comparer.report()
	o.mu.Lock()
	defer o.mu.Unlock()
	result.Since, result.Forecast = o.began.UTC(), o.forecast.report()
	return result
}
