// Package report holds the JSON shapes of the admin API. Their field names are part of the public interface.
package report

import "time"

// WaitBounds are the upper bounds, in seconds, of the buckets that collapsed requests' waits are counted in.
var WaitBounds = [...]float64{0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 10, 30}

// Stats is the result of GET /corral/stats. Counters run from the start of the process.
type Stats struct {
	StartedAt time.Time `json:"started_at"`

	Requests     int64            `json:"requests"`
	Waiting      int64            `json:"requests_waiting"` // for the origin, and so not yet among Requests
	Clients      Clients          `json:"clients"`
	Outcomes     map[string]int64 `json:"outcomes"`
	NotCached    map[string]int64 `json:"not_cached"`
	PastLifetime map[string]int64 `json:"past_lifetime"`

	OriginRequests int64            `json:"origin_requests"`
	OriginSeconds  float64          `json:"origin_seconds"` // of all hosts, with those that are no longer listed
	OriginKinds    map[string]int64 `json:"origin_requests_by_kind"`
	OriginFailures int64            `json:"origin_failures"`
	OriginBytes    int64            `json:"origin_bytes"`
	SavedBytes     int64            `json:"saved_bytes"`

	FollowerWaitSeconds float64                    `json:"follower_wait_seconds"`
	FollowerWaits       [len(WaitBounds) + 1]int64 `json:"-"`

	Entries        int64 `json:"entries"`
	Groups         int   `json:"groups"`
	MemoryBytes    int64 `json:"memory_bytes"`
	MaxMemoryBytes int64 `json:"max_memory_bytes"`
	FillBytes      int64 `json:"fill_bytes"`
	SpoolBytes     int64 `json:"spool_bytes"`
	Evictions      int64 `json:"evictions"`
	Invalidated    int64 `json:"invalidated"`

	EvictionAgeSeconds *float64 `json:"eviction_age_seconds,omitempty"` // nil unless memory has evicted lately

	Held  Held   `json:"held_bytes"`
	Hosts []Host `json:"hosts"` // by time at the origin, the longest first

	Orphans           int     `json:"orphans"` // fetches that nobody waits for
	OrphansCancelled  int64   `json:"orphans_cancelled"`
	FetchesInProgress int     `json:"fetches_in_progress"`
	FetchesQueued     int     `json:"fetches_queued"` // those of them that wait for a place under origin_limit
	Fetches           []Fetch `json:"fetches"`

	PassesInProgress int    `json:"passes_in_progress"`
	PassesQueued     int    `json:"passes_queued"` // those of them that wait for a place under origin_limit
	Passes           []Pass `json:"passes"`        // at most 100: those at the origin before those queued, and the oldest first

	PurgesAccepted int64   `json:"purges_accepted"`
	PurgesRefused  int64   `json:"purges_refused"`
	Purges         []Purge `json:"purges"` // the last 20 accepted and the last 20 refused, the latest first

	OriginsFailing int             `json:"origins_failing"`
	FailingOrigins []FailingOrigin `json:"failing_origins"` // the first of them to fail

	OriginLimits []OriginLimit `json:"origin_limits,omitempty"`

	Disk  *Disk  `json:"disk,omitempty"`
	Fleet *Fleet `json:"fleet,omitempty"`
}

// Clients counts client requests by what they got. Each is in exactly one of the first five.
type Clients struct {
	Served      int64 `json:"served"`       // a status below 500, and not from a stale copy
	ServedStale int64 `json:"served_stale"` // the same, from a stale copy
	Failed      int64 `json:"failed"`       // a 5xx, from the origin or from Corral, unless shed
	Shed        int64 `json:"shed"`         // a 503 from origin_limit
	Gone        int64 `json:"gone"`         // left before any response

	// Spared is those served, stale or not, with no request of their own to the origin.
	// "Origin spared" is its share of Answered.
	Spared int64 `json:"spared"`
}

// Answered returns how many clients got a response.
func (c Clients) Answered() int64 { return c.Served + c.ServedStale + c.Failed + c.Shed }

// Pass is a client's own request, which is no fetch, while it waits for the origin's response headers.
type Pass struct {
	Method  string  `json:"method"`
	URL     string  `json:"url"`              // without its query
	Reason  string  `json:"reason,omitempty"` // why it is passed on
	Seconds float64 `json:"seconds"`
	Queued  bool    `json:"queued"` // it waits for a place under origin_limit
}

// Purge is a request to purge that this node got. Its text is the sender's, cut short: show it only as text.
type Purge struct {
	At      time.Time `json:"at"`
	Via     string    `json:"via"`               // cache_purge or admin
	Sender  string    `json:"sender"`            // the client's IP address, or "local" on a Unix socket
	Target  string    `json:"target"`            // what it asked for, without any query's values
	Purged  int       `json:"purged"`            // the stored responses that it reached
	Refused string    `json:"refused,omitempty"` // why; empty if it was accepted
}

// FailingOrigin is a route and a host whose stale copies are served at once.
type FailingOrigin struct {
	Route   string  `json:"route"` // its name, or a digest of its place
	Label   string  `json:"label"` // its name, or its sites
	Host    string  `json:"host"`
	Seconds float64 `json:"seconds"`
	Probes  int     `json:"probes"` // under way
}

// OriginLimit is the state of one route's origin_limit.
type OriginLimit struct {
	Route       string                     `json:"route"` // its name, or a digest of its place
	Label       string                     `json:"label"` // for people: its name, or else its sites
	Limit       int                        `json:"limit"`
	InUse       int                        `json:"in_use"`
	Queued      int                        `json:"queued"`
	Shed        int64                      `json:"shed"`         // requests to the origin, refreshes too; Clients counts clients
	WaitSeconds float64                    `json:"wait_seconds"` // of all that got a place
	Waits       [len(WaitBounds) + 1]int64 `json:"-"`
}

