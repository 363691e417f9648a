package store

import (
	"bytes"
	"errors"
	"io"
	"testing"
	"testing/synctest"

	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/rules"
)

type writerFunc func([]byte) (int, error)

func (w writerFunc) Write(p []byte) (int, error) { return w(p) }

// replace evicts the body at page by a commit, which then moves evicted bodies to files.
func (f *fixture) replace() { f.put(page, "", []byte("replacement")) }

func TestReadersOutliveTheirObject(t *testing.T) {
	body := bodyOf(page, largeSize)
	for name, remove := range map[string]func(*fixture){
		"evicted":  func(f *fixture) { f.resize(1) },
		"purged":   func(f *fixture) { f.Invalidate(&purge.Selector{All: true}) },
		"replaced": (*fixture).replace,
		"closed":   (*fixture).Close,
	} {
		for way, sending := range map[string]int64{"pinned": roomy, "in pieces": 0} {
			t.Run(name+"/"+way, func(t *testing.T) {
				f := newFixture(t, roomy, sending)
				o := f.put(page, "", body)
				first, second := f.open(o), f.open(o)
				want(t, "pinned", first.Bytes != nil, sending > 0)
				remove(f)
				want(t, "Current", f.Current(o), nil)
				f.wantRead(first, body)
				first.Close()
				first.Close() // must not release the other reader's hold
				want(t, "bytes in memory or in a file", f.Held().Sending+f.openFiles.Load()*largeSize, largeSize)
				f.wantRead(second, body)
				second.Close()
				want(t, "Sending", f.Held().Sending, 0)
				want(t, "open spool files", f.openFiles.Load(), 0)
				_, err := f.Open(o, nil, 0, o.Size)
				want(t, "Open once all have closed", err, ErrLost)
			})
		}
	}
}

func TestPinsStayWithinTheBudget(t *testing.T) {
	f := newFixture(t, roomy, largeSize)
	one, other := f.put(page, "", bodyOf(page, largeSize)), f.put(alias, "", bodyOf(alias, largeSize))
	first, second, third := f.open(one), f.open(one), f.open(other)
	want(t, "a second reader shares the pin", second.Bytes != nil, true)
	want(t, "a body past the budget is pinned", third.Bytes != nil, false)
	want(t, "Sending", f.Held().Sending, largeSize)
	f.wantRead(third, bodyOf(alias, largeSize))
	first.Close()
	second.Close()
	third.Close()
	later := f.open(other)
	defer later.Close()
	want(t, "pinned once there is room", later.Bytes != nil, true)
}

func TestSmallBodyIsNotAccounted(t *testing.T) {
	f := newFixture(t, roomy, 0)
	body := bodyOf(page, maxSmallBody)
	r := f.open(f.put(page, "", body))
	defer r.Close()
	f.resize(1)
	f.wantEmpty()
	f.wantRead(r, body)
}

func TestSendRanges(t *testing.T) {
	const size = 2*maxSmallBody + 5
	f, body := newFixture(t, roomy, 0), bodyOf(page, size)
	r := f.open(f.put(page, "", body))
	defer r.Close()
	for files, place := range []string{"memory", "file"} {
		want(t, "open spool files", f.openFiles.Load(), int64(files))
		for _, span := range [][2]int64{{0, size}, {7, 7}, {maxSmallBody - 1, maxSmallBody + 1}, {1, size - 1}, {size - 1, size + 100}} {
			if got, err := read(r, span[0], span[1]); err != nil || !bytes.Equal(got, body[span[0]:min(span[1], size)]) {
				t.Errorf("%v from %s: %d wrong bytes, %v", span, place, len(got), err)
			}
		}
		f.replace()
	}
}

func TestSendStopsAtAFailedWrite(t *testing.T) {
	f := newFixture(t, roomy, 0)
	r := f.open(f.put(page, "", bodyOf(page, largeSize)))
	defer r.Close()
	sent, err := r.Send(writerFunc(func([]byte) (int, error) { return 3, io.ErrClosedPipe }), 0, largeSize, nil)
	want(t, "sent", sent, 3)
	want(t, "error", err, io.ErrClosedPipe)
}

func TestBodyMovesToAFileBetweenTwoPieces(t *testing.T) {
	f, body := newFixture(t, roomy, 0), bodyOf(page, largeSize)
	r := f.open(f.put(page, "", body))
	defer r.Close()
	var got bytes.Buffer
	_, err := r.Send(writerFunc(func(p []byte) (int, error) {
		f.replace()
		return got.Write(p)
	}), 0, largeSize, nil)
	want(t, "error", err, nil)
	want(t, "the body is whole", bytes.Equal(got.Bytes(), body), true)
	want(t, "bodies spooled", f.spooled.Load(), 1)
	want(t, "Sending", f.Held().Sending, 0)
}

