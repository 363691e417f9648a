package store

import (
	"fmt"
	"slices"
	"testing"

	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/rules"
)

func TestObjectsNeverHitAreEvictedFirst(t *testing.T) {
	const objects = 40
	f := newFixture(t, roomy, roomy)
	for i := range objects {
		if o := f.put(urlOf(i), "", make([]byte, 1000)); i%2 == 0 {
			f.NoteHit(o)
		}
	}
	full := f.Usage().Bytes
	const onTrial = 4 // the newest, which keep their chance
	f.resize(full * (objects/2 + onTrial/2) / objects)
	for i := range objects - onTrial {
		want(t, urlOf(i)+" stays", f.get(urlOf(i), "") != nil, i%2 == 0)
	}
	want(t, "evictions", f.Usage().Evictions, (objects-onTrial)/2)
	f.resize(full / 4)
	want(t, "objects once all were hit", f.Usage().Objects, objects/4)
}

func TestBytesStayWithinTheLimit(t *testing.T) {
	const limit = 64 << 10
	f := newFixture(t, limit, roomy)
	check := func(step string) {
		t.Helper()
		if used := f.Usage().Bytes; used > limit {
			t.Fatalf("%d bytes after %s, limit %d", used, step, limit)
		}
	}
	for i := range 100 {
		f.put(urlOf(i), "", make([]byte, 1000))
		check("a new object")
		o := f.put(urlOf(i), "", make([]byte, 2000+50*i))
		check("a larger replacement")
		f.AddCoded(o, &Coded{Coding: rules.Gzip}, make([]byte, 1500))
		check("a coded copy")
	}
	if u := f.Usage(); u.Evictions == 0 || u.Bytes < limit/2 {
		t.Errorf("the store should be full, and have evicted: %+v", u)
	}
}

func TestObjectLargerThanMemoryEvictsNothing(t *testing.T) {
	f := newFixture(t, largeSize, roomy)
	f.put(page, "", []byte("kept"))
	ticket := f.begin(alias, nil)
	defer ticket.Abort()
	want(t, "Commit", ticket.Commit(response(ticket, "", make([]byte, largeSize)), true), false)
	f.wantBody(page, "", "kept")
	want(t, "Sending", f.Held().Sending, 0)
}

func TestClosedStoreHoldsNothing(t *testing.T) {
	f := newFixture(t, roomy, roomy)
	f.put(page, "", bodyOf(page, largeSize))
	ticket := f.begin(alias, nil)
	f.Close()
	want(t, "Commit", ticket.Commit(response(ticket, "", []byte("late")), true), false)
	ticket.Abort()
	want(t, "Lookup", f.get(page, ""), nil)
	f.wantEmpty()
}

func TestVariantsAreStoredSideBySide(t *testing.T) {
	f := newFixture(t, roomy, roomy)
	f.put(page, "x", []byte("for x"))
	f.put(page, "y", []byte("for y"))
	f.wantBody(page, "x", "for x")
	f.wantBody(page, "y", "for y")
	o, vary := f.Lookup(keyOf(page), f.get(page, "x").Terms.Born, func(key Key, _ []string) Key { return append(key, 'z') })
	if o != nil || !slices.Equal(vary, []string{"Accept"}) {
		t.Errorf("a missing variant gave %v and Vary %q", o, vary)
	}
	want(t, "objects, without the marker", f.Usage().Objects, 2)
	want(t, "responses reached", f.Invalidate(&purge.Selector{URLs: []string{page}}), 2)
	f.wantEmpty()
}

func TestResponseWithoutVaryServesEveryVariant(t *testing.T) {
	f := newFixture(t, roomy, roomy)
	f.put(page, "x", []byte("for x"))
	f.put(page, "", []byte("for all"))
	f.wantBody(page, "x", "for all")
}

func TestVariantPastTheLimitReplacesTheOldest(t *testing.T) {
	const surplus = 3
	f := newFixture(t, roomy, roomy)
	for i := range maxVariants + surplus {
		// The second takes no place of its own.
		f.put(page, fmt.Sprint(i), []byte("first"))
		f.put(page, fmt.Sprint(i), []byte("second"))
	}
	for i := range maxVariants + surplus {
		want(t, fmt.Sprint("variant ", i, " stays"), f.get(page, fmt.Sprint(i)) != nil, i >= surplus)
	}
	want(t, "objects", f.Usage().Objects, maxVariants)
}
