package cli

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"

	"github.com/dustin/go-humanize"

	"github.com/corral/corral/internal/report"
	"github.com/corral/corral/internal/status"
)

// printf drops the error: a command has nowhere else to report that its output is gone.
func printf(w io.Writer, format string, args ...any) { _, _ = fmt.Fprintf(w, format, args...) }

// printable keeps a client's or an origin's text from steering the terminal.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return ' '
	}, text)
}

func printLines(w io.Writer, lines ...string) {
	for _, line := range lines {
		printf(w, "%s\n", printable(line))
	}
}

// table prints aligned rows, and a blank line.
func table(w io.Writer, rows ...[]string) {
	aligned := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		for i := range row {
			row[i] = printable(row[i])
		}
		printf(aligned, "%s\n", strings.TrimRight(strings.Join(row, "\t"), "\t"))
	}
	printf(aligned, "\n")
	_ = aligned.Flush()
}

func bytesText(n int64) string { return humanize.IBytes(uint64(max(n, 0))) }

func secondsText(seconds float64) string {
	return time.Duration(seconds * float64(time.Second)).Round(100 * time.Millisecond).String()
}

func tierText(bytes, limit, entries, evictions int64, evictionAge *float64) string {
	text := fmt.Sprintf("%s of %s, %s entries, %s evicted", bytesText(bytes), bytesText(limit), humanize.Comma(entries), humanize.Comma(evictions))
	if evictionAge != nil {
		text += ", lately at an age of " + secondsText(*evictionAge)
	}
	return text
}

func sparedText(c report.Clients) string {
	if c.Answered() == 0 {
		return "-"
	}
	return fmt.Sprintf("%.1f%%", 100*float64(c.Spared)/float64(c.Answered()))
}

func clientsText(c report.Clients) string {
	return fmt.Sprintf("%s served, %s served stale, %s failed, %s shed, %s gone",
		humanize.Comma(c.Served), humanize.Comma(c.ServedStale), humanize.Comma(c.Failed), humanize.Comma(c.Shed), humanize.Comma(c.Gone))
}

// meanText is the time of one request at the origin.
func meanText(seconds float64, requests int64) string {
	if requests == 0 {
		return "-"
	}
	return time.Duration(seconds / float64(requests) * float64(time.Second)).Round(100 * time.Microsecond).String()
}

func printStats(w io.Writer, s report.Stats) {
	requests := humanize.Comma(s.Requests + s.Waiting)
	if s.Waiting > 0 {
		requests += fmt.Sprintf(", of which %s wait for the origin", humanize.Comma(s.Waiting))
	}
	rows := [][]string{
		{"Since", s.StartedAt.Local().Format(time.DateTime)},
		{"Client requests", requests},
		{"Clients", clientsText(s.Clients)},
		{"Origin spared", sparedText(s.Clients)},
		{"Origin requests", fmt.Sprintf("%s, which took %s; %s fetches failed",
			humanize.Comma(s.OriginRequests), secondsText(s.OriginSeconds), humanize.Comma(s.OriginFailures))},
		{"Purges", fmt.Sprintf("%s accepted, %s refused", humanize.Comma(s.PurgesAccepted), humanize.Comma(s.PurgesRefused))},
		{"Bytes saved", bytesText(s.SavedBytes)},
		{"Memory", tierText(s.MemoryBytes, s.MaxMemoryBytes, s.Entries, s.Evictions, s.EvictionAgeSeconds)},
	}
	var held []string
	for owner, bytes := range s.Held.ByOwner {
		held = append(held, bytesText(bytes)+" "+owner)
	}
	rows = append(rows, []string{"Held", strings.Join(held, ", ")},
		[]string{"Orphans", fmt.Sprintf("%d fetching, %s cancelled", s.Orphans, humanize.Comma(s.OrphansCancelled))})
	for _, o := range s.FailingOrigins {
		rows = append(rows, []string{"Failing origin", fmt.Sprintf("%s, for %.0f s (route %s)", o.Host, o.Seconds, o.Label)})
	}
	for _, l := range s.OriginLimits {
		rows = append(rows, []string{"Origin limit", fmt.Sprintf("%d of %d in use, %d queued, %s turned away (%s)",
			l.InUse, l.Limit, l.Queued, humanize.Comma(l.Shed), cmp.Or(l.Label, l.Route))})
	}
	if d := s.Disk; d != nil {
		rows = append(rows, []string{"Disk", tierText(d.Bytes, d.MaxBytes, d.Entries, d.Evictions, d.EvictionAgeSeconds)})
	}
	if f := s.Fleet; f != nil {
		state := "connected"
		if !f.Connected {
			state = "alone (" + f.LastError + ")"
		}
		rows = append(rows, []string{"Fleet", fmt.Sprintf("%s, %s fetches led, %s spared", state, humanize.Comma(f.Leases), humanize.Comma(f.Follows+f.Hits))})
	}
	table(w, rows...)
	printHosts(w, s.Hosts)
	printCounts(w, "OUTCOME", s.Outcomes)
	printCounts(w, "NOT CACHED", s.NotCached)
	printCounts(w, "PAST LIFETIME", s.PastLifetime)
	printInProgress(w, "AT THE ORIGIN", s, false)
	printInProgress(w, "QUEUED", s, true)
	printPurges(w, s.Purges)
}

