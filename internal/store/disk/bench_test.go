package disk

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/store/record"
)

// page returns a record with its body. Each of its tags is shared by one page in a hundred.
func page(s *Store, n, size, tags int) (*record.Record, []byte) {
	key, body := fmt.Sprint("a.example/", n), make([]byte, size)
	r := &record.Record{Key: key, Status: 200, Locators: []string{key}, Size: int64(size), Asked: time.Unix(1, 0)}
	for i := range tags {
		r.Groups = append(r.Groups, fmt.Sprintf("tag-%d-%d", i, (n+i*(n/100))%100))
	}
	slices.Sort(r.Groups)
	if size > 0 {
		s.NewBody(body).Describe(s, r)
	}
	return r, body
}

// filled returns a tier that has written its pages.
func filled(b *testing.B, pages, tags int) *Store {
	dir := b.TempDir()
	s, err := Open(dir, 1<<30, zap.NewNop())
	must(b, err)
	for n := range pages {
		for r, body := page(s, n, 2000, tags); !s.Put(r, body, always); {
			time.Sleep(time.Millisecond)
		}
	}
	must(b, s.Close())
	s, err = Open(dir, 1<<30, zap.NewNop())
	must(b, err)
	return s
}

func BenchmarkWrite(b *testing.B) {
	for _, c := range []struct{ pages, tags int }{{20000, 2}, {2000, 200}} {
		b.Run(fmt.Sprintf("%d pages of %d tags", c.pages, c.tags), func(b *testing.B) {
			for b.Loop() {
				must(b, filled(b, c.pages, c.tags).Close())
			}
		})
	}
}

// BenchmarkPurge purges among 2,000 pages of 200 tags.
func BenchmarkPurge(b *testing.B) {
	var hundred []string
	for i := range 100 {
		hundred = append(hundred, fmt.Sprintf("tag-%d-7", i))
	}
	for _, c := range []struct {
		name string
		purge.Selector
	}{
		{"one tag", purge.Selector{Groups: hundred[:1]}},
		{"100 tags", purge.Selector{Groups: hundred}},
		{"all", purge.Selector{All: true}},
		{"all softly", purge.Selector{All: true, Soft: true}},
	} {
		b.Run(c.name, func(b *testing.B) {
			b.ReportAllocs()
			purged := 0
			for range b.N {
				b.StopTimer()
				s := filled(b, 2000, 200)
				b.StartTimer()
				s.Invalidate(&c.Selector, time.Now(), func(ID) { purged++ })
				b.StopTimer()
				must(b, s.Close())
			}
			b.ReportMetric(float64(purged/b.N), "pages/op")
		})
	}
}
