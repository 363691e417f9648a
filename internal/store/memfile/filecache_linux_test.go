package memfile

import (
	"bytes"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"
	"weak"
)

const bodySize = 8 << 10

// newFileCache checks at the end that the file cache gives back all that it took.
func newFileCache(t *testing.T, budget int64) *FileCache {
	t.Helper()
	s := new(FileCache)
	s.Resize(budget)
	t.Cleanup(func() {
		if s.Resize(0); s.bytes.Load() != 0 || s.files.Load() != 0 || openFiles() != 0 {
			t.Errorf("left counted: %d bytes and %d files; left open: %d", s.bytes.Load(), s.files.Load(), openFiles())
		}
	})
	return s
}

func openFiles() (open int) {
	descriptors, _ := filepath.Glob("/proc/self/fd/*")
	for _, descriptor := range descriptors {
		if target, _ := os.Readlink(descriptor); strings.Contains(target, fileName) {
			open++
		}
	}
	return open
}

func bodyOf(b byte) []byte { return bytes.Repeat([]byte{b}, bodySize) }

func wantContent(t *testing.T, handle Handle, body []byte) {
	t.Helper()
	if content, err := io.ReadAll(handle.File); err != nil || !bytes.Equal(content, body) {
		t.Errorf("the copy gave %d bytes and error %v, want %d exact ones", len(content), err, len(body))
	}
}

// send counts how many of n sends are from a copy.
func send(t *testing.T, s *FileCache, body []byte, n int) (copied int) {
	t.Helper()
	for range n {
		if handle, lent := s.Borrow(body); lent {
			wantContent(t, handle, body)
			s.Return(handle)
			copied++
		}
	}
	return copied
}

func TestOnlyAPopularBodyIsCopied(t *testing.T) {
	s, body := newFileCache(t, 1<<20), bodyOf(1)
	if early := send(t, s, body, votesToCopy-1); early != 0 || openFiles() != 0 {
		t.Errorf("%d early sends had a copy, and %d files are open", early, openFiles())
	}
	if late := send(t, s, body, 100); late != 100 {
		t.Errorf("%d of 100 later sends had a copy", late)
	}
	if part := send(t, s, body[:100], 1); part != 0 {
		t.Error("a part of the body was given the copy of the whole")
	}
}

func TestBodiesSentInTurnAreNotCopied(t *testing.T) {
	s := newFileCache(t, 1<<30)
	bodies := make([][]byte, 40*slots)
	for i := range bodies {
		bodies[i] = make([]byte, 16)
	}
	for range maxVotes {
		for _, body := range bodies {
			if send(t, s, body, 1) > 0 {
				t.Fatal("a body no more popular than the rest was copied")
			}
		}
	}
}

func TestHandlesAreLimitedAndEachHasItsOwnOffset(t *testing.T) {
	s, body := newFileCache(t, 1<<20), bodyOf(1)
	send(t, s, body, votesToCopy)
	var handles []Handle
	for range 2 * maxFiles {
		if handle, lent := s.Borrow(body); lent {
			handles = append(handles, handle)
		}
	}
	if len(handles) != maxFiles-1 || openFiles() != maxFiles {
		t.Errorf("%d handles hold %d descriptors", len(handles), openFiles())
	}
	for _, handle := range handles {
		wantContent(t, handle, body)
		s.Return(handle)
	}
	if openFiles() != 1+maxIdle {
		t.Errorf("%d descriptors stay open", openFiles())
	}
}

func TestAColdCopyGivesWay(t *testing.T) {
	s, cold, hot := newFileCache(t, bodySize), bodyOf(1), bodyOf(2)
	send(t, s, cold, maxVotes)
	if copied := send(t, s, hot, votesToCopy); copied != 0 {
		t.Errorf("%d sends had a copy beyond the budget", copied)
	}
	if send(t, s, hot, slots*maxVotes); send(t, s, hot, 1) != 1 {
		t.Error("the cold copy kept its place")
	}
}

func TestAHandleOutlivesItsPlaceAndStillCounts(t *testing.T) {
	s, first, second := newFileCache(t, 2*bodySize), bodyOf(1), bodyOf(2)
	send(t, s, first, votesToCopy)
	handle, _ := s.Borrow(first)
	s.Resize(bodySize)
	if copied := send(t, s, second, maxVotes); copied != 0 {
		t.Errorf("%d sends had a copy beyond the budget", copied)
	}
	wantContent(t, handle, first)
	if s.Return(handle); send(t, s, second, 1) != 1 {
		t.Error("the returned copy made no room")
	}
}

func TestABodyInACollectedOnesPlaceGetsNoOldCopy(t *testing.T) {
	s := newFileCache(t, 1<<20)
	for i := range byte(20) {
		body := bodyOf(i)
		start := weak.Make(&body[0])
		send(t, s, body, 2*maxVotes)
		if runtime.GC(); start.Value() != nil {
			t.Fatal("the file cache kept a body alive")
		}
	}
}

func TestEverySenderGetsItsOwnBody(t *testing.T) {
	s := newFileCache(t, 4*bodySize)
	var bodies [12][]byte
	for i := range bodies {
		bodies[i] = bodyOf(byte(i))
	}
	var randoms [8]*rand.Rand
	var copied [len(randoms)]int
	for i := range randoms {
		randoms[i] = rand.New(rand.NewPCG(uint64(i), 1))
	}
	for range 100 {
		var senders sync.WaitGroup
		for i, random := range randoms {
			senders.Go(func() {
				copied[i] += send(t, s, bodies[random.IntN(len(bodies))], random.IntN(2*maxVotes))
				if random.IntN(20) == 0 {
					s.Resize(int64(2+random.IntN(3)) * bodySize)
				}
			})
		}
		// Senders that are paused with handles of cleared copies can hold the whole budget. Without this
		// barrier, another could make all its sends meanwhile, and rightly get no copy.
		senders.Wait()
	}
	for i, n := range copied {
		if n == 0 {
			t.Errorf("no send of sender %d had a copy", i)
		}
	}
}