func TestOnlyBodiesPastTheBudgetMove(t *testing.T) {
	f := newFixture(t, roomy, 2*largeSize)
	for i := range 5 {
		o := f.put(page, "", bodyOf(page, largeSize))
		want(t, "Hold", o.Hold(), true)
		defer o.Release()
		f.replace()
		want(t, "Sending", f.Held().Sending, int64(min(i+1, 2))*largeSize)
	}
	want(t, "bodies spooled", f.spooled.Load(), 3)
}

func TestLastReaderClosesDuringTheMove(t *testing.T) {
	f, body := newFixture(t, roomy, 0), bodyOf(page, largeSize)
	r := f.open(f.put(page, "", body))
	f.onSpool = func() bool {
		f.wantRead(r, body)
		r.Close()
		want(t, "Sending during the move", f.Held().Sending, largeSize)
		return true
	}
	f.replace()
	want(t, "bodies spooled", f.spooled.Load(), 1)
	want(t, "open spool files", f.openFiles.Load(), 0)
}

func TestFailedSpoolCutsTheReaderOff(t *testing.T) {
	f := newFixture(t, roomy, 0)
	f.onSpool = func() bool { return false }
	r := f.open(f.put(page, "", bodyOf(page, largeSize)))
	defer r.Close()
	f.replace()
	if got, err := read(r, 0, largeSize); len(got) > 0 || !errors.Is(err, ErrLost) {
		t.Errorf("read %d bytes and %v, want ErrLost", len(got), err)
	}
	want(t, "Sending", f.Held().Sending, 0)
	f.wantBody(page, "", "replacement")
}

func TestRenewalKeepsAnEvictedBody(t *testing.T) {
	f, body := newFixture(t, roomy, roomy), bodyOf(page, largeSize)
	ticket := f.begin(page, f.put(page, "", body))
	f.resize(1)
	f.resize(roomy)
	want(t, "Sending while only the ticket has it", f.Held().Sending, largeSize)
	renewed := response(ticket, "", nil)
	renewed.ShareBody(ticket.Old())
	want(t, "Commit", ticket.Commit(renewed, true), true)
	ticket.Abort()
	want(t, "Sending once it is stored again", f.Held().Sending, 0)
	r := f.open(f.get(page, ""))
	defer r.Close()
	f.wantRead(r, body)
}

func TestCodedBodyIsHeldOnItsOwn(t *testing.T) {
	f, packed := newFixture(t, roomy, roomy), bodyOf("gzip", largeSize)
	o := f.put(page, "", bodyOf(page, 2*largeSize))
	coded := &Coded{Coding: rules.Gzip}
	f.AddCoded(o, coded, packed)
	want(t, "Coded", f.Current(o).Coded(rules.Gzip), coded)
	r, err := f.Open(o, coded, 0, coded.Size())
	want(t, "error", err, nil)
	defer r.Close()
	f.resize(1)
	want(t, "Sending", f.Held().Sending, largeSize)
	want(t, "Hold of the plain body", o.Hold(), false)
	f.wantRead(&r, packed)
}

func TestMovesWaitForRoomInOrderOfArrival(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, roomy, roomy) // has room for two moves of largeSize
		start := func(size int64) (finish func()) {
			done := make(chan struct{})
			go f.Move(size, func() { <-done })
			synctest.Wait()
			return func() {
				close(done)
				synctest.Wait()
			}
		}
		first, second := start(largeSize), start(largeSize)
		want(t, "Moving at the limit", f.Held().Moving, 2*largeSize)
		oversized := start(3 * largeSize)
		first()
		last := start(largeSize)
		want(t, "Moving while one that fits waits its turn", f.Held().Moving, largeSize)
		ran := false
		f.Move(maxSmallBody, func() { ran = true })
		want(t, "a small body skips the queue", ran, true)
		second()
		want(t, "Moving while the oversized body goes alone", f.Held().Moving, 3*largeSize)
		oversized()
		want(t, "Moving for the last", f.Held().Moving, largeSize)
		last()
	})
}

func TestRenewalDoesNotStoreABodyThatWasSpooled(t *testing.T) {
	f := newFixture(t, roomy, 0)
	old := f.put(page, "", bodyOf(page, largeSize))
	ticket := f.begin(page, old)
	f.resize(1)
	f.resize(roomy)
	f.put(alias, "", []byte("any commit spools"))
	want(t, "open spool files", f.openFiles.Load(), 1)

	renewed := ticket.NewObject("", nil, nil, nil)
	renewed.ShareBody(old)
	want(t, "Commit", ticket.Commit(renewed, false), false)
	ticket.Abort()
	want(t, "open spool files at the end", f.openFiles.Load(), 0)
}
