package disk

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/corral/corral/internal/boltfile"
)

const (
	// idleCommit is how long uses wait to be written, and a failed commit to be tried again.
	idleCommit = 2 * time.Second
	// batchSize bounds the records of one eviction or invalidation that share a commit.
	batchSize = 4096
)

func (s *Store) work(ctx context.Context) {
	ticker := time.NewTicker(idleCommit)
	defer ticker.Stop()
	for ctx.Err() == nil {
		if file := s.file.Load(); file.Abandoned() {
			s.startAfresh(ctx, file)
		}
		s.writeFiles()
		err := s.commit()
		if err == nil {
			err = s.evict(ctx)
		}
		wake := s.wake
		if err != nil && !errors.Is(err, boltfile.ErrDamaged) {
			s.complain("cannot write the disk tier's index; memory carries on serving", err)
			wake = nil
		}
		select {
		case <-wake:
		case <-ticker.C:
		case <-ctx.Done():
		}
	}
}

func (s *Store) startAfresh(ctx context.Context, broken *indexFile) {
	if err := s.replaceIndex(broken); err != nil {
		s.complain("cannot start a new index for the disk tier; memory carries on serving", err)
		return
	}
	s.workers.Go(func() { s.sweep(ctx) })
}

// batch returns the staged changes that are, or are not, ready for the index. It needs mu.
func (s *Store) batch(ready bool) map[ID]*change {
	batch := map[ID]*change{}
	for id, c := range s.staged {
		if c.ready == ready {
			batch[id] = c
		}
	}
	return batch
}

// writeFiles holds no lock while it writes, so an invalidation never waits for a body.
func (s *Store) writeFiles() {
	s.mu.Lock()
	batch := s.batch(false)
	s.mu.Unlock()
	for id, c := range batch {
		err := s.ensureFile(c.record.File, c.bytes)
		if err != nil && c.bytes != nil {
			s.skipped.Add(1)
			s.complain("cannot write a body to the disk tier; memory carries on serving", err)
		}
		s.mu.Lock()
		switch {
		case s.staged[id] != c:
			s.orphan(c.record)
		case err != nil:
			s.stageRemoval(id)
		default:
			c.ready = true
		}
		s.mu.Unlock()
	}
}

// commit writes the changes that are ready. If that fails, what they would have replaced is still made unusable.
func (s *Store) commit() error {
	s.committing.Lock()
	defer s.committing.Unlock()
	s.mu.Lock()
	batch, hidden, released, note := s.batch(true), s.hidden, s.orphans, s.note
	s.writing, s.hidden, s.orphans, s.note = batch, nil, nil, nil
	s.mu.Unlock()
	s.touching.Lock()
	touched := s.touched
	s.touched = nil
	s.touching.Unlock()

	var err error
	if len(batch)+len(hidden)+len(touched) > 0 || note != nil {
		err = s.update(func(x *index) error {
			for _, id := range hidden {
				x.remove(id)
			}
			for id, c := range batch {
				if x.remove(id); c.record != nil {
					x.add(id, c.record)
				}
			}
			for _, id := range touched {
				x.touch(id)
			}
			if note != nil {
				x.put(boltfile.Meta, noteKey, []byte(*note))
			}
			released = append(released, x.released...)
			return nil
		})
	}
	if err != nil {
		s.destroy(hidden, err)
	}
	for id, c := range batch {
		s.settle(id, c, err)
	}
	s.mu.Lock()
	s.writing = nil
	s.mu.Unlock()
	s.removeUnused(released)
	return err
}

// destroy makes purged replies unusable where the index cannot be written. If one has no file to take away,
// only the end of the index keeps it from coming back after a restart.
func (s *Store) destroy(purged []ID, commitErr error) {
	file := s.file.Load()
	for _, id := range purged {
		r := s.indexed(id)
		if r == nil || r.Status == 0 {
			continue
		}
		if err := os.Remove(s.path(r.File)); r.File == "" || err != nil && !os.IsNotExist(err) {
			s.abandon(file, fmt.Errorf("it cannot take a purge: %w", commitErr))
			return
		}
	}
}

func (s *Store) settle(id ID, c *change, commitErr error) {
	remains := false
	if commitErr != nil {
		old := s.indexed(id)
		if remains = old != nil; remains && old.File != "" {
			_ = os.Remove(s.path(old.File))
		}
		if c.record != nil && c.record.File != "" {
			_ = os.Remove(s.path(c.record.File))
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.staged[id] == c {
		s.stagedBytes -= len(c.bytes)
		if delete(s.staged, id); remains {
			s.staged[id] = &change{ready: true}
		}
	}
}

// removeUnused removes those of the files that no record has, written or staged. Readers keep theirs open.
func (s *Store) removeUnused(files []string) {
	if len(files) == 0 {
		return
	}
	staged := map[string]bool{}
	s.mu.Lock()
	for _, c := range s.staged {
		if c.record != nil {
			staged[c.record.File] = true
		}
	}
	s.mu.Unlock()
	err := s.view(func(x *index) error {
		files = slices.DeleteFunc(files, func(name string) bool { return staged[name] || x.get(filesBucket, []byte(name)) != nil })
		return nil
	})
	if err != nil {
		return
	}
	for _, name := range files {
		_ = os.Remove(s.path(name)) // one that stays is swept at the next start
	}
}

func (s *Store) evict(ctx context.Context) error {
	if s.bytes.Load() <= s.mark(highMark) {
		return nil
	}
	for s.bytes.Load() > s.mark(lowMark) && ctx.Err() == nil {
		if err := s.evictBatch(); err != nil {
			return err
		}
	}
	return nil
}

func (s *Store) evictBatch() error {
	s.committing.Lock()
	defer s.committing.Unlock()
	var released []string
	var replies int64
	err := s.update(func(x *index) error {
		for i := 0; i < batchSize && x.bytes > s.mark(lowMark) && x.err == nil; i++ {
			_, oldest := x.tx.Bucket(orderBucket).Cursor().First()
			if x.get(recordsBucket, oldest) == nil {
				return fmt.Errorf("%w: its totals or its order of use are wrong", boltfile.ErrDamaged)
			}
			if x.remove(ID(oldest)) {
				replies++
			}
		}
		released = x.released
		return nil
	})
	if err == nil {
		s.evictions.Add(replies)
		s.removeUnused(released)
	}
	return err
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
