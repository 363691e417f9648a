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

// BenchmarkWidePurge shows that names which are not on disk add their own cost to a purge, and do not multiply it.
func BenchmarkWidePurge(b *testing.B) {
	const pages = 2000
	names := func(format string, n int) (list []string) {
		for i := range n {
			list = append(list, fmt.Sprintf(format, i))
		}
		return list
	}
	tags, absentTags := names("tag-%d", pages), names("absent-%d", 60000)
	urls, absentURLs := names("a.example/%d", pages), names("a.example/-%d", 60000)
	for _, c := range []struct {
		name string
		purge.Selector
	}{
		{"2,000 tags on disk", purge.Selector{Groups: tags}},
		{"60,000 other tags", purge.Selector{Groups: absentTags}},
		{"both sets of tags", purge.Selector{Groups: slices.Concat(absentTags, tags)}},
		{"2,000 URLs on disk", purge.Selector{URLs: urls}},
		{"60,000 other URLs", purge.Selector{URLs: absentURLs}},
		{"both sets of URLs", purge.Selector{URLs: slices.Concat(absentURLs, urls)}},
	} {
		b.Run(c.name, func(b *testing.B) {
			for range b.N {
				b.StopTimer()
				s, err := Open(b.TempDir(), 1<<30, zap.NewNop())
				must(b, err)
				for n := range pages {
					r, body := page(s, n, 2000, 0)
					r.Groups = tags[n : n+1]
					for !s.Put(r, body, always) {
						time.Sleep(time.Millisecond)
					}
				}
				for s.pending() {
					time.Sleep(time.Millisecond)
				}
				selector := c.Widen(nil)
				b.StartTimer()
				s.Invalidate(selector, time.Now(), func(ID) {})
				b.StopTimer()
				must(b, s.Close())
			}
		})
	}
}
