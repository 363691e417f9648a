package batch

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"
	"golang.org/x/net/nettest"
)

const drain = time.Minute

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func tcpPair() (dialled, accepted net.Conn, err error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, nil, err
	}
	defer func() { _ = listener.Close() }()
	if dialled, err = net.Dial("tcp", listener.Addr().String()); err == nil {
		accepted, err = listener.Accept()
	}
	return dialled, accepted, err
}

func TestConnPassesNettest(t *testing.T) {
	nettest.TestConn(t, func() (net.Conn, net.Conn, func(), error) {
		a, b, err := tcpPair()
		if err != nil {
			return nil, nil, nil, err
		}
		first, second := Wrap(a, drain), Wrap(b, drain)
		return first, second, func() {
			_, _, _, _ = first.Close(), second.Close(), a.Close(), b.Close()
			AwaitClosed(t.Context()) // later tests count the buffers in use
		}, nil
	})
}

// socket is a pipe, which takes nothing until its peer reads, with a count of what was done to it.
type socket struct {
	net.Conn
	writes                    atomic.Int64
	reset, halfClosed, closed atomic.Bool
}

func (s *socket) Write(p []byte) (int, error) {
	s.writes.Add(1)
	return s.Conn.Write(p)
}

func (s *socket) SetLinger(int) error { s.reset.Store(true); return nil }
func (s *socket) CloseWrite() error   { s.halfClosed.Store(true); return nil }
func (s *socket) Close() error        { s.closed.Store(true); return s.Conn.Close() }

// onPipe runs a test on a fake clock. At its end every buffer must be back, and every goroutine gone.
func onPipe(t *testing.T, test func(t *testing.T, c *Conn, s *socket, peer net.Conn)) {
	synctest.Test(t, func(t *testing.T) {
		near, peer := net.Pipe()
		s := &socket{Conn: near}
		c := Wrap(s, drain)
		test(t, c, s, peer)
		_, _ = c.Close(), peer.Close()
		time.Sleep(linger)
		if synctest.Wait(); inUse.Load() != 0 || closing.count != 0 || !s.closed.Load() {
			t.Errorf("%d buffers are in use, %d connections are closing, and this one is closed: %v", inUse.Load(), closing.count, s.closed.Load())
		}
	})
}

func write(t *testing.T, c *Conn, text string) {
	t.Helper()
	if n, err := io.WriteString(c, text); n != len(text) || err != nil {
		t.Fatalf("wrote %d of %d bytes: %v", n, len(text), err)
	}
}

func wantRead(t *testing.T, peer net.Conn, want string) {
	t.Helper()
	got := make([]byte, len(want))
	if n, err := io.ReadFull(peer, got); string(got) != want {
		t.Fatalf("got %.40q and %v, want %.40q", got[:n], err, want)
	}
}

func TestWritesBehindABusySocketLeaveTogether(t *testing.T) {
	onPipe(t, func(t *testing.T, c *Conn, s *socket, peer net.Conn) {
		write(t, c, "a")
		synctest.Wait()
		for _, text := range []string{"b", "c", "d"} {
			write(t, c, text)
		}
		wantRead(t, peer, "abcd")
		if synctest.Wait(); s.writes.Load() != 2 || inUse.Load() != 0 || c.flushing {
			t.Errorf("it took %d writes, and idle it has %d buffers; a flusher: %v", s.writes.Load(), inUse.Load(), c.flushing)
		}
	})
}

func TestStalledPeerBlocksAWriteUntilItsDeadline(t *testing.T) {
	onPipe(t, func(t *testing.T, c *Conn, _ *socket, peer net.Conn) {
		began, piece := time.Now(), string(make([]byte, 1000))
		_ = c.SetWriteDeadline(began.Add(time.Second))
		var taken int
		var err error
		for err == nil {
			var n int
			n, err = io.WriteString(c, piece)
			taken += n
		}
		if !errors.Is(err, os.ErrDeadlineExceeded) || time.Since(began) != time.Second || taken > 2*bufferSize {
			t.Fatalf("after %v and %d bytes: %v", time.Since(began), taken, err)
		}
		// What was taken outlives the deadline, and the connection can be used again.
		wantRead(t, peer, string(make([]byte, taken)))
		_ = c.SetWriteDeadline(time.Time{})
		go func() { _, _ = io.WriteString(c, "more") }()
		wantRead(t, peer, "more")
	})
}

func TestSlowPeerHasATimeoutForEachPiece(t *testing.T) {
	onPipe(t, func(t *testing.T, c *Conn, _ *socket, peer net.Conn) {
		const pieces, timeout = 12, 10 * time.Second
		go func() {
			for range pieces * 8 {
				time.Sleep(timeout / 10)
				_, _ = io.CopyN(io.Discard, peer, 8<<10)
			}
		}()
		for range pieces {
			_ = c.SetWriteDeadline(time.Now().Add(timeout))
			for range 4 {
				write(t, c, string(make([]byte, 16<<10)))
			}
		}
		time.Sleep(drain)
	})
}

func TestCloseReadsWhatThePeerStillSends(t *testing.T) {
	onPipe(t, func(t *testing.T, c *Conn, s *socket, peer net.Conn) {
		write(t, c, "last words")
		_ = c.Close()
		wantRead(t, peer, "last words")
		if _, err := io.WriteString(peer, "window update"); err != nil || !s.halfClosed.Load() || s.closed.Load() {
			t.Errorf("got %v; half closed %v, closed %v", err, s.halfClosed.Load(), s.closed.Load())
		}
	})
}

