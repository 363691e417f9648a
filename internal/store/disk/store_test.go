package disk

import (
	"os"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/store/record"
)

// openIdle returns a store without its writer, so that a test takes each of the writer's steps itself.
func openIdle(t *testing.T) *Store {
	t.Helper()
	return openIdleAt(t, t.TempDir(), 1<<30)
}

func openIdleAt(t *testing.T, dir string, size int64) *Store {
	t.Helper()
	s, err := Open(dir, size, zap.NewNop())
	must(t, err)
	s.stop()
	s.workers.Wait()
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func always() bool { return true }

// put stages a body at the one key that these tests use.
func put(s *Store, body string, groups ...string) *record.Record {
	r := &record.Record{Key: "key", Status: 200, Locators: []string{"a.example/"}, Groups: groups, Size: int64(len(body))}
	s.NewBody([]byte(body)).Describe(s, r)
	s.Put(r, []byte(body), always)
	return r
}

func write(t *testing.T, s *Store) {
	t.Helper()
	must(t, s.flush(t.Context()))
}

func wantNothingAfterACrash(t *testing.T, s *Store) {
	t.Helper()
	if r := s.indexed(IDOf("key")); r != nil {
		t.Errorf("a crash would bring back %+v", r)
	}
}

func TestPurgeIsWrittenThoughANewCopyOvertakesIt(t *testing.T) {
	for _, soft := range []bool{false, true} {
		s := openIdle(t)
		put(s, "purged")
		write(t, s)

		s.Invalidate(&purge.Selector{All: true, Soft: soft}, time.Now(), func(ID) { put(s, "new") })

		if r := s.indexed(IDOf("key")); r != nil && (!soft || r.ExpiredAt.IsZero()) {
			t.Errorf("a crash would bring back %+v", r)
		}
		write(t, s)
		if r, _ := s.Get("key"); r == nil || r.Size != 3 || !r.ExpiredAt.IsZero() {
			t.Errorf("the new copy is %+v", r)
		}
	}
}

// blockWrites holds the index's one write transaction.
func blockWrites(s *Store) (unblock func()) {
	turn := make(chan struct{})
	go func() {
		_ = s.update(func(*index) error {
			turn <- struct{}{}
			<-turn
			return nil
		})
	}()
	<-turn
	return func() { close(turn) }
}

func TestPurgeFindsACopyThatIsReplacedWhileItIsCommitted(t *testing.T) {
	s := openIdle(t)
	put(s, "purged", "sale")
	must(t, s.writeFiles(t.Context()))
	unblock := blockWrites(s)
	committed := make(chan error)
	go func() { committed <- s.commit() }()
	for taken := false; !taken; time.Sleep(time.Millisecond) {
		s.mu.Lock()
		taken = s.writing != nil
		s.mu.Unlock()
	}
	put(s, "in no group")

	found := s.candidates(&purge.Selector{Groups: []string{"sale"}})

	unblock()
	must(t, <-committed)
	if len(found) != 1 {
		t.Error("the purge would return, and the commit then write its copy")
	}
}

func TestPurgedFileIsNotTakenBackThroughA304(t *testing.T) {
	s := openIdle(t)
	r := put(s, "purged")
	write(t, s)

	s.Invalidate(&purge.Selector{All: true}, time.Now(), func(ID) { s.Put(new(*r), nil, always) })

	write(t, s)
	wantNothingAfterACrash(t, s)
	if _, err := os.Stat(s.path(r.File)); err == nil || len(s.condemned) > 0 {
		t.Error("the file, or the note of it, is still there")
	}
}

func TestReadsAndWritesGoOnWhileACommitIsStuck(t *testing.T) {
	s := openIdle(t)
	s.committing.Lock()
	defer s.committing.Unlock()
	unblock := blockWrites(s)

	put(s, "staged")
	s.Touch("key")

	if other, _ := s.Get("other"); other != nil {
		t.Errorf("got %+v", other)
	}
	if _, body := s.Get("key"); string(body) != "staged" {
		t.Errorf("got %q", body)
	}
	unblock()
}

func TestPurgeTakesItsNamesInAnyOrder(t *testing.T) {
	for _, selector := range []*purge.Selector{
		{Groups: []string{"z", "y", "tag", "x", "w", "a", "b"}},
		{URLs: []string{"z.example/", "y.example/", "a.example/"}},
		{Prefixes: []string{"z.example/", "a.example/deeper", "a."}},
	} {
		s := openIdle(t)
		put(s, "body", "tag")
		write(t, s)
		s.Invalidate(selector, time.Now(), func(ID) {})
		wantNothingAfterACrash(t, s)
	}
}
