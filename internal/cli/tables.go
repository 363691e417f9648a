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

func sparedText(requests, originRequests int64) string {
	return fmt.Sprintf("%.1f%%", 100*float64(max(requests-originRequests, 0))/float64(max(requests, 1)))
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
		{"Origin requests", fmt.Sprintf("%s (%s spared), %s failed",
			humanize.Comma(s.OriginRequests), sparedText(s.Requests+s.Waiting, s.OriginRequests), humanize.Comma(s.OriginFailures))},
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
		rows = append(rows, []string{"Failing origin", fmt.Sprintf("%s, for %.0f s (%s)", o.Host, o.Seconds, o.Route)})
	}
	for _, l := range s.OriginLimits {
		rows = append(rows, []string{"Origin limit", fmt.Sprintf("%d of %d in use, %d queued, %s shed (%s)", l.InUse, l.Limit, l.Queued, humanize.Comma(l.Shed), l.Route)})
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
	if len(s.Fetches) > 0 {
		rows := [][]string{{"FETCH IN PROGRESS", "CLIENTS", "FOR"}}
		for _, f := range s.Fetches {
			rows = append(rows, []string{f.URL, fmt.Sprint(f.Clients), secondsText(f.Seconds)})
		}
		table(w, rows...)
	}
}

func printHosts(w io.Writer, hosts []report.Host) {
	rows := [][]string{{"HOST", "REQUESTS", "TO ORIGIN", "SPARED", "MEAN WAIT", "SENT"}}
	for _, h := range hosts {
		rows = append(rows, []string{
			h.Host, humanize.Comma(h.Requests + h.Waiting), humanize.Comma(h.OriginRequests), sparedText(h.Requests+h.Waiting, h.OriginRequests),
			meanText(h.OriginSeconds, h.OriginRequests), bytesText(h.SentBytes),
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
	printf(w, "By %s, over the last %s:\n\n", printable(top.By), secondsText(top.Seconds))
	rows := [][]string{{"AT ORIGIN", "FETCHES", "REQUESTS", "SENT", "OUTCOME", "REASON", "URL"}}
	var notes []string
	for _, u := range top.URLs {
		url, note := u.URL, fmt.Sprintf("%s: %s.\n  To change that: %s.", u.Reason, printable(u.Meaning), printable(u.Cure))
		if u.Config != "" {
			note += " Add to collapsed_forwarding:" + strings.NewReplacer("\n", "\n    ", "\t", "  ").Replace("\n"+u.Config)
		}
		for _, split := range u.Splits {
			url += fmt.Sprintf("  [%s %s: about %d values]", split.By, cmp.Or(split.Name, "without a name"), split.Values)
		}
		rows = append(rows, []string{
			fmt.Sprintf("%.3fs", u.OriginSeconds), humanize.Comma(u.OriginRequests), humanize.Comma(u.Requests), bytesText(u.SentBytes),
			cmp.Or(u.Outcome, "-"), cmp.Or(u.Reason, "-"), url,
		})
		if u.Reason != "" && !slices.Contains(notes, note) {
			notes = append(notes, note)
		}
	}
	table(w, rows...)
	for _, note := range notes {
		printLines(w, strings.Split(note, "\n")...)
	}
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
