package disk

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/corral/corral/internal/boltfile"
	"github.com/corral/corral/internal/store/evictions"
	"github.com/corral/corral/internal/store/record"
)

const (
	// idleCommit is how long uses wait to be written, and a failed commit to be tried again.
	idleCommit = 2 * time.Second
	// batchSize bounds the records that are taken in hand at a time. The budget may split them over commits.
	batchSize = 1024
)

// writer moves staged changes to the disk in the background, evicts, and removes unused files.
type writer struct {
	*staging
	*bodyFiles
	limit   atomic.Int64
	workers sync.WaitGroup

	committing sync.Mutex // one commit at a time
	unlinking  sync.Mutex // held from finding a file unused until it is gone

	compactAfter time.Time // for the background work alone

	touching sync.Mutex // guards touched; apart from mu, as hits take it
	touched  []ID       // oldest first

	evictions evictions.Counter
	skipped   atomic.Int64
}

func (w *writer) work(ctx context.Context) {
	ticker := time.NewTicker(idleCommit)
	defer ticker.Stop()
	for ctx.Err() == nil {
		if file := w.file.Load(); file.Abandoned() {
			w.startAfresh(ctx, file)
		}
		err := w.step(ctx)
		if err == nil && w.space.Load().retired {
			err = w.clearRetired()
		}
		if err == nil && (w.pending() || w.space.Load().retired) {
			continue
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

// step writes one batch, and makes room for the next.
func (w *writer) step(ctx context.Context) error {
	if err := w.writeFiles(ctx); err != nil {
		return err
	}
	if err := w.commit(); err != nil {
		return err
	}
	return w.makeRoom(ctx, 0)
}

// flush writes all that is staged. Once the context ends it makes no more room, and stops when there is none.
func (w *writer) flush(ctx context.Context) error {
	for {
		if err := w.step(ctx); err != nil || !w.pending() {
			return err
		}
		if ctx.Err() != nil && w.space.Load().used() > w.limit.Load() {
			return nil
		}
	}
}

func (w *writer) pending() bool {
	w.touching.Lock()
	touched := len(w.touched)
	w.touching.Unlock()
	w.mu.Lock()
	defer w.mu.Unlock()
	return len(w.staged) > 0 || touched >= maxStaged/2 || w.closed && touched > 0
}

// writeFiles holds no lock while it writes, so an invalidation never waits for a body.
func (w *writer) writeFiles(ctx context.Context) error {
	budget := w.budget()
	w.mu.Lock()
	batch := oldest(&w.unwritten, budget-w.readyWeight)
	w.mu.Unlock()
	for _, c := range batch {
		var err error
		if !w.isWritten(c.record) {
			// The space above the high mark takes a batch, but not a large body.
			if size := int64(len(c.bytes)); size > w.limit.Load()/commitShare {
				if err := errors.Join(w.commit(), w.makeRoom(ctx, size)); err != nil {
					return err
				}
			}
			err = w.ensureFile(c.record.File, c.bytes)
		}
		if err != nil {
			w.skipped.Add(1)
			w.logError("cannot write a body to the disk tier; memory carries on serving", err)
		}
		w.mu.Lock()
		switch {
		case w.staged[c.id] != c:
			w.orphan(c.record)
		case err != nil:
			w.stageRemoval(c.id)
		default:
			w.unstage(c)
			c.ready = true
			w.add(c)
		}
		w.mu.Unlock()
	}
	return nil
}

// isWritten reports whether a record's file is there in full. If the file is pinned, it then stays.
func (w *writer) isWritten(r *record.Record) bool {
	w.unlinking.Lock()
	defer w.unlinking.Unlock()
	info, err := os.Stat(w.path(r.File))
	return err == nil && info.Size() == r.Size
}

// commit writes uses and the oldest changes that are ready, as far as the budget goes.
// If that fails, what the changes would have replaced is still made unusable.
func (w *writer) commit() error {
	w.awaitReaders()
	w.committing.Lock()
	defer w.committing.Unlock()
	budget := w.budget()
	w.mu.Lock()
	batch, note, places := oldest(&w.ready, budget), w.note, maps.Clone(w.places)
	w.writing, w.note = batch, nil
	w.mu.Unlock()
	w.touching.Lock()
	touched := w.touched // Touch only appends
	w.touching.Unlock()

	var err error
	var released []string
	uses, changes := 0, 0
	if len(batch)+len(touched)+len(places) > 0 || note != nil {
		err = w.update(func(x *index) error {
			for ; uses < len(touched) && x.within(budget/2); uses++ {
				x.touch(touched[uses])
			}
			for ; changes < len(batch) && (changes == 0 || x.within(budget)); changes++ {
				x.replace(batch[changes].id, batch[changes].record)
			}
			if note != nil {
				x.put(boltfile.Meta, noteKey, []byte(*note))
			}
			x.putPlaces(places, w.limit.Load()/placesShare)
			released = x.released
			return nil
		})
	}
	if err != nil {
		uses, changes = len(touched), len(batch)
	}
	w.touching.Lock()
	w.touched = w.touched[uses:]
	w.touching.Unlock()
	if uses < len(touched) {
		w.wakeWriter()
	}
	for _, c := range batch[:changes] {
		w.settle(c, err)
	}
	w.mu.Lock()
	released = append(released, w.orphans...)
	w.writing, w.orphans = nil, nil
	maps.DeleteFunc(w.places, func(name string, record []byte) bool {
		written, taken := places[name]
		return taken && bytes.Equal(record, written)
	})
	w.mu.Unlock()
	w.removeUnused(released)
	return err
}

// commitPurge takes the written copies of purged records out of the index, in as many transactions as that needs.
// It needs committing.
func (w *writer) commitPurge(purged []purgedRecord) error {
	budget := w.budget()
	for len(purged) > 0 {
		var released []string
		done := 0
		err := w.update(func(x *index) error {
			for ; done < len(purged) && x.within(budget); done++ {
				x.replace(purged[done].id, purged[done].successor())
			}
			released = x.released
			return nil
		})
		if err != nil {
			done = len(purged)
			w.destroy(purged, err)
		}
		for _, p := range purged[:done] {
			if p.written != nil {
				w.settle(p.written, err)
			}
		}
		if w.removeUnused(released); err != nil {
			return err
		}
		purged = purged[done:]
	}
	return nil
}

// destroy makes purged responses unusable where the index cannot be written. If one has no file to take away,
// only the end of the index keeps it from coming back after a restart.
func (w *writer) destroy(purged []purgedRecord, commitErr error) {
	file := w.file.Load()
	for _, p := range purged {
		r := w.indexed(p.id)
		if r == nil || r.Status == 0 {
			continue
		}
		if err := os.Remove(w.path(r.File)); r.File == "" || err != nil && !os.IsNotExist(err) {
			w.abandon(file, fmt.Errorf("it cannot take a purge: %w", commitErr))
			return
		}
	}
}

func (w *writer) settle(c *change, commitErr error) {
	remains := false
	if commitErr != nil {
		old := w.indexed(c.id)
		remains = old != nil
		if remains && old.File != "" {
			_ = os.Remove(w.path(old.File))
		}
		if c.record != nil && c.record.File != "" {
			_ = os.Remove(w.path(c.record.File))
		}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.staged[c.id] == c {
		w.unstage(c)
		if remains {
			w.add(removal(c.id))
		}
	}
}

// removeUnused removes those of the files that no record has, written or staged. Readers keep theirs open.
func (w *writer) removeUnused(files []string) {
	if len(files) == 0 {
		return
	}
	var unused []string
	_ = w.view(func(x *index) error { // without its index the next sweep removes them
		unused = slices.DeleteFunc(slices.Clone(files), func(name string) bool { return x.get(filesBucket, []byte(name)) != nil })
		return nil
	})
	for _, name := range unused {
		w.unlinking.Lock()
		if w.isUnused(name) {
			w.remove(name)
		}
		w.unlinking.Unlock()
	}
}

// isUnused looks at the pins first, since a change keeps its pin until it is in the index.
func (w *writer) isUnused(file string) (unused bool) {
	w.mu.Lock()
	pinned := w.pinned[file] > 0
	w.mu.Unlock()
	if !pinned {
		_ = w.view(func(x *index) error { // a file stays while that is not known
			unused = x.get(filesBucket, []byte(file)) == nil
			return nil
		})
	}
	return unused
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
		if len(files) == 0 {
			w.removeIfEmpty(folder.Name())
		}
	}
}
