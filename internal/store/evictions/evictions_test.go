package evictions

import (
	"math"
	"testing"
	"testing/synctest"
	"time"
)

func TestMeanAgeFollowsTheLastEvictions(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var c Counter
		evict := func(n int, age time.Duration) {
			for range n {
				c.Add(time.Now().Add(-age))
			}
		}
		wantAge := func(want float64) {
			t.Helper()
			if _, got := c.Read(); got == nil || math.Abs(*got-want) > 0.5 {
				t.Fatalf("got the age %v, want %v", got, want)
			}
		}
		evict(1, 10*time.Second)
		evict(1, 30*time.Second)
		wantAge(20)
		evict(500, time.Minute)
		wantAge(60)

		time.Sleep(recent + time.Second)
		if total, age := c.Read(); total != 502 || age != nil {
			t.Errorf("a quiet tier has %d evictions and the age %v, want 502 and none", total, age)
		}
		evict(1, time.Hour)
		wantAge(3600)
	})
}
