package queue

import (
	"context"
	"errors"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func address(n int) netip.Addr {
	return netip.AddrFrom4([4]byte{10, byte(n >> 16), byte(n >> 8), byte(n)})
}

// admitted enters the works behind a taken place, and returns the names of those not shed, in the order of their turns.
func admitted(length int, names string, works map[string]Work) string {
	var q Queue
	q.Configure(Limits{Places: 1, Length: length})
	holder, waiting := q.Enter(Work{Hold: time.Hour}), []*Turn{}
	all := strings.Fields(names)
	for _, name := range all {
		work := works[name]
		work.Hold = time.Hour
		waiting = append(waiting, q.Enter(work))
	}
	var order []string
	for {
		holder.Leave()
		i := slices.IndexFunc(waiting, func(t *Turn) bool { return t.holds != nil })
		if i < 0 {
			return strings.Join(order, " ")
		}
		holder, order = waiting[i], append(order, all[i])
	}
}

func TestOrderOfTurns(t *testing.T) {
	works := map[string]Work{
		"crawler": {Client: address(1)},
		"visitor": {Client: address(2)},
		"popular": {Client: address(1), Followers: func() int { return 5 }},
		"quiet":   {Host: "quiet.test", Client: address(9)},
		"refresh": {Background: true},
		"six":     {Client: netip.MustParseAddr("2001:db8::1")},
		"sibling": {Client: netip.MustParseAddr("2001:db8::2")},
	}
	for _, c := range []struct {
		length        int
		entered, want string
	}{
		{9, "crawler crawler crawler visitor", "crawler visitor crawler crawler"},
		{9, "six sibling visitor", "six visitor sibling"},
		{9, "crawler visitor popular", "popular crawler visitor"},
		{9, "popular popular popular visitor", "popular popular popular visitor"},
		{9, "refresh crawler crawler crawler crawler", "crawler crawler crawler refresh crawler"},
		{3, "crawler crawler crawler crawler visitor", "crawler visitor crawler"},
		{2, "crawler popular visitor", "popular visitor"},
		{9, "crawler visitor six popular popular quiet quiet", "popular quiet crawler quiet popular visitor six"},
		{3, "crawler visitor six quiet", "visitor quiet six"},
		{1, "crawler visitor", "crawler"},
		{0, "visitor", ""},
	} {
		if got := admitted(c.length, c.entered, works); got != c.want {
			t.Errorf("%q in a queue of %d: got %q, want %q", c.entered, c.length, got, c.want)
		}
	}
}

func TestPlaceEndsWithItsHoldAndWaitWithItsLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var q Queue
		q.Configure(Limits{Places: 1, Length: 2, Wait: 2 * time.Second})
		q.Enter(Work{Hold: 3 * time.Second})
		for _, want := range []error{ErrShed, nil} {
			turn := q.Enter(Work{Hold: time.Hour})
			if err := turn.Wait(t.Context()); !errors.Is(err, want) {
				t.Errorf("got %v, want %v", err, want)
			}
			turn.Leave()
		}
	})
}

func TestRandomWorkKeepsToTheLimitAndLeavesNothing(t *testing.T) {
	for seed := range uint64(30) {
		synctest.Test(t, func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 0))
			const wait = time.Second
			var q Queue
			var inside, places atomic.Int64
			configure := func() {
				// Work that was admitted under an earlier limit may stay.
				n := 1 + random.IntN(6)
				synctest.Wait()
				places.Store(int64(n))
				q.Configure(Limits{Places: n, Length: random.IntN(40), Wait: wait})
				synctest.Wait()
			}
			configure()
			var all sync.WaitGroup
			for range 500 {
				if time.Sleep(time.Duration(random.IntN(20)) * time.Millisecond); random.IntN(40) == 0 {
					configure()
				}
				followers, takes := random.IntN(20)/17, time.Duration(random.IntN(200))*time.Millisecond
				work := Work{Client: address(random.IntN(8)), Background: random.IntN(8) == 0, Hold: time.Minute, Followers: func() int { return followers }}
				ctx, cancel := context.WithTimeout(t.Context(), time.Duration(random.IntN(3000))*time.Millisecond)
				all.Go(func() {
					defer cancel()
					began, turn := time.Now(), q.Enter(work)
					defer turn.Leave()
					err := turn.Wait(ctx)
					if waited := time.Since(began); waited > wait {
						t.Errorf("seed %d: waited %v", seed, waited)
					}
					if err != nil {
						return
					}
					if n := inside.Add(1); n > places.Load() {
						t.Errorf("seed %d: %d inside, past the limit of %d", seed, n, places.Load())
					}
					time.Sleep(takes)
					inside.Add(-1)
					turn.Leave()
				})
				synctest.Wait()
				if u := q.Usage(); u.Waiting > u.Length || u.Waiting > 0 && u.InUse < u.Places {
					t.Fatalf("seed %d: %+v", seed, u)
				}
			}
			all.Wait()
			if u := q.Usage(); u.InUse+u.Waiting+len(q.hosts)+q.order.Len() != 0 {
				t.Errorf("seed %d: left %+v and %d lanes", seed, u, len(q.hosts))
			}
		})
	}
}

// New work that outranks the rest keeps coming, and every kind still gets its turn.
func TestNothingStarves(t *testing.T) {
	var q Queue
	q.Configure(Limits{Places: 1, Length: 100})
	holder := q.Enter(Work{Hold: time.Hour})
	patient := []*Turn{q.Enter(Work{Background: true, Hold: time.Hour}), q.Enter(Work{Client: address(1), Hold: time.Hour})}
	waiting := slices.Clone(patient)
	for i := range 2 * backgroundEvery {
		waiting = append(waiting, q.Enter(Work{Client: address(2 + i), Hold: time.Hour, Followers: func() int { return 9 }}))
		holder.Leave()
		holder = waiting[slices.IndexFunc(waiting, func(t *Turn) bool { return t.holds != nil })]
	}
	if slices.ContainsFunc(patient, (*Turn).Waits) {
		t.Error("work still waits")
	}
}

func TestAMillionClientsLeaveNoTrace(t *testing.T) {
	var q Queue
	q.Configure(Limits{Places: 1, Length: 1000})
	for i := range 1_000_000 {
		if turn := q.Enter(Work{Client: address(i), Hold: time.Hour}); i%2 == 1 {
			turn.Leave()
		}
	}
	if len(q.hosts[""].lanes) != 1000 || q.hosts[""].order.Len() != 1000 {
		t.Errorf("%d lanes for a queue of 1,000", len(q.hosts[""].lanes))
	}
}
