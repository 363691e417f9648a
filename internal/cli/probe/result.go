package probe

import (
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/corral/corral/internal/report"
	"github.com/corral/corral/internal/status"
)

var stillArriving = report.Explanation{
	Reason: "still-arriving", Meaning: "the response may be stored once it is whole, but a probe reads only 64 MiB, for 10 seconds",
	Cure: "fetch it whole, as caddy corral warm does, and probe again; a body over max_object_size needs a disk tier",
}

var unfollowed = map[string]string{
	status.ChannelsOff.String(): "this route has no cache_channel, or has `cache_channel off`; add `cache_channel`",
	status.ChannelRefused.String(): "its feed is on another host and not under allow in cache_channel, max_channels is reached, " +
		"or the response does not name exactly one http URL; Caddy's log says which of the first two",
}

// Result is the outcome of a probe. Its field names are part of the public interface.
type Result struct {
	URL             string `json:"url"`
	Status          int    `json:"status"`
	Requests        int    `json:"requests"`
	ReachedOrigin   int    `json:"reached_origin"`
	Collapsed       int    `json:"collapsed"`
	Hits            int    `json:"hits"`
	Stored          bool   `json:"stored"`
	PerVisitor      string `json:"per_visitor,omitempty"` // a field in Vary whose value visitors do not share
	LifetimeSeconds int64  `json:"lifetime_seconds,omitempty"`
	TTLSeconds      int64  `json:"ttl_seconds,omitempty"`
	report.Explanation
	Advice  string `json:"advice,omitempty"`
	Channel string `json:"channel,omitempty"` // why the channel that the response names is not followed
}

func summarize(request *http.Request, observations []Observation, cutShort bool) Result {
	last := observations[len(observations)-1]
	r := Result{URL: request.URL.Redacted(), Status: last.code, Requests: len(observations), Stored: last.Hit, Explanation: last.Explain()}
	r.Channel = unfollowed[last.channel]
	for _, o := range observations {
		switch {
		case o.Hit:
			r.Hits++
		case o.Collapsed:
			r.Collapsed++
		default:
			r.ReachedOrigin++
		}
	}
	if last.Hit {
		r.TTLSeconds, r.LifetimeSeconds = last.ttl, last.ttl+last.age
	}
	if last.Reason == status.SetCookie && last.cookie != "" {
		r.Meaning = fmt.Sprintf("the response sets the cookie %.64q, and the page may depend on it", last.cookie)
	}
	if cutShort && r.Explanation == notKept {
		r.Explanation = stillArriving
	}
	if i := slices.IndexFunc(last.Vary, func(field string) bool { return Identifies(field) && len(request.Header[field]) > 0 }); i >= 0 {
		r.PerVisitor = last.Vary[i]
	}
	if last.recompressed {
		r.Advice = "encode compresses this response again for every hit; add `compress` to collapsed_forwarding to do it once"
	}
	return r
}

// String gives the result in plain words.
func (r Result) String() string {
	var text strings.Builder
	fmt.Fprintf(&text, "%s answered %d.\n", r.URL, r.Status)
	switch {
	case r.Explanation == notSeen:
	case r.PerVisitor != "" && r.ReachedOrigin < r.Requests:
		fmt.Fprintf(&text, "Vary names %s, so visitors with a value of their own share none of it", r.PerVisitor)
		if r.PerVisitor == "Cookie" {
			text.WriteString(", unless strip_cookies or session_cookies removes what differs")
		}
		text.WriteString(".\n")
	default:
		fmt.Fprintf(&text, "%d of %d requests reached the origin; %d shared a fetch, and %d came from the store.\n",
			r.ReachedOrigin, r.Requests, r.Collapsed, r.Hits)
	}
	switch {
	case r.Explanation == stillArriving:
		fmt.Fprintf(&text, "Not stored yet (%s): %s.\nTo be sure: %s.\n", r.Reason, r.Meaning, r.Cure)
	case !r.Stored:
		fmt.Fprintf(&text, "Not stored (%s): %s.\nTo change that: %s.\n", r.Reason, r.Meaning, r.Cure)
	case r.Reason != "":
		fmt.Fprintf(&text, "Stored, and past its lifetime (%s): %s.\nTo change that: %s.\n", r.Reason, r.Meaning, r.Cure)
	default:
		fmt.Fprintf(&text, "Stored for %s, with %s left.\n", span(r.LifetimeSeconds), span(r.TTLSeconds))
	}
	if r.Channel != "" {
		fmt.Fprintf(&text, "Its channel is not followed: %s.\n", r.Channel)
	}
	if r.Advice != "" {
		fmt.Fprintf(&text, "Note: %s.\n", r.Advice)
	}
	return text.String()
}

func span(seconds int64) string {
	if seconds < 120 {
		return strconv.FormatInt(seconds, 10) + "s"
	}
	return (time.Duration(seconds) * time.Second).String()
}
