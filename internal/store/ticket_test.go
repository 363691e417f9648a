package store

import (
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

func TestTooManyPendingTagsCountAsAMatch(t *testing.T) {
	f := newFixture(t, roomy, roomy)
	ticket := f.begin(page, nil)
	defer ticket.Abort()
	for range maxPending {
		f.Invalidate(&purge.Selector{Groups: []string{"other"}})
	}
	want(t, "valid at the limit", ticket.Valid(), true)
	f.Invalidate(&purge.Selector{Groups: []string{"other"}})
	want(t, "valid past the limit", ticket.Valid(), false)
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
