package traffic

import (
	"fmt"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/corral/corral/internal/report"
	"github.com/corral/corral/internal/status"
)

// manyCopies is the number of copies from which a URL is said to be split.
const manyCopies = 5

// TrackingParameters are added to links by advertisers and mailers, for scripts in the page to read. Only these are
// ever advised to be stripped. The advice quotes this list, so nothing that a client sent gets into config.
var TrackingParameters = []string{
	"utm_*", "gclid", "gclsrc", "gbraid", "wbraid", "gad_source", "gad_campaignid", "dclid", "srsltid", "_ga", "_gl",
	"fbclid", "igshid", "msclkid", "ttclid", "twclid", "li_fat_id", "yclid", "epik",
	"mc_cid", "mc_eid", "_hsenc", "_hsmi", "mtm_*", "pk_campaign", "pk_kwd",
}

var plainName = regexp.MustCompile(`^[\w.-]+$`)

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
func (t *tally) explain() (report.Explanation, []report.Split) {
	cause := absent
	for c := firstReason; c < counters; c++ {
		if t.counts[c] > 0 && t.counts[c] >= t.counts[cause] {
			cause = c
		}
	}
	if t.counts[expired] > 0 && t.counts[expired] >= t.counts[cause] {
		cause = expired
	}
	named, copies := splitsOf(t.splitters)
	if copies < manyCopies {
		named = nil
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
		return explainSplits(named, copies), named
	case t.counts[absent] > 3*int64(copies): // codings make up to about three
		return notKept, nil
	}
	return firstFetch, nil
}

// explainSplits names them all. The reason and the cure are for the kind of the first.
func explainSplits(splits []report.Split, copies int) report.Explanation {
	var parts []string
	for _, s := range splits {
		parts = append(parts, fmt.Sprintf("%s (%d values)", describe(s), s.Values))
	}
	first := splits[0]
	e := report.Explanation{
		Reason:  "split-by-" + first.By,
		Meaning: fmt.Sprintf("it has had about %d copies, which differ by %s", copies, strings.Join(parts, ", ")),
	}
	switch tracking := trackingAmong(splits); {
	case first.By == byVary && first.Name == "Cookie":
		e.Cure = "set a preset or session_cookies, or remove the cookies that do not change the page with strip_cookies"
	case first.By == byVary:
		e.Cure = fmt.Sprintf("if %s does not change the page, leave it out of Vary; or reduce it to a few values with request_header", quoted(first.Name))
	case tracking != "":
		e.Cure = fmt.Sprintf("remove only what is for tracking (%s) with strip_query, unless the origin reads it", tracking)
		e.Config = "key {\n\tstrip_query " + tracking + "\n}"
	default:
		e.Cure = "send a longer max-age, or link to fewer forms of the URL; the query may change the page, as it is not known to be for tracking"
	}
	return e
}

// trackingAmong returns the members of TrackingParameters that match, with spaces between them.
func trackingAmong(splits []report.Split) string {
	var globs []string
	for _, glob := range TrackingParameters {
		if slices.ContainsFunc(splits, func(s report.Split) bool {
			matched, _ := path.Match(glob, s.Name)
			return matched && s.By == byQuery
		}) {
			globs = append(globs, glob)
		}
	}
	return strings.Join(globs, " ")
}

func describe(s report.Split) string {
	switch {
	case s.By == byVary:
		return quoted(s.Name) + " in Vary"
	case s.Name == "":
		return "a query with no parameter name"
	}
	return "the parameter " + quoted(s.Name)
}

// quoted keeps an odd name from passing for our own words, or steering a terminal.
func quoted(name string) string {
	if plainName.MatchString(name) {
		return name
	}
	return strconv.QuoteToASCII(name)
}
