// Package disk is the tier below memory: bodies as files, and an index on bbolt. docs/formats.md has the layout.
//
//   - The index is read where it lies. Nothing is loaded at start, and memory does not grow with it.
//   - A change is staged in memory, where reads already see it, and is written in the background.
//   - An invalidation returns only once it is written.
//   - A file is written before its record and removed after it, so a crash leaves stray files, never stray records.
//   - A file's bytes are sent only after they have matched their checksums. That is why no body is ever synced.
//   - Only files with our names are ever removed.
//
// A Store reads and stages changes. Its writer commits them from staging to bodyFiles and indexDB.
// Locks nest in the order writer.committing, staging.mu.
package disk

import (
	"context"
	"crypto/sha256"
	"errors"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"golang.org/x/time/rate"

	"github.com/corral/corral/internal/boltfile"
	"github.com/corral/corral/internal/report"
	"github.com/corral/corral/internal/store/record"
)

const (
	// Eviction starts at the high mark and stops at the low one, in percent of the size.
	highMark, lowMark = 95, 85
	largestBody       = 80

	// Responses that come faster than the disk takes them are kept in memory only.
	maxStaged      = 16 << 10
	maxStagedBytes = 64 << 20
)

// ID names a key's record.
type ID [16]byte

// IDOf returns the ID of a key.
func IDOf(key string) ID {
	sum := sha256.Sum256([]byte(key))
	return ID(sum[:len(ID{})])
}

// Store is one directory.
type Store struct {
	*writer
	stop           context.CancelFunc
	reads, dropped atomic.Int64
}

// Open opens or creates the tier in a directory.
func Open(dir string, size int64, log *zap.Logger) (*Store, error) {
	files := &bodyFiles{root: filepath.Join(dir, bodiesFolder)}
	db := &indexDB{
		notifier: &notifier{dir: dir, wake: make(chan struct{}, 1), logLimit: rate.Sometimes{Interval: 10 * time.Second}},
		onOpen:   files.newRun,
	}
	changes := &staging{indexDB: db, staged: map[ID]*change{}, condemned: map[string]bool{}}
	s := &Store{writer: &writer{staging: changes, bodyFiles: files}}
	s.Configure(size, log)
	if err := os.MkdirAll(files.root, 0o700); err != nil {
		return nil, err
	}
	if err := s.openIndex(); err != nil {
		return nil, err
	}
	var ctx context.Context
	ctx, s.stop = context.WithCancel(context.Background())
	s.workers.Go(func() { s.sweep(ctx) })
	s.workers.Go(func() { s.work(ctx) })
	return s, nil
}

// Configure changes the size. What no longer fits is evicted in the background.
func (s *Store) Configure(size int64, log *zap.Logger) {
	s.limit.Store(size)
	s.log.Store(log)
	s.wakeWriter()
}

// Close writes what is staged.
func (s *Store) Close() error {
	s.mu.Lock()
	s.closed = true
	s.mu.Unlock()
	s.stop()
	s.workers.Wait()
	s.writeFiles()
	return errors.Join(s.commit(), s.file.Load().Close())
}

// Largest returns the size of the largest body that the tier takes.
func (s *Store) Largest() int64 { return s.mark(largestBody) }

// Get returns a key's record, or nil, and the body too if that is still in memory. Neither may be changed.
func (s *Store) Get(key string) (*record.Record, []byte) {
	found := s.find(IDOf(key))
	if found.record == nil || found.record.Key != key {
		return nil, nil
	}
	if found.record.Status != 0 {
		s.reads.Add(1)
	}
	return found.record, found.bytes
}

// Put stages a record, if valid still holds once no invalidation can pass it by. The bytes are the body's,
// or nil if only its file has them. It reports whether the record was taken.
func (s *Store) Put(r *record.Record, bytes []byte, valid func() bool) bool {
	id := IDOf(r.Key)
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.closed:
		return false
	case !valid(), s.condemned[r.File]:
	case r.Size > s.Largest():
		s.stageRemoval(id)
	case len(s.staged) >= maxStaged || s.stagedBytes >= maxStagedBytes && len(bytes) > 0:
		s.skipped.Add(1)
		s.stageRemoval(id)
	default:
		s.stage(id, &change{record: r, bytes: bytes, ready: r.File == ""})
		return true
	}
	if len(bytes) == 0 {
		s.orphan(r)
	}
	return false
}

// Drop removes a key's record if it is still that of the fetch that began at asked, and reports whether it was.
func (s *Store) Drop(key string, asked time.Time) bool {
	id := IDOf(key)
	s.mu.Lock()
	defer s.mu.Unlock()
	r := s.indexed(id)
	if c := s.staged[id]; c != nil {
		r = c.record
	}
	if r == nil || r.Asked.UnixMicro() != asked.UnixMicro() {
		return false
	}
	s.stageRemoval(id)
	return true
}

// DropDamaged is Drop for a record whose file cannot be used. A file that was evicted is no damage.
func (s *Store) DropDamaged(key string, asked time.Time, url string, cause error) {
	if s.Drop(key, asked) {
		s.dropped.Add(1)
		s.log.Load().Warn("a stored file is damaged or missing, so it is dropped and fetched again", zap.String("url", url), zap.Error(cause))
	}
}

// Touch notes a use of a key, for the order of eviction.
func (s *Store) Touch(key string) {
	id := IDOf(key)
	s.touching.Lock()
	defer s.touching.Unlock()
	if len(s.touched) < maxStaged {
		s.touched = append(s.touched, id)
	}
	if len(s.touched) == maxStaged/2 {
		s.wakeWriter()
	}
}

// Stats returns the tier's sizes and counters.
func (s *Store) Stats() *report.Disk {
	s.mu.Lock()
	defer s.mu.Unlock()
	return &report.Disk{
		Entries: s.entries.Load(), Bytes: s.bytes.Load(), MaxBytes: s.limit.Load(), PendingWrites: len(s.staged),
		Reads: s.reads.Load(), Evictions: s.evictions.Load(), Damaged: s.dropped.Load(), SkippedWrites: s.skipped.Load(),
	}
}

// NewDraft creates an empty file.
func (s *Store) NewDraft() (*Draft, error) {
	name := s.newName()
	file, err := s.create(name)
	if err != nil {
		s.logError("cannot write a body to the disk tier; memory carries on serving", err)
		return nil, err
	}
	return &Draft{store: s, file: file, name: name}, nil
}

// Note returns the text last given to SetNote in this directory.
func (s *Store) Note() (note string) {
	_ = s.view(func(x *index) error { // without its index the tier holds nothing
		note = string(x.get(boltfile.Meta, noteKey))
		return nil
	})
	return note
}

// SetNote keeps a short text with the index, no sooner than the changes made before it.
func (s *Store) SetNote(note string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.note = &note
}