func TestFailedSendIsTheErrorOfTheNextCall(t *testing.T) {
	onPipe(t, func(t *testing.T, c *Conn, _ *socket, peer net.Conn) {
		_ = peer.Close()
		write(t, c, "lost")
		synctest.Wait()
		if _, err := c.Write([]byte("next")); !errors.Is(err, io.ErrClosedPipe) {
			t.Errorf("Write gave %v", err)
		}
		if err := c.Close(); !errors.Is(err, io.ErrClosedPipe) {
			t.Errorf("Close gave %v", err)
		}
	})
}

func TestCloseReturnsAtOnceAndSendsTheRest(t *testing.T) {
	onPipe(t, func(t *testing.T, c *Conn, s *socket, peer net.Conn) {
		read, exited := make(chan error, 1), make(chan struct{})
		go func() { _, err := c.Read(make([]byte, 1)); read <- err }()
		write(t, c, "last words")
		_ = c.SetWriteDeadline(time.Now()) // as crypto/tls does after its last alert
		if err := c.Close(); err != nil || !errors.Is(<-read, net.ErrClosed) {
			t.Fatalf("Close gave %v, or did not end the Read", err)
		}
		go func() { AwaitClosed(t.Context()); close(exited) }()
		time.Sleep(drain - time.Second)
		select {
		case <-exited:
			t.Error("the process would have exited")
		default:
		}
		wantRead(t, peer, "last words")
		if <-exited; !s.closed.Load() || s.reset.Load() {
			t.Error("the socket is not closed cleanly")
		}
	})
}

func TestHalfCloseFollowsTheBytesAndLeavesReadingOpen(t *testing.T) {
	onPipe(t, func(t *testing.T, c *Conn, s *socket, peer net.Conn) {
		write(t, c, "request")
		err := c.CloseWrite()
		if synctest.Wait(); err != nil || s.halfClosed.Load() {
			t.Fatalf("got %v, or the end came before the bytes", err)
		}
		wantRead(t, peer, "request")
		if synctest.Wait(); !s.halfClosed.Load() {
			t.Error("the end never came")
		}
		go func() { _, _ = io.WriteString(peer, "response") }()
		wantRead(t, c, "response")
	})
}

func TestPeerThatNeverReadsIsResetAfterTheDrainTime(t *testing.T) {
	for name, end := range map[string]func(*Conn) error{"Close": (*Conn).Close, "CloseWrite": (*Conn).CloseWrite} {
		onPipe(t, func(t *testing.T, c *Conn, s *socket, _ net.Conn) {
			write(t, c, "unread")
			_ = end(c)
			time.Sleep(drain)
			if synctest.Wait(); !s.closed.Load() || !s.reset.Load() || s.halfClosed.Load() {
				t.Errorf("%s: closed %v, reset %v, half closed %v", name, s.closed.Load(), s.reset.Load(), s.halfClosed.Load())
			}
		})
	}
}

func TestItStepsAsideWhereBatchesGainNothing(t *testing.T) {
	for name, c := range map[string]struct {
		writes int
		wait   time.Duration
	}{"lone writes": {maxLoneWrites, 0}, "a slow peer": {1, 2 * slowSend}} {
		onPipe(t, func(t *testing.T, conn *Conn, _ *socket, peer net.Conn) {
			for range c.writes {
				write(t, conn, "a")
				time.Sleep(c.wait)
				wantRead(t, peer, "a")
				synctest.Wait()
			}
			go func() {
				for range directWrites + 1 {
					_, _ = io.WriteString(conn, "b")
				}
			}()
			for range directWrites {
				if synctest.Wait(); inUse.Load() != 0 {
					t.Fatalf("%s: a write was batched", name)
				}
				wantRead(t, peer, "b")
			}
			if synctest.Wait(); inUse.Load() != 1 {
				t.Errorf("%s: it never tries again", name)
			}
		})
	}
}

func TestWriteGoesStraightOutOnceAllBuffersAreInUse(t *testing.T) {
	onPipe(t, func(t *testing.T, c *Conn, _ *socket, peer net.Conn) {
		for range maxBuffers {
			defer takeBuffer().release()
		}
		go func() { _, _ = io.WriteString(c, "direct") }()
		if synctest.Wait(); inUse.Load() != maxBuffers {
			t.Errorf("%d buffers are in use", inUse.Load())
		}
		wantRead(t, peer, "direct")
	})
}

func TestEveryByteTakenArrivesInOrder(t *testing.T) {
	for seed := range uint64(200) {
		onPipe(t, func(t *testing.T, c *Conn, _ *socket, peer net.Conn) {
			received := make(chan []byte)
			go func() {
				var all bytes.Buffer
				for random := rand.New(rand.NewPCG(seed, 1)); ; time.Sleep(time.Duration(random.IntN(3)) * time.Millisecond) {
					if _, err := io.CopyN(&all, peer, 1+random.Int64N(bufferSize)); err != nil {
						received <- all.Bytes()
						return
					}
				}
			}()
			var taken []byte
			random, source := rand.New(rand.NewPCG(seed, 2)), rand.NewChaCha8([32]byte{byte(seed)})
			for range 20 {
				p := make([]byte, random.IntN([]int{100, 20 << 10, 2 * bufferSize}[random.IntN(3)]))
				_, _ = source.Read(p)
				_ = c.SetWriteDeadline(time.Now().Add(time.Duration(random.IntN(4)) * time.Millisecond))
				n, err := c.Write(p)
				if taken = append(taken, p[:n]...); (n < len(p)) != errors.Is(err, os.ErrDeadlineExceeded) && len(p) > 0 {
					t.Fatalf("seed %d: wrote %d of %d bytes: %v", seed, n, len(p), err)
				}
			}
			_ = c.Close()
			if got := <-received; !bytes.Equal(got, taken) {
				t.Fatalf("seed %d: %d bytes were taken, and %d arrived, or other ones", seed, len(taken), len(got))
			}
		})
	}
}
