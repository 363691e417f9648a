package outage

import (
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

const (
	timeout = 30 * time.Second
	sixth   = timeout / 6
	delay   = 500 * time.Millisecond
)

var site = Origin{"route", "site.test"}

// onFakeClock gives a test a table, and the changes that it has announced.
func onFakeClock(t *testing.T, test func(t *testing.T, table *Table, changes func() []Change)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		announced := make(chan Change, 100)
		test(t, &Table{OnChange: func(_ Outage, c Change) { announced <- c }}, func() (changes []Change) {
			synctest.Wait()
			for len(announced) > 0 {
				changes = append(changes, <-announced)
			}
			return changes
		})
	})
}

func send(table *Table, origin Origin, key int) *Request {
	r := table.Track(origin, uint64(key), timeout)
	r.Sent()
	return r
}

func failKeys(table *Table, origin Origin, n int) {
	for key := range n {
		send(table, origin, key).Fail()
	}
}

func beginOutage(table *Table) {
	failKeys(table, site, failedKeys)
	time.Sleep(sixth)
	failKeys(table, site, 1)
}

func wantChanges(t *testing.T, got []Change, want ...Change) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Errorf("got the changes %v, want %v", got, want)
	}
}

func TestOutageTakesTenKeysAndASixthOfTheTimeout(t *testing.T) {
	onFakeClock(t, func(t *testing.T, table *Table, changes func() []Change) {
		failKeys(table, site, 100)
		wantChanges(t, changes())
		table.Answered(site)

		for range 100 {
			failKeys(table, site, failedKeys-1)
			time.Sleep(time.Second)
		}
		wantChanges(t, changes())
		failKeys(table, site, failedKeys)
		wantChanges(t, changes())
		time.Sleep(sixth)
		failKeys(table, site, 1)
		wantChanges(t, changes(), Began)

		table.Answered(Origin{"route", "other.test"})
		table.Answered(Origin{"other route", site.Host})
		wantChanges(t, changes())
		table.Answered(site)
		wantChanges(t, changes(), Recovered)
		if table.Bytes() != 0 || table.AnyFailing() {
			t.Error("a healthy origin still has a state")
		}
	})
}

func TestFailureCountsForTheTimeout(t *testing.T) {
	onFakeClock(t, func(t *testing.T, table *Table, changes func() []Change) {
		for key := range 100 {
			send(table, site, key).Fail()
			time.Sleep(timeout / (failedKeys - 2))
		}
		wantChanges(t, changes())

		beginOutage(table)
		time.Sleep(timeout - time.Second)
		wantChanges(t, changes(), Began)
		time.Sleep(time.Second)
		wantChanges(t, changes(), Lapsed)
	})
}

func TestSilenceCountsOnlyWithoutAGoodAnswerMeanwhile(t *testing.T) {
	onFakeClock(t, func(t *testing.T, table *Table, changes func() []Change) {
		woken := make(chan struct{})
		defer table.Notify(site, func() { close(woken) })()
		hang := func() {
			for key := range failedKeys {
				t.Cleanup(send(table, site, key).End)
				t.Cleanup(table.Track(Origin{"route", "queued.test"}, uint64(key), timeout).End)
			}
		}
		hang()
		time.Sleep(time.Second)
		table.Answered(site)
		time.Sleep(timeout)
		wantChanges(t, changes())

		hang()
		time.Sleep(sixth - time.Millisecond)
		wantChanges(t, changes())
		time.Sleep(time.Millisecond)
		wantChanges(t, changes(), Began)
		<-woken
	})
}

func TestOldestAndNewestEightProbesStay(t *testing.T) {
	onFakeClock(t, func(t *testing.T, table *Table, changes func() []Change) {
		beginOutage(table)
		const probes = 200 // they take several timeouts
		var running []int
		for i := range probes {
			probe := table.Probe(site, uint64(i), uint64(i), timeout, delay)
			probe.Sent()
			defer probe.End()
			running = append(running, i)
			probe.OnDisplace(func() { running = slices.DeleteFunc(running, func(n int) bool { return n == i }) })
			if table.Probe(site, probes, probes, timeout, delay) != nil {
				t.Fatal("two probes in one delay")
			}
			time.Sleep(delay)
		}
		if want := []int{0, 192, 193, 194, 195, 196, 197, 198, 199}; !slices.Equal(running, want) {
			t.Errorf("the probes %v run, want %v", running, want)
		}
		wantChanges(t, changes(), Began)
	})
}

func TestBusyKeyOrClientLeavesTurnsForOthers(t *testing.T) {
	for name, busy := range map[string]func(i uint64) turn{
		"key":    func(i uint64) turn { return turn{1, 100 + i} },
		"client": func(i uint64) turn { return turn{100 + i, 1} },
	} {
		t.Run(name, func(t *testing.T) {
			onFakeClock(t, func(t *testing.T, table *Table, _ func() []Change) {
				beginOutage(table)
				for i := range uint64(500) {
					table.Probe(site, busy(i).key, busy(i).client, timeout, delay).End()
					time.Sleep(10 * time.Millisecond)
					table.Probe(site, busy(i).key, busy(i).client, timeout, delay).End()
					if i%70 == 69 && table.Probe(site, 2, 2, timeout, delay) != nil {
						return
					}
				}
				t.Error("the rare visitor got no turn")
			})
		})
	}
}

func TestStateIsBoundedAmongAMillionHosts(t *testing.T) {
	hosts := 1_000_000
	if testing.Short() {
		hosts = 10 * maxOrigins
	}
	onFakeClock(t, func(t *testing.T, table *Table, changes func() []Change) {
		failKeys(table, site, failedKeys)
		for i := range hosts {
			failKeys(table, Origin{"route", fmt.Sprint(i, ".test")}, 1)
		}
		if len(table.origins) > maxOrigins {
			t.Errorf("%d origins have a state", len(table.origins))
		}
		time.Sleep(sixth)
		failKeys(table, site, 1)
		wantChanges(t, changes(), Began)

		time.Sleep(timeout)
		wantChanges(t, changes(), Lapsed)
		if len(table.origins) != 0 {
			t.Errorf("%d states are left", len(table.origins))
		}
	})
}

func TestWitnessesAreBounded(t *testing.T) {
	onFakeClock(t, func(t *testing.T, table *Table, _ func() []Change) {
		witnesses := func(origin Origin) (n int) {
			for key := range 2 * failedKeys {
				if table.Track(origin, uint64(key), timeout).Witness() {
					n++
				}
			}
			return n
		}
		total := witnesses(site)
		if total != failedKeys {
			t.Errorf("one origin has %d witnesses", total)
		}
		for i := range 1000 {
			total += witnesses(Origin{"route", fmt.Sprint(i)})
		}
		if total != maxSpared {
			t.Errorf("all origins have %d witnesses", total)
		}
	})
}
