// Package disk is the tier below memory: bodies as files, and an index on bbolt. docs/formats.md has the layout.
//
//   - The index is read where it lies. Nothing is loaded at start, and memory does not grow with it.
//   - A change is staged in memory, where reads already see it, and is written in the background.
//   - An invalidation returns only once it is written.
//   - A file is written before its record and removed after it, so a crash leaves stray files, never stray records.
//   - A file's bytes are sent only after they have matched their checksums. That is why no body is ever synced.
//   - A staged change pins its file, so a record whose file is missing always means damage.
//   - The size covers the index and the folders too. Every transaction is bounded by the pages that it changes.
//   - Only files with our names are ever removed.
//
// A Store reads and stages changes. Its writer commits them from staging to bodyFiles and indexDB.
// Locks nest in the order writer.committing, writer.unlinking, staging.mu, indexDB.replacing.
package disk

import (
	"context"
	"crypto/sha256"
	"errors"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"golang.org/x/time/rate"

	"github.com/corral/corral/internal/boltfile"
	"github.com/corral/corral/internal/report"
	"github.com/corral/corral/internal/store/record"
)

// closeWait bounds how long Close spends on making room.
const closeWait = 5 * time.Second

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
	db.readers.Store(new(sync.RWMutex))
	changes := &staging{
		indexDB: db, stagingLimit: defaultStagingLimit,
		staged: map[ID]*change{}, pinned: map[string]int{}, condemned: map[string]bool{},
	}
	s := &Store{writer: &writer{staging: changes, bodyFiles: files}}
	s.Configure(size, log)
	if err := os.MkdirAll(files.root, 0o700); err != nil {
		return nil, err
	}
	if err := s.openIndex(); err != nil {
		return nil, err
	}
	// A crash may have cut a compaction short.
	_ = os.Remove(s.indexPath() + copySuffix)
	_ = os.Remove(s.indexPath() + replacedSuffix)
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

// SetStagingLimit bounds the memory of the responses that wait to be written. One is taken whatever its size.
func (s *Store) SetStagingLimit(bytes int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stagingLimit = bytes
}

// StagedBytes returns the memory of the responses that wait to be written, heads and bodies.
func (s *Store) StagedBytes() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.stagedBytes
}

// Close writes what is staged, unless making room for it takes too long.
func (s *Store) Close() error {
	s.mu.Lock()
	s.closed = true
	s.mu.Unlock()
	s.stop()
	s.workers.Wait()
	ctx, cancel := context.WithTimeout(context.Background(), closeWait)
	defer cancel()
	return errors.Join(s.flush(ctx), s.file.Load().Close())
}

// Largest returns the size of the largest body that the tier takes.
func (s *Store) Largest() int64 { return s.mark(largestBody) }

// Get returns a key's record, or nil, and the body too if that is still in memory. Neither may be changed.
func (s *Store) Get(key string) (*record.Record, []byte) {
	r, bytes := s.find(IDOf(key))
	if r == nil || r.Key != key {
		return nil, nil
	}
	if r.Status != 0 {
		s.reads.Add(1)
	}
	return r, bytes
}

// Put stages a record, if valid still holds once no invalidation can pass it by. The bytes are the body's,
// or nil if only its file has them. It reports whether the record was taken.
func (s *Store) Put(r *record.Record, bytes []byte, valid func() bool) bool {
	c, evicted := newChange(IDOf(r.Key), r, bytes), false
	onlyInFile := len(bytes) == 0 && r.File != ""
	if onlyInFile {
		s.mu.Lock()
		s.pin(r.File, 1)
		s.mu.Unlock()
		// A file that the index has should be there. If it is not, its reader reports the damage.
		evicted = !s.hasFile(r.File) && !s.isWritten(r)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if onlyInFile {
		s.pin(r.File, -1)
		defer s.orphan(r) // the pin may have held off its removal
	}
	switch {
	case s.closed, !valid(), s.condemned[r.File]:
	case evicted:
		// The file went during a revalidation. The record follows it, as if it had come a moment sooner.
		s.stageRemoval(c.id)
		return true
	case r.Size > s.Largest():
		s.stageRemoval(c.id)
	case !s.hasRoom(c):
		s.skipped.Add(1)
		s.stageRemoval(c.id)
	default:
		s.stage(c)
		return true
	}
	return false
}

// Drop removes a key's record if it is still that of the fetch that began at asked, and reports whether it was.
func (s *Store) Drop(key string, asked time.Time) bool {
	return s.dropIf(key, asked, func(*record.Record, *change) bool { return true })
}

// dropIf asks under mu. The change is nil unless the record is staged.
func (s *Store) dropIf(key string, asked time.Time, applies func(*record.Record, *change) bool) bool {
	id := IDOf(key)
	s.mu.Lock()
	defer s.mu.Unlock()
	r, c := s.indexed(id), s.staged[id]
	if c != nil {
		r = c.record
	}
	if r == nil || r.Asked.UnixMicro() != asked.UnixMicro() || !applies(r, c) {
		return false
	}
	s.stage(removal(id))
	return true
}

// DropDamaged is Drop for a record whose file cannot be used. A file that was evicted, or is yet to be written,
// is no damage.
func (s *Store) DropDamaged(key string, asked time.Time, url string, cause error) {
	failed, named := errors.AsType[*fileError](cause)
	damaged := s.dropIf(key, asked, func(r *record.Record, staged *change) bool {
		switch {
		case named && failed.name != r.File: // a copy from another node keeps its time, but gets a new file
			return false
		case staged != nil:
			return staged.ready
		}
		return s.hasFile(r.File)
	})
	if damaged {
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
	space := s.space.Load()
	evicted, age := s.evictions.Read()
	return &report.Disk{
		Entries: space.entries, Bytes: space.used(), MaxBytes: s.limit.Load(), PendingWrites: len(s.staged) + len(s.places),
		Reads: s.reads.Load(), Evictions: evicted, EvictionAgeSeconds: age, Damaged: s.dropped.Load(), SkippedWrites: s.skipped.Load(),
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

// SetNote keeps a short text with the index, no sooner than the purges made before it.
func (s *Store) SetNote(note string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.note = &note
}
