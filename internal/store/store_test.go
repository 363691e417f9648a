package store

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"sync/atomic"
	"testing"
	"time"

	"github.com/corral/corral/internal/purge"
)

const (
	roomy     = 64 << 20          // a limit that no test reaches
	largeSize = maxSmallBody + 77 // two pieces, the second short
)

// fixture is a store without a disk tier, whose spool files are in memory.
type fixture struct {
	*Store
	t *testing.T

	spooled, openFiles atomic.Int64
	onSpool            func() (succeed bool) // may be nil
}

// newFixture fails the test if it ends with a ticket, a reader or a spool file outstanding.
func newFixture(t *testing.T, memory, sending int64) *fixture {
	t.Helper()
	f := &fixture{t: t}
	var err error
	if f.Store, err = New(Limits{Memory: memory, ObjectSize: memory, Sending: sending, Moving: 2 * largeSize, Spool: f.spool}); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		defer f.Close()
		if !t.Failed() {
			f.Invalidate(&purge.Selector{All: true})
			f.wantEmpty()
		}
	})
	return f
}

func (f *fixture) spool(body []byte) SpoolFile {
	if f.onSpool != nil && !f.onSpool() {
		return nil
	}
	f.spooled.Add(1)
	f.openFiles.Add(1)
	return &spoolFile{f: f, body: bytes.NewReader(bytes.Clone(body))}
}

type spoolFile struct {
	f      *fixture
	body   *bytes.Reader
	closed atomic.Bool
}

func (s *spoolFile) ReadAt(p []byte, offset int64) (int, error) {
	if s.closed.Load() {
		s.f.t.Error("a spool file was read after it was closed")
	}
	return s.body.ReadAt(p, offset)
}

func (s *spoolFile) Close() error {
	if s.closed.Swap(true) {
		s.f.t.Error("a spool file was closed twice")
	}
	s.f.openFiles.Add(-1)
	return nil
}

// watcher counts the invalidations that reach a ticket.
type watcher struct{ atomic.Int32 }

func (w *watcher) Invalidated() { w.Add(1) }

func keyOf(url string) Key { return Key(nil).Append(url) }

// bodyOf returns bytes that differ by name and by offset, so that a misplaced piece shows.
func bodyOf(name string, size int) []byte {
	random := rand.NewPCG(uint64(crc32.ChecksumIEEE([]byte(name))), 0)
	body := make([]byte, 0, size+8)
	for len(body) < size {
		body = binary.LittleEndian.AppendUint64(body, random.Uint64())
	}
	return body[:size]
}

func urlOf(n int) string { return fmt.Sprintf("a.test/%03d", n) }

func (f *fixture) begin(url string, old *Object) *Ticket {
	return f.Begin(keyOf(url), []string{url}, old, new(watcher))
}

// response returns an uncommitted object with the ticket's groups. A named variant varies by Accept.
func response(ticket *Ticket, variant string, body []byte) *Object {
	var vary []string
	if variant != "" {
		vary = []string{"Accept"}
	}
	o := ticket.NewObject(variant, ticket.groups, vary, nil)
	o.Status, o.Terms.Born, o.Feed = 200, time.Now(), ticket.feed
	ticket.SetBody(o, body)
	return o
}

// put stores a response.
func (f *fixture) put(url, variant string, body []byte, groups ...string) *Object {
	f.t.Helper()
	ticket := f.begin(url, nil)
	defer ticket.Abort()
	ticket.SetGroups(groups, "")
	o := response(ticket, variant, body)
	if !ticket.Commit(o, false) {
		f.t.Fatalf("%s %s was not stored", url, variant)
	}
	return o
}

func (f *fixture) get(url, variant string) *Object {
	o, _ := f.Lookup(keyOf(url), time.Now(), func(key Key, _ []string) Key { return append(key, variant...) })
	return o
}

func (f *fixture) resize(memory int64) {
	limits := *f.Limits()
	limits.Memory = memory
	f.Configure(limits)
}

func (f *fixture) open(o *Object) *Reader {
	f.t.Helper()
	r, err := f.Open(o, nil, 0, o.Size)
	if err != nil {
		f.t.Fatal(err)
	}
	return &r
}

// read returns a part of an open body, by whichever way the reader offers.
func read(r *Reader, start, end int64) ([]byte, error) {
	if r.Bytes != nil {
		return r.Bytes[start:min(end, int64(len(r.Bytes)))], nil
	}
	var got bytes.Buffer
	sent, err := r.Send(&got, start, end, nil)
	if sent != int64(got.Len()) {
		return nil, fmt.Errorf("Send wrote %d bytes and reported %d", got.Len(), sent)
	}
	return got.Bytes(), err
}

func (f *fixture) wantRead(r *Reader, body []byte) {
	f.t.Helper()
	if got, err := read(r, 0, int64(len(body))); err != nil || !bytes.Equal(got, body) {
		f.t.Errorf("read %d bytes that are not the body's %d: %v", len(got), len(body), err)
	}
}

// wantBody takes "" for a miss.
func (f *fixture) wantBody(url, variant, body string) {
	f.t.Helper()
	got := ""
	if o := f.get(url, variant); o != nil {
		got = string(o.SmallBody(nil))
	}
	want(f.t, "body of "+url+" "+variant, got, body)
}

func (f *fixture) wantEmpty() {
	f.t.Helper()
	held, usage := f.Held(), f.Usage()
	if usage.Evictions, usage.EvictionAge = 0, nil; held.Stored|held.Sending|held.Moving|held.Copies != 0 || usage != (Usage{}) {
		f.t.Errorf("the store is not empty: %+v, %+v", held, usage)
	}
	want(f.t, "open spool files", f.openFiles.Load(), 0)
	want(f.t, "indexed URLs", len(f.index.byURL.first), 0)
	want(f.t, "write orders", len(f.index.orders), 0)
	want(f.t, "evicted bodies", len(f.large.evicted), 0)
}

func want[T comparable](t *testing.T, what string, got, wanted T) {
	t.Helper()
	if got != wanted {
		t.Errorf("%s = %v, want %v", what, got, wanted)
	}
}

func TestKeyPartsDoNotRunTogether(t *testing.T) {
	one, other := keyOf("ab").Append("c"), keyOf("a").Append("bc")
	want(t, "keys are equal", bytes.Equal(one, other), false)
	want(t, "Rest", string(one.Rest()), string(keyOf("c")))
}

func TestDropSparesAReplacement(t *testing.T) {
	f := newFixture(t, roomy, roomy)
	old := f.put(page, "", []byte("old"))
	current := f.put(page, "", []byte("new"))
	f.Drop(old)
	f.wantBody(page, "", "new")
	f.Drop(current)
	f.wantEmpty()
}
