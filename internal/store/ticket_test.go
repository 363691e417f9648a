package store

import (
	"fmt"
	"testing"

	"github.com/corral/corral/internal/purge"
)

func TestCommitAfterInvalidationIsRefused(t *testing.T) {
	eachSelector(t, func(t *testing.T, selector *purge.Selector, matches bool) {
		f := newFixture(t, roomy, roomy)
		for _, tagsKnown := range []bool{true, false} {
			w := new(watcher)
			ticket := f.Begin(keyOf(page), []string{page, alias}, nil, w)
			before := f.Epoch()
			if tagsKnown {
				ticket.SetGroups([]string{"news", "sport"}, feed)
			}
			f.Invalidate(selector)
			f.Invalidate(selector)
			if !tagsKnown {
				ticket.SetGroups([]string{"news", "sport"}, feed)
			}
			want(t, "watcher's calls", int(w.Load()), count(matches))
			want(t, "invalidated before", ticket.InvalidatedAsOf(before), false)
			want(t, "invalidated by the first", ticket.InvalidatedAsOf(before+1), matches)
			o := response(ticket, "", []byte("body"))
			want(t, "Commit", ticket.Commit(o, true), !matches)
			want(t, "found", f.get(page, "") == o, !matches)
			ticket.Abort()
		}
		f.put(page, "", []byte("later"), "news", "sport")
		f.wantBody(page, "", "later")
	})
}

func TestInvalidationsOfOtherThingsLeaveATicketValid(t *testing.T) {
	f := newFixture(t, roomy, roomy)
	spared, reached := f.begin(page, nil), f.begin(page, nil)
	defer spared.Abort()
	defer reached.Abort()
	before := f.Epoch()
	for i := range 20_000 {
		other := fmt.Sprint("other", i)
		f.Invalidate(&purge.Selector{Groups: []string{other}, URLs: []string{page + other}, Feed: feed})
		f.Invalidate(&purge.Selector{Groups: []string{"news"}, URLs: []string{page}, Feed: "another feed"})
		f.Invalidate(&purge.Selector{Groups: []string{"news"}, Host: "other.example"})
		if i%10 == 0 {
			f.Invalidate(&purge.Selector{Groups: []string{"news"}, Filter: &purge.Filter{Hosts: []string{"other.example"}}})
		}
	}
	spared.SetGroups([]string{"news"}, feed)
	want(t, "the ticket with other groups is valid", spared.Valid(), true)
	reached.SetGroups([]string{"other1"}, feed)
	want(t, "invalidated before its event", reached.InvalidatedAsOf(before+4), false)
	want(t, "invalidated by its event", reached.InvalidatedAsOf(before+5), true)
}

func TestGroupLogIsBoundedAndThenFailsSafe(t *testing.T) {
	f := newFixture(t, roomy, roomy)
	tagged, untagged := f.begin(page, nil), f.begin(page, nil)
	groups := make([]string, 1000)
	for batch := range 4 * maxLogPageBytes / logNameBytes / len(groups) {
		for i := range groups {
			groups[i] = fmt.Sprint(batch, "-", i)
		}
		f.Invalidate(&purge.Selector{Groups: groups})
	}
	if bytes := f.index.groupLog.bytes(); bytes > 2*(maxLogPageBytes+logNameBytes*1000) {
		t.Errorf("the log holds %d bytes", bytes)
	}
	tagged.SetGroups([]string{"0-0"}, "")
	untagged.SetGroups(nil, "")
	want(t, "the ticket with a forgotten group is valid", tagged.Valid(), false)
	want(t, "the ticket without groups is valid", untagged.Valid(), true)
	tagged.Abort()
	untagged.Abort()
	want(t, "bytes once no ticket is left", f.index.groupLog.bytes(), 0)
}

func TestAbortKeepsOnlyWhatWasCommitted(t *testing.T) {
	f := newFixture(t, roomy, roomy)
	f.put(page, "", []byte("kept"))
	w := new(watcher)
	ticket := f.Begin(keyOf(page), []string{page}, nil, w)
	response(ticket, "", bodyOf(page, largeSize))
	want(t, "tickets", f.Usage().Tickets, 1)
	ticket.Abort()
	f.wantBody(page, "", "kept")
	f.Invalidate(&purge.Selector{All: true})
	want(t, "watcher's calls after Abort", w.Load(), 0)
	f.wantEmpty()
}

func TestEarlierTicketDoesNotOverwriteALaterOne(t *testing.T) {
	for _, c := range []struct {
		name, earlier, later string // variants
		stored               bool
	}{
		{"no Vary", "", "", false},
		{"same variant", "x", "x", false},
		{"other variant", "x", "y", true},
		{"Vary was dropped", "x", "", false},
		{"Vary was added", "", "y", false},
	} {
		t.Run(c.name, func(t *testing.T) {
			f := newFixture(t, roomy, roomy)
			ticket := f.begin(page, nil)
			defer ticket.Abort()
			f.put(page, c.later, []byte("later"))
			want(t, "Commit", ticket.Commit(response(ticket, c.earlier, []byte("earlier")), true), c.stored)
			f.wantBody(page, c.later, "later")
		})
	}
}

func TestOnlyASoftPurgedCopyCanBeRenewed(t *testing.T) {
	f := newFixture(t, roomy, roomy)
	for _, soft := range []bool{true, false} {
		old := f.put(page, "", []byte("body"))
		f.Invalidate(&purge.Selector{All: true, Soft: soft})
		ticket := f.begin(page, old)
		want(t, "the ticket has the old copy", ticket.Old() == old, soft)
		ticket.Abort()
	}
}
