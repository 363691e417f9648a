package collapse

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math"
	"math/rand/v2"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"
)

const tick = time.Second

var (
	patience = Patience{Timeout: 10 * tick, Delay: tick, Retries: 2}
	errCut   = errors.New("the connection was cut")

	// content never repeats, so bytes from a wrong offset cannot pass for right.
	content = func() []byte {
		b := make([]byte, 4<<20)
		_, _ = rand.NewChaCha8([32]byte{}).Read(b)
		return b
	}()
)

// stream is a flight that has published a body, with its leader still seated.
type stream struct {
	group   Group[int]
	space   Space
	leader  *Seat[int]
	attempt *Attempt[int]
	body    *Body
}

func publish(limits Limits, length int64) *stream {
	s := &stream{}
	s.space.SetLimits(limits)
	s.leader = s.group.Join("key", patience, 0)
	s.attempt = s.leader.Start(context.Background())
	s.attempt.Claim()
	s.body = s.space.NewBody(length)
	s.attempt.Publish(0, s.body)
	return s
}

// ending is how a writer stops.
type ending int

const (
	endWhole ending = iota
	endCut
	endOriginEOF
	endShort    // no error, but less than announced
	endOverlong // more than announced
	endSilent
)

type writing struct {
	Chunks    []int
	Gap       int
	Announced bool
	Ending    ending
	CloseAt   int // the chunk before which the flight is closed and discarded
}

type reading struct {
	JoinAt, Pause int
	Skip          int64
	Limit         int64
	Reads         int // before it leaves
	AwaitsLength  bool
}

var (
	anyLimits = rapid.Custom(func(t *rapid.T) Limits {
		size := rapid.SampledFrom([]int64{8 << 20, 400 << 10, 1 << 10, 0})
		return Limits{BodyMemory: size.Draw(t, "body"), Memory: size.Draw(t, "memory"), Spool: size.Draw(t, "spool")}
	})
	anyWriting = rapid.Custom(func(t *rapid.T) writing {
		w := writing{
			Chunks:    rapid.SliceOfN(rapid.SampledFrom([]int{windowSize * 3 / 5, windowSize + 1, 700, 1, 0}), 1, 12).Draw(t, "chunks"),
			Gap:       rapid.IntRange(0, 2).Draw(t, "gap"),
			Announced: rapid.Bool().Draw(t, "announced"),
			Ending:    max(endWhole, ending(rapid.IntRange(-4, int(endSilent)).Draw(t, "ending"))),
			CloseAt:   rapid.IntRange(-1, 24).Draw(t, "close at"),
		}
		w.Announced = w.Announced || w.Ending == endShort || w.Ending == endOverlong
		return w
	})
	anyReading = rapid.Custom(func(t *rapid.T) reading {
		return reading{
			JoinAt:       rapid.IntRange(0, 8).Draw(t, "join at"),
			Pause:        rapid.SampledFrom([]int{0, 0, 1, 25}).Draw(t, "pause"),
			Skip:         rapid.SampledFrom([]int64{0, 0, 5, 300 << 10}).Draw(t, "skip"),
			Limit:        rapid.SampledFrom([]int64{math.MaxInt64, 50_000}).Draw(t, "limit"),
			Reads:        rapid.SampledFrom([]int{math.MaxInt, math.MaxInt, 2}).Draw(t, "reads"),
			AwaitsLength: rapid.Bool().Draw(t, "awaits length"),
		}
	})
)

func (w writing) size() (size int64) {
	for _, n := range w.Chunks {
		size += int64(n)
	}
	return size
}

func (w writing) length() int64 {
	switch {
	case !w.Announced:
		return -1
	case w.Ending == endShort:
		return w.size() + 1
	}
	return w.size()
}

func (w writing) run(t *rapid.T, s *stream) {
	rest := content
	for i, n := range w.Chunks {
		time.Sleep(time.Duration(w.Gap) * tick)
		if i == w.CloseAt {
			s.attempt.Close()
			s.attempt.Discard()
		}
		// A proxy reuses its buffer.
		chunk := bytes.Clone(rest[:n])
		if _, err := s.body.Write(chunk); err != nil {
			s.attempt.Finish(err)
			return
		}
		clear(chunk)
		rest = rest[n:]
		if held := len(s.body.buffer); s.body.reserved == 0 && held > 3*windowSize {
			t.Errorf("the window holds %d bytes", held)
		}
	}
	if _, whole := s.body.Held(); whole {
		if kept, err := s.body.Bytes(); err != nil || !bytes.Equal(kept, content[:w.size()]) {
			t.Errorf("Bytes gave %d bytes that were not those written, and %v", len(kept), err)
		}
	}
	var err error
	switch w.Ending {
	case endCut:
		err = errCut
	case endOriginEOF:
		err = io.EOF
	case endOverlong:
		_, _ = s.body.Write([]byte{0})
	case endSilent:
		time.Sleep(3 * patience.Timeout)
		err = errCut
	case endWhole, endShort:
	}
	s.attempt.Finish(err)
}

