package cli

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/corral/corral/internal/report"
)

// maxURLsShown is how many URLs the text gives for one cure. The JSON has all.
const maxURLsShown = 10

// whyNotCompared explains the reasons of report.Observed, in the order in which they are shown.
var whyNotCompared = [][2]string{
	{"first", "the first of their page"},
	{"no-body", "a HEAD, a 304 or a range"},
	{"not-text", "not text"},
	{"unreadable", "broken off, or in a coding other than gzip and zstd"},
	{"busy", "skipped under load"},
}

func reportCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "report", Short: "Shows what collapsed_forwarding observe has found", Args: takes(0, 0)}
	return withAdmin(cmd, func(admin adminClient, _ []string) error {
		observed, err := getAdmin[report.Observed](admin, "/corral/report")
		if err != nil {
			return err
		}
		return show(cmd, observed, printReport)
	})
}

func printReport(w io.Writer, r report.Observed) {
	f := r.Forecast
	printf(w, "Since %s, the origin had %d requests. With the cache it would have had %d, and been spared %.1f s.\n",
		r.Since.Local().Format(time.DateTime), f.Requests, f.OriginRequests, f.OriginSecondsSpared)
	printf(w, "Compared %d responses.\n", r.Compared)
	for _, reason := range whyNotCompared {
		if count := r.NotCompared[reason[0]]; count > 0 {
			printf(w, "  Not compared: %d, %s.\n", count, reason[1])
		}
	}
	if r.Undecided > 0 {
		printf(w, "Pages that differ, and have had too few visits to be cleared: %d. Observe for longer.\n", r.Undecided)
	}
	if len(r.Differences) == 0 {
		printLines(w, "", "No page is known to differ between clients. That proves nothing of pages that are seldom visited.")
		return
	}
	var cures []string
	byCure := map[string][]report.Difference{}
	for _, d := range r.Differences {
		if !slices.Contains(cures, d.Cure) {
			cures = append(cures, d.Cure)
		}
		byCure[d.Cure] = append(byCure[d.Cure], d)
	}
	for _, cure := range cures {
		printDifferences(w, byCure[cure])
	}
	if r.Truncated {
		printLines(w, "", "More URLs differ than the report has room for.")
	}
}

// printDifferences is given those with one cure.
func printDifferences(w io.Writer, differences []report.Difference) {
	printLines(w, "", "These differ by "+strings.Join(differences[0].Inputs, ", ")+", and one client would get another's:")
	for _, d := range differences[:min(len(differences), maxURLsShown)] {
		printLines(w, "  "+d.URL)
	}
	if more := len(differences) - maxURLsShown; more > 0 {
		printLines(w, fmt.Sprintf("  and %d more", more))
	}
	printLines(w, "Add to collapsed_forwarding:")
	for line := range strings.SplitSeq(differences[0].Cure, "\n") {
		printLines(w, "  "+strings.ReplaceAll(line, "\t", "  "))
	}
}
