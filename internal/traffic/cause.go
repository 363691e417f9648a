package traffic

import (
	"fmt"

	"github.com/corral/corral/internal/report"
	"github.com/corral/corral/internal/status"
)

// manyValues is the number of values from which a parameter or a field is said to split a URL.
const manyValues = 5

// The reasons that only many requests together can show.
var (
	expiredOften = report.Explanation{
		Reason: "expired", Meaning: "the copy is stored, and is fetched again each time that it expires",
		Cure: "send a longer max-age, and purge the page or publish an event when it changes",
	}
	notKept = report.Explanation{
		Reason: "not-kept", Meaning: "the response is stored, but is evicted or purged before it is used again",
		Cure: "raise max_memory or add a disk tier, or purge less",
	}
	firstFetch = report.Explanation{
		Reason: "first-fetch", Meaning: "the response is stored, and had to be fetched once",
		Cure: "none; after a deploy, caddy corral warm fetches pages before visitors do",
	}
)

// causeOf returns the counter of why a request needed the origin.
func causeOf(r *status.Report) counter {
	switch {
	case r.Reason != status.None && (!r.Reason.Served() || r.Reason == status.StaleIfError):
		return firstReason + counter(r.Reason)
	case r.Outcome != status.Miss && r.Outcome != status.Revalidated:
		return noCause
	case r.Forward == status.ForwardURIMiss, r.Forward == status.ForwardVaryMiss:
		return absent
	case r.Forward == status.ForwardStale, r.Forward == status.ForwardRequest:
		return expired
	}
	return noCause
}

// explain returns the commonest cause of the URL's requests to the origin, and what splits it, if anything does.
func (t *tally) explain() (report.Explanation, *report.Split) {
	cause := absent
	for c := firstReason; c < counters; c++ {
		if t.counts[c] > 0 && t.counts[c] >= t.counts[cause] {
			cause = c
		}
	}
	if t.counts[expired] > 0 && t.counts[expired] >= t.counts[cause] {
		cause = expired
	}
	var named *report.Split
	split, copies := widest(t.splitters)
	if split.Values >= manyValues {
		named = &split
	}
	switch {
	case t.counts[cause] == 0:
		return report.Explanation{}, named
	case cause == expired:
		return expiredOften, named
	case cause != absent:
		reason := status.Reason(cause - firstReason)
		return report.Explanation{Reason: reason.String(), Meaning: reason.Meaning(), Cure: reason.Cure()}, named
	case named != nil:
		return explainSplit(split), named
	case float64(t.counts[absent]) > 3*copies: // codings make up to about three
		return notKept, nil
	}
	return firstFetch, nil
}

func explainSplit(s report.Split) report.Explanation {
	e := report.Explanation{Reason: "split-by-" + s.By}
	switch {
	case s.By == byVary:
		e.Meaning = fmt.Sprintf("Vary names %s, so each of about %d values has a copy of its own", s.Name, s.Values)
		e.Cure = fmt.Sprintf("if %s does not change the page, leave it out of Vary; or reduce it to a few values with request_header", s.Name)
		if s.Name == "Cookie" {
			e.Cure = "set a preset or session_cookies, or remove the cookies that do not change the page with strip_cookies"
		}
	case s.Name == "":
		e.Meaning = fmt.Sprintf("a query with no parameter name has had about %d values, each with a copy of its own", s.Values)
		e.Cure = "if the query does not change the page, add key { strip_query * } for this path"
	default:
		e.Meaning = fmt.Sprintf("the parameter %s has had about %d values, each with a copy of its own", s.Name, s.Values)
		e.Cure = fmt.Sprintf("if it does not change the page, add key { strip_query %s }", s.Name)
	}
	return e
}
