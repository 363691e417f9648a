// Package metrics turns the figures of the admin API into Prometheus series.
package metrics

import (
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/corral/corral/internal/report"
)

// Collector reads the shared counters at each scrape. Caddy's registry is new for each config; they are not.
type Collector struct {
	Stats    func() report.Stats
	Channels func() []report.Channel
}

// Describe implements prometheus.Collector. It names nothing, as the series depend on the tiers in use.
func (Collector) Describe(chan<- *prometheus.Desc) {}

// scrape writes the series of one collection.
type scrape chan<- prometheus.Metric

func describeMetric(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("caddy_corral_"+name, help, labels, nil)
}

func (s scrape) counter(name, help string, value int64) {
	s <- prometheus.MustNewConstMetric(describeMetric(name, help), prometheus.CounterValue, float64(value))
}

func (s scrape) gauge(name, help string, value int64) {
	s <- prometheus.MustNewConstMetric(describeMetric(name, help), prometheus.GaugeValue, float64(value))
}

func (s scrape) counters(name, help, label string, values map[string]int64) {
	desc := describeMetric(name, help, label)
	for word, value := range values {
		s <- prometheus.MustNewConstMetric(desc, prometheus.CounterValue, float64(value), word)
	}
}

// Collect implements prometheus.Collector.
func (c Collector) Collect(out chan<- prometheus.Metric) {
	s := scrape(out)
	stats := c.Stats()
	s.counters("requests_total", "Client requests, by how they were answered.", "outcome", stats.Outcomes)
	s.counters("clients_total", "Client requests, by what the client got.", "result", results(stats.Clients))
	s.counter("clients_spared_total", "Client requests that were served with no request of their own to the origin.", stats.Clients.Spared)
	s.counters("purges_total", "Requests to purge, through cache_purge or the admin API.", "result",
		map[string]int64{"accepted": stats.PurgesAccepted, "refused": stats.PurgesRefused})
	s.counters("not_cached_total", "Requests whose response was not stored or shared.", "reason", stats.NotCached)
	s.counters("past_lifetime_total", "Responses served past their lifetime (TTL).", "reason", stats.PastLifetime)
	s.counters("origin_requests_total", "Requests sent to the origin.", "kind", stats.OriginKinds)
	s.counter("origin_failures_total", "Fetches that got no response, a broken one, or a 429, 500, 502, 503 or 504.", stats.OriginFailures)
	s.counter("origin_bytes_total", "Body bytes fetched.", stats.OriginBytes)
	s.counter("saved_bytes_total", "Body bytes sent that the origin did not have to send.", stats.SavedBytes)
	s.counter("evictions_total", "Responses evicted from memory.", stats.Evictions)
	s.counter("invalidated_total", "Stored responses that a purge or an event reached.", stats.Invalidated)
	s.gauge("start_time_seconds", "When the counters started, in Unix time.", stats.StartedAt.Unix())
	s.gauge("requests_waiting", "Client requests that wait for the origin.", stats.Waiting)
	s.evictionAge("memory", stats.EvictionAgeSeconds)
	s.gauge("entries", "Responses in memory.", stats.Entries)
	s.gauge("memory_bytes", "What the store holds.", stats.MemoryBytes)
	s.gauge("max_memory_bytes", "What the store may hold.", stats.MaxMemoryBytes)
	s.gauge("spool_bytes", "Bodies in progress, in files.", stats.SpoolBytes)
	s.gauge("fetches_in_progress", "Fetches in progress.", int64(stats.FetchesInProgress))
	s.gauge("passes_in_progress", "Passed requests that wait for the origin's response headers.", int64(stats.PassesInProgress))
	s.gauge("orphans", "Fetches that nobody waits for.", int64(stats.Orphans))
	s.counter("orphans_cancelled_total", "Such fetches that were cancelled, as too many or expired.", stats.OrphansCancelled)
	held := describeMetric("held_bytes", "The memory that Corral holds, by owner.", "owner")
	for owner, bytes := range stats.Held.ByOwner {
		s <- prometheus.MustNewConstMetric(held, prometheus.GaugeValue, float64(bytes), owner)
	}
	if disk := stats.Disk; disk != nil {
		s.evictionAge("disk", disk.EvictionAgeSeconds)
		s.gauge("disk_entries", "Responses on disk.", disk.Entries)
		s.gauge("disk_bytes", "What the disk tier holds.", disk.Bytes)
		s.gauge("disk_max_bytes", "What the disk tier may hold.", disk.MaxBytes)
		s.counter("disk_reads_total", "Responses found on disk and not in memory.", disk.Reads)
		s.counter("disk_evictions_total", "Responses evicted from disk.", disk.Evictions)
		s.counter("disk_damaged_total", "Files dropped as damaged or missing.", disk.Damaged)
		s.counter("disk_skipped_writes_total", "Responses that the disk was too slow or unable to take.", disk.SkippedWrites)
	}
	if fleet := stats.Fleet; fleet != nil {
		s.gauge("fleet_connected", "Whether the node is connected to Redis.", oneIf(fleet.Connected))
		s.gauge("fleet_unsent_purges", "Purges that wait for Redis to come back.", int64(fleet.UnsentPurges))
		s.counter("fleet_failures_total", "Times that Redis failed or was too slow.", fleet.Failures)
		s.counters("fleet_fetches_total", "The node's part in fetches through Redis.", "role",
			map[string]int64{"lead": fleet.Leases, "follow": fleet.Follows, "hit": fleet.Hits})
	}
	s.waits(describeMetric("follower_wait_seconds", "How long collapsed requests waited for the response headers."),
		stats.FollowerWaits[:], stats.FollowerWaitSeconds)
	s.hosts(stats.Hosts)
	s.gauge("origins_failing", "Origins, each a route and a host, whose stale copies are served at once.", int64(stats.OriginsFailing))
	s.failingOrigins(stats.FailingOrigins)
	s.originLimits(stats.OriginLimits)
	s.channels(c.Channels())
}

