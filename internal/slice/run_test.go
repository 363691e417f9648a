package slice

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/corral/corral/collapse"
	"github.com/corral/corral/internal/rules"
)

func TestFastestReaderSetsThePace(t *testing.T) {
	scenario(t, roomy, func(r *rig) {
		fast := r.open(0)
		r.sendAll()
		r.wantWritten(lead + unit)
		r.mustRead(fast, 0, unit-1)
		r.wantWritten(lead + unit)
		r.mustRead(fast, unit-1, unit)
		r.wantWritten(lead + 2*unit)
		fast.Close()
		r.mustRead(r.first, 0, unit)
		r.wantWritten(lead + 2*unit)
	})
}

func TestLoneReaderNeedsNoSpool(t *testing.T) {
	scenario(t, roomy, func(r *rig) {
		r.sendAll()
		for offset := int64(0); offset < size; offset += chunkSize {
			r.mustRead(r.first, offset, offset+chunkSize)
			if _, spool := r.Space.Used(); spool != 0 {
				r.t.Fatalf("%d bytes of spool at %d", spool, offset)
			}
		}
		r.wantKept(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15)
	})
}

func TestLaggardGoesToTheSpool(t *testing.T) {
	scenario(t, roomy, func(r *rig) {
		fast := r.open(0)
		r.sendAll()
		r.mustEnd(fast, 0, size, io.EOF)
		if memory, spool := r.Space.Used(); memory > unit+lead+chunkSize || memory+spool < size {
			r.t.Errorf("%d bytes in memory and %d in the spool", memory, spool)
		}
		r.mustEnd(r.first, 0, size, io.EOF)
	})
}

func TestWithoutRoomTheSlowestSetsThePace(t *testing.T) {
	scenario(t, noRoom, func(r *rig) {
		fast := r.open(0)
		go r.mustEnd(fast, 0, size, io.EOF)
		r.sendAll()
		for offset := int64(0); offset < size; offset += chunkSize {
			r.wantWritten(min(offset+2*chunkSize, size))
			pass(timeout / 2)
			r.mustRead(r.first, offset, offset+chunkSize)
		}
		r.wantKept()
		r.wantStopped(nil)
	})
}

func TestRunGoesOnWhenRoomComesFree(t *testing.T) {
	scenario(t, noRoom, func(r *rig) {
		r.sendAll()
		r.Space.SetLimits(roomy)
		pass(maxIdle)
		r.wantWritten(lead + unit)
	})
}

func TestLaggardIsDroppedWhenAnotherStarves(t *testing.T) {
	scenario(t, noSpool, func(r *rig) {
		fast, began := r.open(0), time.Now()
		r.sendAll()
		r.mustEnd(fast, 0, size, io.EOF)
		if waited := time.Since(began); waited < timeout || waited > timeout+maxIdle {
			r.t.Errorf("the fast reader waited for %v", waited)
		}
		r.mustEnd(r.first, 0, 0, errLaggard)
	})
}

func TestLaggardStaysWhileNobodyStarves(t *testing.T) {
	scenario(t, noRoom, func(r *rig) {
		ahead := r.open(0)
		r.sendAll()
		r.mustRead(ahead, 0, r.written()-1)
		pass(10 * timeout)
		if n := r.Readers(); n != 2 {
			r.t.Errorf("%d readers are left", n)
		}
	})
}

func TestWaitingForReadersIsNotSilence(t *testing.T) {
	for _, limits := range []collapse.Limits{roomy, noRoom} {
		scenario(t, limits, func(r *rig) {
			r.sendAll()
			pass(10 * timeout)
			r.open(r.written()).Close()
			r.mustEnd(r.first, 0, size, io.EOF)
			r.wantStopped(nil)
		})
	}
}

