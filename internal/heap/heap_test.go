package heap

import (
	"runtime"
	"testing"
)

const mib = 1 << 20

func TestOnlyTheCachesBytesLoseTheirDoubling(t *testing.T) {
	for name, c := range map[string]struct {
		held, live, scanned int64
		percent             int
	}{
		"an empty cache":             {0, 20 * mib, 10 * mib, 100},
		"a cache half full":          {50 * mib, 50 * mib, 0, 100},
		"full of large objects":      {100 * mib, 100 * mib, 0, 30},
		"full of small ones":         {100 * mib, 100 * mib, 40 * mib, 43},
		"and as much in other hands": {100 * mib, 200 * mib, 100 * mib, 65},
		"past the allowance":         {1000 * mib, 1000 * mib, 0, minPercent},
	} {
		if got := percentFor(Load{Held: c.held, Allowance: 130 * mib}, c.live, c.scanned, 0); got != c.percent {
			t.Errorf("%s: %d%%, want %d%%", name, got, c.percent)
		}
	}
}

func TestTheOperatorsSettingWins(t *testing.T) {
	for name, value := range map[string]string{"GOGC": "200", "GOMEMLIMIT": "1GiB"} {
		t.Run(name, func(t *testing.T) {
			if t.Setenv(name, value); Start(func() Load { return Load{} }) != nil {
				t.Error("the pacer runs")
			}
		})
	}
}

func TestThePacerActsAfterACollectionAndStopUndoesIt(t *testing.T) {
	t.Setenv("GOGC", "")
	t.Setenv("GOMEMLIMIT", "")
	held := make([]byte, 64*mib)
	p := Start(func() Load { return Load{Held: 64 * mib, Allowance: 80 * mib} })
	for tries := 0; read("/gc/gogc:percent")[0] > 50; tries++ {
		if runtime.GC(); tries == 10_000 {
			t.Fatal("the pace has not changed")
		}
	}
	p.Stop()
	if got := read("/gc/gogc:percent")[0]; got != defaultPercent {
		t.Errorf("after Stop the percentage is %d", got)
	}
	runtime.KeepAlive(held)
}
