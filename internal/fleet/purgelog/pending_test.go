package purgelog

import (
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/corral/corral/internal/purge"
)

func TestPendingPurgesAreKeptOnce(t *testing.T) {
	var pending pendingPurges
	for range 2 {
		pending.add(byURL("a.test/1"))
		pending.add(byURL("a.test/2"))
		pending.add(byGroup("news"))
	}
	if pending.count() != 3 {
		t.Fatalf("%d are pending", pending.count())
	}
	want(t, pending.takeWide()[0], byGroup("news"))
	if batch := pending.takeURLs(); len(batch) != 2 {
		t.Errorf("the batch is %v", batch)
	}
	if pending.count() != 0 || pending.urlBytes != 0 || pending.wideBytes != 0 {
		t.Errorf("left over: %+v", pending)
	}
}

func TestTooManyPendingURLsBecomeTheirFolder(t *testing.T) {
	var pending pendingPurges
	long := strings.Repeat("x", 4000)
	for i := 0; !pending.hasWide(); i++ {
		pending.add(byURL(fmt.Sprintf("a.test/shop/%d/page?%s", i, long)))
	}
	want(t, pending.takeWide()[0], &purge.Selector{Prefixes: []string{"a.test/shop/"}, Soft: true})
}

func TestTooManyPendingGroupsMakeEverythingStale(t *testing.T) {
	var pending pendingPurges
	for i := range maxPendingSelectors + 1 {
		pending.add(byGroup(strconv.Itoa(i)))
	}
	if pending.count() != 1 {
		t.Fatalf("%d are pending", pending.count())
	}
	want(t, pending.takeWide()[0], everythingStale())
}
