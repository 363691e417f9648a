//go:build unix

package disk

import (
	"context"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"syscall"
	"testing"
	"time"

	"go.etcd.io/bbolt"
	"go.uber.org/zap"

	"github.com/corral/corral/internal/boltfile"
	"github.com/corral/corral/internal/purge"
)

func du(dir string) (total int64) {
	_ = filepath.Walk(dir, func(_ string, info fs.FileInfo, err error) error {
		if err == nil {
			total += info.Sys().(*syscall.Stat_t).Blocks * 512
		}
		return nil
	})
	return total
}

// peakWatcher measures the directory whenever the writer asks whether to stop, as it does before each eviction
// and each step of a copy.
type peakWatcher struct {
	context.Context
	dir  string
	peak int64
}

func (p *peakWatcher) Err() error {
	p.peak = max(p.peak, du(p.dir))
	return nil
}

// load writes pages, from a number on, and returns the peak of the directory.
func load(t *testing.T, s *Store, from, pages, size, tags int) int64 {
	t.Helper()
	watcher := &peakWatcher{Context: t.Context(), dir: s.dir}
	for n := range pages {
		if r, body := page(s, from+n, size, tags); !s.Put(r, body, always) {
			t.Fatalf("page %d was refused", n)
		}
	}
	must(t, s.flush(watcher))
	return max(watcher.peak, du(s.dir))
}

func keys(t *testing.T, s *Store, bucket []byte) (n int) {
	t.Helper()
	must(t, s.view(func(x *index) error {
		n = x.tx.Bucket(bucket).Stats().KeyN
		return nil
	}))
	return n
}

func clearAllRetired(t *testing.T, s *Store) {
	t.Helper()
	for s.space.Load().retired {
		must(t, s.clearRetired())
	}
}

func purged(s *Store, selector purge.Selector) (n int) {
	s.Invalidate(&selector, time.Now(), func(ID) { n++ })
	return n
}

func TestDirectoryStaysWithinItsSize(t *testing.T) {
	if testing.Short() {
		t.Skip("it takes several seconds")
	}
	type pages struct{ count, size, tags int }
	for name, c := range map[string]struct {
		size  int64
		loads []pages
	}{
		"many tags":               {4 << 20, []pages{{250, 2000, 200}}},
		"a folder for each file":  {1 << 20, []pages{{500, 100, 0}}},
		"bodies after only heads": {4 << 20, []pages{{1200, 0, 50}, {60, 100 << 10, 0}}},
		"the largest bodies":      {4 << 20, []pages{{600, 0, 50}, {3, 3 << 20, 0}}},
	} {
		t.Run(name, func(t *testing.T) {
			s := openIdleAt(t, t.TempDir(), c.size)
			for i, l := range c.loads {
				peak := load(t, s, i*10000, l.count, l.size, l.tags)
				if got := s.Stats(); peak > c.size*5/4 || got.Bytes < c.size/2 || got.Entries == 0 {
					t.Errorf("after %+v the peak is %d, with %+v", l, peak, got)
				}
			}
		})
	}
}

func TestOversizeIndexShrinksAndKeepsTheNewestPages(t *testing.T) {
	if testing.Short() {
		t.Skip("it takes several seconds")
	}
	const size = 2 << 20
	for _, when := range []string{"running", "stopped"} {
		t.Run("lowered while "+when, func(t *testing.T) {
			s := openIdle(t)
			load(t, s, 0, 400, 2000, 200)
			s.SetNote("kept")
			write(t, s)
			if when == "stopped" {
				must(t, s.Close())
				must(t, os.WriteFile(s.indexPath()+copySuffix, []byte("cut short"), 0o600))
				s = openIdleAt(t, s.dir, size)
			}
			s.Configure(size, zap.NewNop())

			write(t, s)

			newest, _ := page(s, 399, 0, 200)
			if got := du(s.dir); got > size || s.Note() != "kept" || purged(s, purge.Selector{Groups: newest.Groups[:1]}) == 0 {
				t.Errorf("the directory takes %d, with %+v", got, s.Stats())
			}
			must(t, s.Close())
			s = openIdleAt(t, s.dir, size)
			if s.indexed(IDOf(newest.Key)) != nil || s.indexed(IDOf("a.example/398")) == nil {
				t.Error("the purge, or the page beside it, did not last")
			}
		})
	}
}