func TestSilenceEndsTheRun(t *testing.T) {
	scenario(t, roomy, func(r *rig) {
		began := time.Now()
		r.send(100)
		pass(timeout)
		r.wantStopped(nil)
		if r.tryOpen(100) != nil {
			r.t.Error("a newcomer may wait on a silent origin")
		}
		r.mustEnd(r.first, 0, 100, collapse.ErrSilent)
		if waited := time.Since(began); waited != 2*timeout {
			r.t.Errorf("the reader waited for %v", waited)
		}
		r.wantStopped(collapse.ErrSilent)
	})
}

func TestSlowOriginIsNotSilent(t *testing.T) {
	scenario(t, roomy, func(r *rig) {
		for end := int64(1000); end < 9000; end += 1000 {
			r.send(end)
			pass(timeout)
		}
		r.sendAll()
		r.mustEnd(r.first, 0, size, io.EOF)
	})
}

func TestRunStopsAfterItsLastReader(t *testing.T) {
	t.Run("between slices", func(t *testing.T) {
		scenario(t, roomy, func(r *rig) {
			r.sendAll()
			r.first.Close()
			synctest.Wait()
			r.wantWritten(lead + unit)
			r.wantStopped(ErrUnwanted)
		})
	})
	t.Run("finishes the slice in hand", func(t *testing.T) {
		scenario(t, roomy, func(r *rig) {
			r.send(100)
			r.first.Close()
			r.wantStopped(nil)
			r.sendAll()
			r.wantWritten(unit)
			r.wantKept(0)
			r.wantStopped(ErrUnwanted)
		})
	})
	t.Run("but not for long", func(t *testing.T) {
		scenario(t, roomy, func(r *rig) {
			r.first.Close()
			r.send(100)
			pass(timeout / 2)
			r.send(200)
			pass(timeout / 2)
			r.wantStopped(ErrUnwanted)
		})
	})
	t.Run("nor one that the keeper has", func(t *testing.T) {
		scenario(t, roomy, func(r *rig) {
			r.wants = func(rules.Part) bool { return false }
			r.send(unit + 100)
			r.first.Close()
			r.wantStopped(ErrUnwanted)
		})
	})
	t.Run("nor one that has no room", func(t *testing.T) {
		scenario(t, noRoom, func(r *rig) {
			r.first.Close()
			r.sendAll()
			r.wantWritten(2 * chunkSize)
			r.wantStopped(ErrUnwanted)
		})
	})
}

func TestSliceIsKeptBeforeItsLastBytesAreSeen(t *testing.T) {
	scenario(t, roomy, func(r *rig) {
		stored, seen := make(chan struct{}), make(chan struct{})
		r.onKeep = func() { <-stored }
		go func() {
			_, _ = r.read(r.first, 0, unit)
			close(seen)
		}()
		r.send(unit)
		pass(2 * maxIdle)
		select {
		case <-seen:
			r.t.Error("the reader has the whole slice before the keeper")
		default:
		}
		// The keeper reads the chunks in place, so they must not move.
		if memory, _ := r.Space.Used(); memory != unit {
			r.t.Errorf("%d bytes are in memory", memory)
		}
		close(stored)
		<-seen
		r.wantKept(0)
	})
}

func TestOnlyWholeSlicesAreKept(t *testing.T) {
	for sent, want := range map[rules.Span][]int64{span(50, 250): {1}, span(100, 350): {1, 2, 3}, span(310, 350): nil} {
		synctest.Test(t, func(t *testing.T) {
			r := &rig{t: t}
			r.start(roomy, Object{Size: 350, Unit: 100}, sent)
			r.sendAll()
			r.mustEnd(r.first, sent.Start, sent.End, io.EOF)
			r.wantKept(want...)
		})
	}
}

func TestShortBodyNeverEndsAsAWholeOne(t *testing.T) {
	reset := errors.New("reset")
	for cause, want := range map[error]error{
		nil: io.ErrUnexpectedEOF, io.EOF: io.ErrUnexpectedEOF, fmt.Errorf("read: %w", io.EOF): io.ErrUnexpectedEOF, reset: reset,
	} {
		scenario(t, roomy, func(r *rig) {
			r.send(unit + 100)
			if err := r.End(cause); !errors.Is(err, want) {
				r.t.Errorf("End(%v) = %v, want %v", cause, err, want)
			}
			r.mustEnd(r.first, 0, unit+100, want)
			r.wantKept(0)
		})
	}
}

