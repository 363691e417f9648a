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

const (
	broken uint64 = iota
	sound
)

func track(table *Table, origin Origin, page int) *Request {
	return table.Track(origin, Key{Page: uint64(page), Section: broken}, timeout, 0)
}

func turnOf(n uint64) Turn { return Turn{Key: Key{n, n}, Client: n} }

func send(table *Table, origin Origin, key int) *Request {
	r := track(table, origin, key)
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
		table.Answered(site, broken)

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

		table.Answered(Origin{"route", "other.test"}, broken)
		table.Answered(Origin{"other route", site.Host}, broken)
		wantChanges(t, changes())
		table.Answered(site, broken)
		wantChanges(t, changes(), Recovered)
		time.Sleep(timeout)
		wantChanges(t, changes())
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
		defer table.Notify(site, broken, Silence, func() { close(woken) })()
		hang := func() {
			for key := range failedKeys {
				t.Cleanup(send(table, site, key).End)
				t.Cleanup(track(table, Origin{"route", "queued.test"}, key).End)
			}
		}
		hang()
		time.Sleep(time.Second)
		table.Answered(site, broken)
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

func TestNineProbesStayAndSomeLiveToAnyAge(t *testing.T) {
	onFakeClock(t, func(t *testing.T, table *Table, changes func() []Change) {
		beginOutage(table)
		const probes = 300 // they take several timeouts
		var running []int
		reached := map[int]int{} // by an age in delays, the newest probe that has lived so long
		for i := range probes {
			probe := table.Probe(site, turnOf(uint64(i)), timeout, delay)
			probe.Sent()
			defer probe.End()
			running = append(running, i)
			probe.OnDisplace(func() { running = slices.DeleteFunc(running, func(n int) bool { return n == i }) })
			if table.Probe(site, turnOf(probes), timeout, delay) != nil {
				t.Fatal("two probes in one delay")
			}
			for _, n := range running {
				reached[i-n] = n
			}
			for _, age := range []int{1, 12, 40} {
				if i-reached[age] > 4*age+4 {
					t.Fatalf("at probe %d, none since number %d has lived for %d delays", i, reached[age], age)
				}
			}
			time.Sleep(delay)
		}
		if len(running) != maxProbes || running[0] != 0 {
			t.Errorf("the probes %v run", running)
		}
		wantChanges(t, changes(), Began)
	})
}

func TestWhatIsBusyLeavesTurnsForOthers(t *testing.T) {
	for name, repeat := range map[string]func(*Turn){
		"page":         func(turn *Turn) { turn.Page = 1 },
		"section":      func(turn *Turn) { turn.Section = 1 },
		"client":       func(turn *Turn) { turn.Client = 1 },
		"failed pages": func(turn *Turn) { turn.Failed = true },
	} {
		t.Run(name, func(t *testing.T) {
			onFakeClock(t, func(t *testing.T, table *Table, _ func() []Change) {
				beginOutage(table)
				for i := range uint64(1000) {
					busy := turnOf(100 + i)
					repeat(&busy)
					table.Probe(site, busy, timeout, delay).End()
					if i%97 == 96 && table.Probe(site, turnOf(2), timeout, delay) != nil {
						return
					}
					time.Sleep(10 * time.Millisecond)
				}
				t.Error("the rare visitor got no turn")
			})
		})
	}
}

func TestSectionThatEndedAnOutageIsSparedUntilItFails(t *testing.T) {
	onFakeClock(t, func(t *testing.T, table *Table, _ func() []Change) {
		beginOutage(table)
		table.Answered(site, sound)
		beginOutage(table)
		if table.Failing(site, broken) != Errors || table.Failing(site, sound) != None {
			t.Error("the broken section is not failing alone")
		}
		r := table.Track(site, Key{Section: sound}, timeout, 0)
		r.Sent()
		r.Fail()
		if table.Failing(site, sound) != Errors {
			t.Error("the section is spared after its own failure")
		}
	})
}

func TestPageThatIsAlwaysSlowIsNotSilent(t *testing.T) {
	onFakeClock(t, func(t *testing.T, table *Table, changes func() []Change) {
		const took = 7 * time.Second
		for page := range uint64(failedKeys) {
			r := table.Track(site, Key{Page: page}, timeout, took)
			r.Sent()
			defer r.End()
		}
		time.Sleep(2*took - time.Second)
		wantChanges(t, changes())
		time.Sleep(time.Second)
		wantChanges(t, changes(), Began)
	})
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
				if track(table, origin, key).Witness() {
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
