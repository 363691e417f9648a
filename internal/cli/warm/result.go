package warm

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/dustin/go-humanize"

	"github.com/corral/corral/internal/report"
)

// How many URLs a result names.
const (
	maxExamples = 3  // for each reason
	maxProblems = 20 // of the failed, and of the skipped
)

// Counts says how the URLs have fared.
type Counts struct {
	Stored    int `json:"stored"`
	Cached    int `json:"already_stored"`
	NotStored int `json:"not_stored"`
	Skipped   int `json:"skipped"`
	Failed    int `json:"failed"`
}

func (c Counts) String() string {
	comma := func(n int) string { return humanize.Comma(int64(n)) }
	return fmt.Sprintf("%s stored, %s already stored, %s not stored, %s skipped, %s failed",
		comma(c.Stored), comma(c.Cached), comma(c.NotStored), comma(c.Skipped), comma(c.Failed))
}

// Result is the outcome of a run. Its field names are part of the public interface.
type Result struct {
	Counts
	Reasons     []Group   `json:"reasons,omitempty"`
	Skips       []Problem `json:"skips,omitempty"`
	Failures    []Problem `json:"failures,omitempty"`
	Varies      []string  `json:"varies,omitempty"` // fields in Vary in which browsers differ
	Interrupted bool      `json:"interrupted,omitempty"`
}

// Group is the pages that were not stored for one reason.
type Group struct {
	report.Explanation
	Count    int      `json:"count"`
	Examples []string `json:"examples"`
}

// Problem is a URL, or a line of a file, and what is wrong with it.
type Problem struct {
	Where string `json:"where"`
	Cause string `json:"cause"`
}

// Err returns why the run must not end as a success.
func (r Result) Err() error {
	switch {
	case r.Interrupted:
		return errors.New("interrupted")
	case r.Failed > 0:
		return fmt.Errorf("%d failed", r.Failed)
	case r.Stored+r.Cached+r.NotStored > 0:
		return nil
	case r.Skipped > 0:
		return errors.New("every URL is on another host; give a URL of that host, or name it with -H 'Host: example.com'")
	}
	return errors.New("found no URL; " + accepted)
}

// tally is a Result in the making.
type tally struct {
	mu sync.Mutex // guards r
	r  Result
}

func (t *tally) stored(already bool, varies []string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if already {
		t.r.Cached++
	} else {
		t.r.Stored++
	}
	t.r.Varies = slices.Compact(slices.Sorted(slices.Values(append(t.r.Varies, varies...))))
}

func (t *tally) notStored(url string, why report.Explanation) {
	t.mu.Lock()
	defer t.mu.Unlock()
	i := slices.IndexFunc(t.r.Reasons, func(g Group) bool { return g.Explanation == why })
	if t.r.NotStored++; i < 0 {
		i, t.r.Reasons = len(t.r.Reasons), append(t.r.Reasons, Group{Explanation: why})
	}
	group := &t.r.Reasons[i]
	if group.Count++; len(group.Examples) < maxExamples {
		group.Examples = append(group.Examples, url)
	}
}

func (t *tally) skip(where, cause string) { t.add(&t.r.Skipped, &t.r.Skips, Problem{where, cause}) }

func (t *tally) fail(where string, err error) {
	t.add(&t.r.Failed, &t.r.Failures, Problem{where, strings.ReplaceAll(err.Error(), "\n", ": ")})
}

func (t *tally) add(count *int, named *[]Problem, p Problem) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if *count++; len(*named) < maxProblems {
		*named = append(*named, p)
	}
}

func (t *tally) counts() Counts {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.r.Counts
}

func (t *tally) result() Result {
	t.mu.Lock()
	defer t.mu.Unlock()
	slices.SortFunc(t.r.Reasons, func(a, b Group) int { return cmp.Or(cmp.Compare(b.Count, a.Count), cmp.Compare(a.Reason, b.Reason)) })
	return t.r
}
