package report

// Host is the part of the counters that belongs to one host.
type Host struct {
	Host           string           `json:"host"`
	Requests       int64            `json:"requests"`
	Waiting        int64            `json:"requests_waiting"`
	Clients        Clients          `json:"clients"`
	Outcomes       map[string]int64 `json:"outcomes"`
	OriginRequests int64            `json:"origin_requests"`
	OriginTimed    int64            `json:"origin_requests_timed"` // those in OriginSeconds; the mean wait is over these
	OriginSeconds  float64          `json:"origin_seconds"`        // until the response headers came, summed
	SentBytes      int64            `json:"sent_bytes"`
}

// Top is the result of GET /corral/top.
type Top struct {
	By            string   `json:"by"`
	Seconds       float64  `json:"seconds"`        // how far back the figures reach
	Host          string   `json:"host,omitempty"` // if only its URLs were asked for
	OriginSeconds float64  `json:"origin_seconds"` // of all the URLs that are followed, listed or not
	URLs          []TopURL `json:"urls"`
}

// TopURL is a host and a path, with all its queries and variants.
type TopURL struct {
	URL            string           `json:"url"`
	Requests       int64            `json:"requests"`
	Outcome        string           `json:"outcome,omitempty"` // the commonest
	Outcomes       map[string]int64 `json:"outcomes"`
	OriginRequests int64            `json:"origin_requests"`
	OriginSeconds  float64          `json:"origin_seconds"`
	SentBytes      int64            `json:"sent_bytes"`
	Explanation
	Also   *Explanation `json:"also,omitempty"`   // beside the reason shed: why the URL needs the origin at all
	Split  *Split       `json:"split,omitempty"`  // the first of Splits
	Splits []Split      `json:"splits,omitempty"` // the one with the most values first
}

// Explanation is why requests reach the origin, and what would change that. In a cure, here and in the log,
// config stands between backticks and loads as it is. A block needs lines of its own, so it goes in Config.
type Explanation struct {
	Reason  string `json:"reason,omitempty"`
	Meaning string `json:"meaning,omitempty"`
	Cure    string `json:"cure,omitempty"`
	Config  string `json:"config,omitempty"` // the cure as lines for the block of collapsed_forwarding
}

// Split is a query parameter or a Vary field that divides a URL into many copies.
type Split struct {
	By     string `json:"by"`     // query or vary
	Name   string `json:"name"`   // empty for a query without one
	Values int    `json:"values"` // an estimate
}
