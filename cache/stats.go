package cache

import (
	"cmp"
	"slices"
	"sync/atomic"
	"time"

	"github.com/corral/corral/internal/report"
	"github.com/corral/corral/internal/status"
	"github.com/corral/corral/internal/traffic"
)

// maxListed bounds the fetches in progress that Stats lists, and the passes.
const maxListed = 100

type counters struct {
	requests   [status.Outcomes][status.Reasons]traffic.Clients
	savedBytes atomic.Int64

	calls                              [callKinds]atomic.Int64
	failures, originBytes, invalidated atomic.Int64

	followerWaits waitHistogram
}

// waitHistogram counts waits by report.WaitBounds.
type waitHistogram struct {
	buckets [len(report.WaitBounds) + 1]atomic.Int64
	total   atomic.Int64
}

func (c *counters) count(r *status.Report, result traffic.Result) {
	c.requests[r.Outcome][r.Reason][result].Add(1)
}

func (h *waitHistogram) count(wait time.Duration) {
	bucket, _ := slices.BinarySearch(report.WaitBounds[:], wait.Seconds())
	h.buckets[bucket].Add(1)
	h.total.Add(int64(wait))
}

func (h *waitHistogram) read() (buckets [len(report.WaitBounds) + 1]int64, seconds float64) {
	for i := range buckets {
		buckets[i] = h.buckets[i].Load()
	}
	return buckets, time.Duration(h.total.Load()).Seconds()
}

// Stats returns the counters and sizes as they are now.
func (c *Cache) Stats() report.Stats {
	// In this order, stats that list no fetch count all that the fetches stored.
	fetches := c.fetchesInProgress()
	n, usage := &c.counters, c.store.Usage()
	s := report.Stats{
		Outcomes: map[string]int64{}, NotCached: map[string]int64{}, PastLifetime: map[string]int64{},
		OriginKinds: map[string]int64{}, OriginFailures: n.failures.Load(), OriginBytes: n.originBytes.Load(), SavedBytes: n.savedBytes.Load(),
		Entries: usage.Objects, Groups: usage.Groups, MemoryBytes: usage.Bytes, MaxMemoryBytes: c.store.Limits().Memory,
		Evictions: usage.Evictions, Invalidated: n.invalidated.Load(), Disk: usage.Disk,
		OriginLimits: c.limits.report(), EvictionAgeSeconds: usage.EvictionAge, StartedAt: c.traffic.Started(),
	}
	for kind := range callKinds {
		s.OriginKinds[kind.String()] = n.calls[kind].Load()
		s.OriginRequests += s.OriginKinds[kind.String()]
	}
	// In this order, each request that has asked the origin is either waiting or counted.
	s.Hosts = c.traffic.Hosts()
	for _, host := range s.Hosts {
		s.Waiting += host.Waiting
	}
	for outcome := range status.Outcomes {
		for reason := range status.Reasons {
			n.requests[outcome][reason].AddTo(&s.Clients)
			count := s.Clients.Answered() + s.Clients.Gone - s.Requests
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
	s.FollowerWaits, s.FollowerWaitSeconds = n.followerWaits.read()
	s.Held, s.Orphans, s.OrphansCancelled = heldBytes(c), c.orphans.count(), c.orphans.cancelled.Load()
	s.FailingOrigins, s.OriginsFailing = c.reportOutages()
	s.FillBytes, s.SpoolBytes = c.space.Used()
	if shared := c.fleet.Load(); shared != nil {
		s.Fleet = shared.Stats()
	}
	s.Fetches, s.FetchesInProgress = fetches[:min(len(fetches), maxListed)], len(fetches)
	for _, f := range fetches {
		if f.Queued {
			s.FetchesQueued++
		}
	}
	s.Passes, s.PassesInProgress, s.PassesQueued = c.passes.report()
	s.OriginSeconds = c.traffic.OriginTime().Seconds()
	return s
}

// fetchesInProgress lists the most crowded first.
func (c *Cache) fetchesInProgress() []report.Fetch {
	fetches := []report.Fetch{}
	for _, f := range c.fetches.all() {
		fetches = append(fetches, report.Fetch{
			URL: f.locators[0], Clients: f.clients(), Seconds: time.Since(f.asked).Seconds(), Background: f.background, Queued: f.place.queued.Load(),
		})
	}
	slices.SortFunc(fetches, func(a, b report.Fetch) int {
		return cmp.Or(cmp.Compare(b.Clients, a.Clients), cmp.Compare(b.Seconds, a.Seconds))
	})
	return fetches
}
