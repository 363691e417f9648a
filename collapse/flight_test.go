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

// rivals returns two seats on one flight, each with an attempt: the first has fallen silent.
func rivals(t *testing.T) (seats [2]*Seat[int], attempts [2]*Attempt[int]) {
	group := new(Group[int])
	for i := range seats {
		seats[i] = group.Join("key", patience, 0)
		for seats[i].Wait(t.Context()).Outcome != Lead {
			continue
		}
		attempts[i] = seats[i].Start(t.Context())
	}
	return seats, attempts
}

func TestALoserThatIsFailedAfterItsClaimStillEndsCleanly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		space := new(Space)
		space.SetLimits(Limits{BodyMemory: 1 << 20, Memory: 1 << 22})
		seats, attempts := rivals(t)
		winner, loser := attempts[0], attempts[1]
		winner.Claim()
		winner.Publish(1, nil)
		winner.Finish(nil)

		loser.Claim()
		loser.Fail(errCut)
		loser.Publish(2, space.NewBody(100_000))
		loser.Finish(context.Canceled)
		time.Sleep(time.Duration(patience.Retries+2) * patience.Timeout)
		seats[0].Leave()
		seats[1].Leave()

		if memory, _ := space.Used(); memory != 0 {
			t.Errorf("%d bytes are still reserved", memory)
		}
	})
}

func TestASeatThatFallsBackOnASilentAttemptGivesUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		seats, attempts := rivals(t)
		defer seats[1].Leave()
		attempts[1].Claim()
		attempts[1].Publish(1, nil)
		attempts[1].Finish(nil)
		seats[0].Wait(t.Context())
		fallback := seats[0].Decline()
		defer fallback.Leave()

		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		defer cancel()
		got := fallback.Wait(ctx)
		for got.Outcome == Setback {
			got = fallback.Wait(ctx)
		}
		if got.Outcome != Failed {
			t.Errorf("got %+v, want Failed", got)
		}
	})
}

func TestASilentAttemptIsStillWatchedOnceItsPausedSuccessorIsGone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		seats, attempts := rivals(t)
		attempts[0].LimitOrphan(orphanFor{true})
		attempts[1].LimitOrphan(orphanFor{false})
		attempts[1].Pause()
		time.Sleep(patience.Timeout + tick)
		seats[0].Leave()
		seats[1].Leave()

		time.Sleep(time.Duration(patience.Retries+1) * patience.Timeout)
		if attempts[0].Context().Err() == nil {
			t.Error("the silent attempt runs on")
		}
	})
}

// orphanFor lets an attempt run on for ever, or not at all.
type orphanFor struct{ ever bool }

func (o orphanFor) Enter() bool      { return o.ever }
func (orphanFor) Leave()             {}
func (orphanFor) Expires() time.Time { return time.Now().Add(time.Hour) }
