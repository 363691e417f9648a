package collapse

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

// A panic between Claim and Publish ends the attempt this way.
func TestFinishWithoutPublishLeavesNobodyWaiting(t *testing.T) {
	for _, cause := range []error{errCut, nil} {
		synctest.Test(t, func(t *testing.T) {
			var group Group[int]
			leader, follower := group.Join("key", patience, 0), group.Join("key", patience, 0)
			defer leader.Leave()
			defer follower.Leave()
			attempt := leader.Start(t.Context())
			attempt.Claim()
			attempt.Finish(cause)

			ctx, cancel := context.WithTimeout(t.Context(), tick)
			defer cancel()
			if got := leader.Wait(ctx); got.Outcome != Failed || got.Err == nil {
				t.Errorf("the leader got %+v, want Failed", got)
			}
			for _, want := range []Outcome{Setback, Restart} {
				if got := follower.Wait(ctx); got.Outcome != want {
					t.Errorf("the follower got %+v, want outcome %d", got, want)
				}
			}
		})
	}
}

func TestAFetchThatHangsAfterAnEmptyReplyIsCancelled(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var group Group[int]
		leader := group.Join("key", patience, 0)
		attempt := leader.Start(t.Context())
		attempt.Claim()
		attempt.Publish(0, nil)
		leader.Leave()

		time.Sleep(patience.Timeout + tick)
		if cause := context.Cause(attempt.Context()); !errors.Is(cause, ErrSilent) {
			t.Errorf("the fetch ended with %v, want ErrSilent", cause)
		}
	})
}

// Each successor fails before the timeout, and newcomers keep the flight open.
func TestASilentFetchDoesNotOutliveItsFailingSuccessors(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var group Group[int]
		leader := group.Join("key", patience, 0)
		silent := leader.Start(t.Context())
		defer leader.Leave()
		for range patience.Retries {
			seat := group.Join("key", patience, 0)
			for seat.Wait(t.Context()).Outcome != Lead {
			}
			seat.Start(t.Context()).Fail(errCut)
			seat.Leave()
		}
		if silent.Context().Err() == nil {
			t.Error("the silent fetch still runs")
		}
	})
}
