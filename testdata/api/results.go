package main

import (
	"net/http"
	"os"
	"time"

	"github.com/corral/corral/cache"
)

// These results have types from internal/. A caller cannot name the types, but can use their fields and methods.

func _(c *cache.Cache) {
	v := c.Entries(nil, "", 0)
	var _ *float64 = &v.Entries[0].AgeSeconds
	var _ *string = &v.Entries[0].Channel
	var _ *string = &v.Entries[0].ContentEncoding
	var _ *string = &v.Entries[0].ContentLanguage
	var _ *string = &v.Entries[0].ContentType
	var _ *string = &v.Entries[0].Cursor
	var _ *[]string = &v.Entries[0].Groups
	var _ *string = &v.Entries[0].ID
	var _ *float64 = &v.Entries[0].LifetimeSeconds
	var _ *string = &v.Entries[0].Range
	var _ *int64 = &v.Entries[0].Size
	var _ *bool = &v.Entries[0].Stale
	var _ *int = &v.Entries[0].Status
	var _ *string = &v.Entries[0].Tier
	var _ *string = &v.Entries[0].URL
	var _ *[]string = &v.Entries[0].Vary
	var _ *string = &v.Next
}

func _(c *cache.Cache) {
	v := c.Purge(nil)
	var _ *string = &v.Hint
	var _ *bool = &v.LocalOnly
	var _ *int = &v.Purged
	var _ *string = &v.Warning
}

func _(c *cache.Cache) {
	v := c.Stats()
	var _ *int64 = &v.Disk.Bytes
	var _ *int64 = &v.Disk.Damaged
	var _ *int64 = &v.Disk.Entries
	var _ **float64 = &v.Disk.EvictionAgeSeconds
	var _ *int64 = &v.Disk.Evictions
	var _ *int64 = &v.Disk.MaxBytes
	var _ *int = &v.Disk.PendingWrites
	var _ *int64 = &v.Disk.Reads
	var _ *int64 = &v.Disk.SkippedWrites
	var _ *int64 = &v.Entries
	var _ **float64 = &v.EvictionAgeSeconds
	var _ *int64 = &v.Evictions
	var _ *bool = &v.Fetches[0].Background
	var _ *int = &v.Fetches[0].Clients
	var _ *float64 = &v.Fetches[0].Seconds
	var _ *string = &v.Fetches[0].URL
	var _ *int = &v.FetchesInProgress
	var _ *int64 = &v.FillBytes
	var _ *bool = &v.Fleet.Connected
	var _ *int64 = &v.Fleet.Failures
	var _ *int64 = &v.Fleet.Follows
	var _ *int64 = &v.Fleet.Hits
	var _ *string = &v.Fleet.LastError
	var _ *int64 = &v.Fleet.Leases
	var _ *int = &v.Fleet.UnsentPurges
	var _ *float64 = &v.FollowerWaitSeconds
	var _ *[10]int64 = &v.FollowerWaits
	var _ *int = &v.Groups
	var _ *int64 = &v.Held.Arriving
	var _ *int64 = &v.Held.Copies
	var _ *int64 = &v.Held.Moving
	var _ *int64 = &v.Held.Sending
	var _ *int64 = &v.Held.Stored
	var _ *int64 = &v.Held.Tables
	var _ func(func(string, int64) bool) = v.Held.ByOwner
	var _ *string = &v.Hosts[0].Host
	var _ *int64 = &v.Hosts[0].OriginRequests
	var _ *float64 = &v.Hosts[0].OriginSeconds
	var _ *map[string]int64 = &v.Hosts[0].Outcomes
	var _ *int64 = &v.Hosts[0].Requests
	var _ *int64 = &v.Hosts[0].SentBytes
	var _ *int64 = &v.Hosts[0].Waiting
	var _ *int64 = &v.Invalidated
	var _ *int64 = &v.MaxMemoryBytes
	var _ *int64 = &v.MemoryBytes
	var _ *map[string]int64 = &v.NotCached
	var _ *int64 = &v.OriginBytes
	var _ *int64 = &v.OriginFailures
	var _ *map[string]int64 = &v.OriginKinds
	var _ *int = &v.OriginLimits[0].InUse
	var _ *int = &v.OriginLimits[0].Limit
	var _ *int = &v.OriginLimits[0].Queued
	var _ *string = &v.OriginLimits[0].Route
	var _ *int64 = &v.OriginLimits[0].Shed
	var _ *float64 = &v.OriginLimits[0].WaitSeconds
	var _ *[10]int64 = &v.OriginLimits[0].Waits
	var _ *int64 = &v.OriginRequests
	var _ *int = &v.Orphans
	var _ *int64 = &v.OrphansCancelled
	var _ *map[string]int64 = &v.Outcomes
	var _ *map[string]int64 = &v.PastLifetime
	var _ *int64 = &v.Requests
	var _ *int64 = &v.SavedBytes
	var _ *int64 = &v.SpoolBytes
	var _ *time.Time = &v.StartedAt
	var _ *int64 = &v.Waiting
}

func _(c *cache.Cache) {
	v := c.Top(0, 0)
	var _ *string = &v.By
	var _ *float64 = &v.Seconds
	var _ *string = &v.URLs[0].Explanation.Cure
	var _ *string = &v.URLs[0].Explanation.Meaning
	var _ *string = &v.URLs[0].Explanation.Reason
	var _ *int64 = &v.URLs[0].OriginRequests
	var _ *float64 = &v.URLs[0].OriginSeconds
	var _ *string = &v.URLs[0].Outcome
	var _ *map[string]int64 = &v.URLs[0].Outcomes
	var _ *int64 = &v.URLs[0].Requests
	var _ *int64 = &v.URLs[0].SentBytes
	var _ *string = &v.URLs[0].Split.By
	var _ *string = &v.URLs[0].Split.Name
	var _ *int = &v.URLs[0].Split.Values
	var _ *string = &v.URLs[0].URL
	_ = v.URLs[0].Cure // Explanation is embedded
}

func _(c *cache.Cache) {
	v := c.TakeOverMemory()
	borrowed, ok := v.Borrow(*new([]byte))
	var _ *bool = &ok
	var _ **os.File = &borrowed.File
	var _ func() int64 = v.Bytes
	var _ func(int64) = v.Resize
	v.Return(borrowed)
}

func _(r cache.Route) {
	v := r.Policy.Judge(nil)
	var _ *int = &v.Status
	v.Terms = *v.Terms.AsStated(*new(http.Header))
}