func TestOverlongBodyIsCut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t}
		r.start(roomy, Object{Size: size, Unit: unit}, span(0, unit))
		if n, err := r.Write(content[:unit+1]); n != unit || !errors.Is(err, errTooLong) {
			t.Errorf("Write = %d, %v", n, err)
		}
		if err := r.End(nil); !errors.Is(err, errTooLong) {
			t.Errorf("End = %v", err)
		}
		r.mustEnd(r.first, 0, unit, errTooLong)
		r.wantStopped(errTooLong)
	})
}

func TestIdleRunHoldsNoMemory(t *testing.T) {
	for name, begin := range map[string]func(*rig){
		"waits for a reader":   (*rig).sendAll,
		"waits for the origin": func(r *rig) { r.send(unit + 100) },
		"has ended": func(r *rig) {
			fast := r.open(0)
			r.sendAll()
			r.mustRead(fast, 0, size)
		},
	} {
		t.Run(name, func(t *testing.T) {
			scenario(t, roomy, func(r *rig) {
				begin(r)
				pass(2 * maxIdle)
				if memory, _ := r.Space.Used(); memory != 0 {
					r.t.Errorf("%d bytes are in memory", memory)
				}
				if r.written() == unit+100 {
					r.sendAll()
				}
				r.mustEnd(r.first, 0, size, io.EOF)
			})
		})
	}
}

func TestNewcomers(t *testing.T) {
	scenario(t, roomy, func(r *rig) {
		r.sendAll()
		if r.tryOpen(r.written()+minReach+1) != nil {
			r.t.Error("a newcomer may wait far ahead")
		}
		far := r.written() + minReach
		ahead := r.open(far)
		r.mustRead(ahead, far, far+100)
		r.mustRead(r.open(10), 10, 100)
		r.opened[1].Close()
		r.first.Close()
		if r.tryOpen(0) != nil || r.tryOpen(size) != nil {
			r.t.Error("a newcomer may wait for bytes that will never come")
		}
		r.mustRead(ahead, far+100, size-1)
		last := r.open(size - 1)
		r.mustEnd(last, size-1, size, io.EOF)
		last.Close()
		ahead.Close()
		if r.tryOpen(size-1) != nil {
			r.t.Error("a newcomer may read a run that is over")
		}
	})
}

func TestReaderOnlyMovesForward(t *testing.T) {
	scenario(t, roomy, func(r *rig) {
		r.first.SkipTo(unit)
		r.first.SkipTo(0)
		for offset, want := range map[int64]bool{unit - 1: false, unit: true, unit + minReach: true, unit + minReach + 1: false} {
			if got := r.first.Reaches(offset); got != want {
				r.t.Errorf("Reaches(%d) = %t", offset, got)
			}
		}
		r.sendAll()
		r.mustEnd(r.first, unit, size, io.EOF)
	})
}

func TestWaitEndsWithTheClientOrTheReader(t *testing.T) {
	scenario(t, roomy, func(r *rig) {
		ctx, cancel := context.WithCancel(context.Background())
		if _, err := r.first.Next(ctx, 1, cancel); !errors.Is(err, context.Canceled) {
			r.t.Errorf("got %v after the client left", err)
		}
		if _, err := r.first.Next(context.Background(), 1, r.first.Close); !errors.Is(err, ErrUnwanted) {
			r.t.Errorf("got %v after Close", err)
		}
	})
}

