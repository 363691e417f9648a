package report

import "time"

// Observed is the result of GET /corral/report.
type Observed struct {
	Since    time.Time `json:"since"`
	Forecast Forecast  `json:"forecast"`
	// Compared counts the responses that were held against an earlier one for the same copy.
	Compared int64 `json:"compared"`
	// NotCompared counts, by reason, the others that a copy could have replaced.
	NotCompared map[string]int64 `json:"not_compared"`
	Differences []Difference     `json:"differences"`
	Truncated   bool             `json:"truncated,omitempty"` // more URLs differ than are listed
	// Undecided counts the recent pages that have differed, and have had too few responses to clear them.
	Undecided int `json:"undecided"`
}

// Forecast is what the cache would have done.
type Forecast struct {
	Requests            int64   `json:"requests"`
	OriginRequests      int64   `json:"origin_requests"`
	OriginSecondsSpared float64 `json:"origin_seconds_spared"`
}

// Difference is a URL whose response depends on something that the cache would not go by.
type Difference struct {
	URL    string   `json:"url"`
	Inputs []string `json:"inputs"`
	Cure   string   `json:"cure"` // lines for the block of collapsed_forwarding
}
