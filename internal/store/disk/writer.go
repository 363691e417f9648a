package disk

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/corral/corral/internal/boltfile"
)

const (
	// idleCommit is how long uses wait to be written, and a failed commit to be tried again.
	idleCommit = 2 * time.Second
	// batchSize bounds the records of one eviction or invalidation that share a commit.
	batchSize = 4096
)

// writer moves staged changes to the disk in the background, evicts, and removes unused files.
type writer struct {
	*staging
	*bodyFiles
	limit   atomic.Int64
	workers sync.WaitGroup

	committing sync.Mutex // one commit at a time

	touching sync.Mutex // guards touched; apart from mu, as hits take it
	touched  []ID       // oldest first

	evictions, skipped atomic.Int64
}

func (w *writer) work(ctx context.Context) {
	ticker := time.NewTicker(idleCommit)
	defer ticker.Stop()
	for ctx.Err() == nil {
		if file := w.file.Load(); file.Abandoned() {
			w.startAfresh(ctx, file)
		}
		w.writeFiles()
		err := w.commit()
		if err == nil {
			err = w.evict(ctx)
		}
		wake := w.wake
		if err != nil && !errors.Is(err, boltfile.ErrDamaged) {
			w.logError("cannot write the disk tier's index; memory carries on serving", err)
			wake = nil
		}
		select {
		case <-wake:
		case <-ticker.C:
		case <-ctx.Done():
		}
	}
}

func (w *writer) startAfresh(ctx context.Context, broken *indexFile) {
	if err := w.replaceIndex(broken); err != nil {
		w.logError("cannot start a new index for the disk tier; memory carries on serving", err)
		return
	}
	w.workers.Go(func() { w.sweep(ctx) })
}

// writeFiles holds no lock while it writes, so an invalidation never waits for a body.
func (w *writer) writeFiles() {
	w.mu.Lock()
	batch := w.batch(false)
	w.mu.Unlock()
	for id, c := range batch {
		err := w.ensureFile(c.record.File, c.bytes)
		if err != nil && c.bytes != nil {
			w.skipped.Add(1)
			w.logError("cannot write a body to the disk tier; memory carries on serving", err)
		}
		w.mu.Lock()
		switch {
		case w.staged[id] != c:
			w.orphan(c.record)
		case err != nil:
			w.stageRemoval(id)
		default:
			c.ready = true
		}
		w.mu.Unlock()
	}
}

// commit writes the changes that are ready. If that fails, what they would have replaced is still made unusable.
func (w *writer) commit() error {
	w.committing.Lock()
	defer w.committing.Unlock()
	w.mu.Lock()
	batch, hidden, released, note := w.batch(true), w.hidden, w.orphans, w.note
	w.writing, w.hidden, w.orphans, w.note = batch, nil, nil, nil
	w.mu.Unlock()
	w.touching.Lock()
	touched := w.touched
	w.touched = nil
	w.touching.Unlock()

	var err error
	if len(batch)+len(hidden)+len(touched) > 0 || note != nil {
		err = w.update(func(x *index) error {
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
		w.destroy(hidden, err)
	}
	for id, c := range batch {
		w.settle(id, c, err)
	}
	w.mu.Lock()
	w.writing = nil
	w.mu.Unlock()
	w.removeUnused(released)
	return err
}

// destroy makes purged responses unusable where the index cannot be written. If one has no file to take away,
// only the end of the index keeps it from coming back after a restart.
func (w *writer) destroy(purged []ID, commitErr error) {
	file := w.file.Load()
	for _, id := range purged {
		r := w.indexed(id)
		if r == nil || r.Status == 0 {
			continue
		}
		if err := os.Remove(w.path(r.File)); r.File == "" || err != nil && !os.IsNotExist(err) {
			w.abandon(file, fmt.Errorf("it cannot take a purge: %w", commitErr))
			return
		}
	}
}

func (w *writer) settle(id ID, c *change, commitErr error) {
	remains := false
	if commitErr != nil {
		old := w.indexed(id)
		if remains = old != nil; remains && old.File != "" {
			_ = os.Remove(w.path(old.File))
		}
		if c.record != nil && c.record.File != "" {
			_ = os.Remove(w.path(c.record.File))
		}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.staged[id] == c {
		w.stagedBytes -= len(c.bytes)
		if delete(w.staged, id); remains {
			w.staged[id] = &change{ready: true}
		}
	}
}

// removeUnused removes those of the files that no record has, written or staged. Readers keep theirs open.
func (w *writer) removeUnused(files []string) {
	if len(files) == 0 {
		return
	}
	staged := map[string]bool{}
	w.mu.Lock()
	for _, c := range w.staged {
		if c.record != nil {
			staged[c.record.File] = true
		}
	}
	w.mu.Unlock()
	err := w.view(func(x *index) error {
		files = slices.DeleteFunc(files, func(name string) bool { return staged[name] || x.get(filesBucket, []byte(name)) != nil })
		return nil
	})
	if err != nil {
		return
	}
	for _, name := range files {
		_ = os.Remove(w.path(name)) // one that stays is swept at the next start
	}
}

func (w *writer) evict(ctx context.Context) error {
	if w.bytes.Load() <= w.mark(highMark) {
		return nil
	}
	for w.bytes.Load() > w.mark(lowMark) && ctx.Err() == nil {
		if err := w.evictBatch(); err != nil {
			return err
		}
	}
	return nil
}

func (w *writer) evictBatch() error {
	w.committing.Lock()
	defer w.committing.Unlock()
	var released []string
	var responses int64
	err := w.update(func(x *index) error {
		for i := 0; i < batchSize && x.bytes > w.mark(lowMark) && x.err == nil; i++ {
			_, oldest := x.tx.Bucket(orderBucket).Cursor().First()
			if x.get(recordsBucket, oldest) == nil {
				return fmt.Errorf("%w: its totals or its order of use are wrong", boltfile.ErrDamaged)
			}
			if x.remove(ID(oldest)) {
				responses++
			}
		}
		released = x.released
		return nil
	})
	if err == nil {
		w.evictions.Add(responses)
		w.removeUnused(released)
	}
	return err
}

// sweep removes the files that an earlier run left without a record.
func (w *writer) sweep(ctx context.Context) {
	folders, _ := os.ReadDir(w.root)
	for _, folder := range folders {
		if ctx.Err() != nil {
			return
		}
		files, _ := os.ReadDir(filepath.Join(w.root, folder.Name()))
		current := *w.run.Load() + ".body"
		var names []string
		for _, file := range files {
			if name := file.Name(); file.Type().IsRegular() && ourName.MatchString(name) && !strings.HasSuffix(name, current) {
				names = append(names, name)
			}
		}
		for batch := range slices.Chunk(names, batchSize) {
			w.removeUnused(batch)
		}
	}
}

func (w *writer) mark(percent int64) int64 { return w.limit.Load() / 100 * percent }