func (r reading) run(ctx context.Context, t *rapid.T, seat *Seat[int], w writing) {
	defer seat.Leave()
	body := seat.Wait(ctx).Body
	if r.AwaitsLength {
		if n, _ := body.AwaitLength(ctx, 1<<20); n >= 0 && (n != w.size() || w.Ending != endWhole) {
			t.Errorf("AwaitLength gave %d", n)
		}
	}
	body.SkipTo(r.Skip)
	want := content[min(r.Skip, w.size()):w.size()]
	for range r.Reads {
		chunk, err := body.Next(ctx, r.Limit, func() {})
		time.Sleep(time.Duration(r.Pause) * tick)
		if !bytes.HasPrefix(want, chunk) {
			t.Errorf("wrong bytes, %d before the end", len(want))
			return
		}
		want = want[len(chunk):]
		switch {
		case err == nil:
			if w.Ending != endWhole && len(want) == 0 && w.length() == w.size() {
				t.Errorf("a broken body reached its announced length")
			}
			continue
		case ctx.Err() != nil:
			t.Errorf("a reader was left waiting")
		case errors.Is(err, io.EOF):
			if w.Ending != endWhole || len(want) > 0 {
				t.Errorf("a clean end, with %d bytes unread", len(want))
			}
		case w.Ending == endWhole && (r.Pause == 0 || !errors.Is(err, errLaggard)):
			t.Errorf("a whole body ended with %v", err)
		}
		return
	}
}

func TestReadersGetTheBytesWrittenWhereverTheyAreHeld(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		limits, w := anyLimits.Draw(t, "limits"), anyWriting.Draw(t, "writer")
		readers := rapid.SliceOfN(anyReading, 1, 5).Draw(t, "readers")
		rapid.SyncTest(t, func(t *rapid.T) {
			ctx, cancel := context.WithTimeout(context.Background(), 10_000*tick)
			defer cancel()
			s := publish(limits, w.length())
			var all sync.WaitGroup
			all.Go(func() { w.run(t, s) })
			all.Go(func() { readers[0].run(ctx, t, s.leader, w) })
			for _, r := range readers[1:] {
				all.Go(func() {
					time.Sleep(time.Duration(r.JoinAt) * tick)
					if seat := s.group.Follow("key"); seat != nil {
						r.run(ctx, t, seat, w)
					}
				})
			}
			all.Wait()
			if memory, spool := s.space.Used(); memory != 0 || spool != 0 || len(s.group.flights) > 0 {
				t.Errorf("left over: %d bytes of memory, %d of spool, %d flights", memory, spool, len(s.group.flights))
			}
		})
	})
}

// The reader waits for the length, the body moves to a window, and the writer waits for that reader.
func TestAwaitLengthWakesWhenTheWriterNeedsAReader(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := publish(Limits{BodyMemory: 2 * windowSize, Memory: 2 * windowSize}, -1)
		defer s.attempt.Finish(nil)
		defer s.leader.Leave()
		_, _ = s.body.Write(content[:2*windowSize])
		go func() {
			time.Sleep(tick)
			_, _ = s.body.Write(content[:1])
		}()
		ctx, cancel := context.WithTimeout(t.Context(), 2*tick)
		defer cancel()
		if n, err := s.leader.Wait(ctx).Body.AwaitLength(ctx, math.MaxInt64); n != -1 || err != nil {
			t.Errorf("AwaitLength = %d, %v; want -1 and no error", n, err)
		}
	})
}

// The last bytes are hidden until Finish, so no reader could make room for a further write.
func TestAnEmptyWriteNeverWaits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := publish(Limits{}, 2*windowSize)
		defer s.attempt.Finish(nil)
		defer s.leader.Leave()
		_, _ = s.body.Write(content[:2*windowSize])
		returned := false
		go func() {
			_, _ = s.body.Write(nil)
			returned = true
		}()
		if synctest.Wait(); !returned {
			t.Error("the write waits")
		}
	})
}

func TestAStreamGivesBackTheSpoolThatItsReadersHavePassed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := publish(Limits{Spool: 100}, -1)
		defer s.attempt.Finish(nil)
		defer s.leader.Leave()
		body := s.leader.Wait(t.Context()).Body
		for i, wantSpool := range []int64{100, 100, 0} {
			_, _ = s.body.Write(content[i*100:][:100])
			if _, spool := s.space.Used(); spool != wantSpool {
				t.Errorf("after write %d the spool holds %d bytes, want %d", i, spool, wantSpool)
			}
			if i == 0 {
				continue
			}
			if chunk, err := body.Next(t.Context(), 100, func() {}); !bytes.Equal(chunk, content[(i-1)*100:][:100]) {
				t.Errorf("wrong bytes after write %d, and %v", i, err)
			}
		}
	})
}