// Held is the memory that Corral holds, in bytes, by owner.
type Held struct {
	Stored   int64 `json:"stored"`
	Arriving int64 `json:"arriving"` // bodies of fetches in progress
	Moving   int64 `json:"moving"`   // between memory and a spool file, the disk or Redis
	Sending  int64 `json:"sending"`  // large bodies that clients keep alive
	Copies   int64 `json:"copies"`   // of popular bodies, for sendfile
	Tables   int64 `json:"tables"`   // of evicted keys, predictions, feeds and the busiest URLs

	Fragments int64 `json:"fragments"` // of ESI pages that are being assembled
	Queries   int64 `json:"queries"`   // request bodies that are part of a key
}

// ByOwner yields the parts under their JSON names.
func (h Held) ByOwner(yield func(owner string, bytes int64) bool) {
	_ = yield("stored", h.Stored) && yield("arriving", h.Arriving) && yield("moving", h.Moving) &&
		yield("sending", h.Sending) && yield("copies", h.Copies) && yield("tables", h.Tables) &&
		yield("fragments", h.Fragments) && yield("queries", h.Queries)
}

// Fleet is the node's state in its fleet (cluster).
type Fleet struct {
	Connected    bool   `json:"connected"`
	Leases       int64  `json:"leases"`  // fetches made for the fleet
	Follows      int64  `json:"follows"` // fetches of other nodes followed
	Hits         int64  `json:"hits"`    // copies found in Redis
	Failures     int64  `json:"failures"`
	UnsentPurges int    `json:"unsent_purges"`
	LastError    string `json:"last_error,omitempty"`
}

// Disk is the state of the disk tier.
type Disk struct {
	Entries       int64 `json:"entries"`
	Bytes         int64 `json:"bytes"`
	MaxBytes      int64 `json:"max_bytes"`
	PendingWrites int   `json:"pending_writes"`
	SkippedWrites int64 `json:"skipped_writes"`
	Reads         int64 `json:"reads"` // responses found there and not in memory
	Evictions     int64 `json:"evictions"`
	Damaged       int64 `json:"damaged"`

	EvictionAgeSeconds *float64 `json:"eviction_age_seconds,omitempty"`
}

// Fetch is a fetch in progress.
type Fetch struct {
	URL        string  `json:"url"`
	Clients    int     `json:"clients"` // the leader included
	Seconds    float64 `json:"seconds"`
	Background bool    `json:"background"`
	Queued     bool    `json:"queued"` // it waits for a place under origin_limit
}

// The states of a channel.
const (
	ChannelConnecting   = "connecting" // no poll has ended yet
	ChannelConnected    = "connected"
	ChannelDisconnected = "disconnected"
)

// Channel is an item of GET /corral/channels.
type Channel struct {
	URL              string    `json:"url"`
	State            string    `json:"state"`
	PrecisionSeconds float64   `json:"precision_seconds"`
	LifetimeSeconds  float64   `json:"lifetime_seconds"`
	LastGoodPoll     time.Time `json:"last_good_poll,omitzero"`
	LagSeconds       float64   `json:"lag_seconds"`
	LastError        string    `json:"last_error,omitempty"`
	Events           int64     `json:"events"`
}

// PurgeRequest is the body of POST /corral/purge.
type PurgeRequest struct {
	URLs     []string `json:"urls,omitempty"`
	Prefixes []string `json:"prefixes,omitempty"`
	Groups   []string `json:"groups,omitempty"`
	Host     string   `json:"host,omitempty"`
	All      bool     `json:"all,omitempty"`
	Soft     bool     `json:"soft,omitempty"`
	AnyQuery bool     `json:"any_query,omitempty"` // Each of URLs stands for its path with every query, or none.
}

// Purged is the result of POST /corral/purge.
type Purged struct {
	Purged    int    `json:"purged"`
	LocalOnly bool   `json:"local_only,omitempty"` // Redis was out of reach
	Warning   string `json:"warning,omitempty"`
	Hint      string `json:"hint,omitempty"` // of why it may have reached nothing
}

// Events is the body of a publication.
type Events struct {
	URIs []string `json:"uris"`
}

// Published is the result of a publication.
type Published struct {
	Published int    `json:"published"`
	Warning   string `json:"warning,omitempty"` // of an event that may match nothing
}

// Entries is a page of GET /corral/entries.
type Entries struct {
	Entries []Entry `json:"entries"`
	Next    string  `json:"next,omitempty"` // pass it as after, for the next page
}

// Entry is a stored variant.
type Entry struct {
	URL             string   `json:"url"`
	Status          int      `json:"status"`
	Vary            []string `json:"vary,omitempty"`
	ID              string   `json:"id"` // tells it from the other variants of its URL
	ContentType     string   `json:"content_type,omitempty"`
	ContentEncoding string   `json:"content_encoding,omitempty"`
	ContentLanguage string   `json:"content_language,omitempty"`
	AgeSeconds      float64  `json:"age_seconds"`
	LifetimeSeconds float64  `json:"lifetime_seconds"`
	Stale           bool     `json:"stale"` // by its own lifetime; a channel may still extend it
	Size            int64    `json:"size"`
	Range           string   `json:"range,omitempty"` // of a slice, as in Content-Range; with * for the head of its object
	Groups          []string `json:"groups,omitempty"`
	Channel         string   `json:"channel,omitempty"`
	Tier            string   `json:"tier"`

	Cursor string `json:"-"` // orders entries, and names one
}