// printInProgress lists the fetches and the passed requests that are queued, or those that are not.
func printInProgress(w io.Writer, title string, s report.Stats, queued bool) {
	rows := [][]string{{title, "CLIENTS", "FOR", "URL"}}
	for _, f := range s.Fetches {
		if f.Queued == queued {
			rows = append(rows, []string{"fetch", fmt.Sprint(f.Clients), secondsText(f.Seconds), f.URL})
		}
	}
	for _, p := range s.Passes {
		if p.Queued == queued {
			rows = append(rows, []string{"passed " + p.Method, "1", secondsText(p.Seconds), p.URL})
		}
	}
	if len(rows) > 1 {
		table(w, rows...)
	}
}

func printPurges(w io.Writer, purges []report.Purge) {
	rows := [][]string{{"PURGE", "SENDER", "VIA", "REACHED", "TARGET"}}
	for _, p := range purges {
		reached, target := fmt.Sprint(p.Purged), p.Target
		if p.Refused != "" {
			reached, target = "refused", strings.TrimSpace(p.Target+" ("+p.Refused+")")
		}
		rows = append(rows, []string{p.At.Local().Format(time.DateTime), p.Sender, p.Via, reached, target})
	}
	if len(purges) > 0 {
		table(w, rows...)
	}
}

func printHosts(w io.Writer, hosts []report.Host) {
	rows := [][]string{{"HOST", "AT ORIGIN", "REQUESTS", "FAILED OR SHED", "TO ORIGIN", "SPARED", "MEAN WAIT", "SENT"}}
	for _, h := range hosts {
		rows = append(rows, []string{
			h.Host, fmt.Sprintf("%.3fs", h.OriginSeconds), humanize.Comma(h.Requests + h.Waiting), humanize.Comma(h.Clients.Failed + h.Clients.Shed),
			humanize.Comma(h.OriginRequests), sparedText(h.Clients), meanText(h.OriginSeconds, h.OriginTimed), bytesText(h.SentBytes),
		})
	}
	if len(hosts) > 0 {
		table(w, rows...)
	}
}

// printTop puts the URL last, as it may be long, and gives each cure once.
func printTop(w io.Writer, top report.Top) {
	if len(top.URLs) == 0 {
		printf(w, "Nothing to rank by %s in the last %s.\n", printable(top.By), secondsText(top.Seconds))
		return
	}
	printf(w, "By %s, over the last %s, with %.3fs at the origin in all:\n\n", printable(top.By), secondsText(top.Seconds), top.OriginSeconds)
	rows := [][]string{{"AT ORIGIN", "FETCHES", "REQUESTS", "SENT", "OUTCOME", "REASON", "URL"}}
	var notes []string
	for _, u := range top.URLs {
		url, reason := u.URL, cmp.Or(u.Reason, "-")
		notes = withNote(notes, u.Explanation)
		if u.Also != nil {
			reason += ", " + u.Also.Reason
			notes = withNote(notes, *u.Also)
		}
		for _, split := range u.Splits {
			url += fmt.Sprintf("  [%s %s: about %d values]", split.By, cmp.Or(split.Name, "without a name"), split.Values)
		}
		rows = append(rows, []string{
			fmt.Sprintf("%.3fs", u.OriginSeconds), humanize.Comma(u.OriginRequests), humanize.Comma(u.Requests), bytesText(u.SentBytes),
			cmp.Or(u.Outcome, "-"), reason, url,
		})
	}
	table(w, rows...)
	for _, note := range notes {
		printLines(w, strings.Split(note, "\n")...)
	}
}

// withNote adds a reason's meaning and cure, unless they are there.
func withNote(notes []string, e report.Explanation) []string {
	note := fmt.Sprintf("%s: %s.\n  To change that: %s.", e.Reason, printable(e.Meaning), printable(e.Cure))
	if e.Config != "" {
		note += " Add to collapsed_forwarding:" + strings.NewReplacer("\n", "\n    ", "\t", "  ").Replace("\n"+e.Config)
	}
	if e.Reason == "" || slices.Contains(notes, note) {
		return notes
	}
	return append(notes, note)
}

// printCounts lists the words that have occurred, the commonest first, with the meaning of those that are reasons.
func printCounts(w io.Writer, title string, counts map[string]int64) {
	rows := [][]string{{title, "REQUESTS"}}
	for _, word := range slices.SortedFunc(maps.Keys(counts), func(a, b string) int {
		return cmp.Or(cmp.Compare(counts[b], counts[a]), cmp.Compare(a, b))
	}) {
		if counts[word] > 0 {
			rows = append(rows, []string{word, fmt.Sprintf("%-8s", humanize.Comma(counts[word])), status.ParseReason(word).Meaning()})
		}
	}
	if len(rows) > 1 {
		table(w, rows...)
	}
}

func printChannels(w io.Writer, channels []report.Channel) {
	if len(channels) == 0 {
		printf(w, "No channel is being followed.\n")
		return
	}
	rows := [][]string{{"FEED", "STATE", "PRECISION", "LAST GOOD POLL", "EVENTS", "LAST ERROR"}}
	for _, c := range channels {
		last := "never"
		if !c.LastGoodPoll.IsZero() {
			last = secondsText(c.LagSeconds) + " ago"
		}
		rows = append(rows, []string{c.URL, c.State, secondsText(c.PrecisionSeconds), last, humanize.Comma(c.Events), cmp.Or(c.LastError, "-")})
	}
	table(w, rows...)
}
