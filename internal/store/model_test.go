package store

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/corral/corral/internal/purge"
)

// modelFetch is what the model knows of a ticket, and then of its response.
type modelFetch struct {
	ticket      *Ticket
	url, tag    string
	began       int
	invalidated bool // a ticket is void, a response stale
}

// randomSelector returns a selector, and the model's own idea of what that matches.
func randomSelector(random *rand.Rand, url, tag string) (*purge.Selector, func(*modelFetch) bool) {
	s := &purge.Selector{Soft: random.IntN(2) == 0}
	switch random.IntN(3) {
	case 0:
		s.URLs = []string{url}
		return s, func(m *modelFetch) bool { return m.url == url }
	case 1:
		s.Prefixes = []string{url[:len(url)-1]}
		return s, func(m *modelFetch) bool { return strings.HasPrefix(m.url, s.Prefixes[0]) }
	}
	s.Groups = []string{tag}
	return s, func(m *modelFetch) bool { return m.tag == tag }
}

// With room, the store and a map agree exactly. Without, the store may also miss.
func TestStoreAgreesWithAModel(t *testing.T) {
	for seed := range uint64(3) {
		for _, memory := range []int64{roomy, 4 << 10} {
			t.Run(fmt.Sprintf("seed=%d/memory=%d", seed, memory), func(t *testing.T) { runModel(t, seed, memory) })
		}
	}
}

func runModel(t *testing.T, seed uint64, memory int64) {
	f, random, exact := newFixture(t, memory, roomy), rand.New(rand.NewPCG(seed, 0)), memory == roomy
	urls := []string{"a.test/a1", "a.test/a2", "a.test/b1", "a.test/b2", "b.test/a1", "b.test/a2"}
	var fetches []*modelFetch
	stored, newest := map[string]*modelFetch{}, map[string]int{}
	for step := 1; step <= 600 && !t.Failed(); step++ {
		url, tag := urls[random.IntN(len(urls))], fmt.Sprint("tag", random.IntN(4))
		switch action := random.IntN(10); {
		case action == 0:
			selector, matches := randomSelector(random, url, tag)
			for _, m := range fetches {
				m.invalidated = m.invalidated || matches(m)
			}
			reached := 0
			for url, m := range stored {
				if matches(m) {
					reached++
					if m.invalidated = true; !selector.Soft {
						delete(stored, url)
					}
				}
			}
			if got := f.Invalidate(selector); got > reached || exact && got != reached {
				t.Errorf("step %d: %+v reached %d, want %d", step, selector, got, reached)
			}
		case action < 5 || len(fetches) == 0:
			fetches = append(fetches, &modelFetch{ticket: f.begin(url, nil), url: url, tag: tag, began: step})
		default:
			i := random.IntN(len(fetches))
			m := fetches[i]
			fetches = slices.Delete(fetches, i, i+1)
			if action < 9 {
				m.ticket.SetGroups([]string{m.tag}, "")
				allowed := !m.invalidated && m.began > newest[m.url]
				want(t, fmt.Sprint("Commit at step ", step), m.ticket.Commit(response(m.ticket, "", fmt.Append(nil, m.began)), true), allowed)
				// A commit that is refused still outdates the tickets before it.
				if newest[m.url] = max(newest[m.url], m.began); allowed {
					stored[m.url] = m
				}
			}
			m.ticket.Abort()
		}
		for _, url := range urls {
			switch o, m := f.get(url, ""), stored[url]; {
			case o == nil && (m == nil || !exact):
			case o == nil || m == nil:
				t.Errorf("step %d: %s is stored: %t, in the model: %t", step, url, o != nil, m != nil)
			case string(o.SmallBody(nil)) != fmt.Sprint(m.began) || (o.SoftPurgedAt() != nil) != m.invalidated:
				t.Errorf("step %d: %s has %q, soft purged at %v, want %+v", step, url, o.SmallBody(nil), o.SoftPurgedAt(), m)
			}
		}
		if u := f.Usage(); u.Bytes > memory || u.Tickets != len(fetches) {
			t.Errorf("step %d: %+v, want %d tickets and at most %d bytes", step, u, len(fetches), memory)
		}
	}
	for _, m := range fetches {
		m.ticket.Abort()
	}
	want(t, "the store evicted", f.Usage().Evictions > 0, !exact)
}

// Each worker keeps its readers open over its next few steps, so bodies leave under them on any schedule.
func TestConcurrentReadersGetEveryByte(t *testing.T) {
	const workers, steps, urls, lag, memory = 6, 150, 8, 4, 5 * largeSize
	f := newFixture(t, memory, largeSize)
	// An object's only tag names its body.
	bodies := map[string][]byte{}
	for i, size := range []int{100, maxSmallBody, largeSize, largeSize, largeSize + 1, 2 * largeSize} {
		bodies[fmt.Sprint(i)] = bodyOf(fmt.Sprint(i), size)
	}
	finish := func(r *Reader) {
		defer r.Close()
		body := bodies[r.object.Groups[0]]
		if got, err := read(r, 0, r.object.Size); err != nil || !bytes.Equal(got, body) {
			t.Errorf("read %d bytes that are not the body's %d: %v", len(got), len(body), err)
		}
	}
	fetch := func(url, tag string) {
		ticket := f.begin(url, nil)
		defer ticket.Abort()
		ticket.SetGroups([]string{tag}, "")
		f.Move(int64(len(bodies[tag])), func() { ticket.Commit(response(ticket, "", bodies[tag]), true) })
	}
	var wg sync.WaitGroup
	start := make(chan struct{})
	for worker := range uint64(workers) {
		wg.Go(func() {
			random := rand.New(rand.NewPCG(worker, 0))
			var open []*Reader
			<-start
			for range steps {
				url, tag := urlOf(random.IntN(urls)), fmt.Sprint(random.IntN(len(bodies)))
				if random.IntN(8) == 0 {
					selector, _ := randomSelector(random, url, tag)
					before := f.get(url, "")
					if f.Invalidate(selector); !selector.Soft && selector.URLs != nil && before != nil && f.get(url, "") == before {
						t.Errorf("%s is found after its purge", url)
					}
				}
				if random.IntN(4) == 0 || f.get(url, "") == nil {
					fetch(url, tag)
				}
				if o := f.get(url, ""); o != nil {
					// A body may go between the lookup and Open, but not after.
					if r, err := f.Open(o, nil, 0, o.Size); err == nil {
						open = append(open, &r)
					} else if !errors.Is(err, ErrLost) {
						t.Error(err)
					}
				}
				if len(open) > lag {
					finish(open[0])
					open = open[1:]
				}
			}
			for _, r := range open {
				finish(r)
			}
		})
	}
	close(start)
	wg.Wait()
	if u := f.Usage(); u.Bytes > memory || u.Evictions == 0 || f.spooled.Load() == 0 {
		t.Errorf("want evictions, spooled bodies and at most %d bytes: %+v, %d spooled", memory, u, f.spooled.Load())
	}
	want(t, "Sending", f.Held().Sending, 0)
}