func TestReaderOfACompactedIndexMovesToTheCopy(t *testing.T) {
	s := openIdle(t)
	put(s, "kept")
	write(t, s)
	compact := sync.OnceFunc(func() { must(t, s.compact(t.Context())) })
	found := false

	must(t, s.transact(func(db *boltfile.DB, read func(*bbolt.Tx) error) error {
		compact()
		return db.View(read)
	}, func(x *index) error {
		found = x.record(IDOf("key")) != nil
		return nil
	}))

	if !found {
		t.Error("a purge would have missed the record")
	}
}

func TestCopyOfAnAbandonedIndexIsNotAdopted(t *testing.T) {
	s := openIdle(t)
	old := s.file.Load()
	s.abandon(old, boltfile.ErrDamaged)
	path := s.indexPath() + copySuffix
	must(t, os.WriteFile(path, nil, 0o600))
	if s.adopt(old, old, path) == nil {
		t.Error("a purge that skipped the broken index would be undone")
	}
}

func TestHeadsAreCountedAgainAfterAnEarlierRelease(t *testing.T) {
	s := openIdle(t)
	load(t, s, 0, 10, 2000, 20)
	must(t, s.file.Load().Update(func(tx *bbolt.Tx) error {
		return tx.Bucket(boltfile.Meta).Put(headsKey, numbers(1, 2, 3))
	}))
	load(t, s, 10, 1, 2000, 20)
	if got := s.space.Load().bodies; got != 11*fileBlock {
		t.Errorf("the bodies count as %d", got)
	}
}

func TestPurgeLeavesTheKeysOfManyGroupsForLater(t *testing.T) {
	s := openIdle(t)
	load(t, s, 0, 10, 100, 50)
	first, _ := page(s, 0, 0, 50)

	purged(s, purge.Selector{URLs: []string{"a.example/0", "a.example/1"}})

	if s.indexed(IDOf(first.Key)) != nil || keys(t, s, groupsBucket) != 500 {
		t.Fatal("the purge was not written, or it removed the keys")
	}
	load(t, s, 0, 1, 100, 1)
	if purged(s, purge.Selector{Groups: first.Groups[1:]}) != 0 {
		t.Error("a key that was left made a purge reach the next copy")
	}
	must(t, s.Close())
	s = openIdleAt(t, s.dir, 1<<30)
	clearAllRetired(t, s)
	if got := keys(t, s, groupsBucket); got != 401 || purged(s, purge.Selector{Groups: first.Groups[:1]}) != 1 {
		t.Errorf("%d keys are left, and the next copy must keep its own", got)
	}
	purged(s, purge.Selector{All: true})
	if clearAllRetired(t, s); keys(t, s, groupsBucket) != 0 {
		t.Error("keys are left without any record")
	}
}

func TestPurgeOverSeveralTransactionsIsWrittenInFull(t *testing.T) {
	s := openIdle(t)
	load(t, s, 0, batchSize+100, 0, 10)
	s.Configure(1, zap.NewNop()) // for the least budget
	if got := purged(s, purge.Selector{All: true}); got != batchSize+100 || keys(t, s, recordsBucket) != 0 {
		t.Errorf("it reached %d, and left %d", got, keys(t, s, recordsBucket))
	}
}

func TestStopWithoutTimeToEvictStaysWithinTheSize(t *testing.T) {
	const size = 1 << 20
	s := openIdleAt(t, t.TempDir(), size)
	for n := range 200 {
		r, body := page(s, n, 20<<10, 0)
		s.Put(r, body, always)
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if must(t, s.flush(ctx)); du(s.dir) > size*5/4 {
		t.Errorf("the directory takes %d", du(s.dir))
	}
}

func TestWriterDoesNotOvertakeASlowReader(t *testing.T) {
	s := openIdle(t)
	put(s, "staged")
	flushed, readers := make(chan error), s.readers.Load()
	must(t, s.view(func(*index) error {
		go func() { flushed <- s.flush(t.Context()) }()
		for readers.TryRLock() {
			readers.RUnlock()
			runtime.Gosched()
		}
		if s.indexed(IDOf("key")) != nil {
			t.Error("the commit did not wait")
		}
		return nil
	}))
	must(t, <-flushed)
}