func results(c report.Clients) map[string]int64 {
	return map[string]int64{"served": c.Served, "served_stale": c.ServedStale, "failed": c.Failed, "shed": c.Shed, "gone": c.Gone}
}

func (s scrape) evictionAge(tier string, seconds *float64) {
	if seconds != nil {
		desc := describeMetric("eviction_age_seconds", "The mean age of the responses last evicted. Absent after ten minutes without one.", "tier")
		s <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, *seconds, tier)
	}
}

func (s scrape) hosts(hosts []report.Host) {
	requests := describeMetric("host_requests_total", "Client requests, by host and by how they were answered.", "host", "outcome")
	for _, h := range hosts {
		for outcome, count := range h.Outcomes {
			s <- prometheus.MustNewConstMetric(requests, prometheus.CounterValue, float64(count), h.Host, outcome)
		}
		series := func(name, help string, value float64) {
			s <- prometheus.MustNewConstMetric(describeMetric(name, help, "host"), prometheus.CounterValue, value, h.Host)
		}
		series("host_origin_requests_total", "Requests sent to the origin, by host.", float64(h.OriginRequests))
		series("host_origin_requests_timed_total", "Requests to the origin whose wait has ended, by host.", float64(h.OriginTimed))
		series("host_origin_seconds_total", "Time until the origin's response headers came, by host.", h.OriginSeconds)
		series("host_sent_bytes_total", "Body bytes sent to clients, by host.", float64(h.SentBytes))
	}
}

func (s scrape) failingOrigins(origins []report.FailingOrigin) {
	desc := describeMetric("origin_failing_seconds", "How long an origin has been failing. Absent while it is not.", "route", "host")
	// Hosts that differ only in what a label cannot hold would make the whole scrape fail.
	written := map[[2]string]bool{}
	for _, o := range origins {
		if labels := [2]string{o.Route, strings.ToValidUTF8(o.Host, "?")}; !written[labels] {
			written[labels] = true
			s <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, o.Seconds, labels[:]...)
		}
	}
}

func (s scrape) originLimits(limits []report.OriginLimit) {
	for _, l := range limits {
		series := func(name, help string, kind prometheus.ValueType, value int64) {
			s <- prometheus.MustNewConstMetric(describeMetric(name, help, "route"), kind, float64(value), l.Route)
		}
		info := describeMetric("origin_limit_info", "Always 1. Its label is the route's name, or else its sites.", "route", "label")
		s <- prometheus.MustNewConstMetric(info, prometheus.GaugeValue, 1, l.Route, strings.ToValidUTF8(l.Label, "?"))
		series("origin_limit", "Requests that may be at the origin at once.", prometheus.GaugeValue, int64(l.Limit))
		series("origin_limit_in_use", "Requests that hold a place at the origin.", prometheus.GaugeValue, int64(l.InUse))
		series("origin_limit_queued", "Requests that wait for a place.", prometheus.GaugeValue, int64(l.Queued))
		series("origin_limit_shed_total", "Requests that found the queue full, or waited too long.", prometheus.CounterValue, l.Shed)
		s.waits(describeMetric("origin_limit_wait_seconds", "How long requests waited for a place.", "route"), l.Waits[:], l.WaitSeconds, l.Route)
	}
}

func (s scrape) waits(desc *prometheus.Desc, counts []int64, seconds float64, labels ...string) {
	var count uint64
	buckets := map[float64]uint64{}
	for i, waits := range counts {
		count += uint64(waits)
		if i < len(report.WaitBounds) {
			buckets[report.WaitBounds[i]] = count
		}
	}
	s <- prometheus.MustNewConstHistogram(desc, count, seconds, buckets, labels...)
}

func (s scrape) channels(channels []report.Channel) {
	connected := describeMetric("channel_connected", "Whether a channel may keep responses fresh now.", "feed")
	lag := describeMetric("channel_lag_seconds", "The time since a channel's last good poll began.", "feed")
	// Two routes can follow one feed apart. The label shows the one that is worse off.
	worst := map[string]report.Channel{}
	for _, c := range channels {
		feed := strings.ToValidUTF8(c.URL, "?")
		if other, twice := worst[feed]; !twice || other.State == report.ChannelConnected {
			worst[feed] = c
		}
	}
	for feed, c := range worst {
		s <- prometheus.MustNewConstMetric(connected, prometheus.GaugeValue, float64(oneIf(c.State == report.ChannelConnected)), feed)
		s <- prometheus.MustNewConstMetric(lag, prometheus.GaugeValue, c.LagSeconds, feed)
	}
}

func oneIf(condition bool) int64 {
	if condition {
		return 1
	}
	return 0
}
