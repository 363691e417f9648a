package traffic

import (
	"fmt"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/corral/corral/internal/status"
)

var (
	miss = status.Report{Outcome: status.Miss, Forward: status.ForwardURIMiss, Stored: true}
	hit  = status.Report{Outcome: status.Hit}
)

// fetched counts a miss that took the origin a millisecond.
func fetched(m *Meter, host, path, query string) {
	u := m.URL(host, path+"?"+query)
	var s Stopwatch
	s.Start(&u, false)
	s.began = s.began.Add(-time.Millisecond)
	s.Stop()
	u.Stored(query, nil, nil)
	u.Answered(&miss)
	u.Sent(1000)
}

func served(m *Meter, host, path string) {
	u := m.URL(host, path)
	u.Answered(&hit)
}

func liveHeap() int64 {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestTenHeavyURLsAreFoundAmongAMillion(t *testing.T) {
	if testing.Short() {
		t.Skip("too slow for -short")
	}
	synctest.Test(t, func(t *testing.T) {
		const distinct, planted, each = 1_000_000, 10, 1000
		long := strings.Repeat("x", 300)
		before := liveHeap()
		m := New()
		for i := range distinct {
			if i == distinct/2 {
				time.Sleep(periodLength) // fills both periods
			}
			fetched(m, "a.test", "/"+strconv.Itoa(i)+long, "a=1&b=2")
			if turn := i / (distinct / planted / each); i%(distinct/planted/each) == 0 {
				fetched(m, "a.test", "/heavy/"+strconv.Itoa(turn%planted), "")
			}
		}

		held := liveHeap() - before
		if t.Logf("the meter holds %d bytes, and counts %d", held, m.Bytes()); held > 8<<20 || held > m.Bytes()*5/4 {
			t.Error("that is too much, or is miscounted")
		}
		for by := range orders {
			top := m.Top(by, planted).URLs
			for _, u := range top {
				if !strings.HasPrefix(u.URL, "a.test/heavy/") || u.Requests > each || u.OriginRequests > each {
					t.Errorf("by %s: got %.300v", orderWords[by], u)
				}
			}
			if len(top) != planted {
				t.Errorf("by %s: got %d URLs", orderWords[by], len(top))
			}
		}
	})
}

func TestTopCoversTheLastTwoPeriods(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := New()
		for _, step := range []struct {
			wait              time.Duration
			requests, seconds int
		}{{time.Minute, 1, 60}, {5 * time.Minute, 2, 360}, {5 * time.Minute, 2, 360}, {time.Hour, 1, 360}} {
			time.Sleep(step.wait)
			served(m, "a.test", "/")
			if top := m.Top(ByRequests, 1); top.URLs[0].Requests != int64(step.requests) || top.Seconds != float64(step.seconds) {
				t.Errorf("after %v more: got %+v, want %+v", step.wait, top, step)
			}
		}
	})
}

func TestNoRequestIsLostAmongGoroutines(t *testing.T) {
	m := New()
	var clients sync.WaitGroup
	for range 8 {
		clients.Go(func() {
			for i := range 1000 {
				fetched(m, fmt.Sprint("host", i%4), "/", fmt.Sprint("id=", i))
				if i%100 == 0 {
					m.Top(ByOrigin, 1)
				}
			}
		})
	}
	clients.Wait()
	top, hosts := m.Top(ByOrigin, 10).URLs, m.Hosts()
	for i := range 4 {
		if top[i].Requests != 2000 || hosts[i].Requests != 2000 || top[i].Split.Values < 180 || top[i].Split.Values > 330 {
			t.Errorf("got %+v with %+v, and %+v", top[i], top[i].Split, hosts[i])
		}
	}
}

func TestIdleHostsGiveWayInAFullTable(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := New()
		for i := range maxHosts {
			served(m, fmt.Sprint("scan", i), "/")
		}
		for range idlePeriods + 3 {
			served(m, "scan0", "/")
			served(m, "late.test", "/")
			time.Sleep(periodLength)
		}
		if got := m.Hosts(); len(got) != 3 || got[0].Host != "scan0" || got[1].Host != otherHosts || got[2].Host != "late.test" {
			t.Errorf("got %+v", got)
		}
	})
}

// Two series with one label would fail the whole scrape.
func TestHostsThatLookAlikeAreOne(t *testing.T) {
	m := New()
	for _, host := range []string{"a\xff", "a\xfe", otherHosts, "", noHost} {
		served(m, host, "/")
	}
	if got := m.Hosts(); len(got) != 3 {
		t.Errorf("got %+v", got)
	}
}

func BenchmarkHit(b *testing.B) {
	m := New()
	for i := range 10_000 {
		fetched(m, "example.com", "/"+strconv.Itoa(i), "")
	}
	for b.Loop() {
		u := m.URL("example.com", "/news/today")
		u.Answered(&hit)
		u.Sent(1024)
	}
}

func TestHostOfManyQuickRequestsGainsAPlaceAmongAScan(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := New()
		for i := range 5000 {
			fetched(m, fmt.Sprint("scan", i), "/", "")
			if i > maxHosts && i%20 == 0 {
				fetched(m, "late.test", "/", "")
			}
		}
		if got := m.Hosts(); len(got) != maxHosts+1 || got[1].Host != "late.test" || len(m.hosts.contenders) > maxContenders {
			t.Errorf("got %d hosts and %d contenders, first %+v", len(got), len(m.hosts.contenders), got[:2])
		}
	})
}
