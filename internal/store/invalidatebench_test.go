package store

import (
	"strconv"
	"testing"

	"github.com/corral/corral/internal/purge"
)

// BenchmarkWidePurgeDuringFetches purges 60,000 tags, of which 1,000 fetches in progress have none.
func BenchmarkWidePurgeDuringFetches(b *testing.B) {
	x := newIndex()
	for i := range 1000 {
		key := "a.example/" + strconv.Itoa(i)
		x.addTicket(&Ticket{key: key, locators: []string{key}, groups: []string{"kept"}, groupsKnown: true})
	}
	selector := new(purge.Selector)
	for i := range 60000 {
		selector.Groups = append(selector.Groups, strconv.Itoa(i))
	}
	selector = selector.Widen(nil)
	for b.Loop() {
		x.invalidateTickets(selector)
	}
}
