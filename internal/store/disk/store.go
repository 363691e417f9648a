// Package disk is the tier below memory: bodies as files, and an index on bbolt. docs/formats.md has the layout.
//
//   - The index is read where it lies. Nothing is loaded at start, and memory does not grow with it.
//   - A change is staged in memory, where reads already see it, and is written in the background.
//   - An invalidation returns only once it is written.
//   - A file is written before its record and removed after it, so a crash leaves stray files, never stray records.
//   - A file's bytes are sent only after they have matched their checksums. That is why no body is ever synced.
//   - Only files with our names are ever removed.
//
// Locks nest in the order committing, mu.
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

	"github.com/corral/corral/internal/report"
	"github.com/corral/corral/internal/store/record"
)

const (
	// Eviction starts at the high mark and stops at the low one, in percent of the size.
	highMark, lowMark = 95, 85
	largestBody       = 80

	// Replies that come faster than the disk takes them are kept in memory only.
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

// change is a staged write. Without a record it is a removal.
type change struct {
	record *record.Record
	bytes  []byte // the body, if its file may not exist yet
	ready  bool   // its file is written; guarded by mu
}

// Store is one directory.
type Store struct {
	dir   string
	limit atomic.Int64
	log   atomic.Pointer[zap.Logger]
	run   atomic.Pointer[string] // ends the names of the files made since the index was opened
	file  atomic.Pointer[indexFile]

	committing sync.Mutex // one commit at a time

	mu          sync.Mutex // guards all in this group
	staged      map[ID]*change
	stagedBytes int
	writing     map[ID]*change  // of the commit in progress; a later change may have replaced them in staged
	hidden      []ID            // purged records, to remove ahead of the changes that replace them
	condemned   map[string]bool // the files of purges in progress
	orphans     []string        // files that may belong to no record
	note        *string         // to be written
	closed      bool

	touching sync.Mutex // guards touched; apart from mu, as hits take it
	touched  []ID       // oldest first

	wake       chan struct{}
	stop       context.CancelFunc
	workers    sync.WaitGroup
	complaints rate.Sometimes

	bytes, entries                     atomic.Int64
	reads, evictions, dropped, skipped atomic.Int64
}

// Open opens or creates the tier in a directory.
func Open(dir string, size int64, log *zap.Logger) (*Store, error) {
	s := &Store{
		dir: dir, staged: map[ID]*change{}, condemned: map[string]bool{},
		wake: make(chan struct{}, 1), complaints: rate.Sometimes{Interval: 10 * time.Second},
	}
	s.Configure(size, log)
	if err := os.MkdirAll(filepath.Join(dir, bodiesFolder), 0o700); err != nil {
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
	s.nudge()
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

func (s *Store) mark(percent int64) int64 { return s.limit.Load() / 100 * percent }

func (s *Store) nudge() {
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

func (s *Store) complain(problem string, err error) {
	s.complaints.Do(func() { s.log.Load().Error(problem, zap.String("directory", s.dir), zap.Error(err)) })
}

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

func (s *Store) find(id ID) change {
	s.mu.Lock()
	if c := s.staged[id]; c != nil {
		defer s.mu.Unlock()
		return *c
	}
	s.mu.Unlock()
	return change{record: s.indexed(id)}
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
		s.nudge()
	}
}

// stage and the two that follow need mu.
func (s *Store) stage(id ID, c *change) {
	if replaced := s.staged[id]; replaced != nil {
		s.stagedBytes -= len(replaced.bytes)
		s.orphan(replaced.record)
	}
	s.staged[id] = c
	s.stagedBytes += len(c.bytes)
	s.nudge()
}

func (s *Store) stageRemoval(id ID) {
	if s.staged[id] != nil || s.indexed(id) != nil {
		s.stage(id, &change{ready: true})
	}
}

func (s *Store) orphan(r *record.Record) {
	if r != nil && r.File != "" {
		s.orphans = append(s.orphans, r.File)
		s.nudge()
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