func TestRunsJoinsTheNewestOfTheSameObject(t *testing.T) {
	scenario(t, roomy, func(older *rig) {
		newer, object := &rig{t: older.t}, older.Object
		newer.start(roomy, object, span(unit, size))
		var runs Runs
		runs.Remove(older.Run)
		wantJoin := func(object Object, offset int64, want *Run) {
			older.t.Helper()
			run, reader := runs.Join(&object, offset)
			if run != want || runs.Reach(&object, offset) != (want != nil) {
				older.t.Errorf("%+v at %d: joined %p, want %p", object, offset, run, want)
			}
			if reader != nil {
				reader.Close()
			}
		}
		runs.Add(older.Run)
		runs.Add(newer.Run)
		wantJoin(object, unit, newer.Run)
		wantJoin(object, 0, older.Run)
		wantJoin(object, size-1, nil)
		wantJoin(Object{Size: size, Unit: unit, ForGuests: true}, 0, nil)
		wantJoin(Object{Size: size, Unit: unit, Version: "2"}, 0, nil)
		runs.Remove(newer.Run)
		wantJoin(object, unit, older.Run)
		runs.Remove(older.Run)
		if len(runs.byObject) != 0 {
			older.t.Error("an object without runs is still listed")
		}
	})
}

func TestNoReaderGetsAWrongByte(t *testing.T) {
	for seed := range uint64(60) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { randomRun(t, rand.New(rand.NewPCG(seed, 0))) })
		})
	}
}

func oneOf[T any](random *rand.Rand, values ...T) T { return values[random.IntN(len(values))] }

func dawdle(random *rand.Rand) {
	<-time.After(oneOf(random, 0, 0, 0, 0, time.Millisecond, time.Millisecond, 3*maxIdle))
}

func randomRun(t *testing.T, random *rand.Rand) {
	limits := collapse.Limits{Memory: oneOf[int64](random, 0, unit, plenty), Spool: oneOf[int64](random, 0, minFileSize, plenty)}
	object := Object{Size: size - random.Int64N(unit), Unit: oneOf[int64](random, 10_000, chunkSize, 300_001, 1<<20)}
	sent := span(oneOf(random, 0, object.Unit, random.Int64N(size/4)), object.Size-oneOf(random, 0, random.Int64N(size/2)))
	r := &rig{t: t, wants: func(rules.Part) bool { return random.IntN(4) > 0 }}
	r.start(limits, object, sent)
	breaksAt := oneOf(random, sent.End, sent.End, sent.End, sent.Start+random.Int64N(sent.End-sent.Start))

	var readers sync.WaitGroup
	for i := range 1 + random.IntN(5) {
		random := rand.New(rand.NewPCG(random.Uint64(), 0))
		readers.Go(func() {
			reader, offset := r.first, sent.Start
			if i > 0 {
				dawdle(random)
				offset = max(r.written()+random.Int64N(2*unit)-unit, 0)
				reader = r.tryOpen(offset)
			}
			if reader != nil {
				r.readAtRandom(random, reader, offset, breaksAt)
			}
		})
	}
	var err error
	for offset := sent.Start; offset < breaksAt && err == nil; {
		end := min(offset+1+random.Int64N(oneOf[int64](random, 100, chunkSize, 2*unit)), breaksAt)
		_, err = r.Write(content[offset:end])
		offset = end
		dawdle(random)
	}
	if err != nil && !errors.Is(err, ErrUnwanted) {
		t.Errorf("the writer got %v", err)
	}
	_ = r.End(err)
	readers.Wait()
}

func (r *rig) readAtRandom(random *rand.Rand, reader *Reader, offset, breaksAt int64) {
	defer reader.Close()
	for random.IntN(100) > 0 {
		if random.IntN(10) == 0 {
			offset += random.Int64N(unit)
			reader.SkipTo(offset)
		}
		var err error
		offset, err = r.read(reader, offset, offset+1+random.Int64N(oneOf[int64](random, 100, unit, 2*unit)))
		switch {
		case err == nil:
			dawdle(random)
			continue
		case errors.Is(err, io.EOF) && offset >= r.Span.End:
		case errors.Is(err, io.ErrUnexpectedEOF) && offset >= breaksAt && breaksAt < r.Span.End:
		case errors.Is(err, errLaggard), errors.Is(err, ErrUnwanted):
		default:
			r.t.Errorf("got %v at %d of %v", err, offset, r.Span)
		}
		return
	}
}
