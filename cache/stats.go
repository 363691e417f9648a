package cache

import (
	"cmp"
	"slices"
	"sync/atomic"
	"time"

	"github.com/corral/corral/internal/report"
	"github.com/corral/corral/internal/status"
)

// maxListedFetches bounds the fetches in progress that Stats lists.
const maxListedFetches = 100

type counters struct {
	requests   [status.Outcomes][status.Reasons]atomic.Int64
	savedBytes atomic.Int64

	fetches, refreshes, retries, passes, failures atomic.Int64
	originBytes, invalidated                      atomic.Int64

	waits     [len(report.WaitBounds) + 1]atomic.Int64
	waitTotal atomic.Int64
}

func (c *counters) count(r *status.Report) { c.requests[r.Outcome][r.Reason].Add(1) }

func (c *counters) countFetch(purpose purpose, successor bool) {
	switch {
	case successor:
		c.retries.Add(1)
	case purpose == inBackground:
		c.refreshes.Add(1)
	default:
		c.fetches.Add(1)
	}
}

func (c *counters) countSent(outcome status.Outcome, bytes int64) {
	if outcome != status.Miss {
		c.savedBytes.Add(bytes)
	}
}

func (c *counters) countWait(wait time.Duration) {
	bucket, _ := slices.BinarySearch(report.WaitBounds[:], wait.Seconds())
	c.waits[bucket].Add(1)
	c.waitTotal.Add(int64(wait))
}

// Stats returns the counters and sizes as they are now.
func (c *Cache) Stats() report.Stats {
	n := &c.counters
	s := report.Stats{
		Outcomes: map[string]int64{}, NotCached: map[string]int64{}, PastLifetime: map[string]int64{},
		OriginKinds: map[string]int64{
			"fetch": n.fetches.Load(), "refresh": n.refreshes.Load(), "retry": n.retries.Load(), "pass": n.passes.Load(),
		},
		OriginFailures: n.failures.Load(), OriginBytes: n.originBytes.Load(), SavedBytes: n.savedBytes.Load(),
		Evictions: c.store.evictions.Load(), Invalidated: n.invalidated.Load(), MaxMemoryBytes: c.limits.Load().MaxMemory,
		FollowerWaitSeconds: time.Duration(n.waitTotal.Load()).Seconds(),
	}
	for _, count := range s.OriginKinds {
		s.OriginRequests += count
	}
	for outcome := range status.Outcomes {
		for reason := range status.Reasons {
			count := n.requests[outcome][reason].Load()
			s.Requests += count
			s.Outcomes[outcome.String()] += count
			switch {
			case count == 0 || reason == status.None:
			case reason.Served():
				s.PastLifetime[reason.String()] += count
			default:
				s.NotCached[reason.String()] += count
			}
		}
	}
	for i := range n.waits {
		s.FollowerWaits[i] = n.waits[i].Load()
	}
	s.Entries, s.MemoryBytes, s.Groups = c.store.index.size()
	s.FillBytes, s.SpoolBytes = c.space.Used()
	if tier := c.disk.Load(); tier != nil {
		s.Disk = tier.Stats()
	}
	if shared := c.fleet.Load(); shared != nil {
		s.Fleet = shared.Stats()
	}
	s.Fetches = c.fetchesInProgress()
	s.FetchesInProgress = len(s.Fetches)
	s.Fetches = s.Fetches[:min(len(s.Fetches), maxListedFetches)]
	return s
}

// fetchesInProgress lists the most crowded first.
func (c *Cache) fetchesInProgress() []report.Fetch {
	fetches := []report.Fetch{}
	for _, f := range c.store.index.activeFills() {
		if f.attempt != nil {
			fetches = append(fetches, report.Fetch{
				URL: f.locators[0], Clients: f.attempt.Seats(),
				Seconds: time.Since(f.asked).Seconds(), Background: f.purpose == inBackground,
			})
		}
	}
	slices.SortFunc(fetches, func(a, b report.Fetch) int {
		return cmp.Or(cmp.Compare(b.Clients, a.Clients), cmp.Compare(b.Seconds, a.Seconds))
	})
	return fetches
}
