package probe

import (
	"net/http"
	"slices"
	"time"

	"github.com/dunglas/httpsfv"

	"github.com/corral/corral/internal/report"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/status"
)

// The reasons that Cache-Status cannot give.
var (
	notSeen = report.Explanation{
		Reason: "not-seen", Meaning: "the cache never sees this URL: the response has no Cache-Status from Corral, unless a header directive removed it",
		Cure: "put collapsed_forwarding in the block that serves this URL, and check its matcher and what answers before it, such as basic_auth, redir or respond",
	}
	notKept = report.Explanation{
		Reason: "not-kept", Meaning: "the response may be stored, but the next request did not find it fresh",
		Cure: "send a max-age above the response's Age, or raise max_memory and max_object_size",
	}
)

// Observation is what one response shows of the cache.
type Observation struct {
	Seen, Hit, Collapsed, Stored bool
	Reason                       status.Reason
	Vary                         []string

	channel      string // why the one that it names is not followed
	cookie       string // that the response sets, and its page may depend on
	code         int
	ttl, age     int64
	recompressed bool
}

// Observe takes the last Corral in Cache-Status, which is the nearest.
func Observe(response *http.Response) Observation {
	o := Observation{code: response.StatusCode, age: int64(rules.StatedAge(response.Header) / time.Second)}
	o.Vary, _ = rules.VaryFields(response.Header)
	o.cookie = cookieToName(response.Header, o.Vary)
	for _, member := range slices.Backward(slices.Collect(rules.Members(response.Header["Cache-Status"]))) {
		item, err := httpsfv.UnmarshalItem([]string{member})
		if err != nil || item.Value != httpsfv.Token("corral") {
			continue
		}
		o.Seen = true
		_, o.Hit = item.Params.Get("hit")
		_, o.Collapsed = item.Params.Get("collapsed")
		_, o.Stored = item.Params.Get("stored")
		ttl, _ := item.Params.Get("ttl")
		o.ttl, _ = ttl.(int64)
		detail, _ := item.Params.Get("detail")
		word, _ := detail.(httpsfv.Token)
		o.Reason = status.ParseReason(string(word))
		channel, _ := item.Params.Get("channel")
		why, _ := channel.(httpsfv.Token)
		o.channel = string(why)
		break
	}
	// A hit knows its length, unless something outside the cache codes it on the way.
	o.recompressed = o.Hit && response.Header.Get("Content-Encoding") != "" && response.ContentLength < 0
	return o
}

// cookieToName prefers a cookie with a sign that the page depends on it.
func cookieToName(header http.Header, vary []string) string {
	if name, found := rules.PageCookie(header["Set-Cookie"], vary); found {
		return name
	}
	name, _ := rules.PageCookie(header["Set-Cookie"], []string{"Cookie"})
	return name
}

// Explain says why a response that should have been a fresh hit was none. For one that was, it is empty.
func (o Observation) Explain() report.Explanation {
	switch {
	case !o.Seen:
		return notSeen
	case o.Reason != status.None:
		return report.Explanation{Reason: o.Reason.String(), Meaning: o.Reason.Meaning(), Cure: o.Reason.Cure()}
	case !o.Hit:
		return notKept
	}
	return report.Explanation{}
}
