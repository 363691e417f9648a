package disk

import (
	"context"
	"time"
)

// Marks, in percent of the size.
const (
	// Eviction starts when what is in use passes the high mark, and stops at the low one.
	highMark, lowMark = 95, 85
	largestBody       = 80
	// When the index's free pages take the directory past fullMark, it is compacted, or evicted from down to easedMark.
	// With the copy of a compaction, the directory stays under copyMark.
	easedMark, fullMark, copyMark = 107, 110, 120
	// Free pages past wasteMark are worth the evictions that make room for a copy.
	wasteMark = 35
)

const (
	// A transaction changes at most a share of the size, within limits.
	commitShare          = 32
	minCommit, maxCommit = 64 << 10, 8 << 20

	// leastFree is what a compaction must gain. A copy has some free pages too.
	leastFree = 128 << 10
	// compactRetry is how long a failed compaction waits.
	compactRetry = time.Minute

	maxFolders  = 256
	folderEntry = 96 // a file's name, in a block that is half full
)

// space is what the directory takes.
type space struct {
	entries     int64
	bodies      int64 // in whole blocks
	pages, free int64 // of the index, in use and not
	reserve     int64 // the free pages that recent commits have needed
	empty       bool  // there is no record
	retired     bool  // removed records have left keys
}

func (s *space) folders() int64 {
	files := min(s.entries, s.bodies/fileBlock)
	return (2+min(files, maxFolders))*fileBlock + files*folderEntry
}

func (s *space) used() int64  { return s.bodies + s.folders() + s.pages + s.reserve }
func (s *space) taken() int64 { return s.bodies + s.folders() + s.pages + s.free }

func (w *writer) mark(percent int64) int64 { return w.limit.Load() / 100 * percent }

// budget bounds a transaction, and the files that are written ahead of theirs.
func (w *writer) budget() int64 {
	return min(max(max(w.limit.Load(), w.space.Load().pages)/commitShare, minCommit), maxCommit)
}

// makeRoom brings the directory within its marks, with room for so many more bytes.
func (w *writer) makeRoom(ctx context.Context, incoming int64) error {
	if w.space.Load().used()+incoming > w.mark(highMark) {
		if err := w.evict(ctx, func(s *space) int64 { return s.used() + incoming - w.mark(lowMark) }); err != nil {
			return err
		}
	}
	if s := w.space.Load(); s.taken()+incoming <= w.mark(fullMark) || s.free-s.reserve < leastFree {
		return nil
	}
	return w.shrink(ctx, incoming)
}

// shrink deals with an index that has many free pages.
func (w *writer) shrink(ctx context.Context, incoming int64) error {
	s, mayCopy := w.space.Load(), time.Now().After(w.compactAfter)
	overEased := func(s *space) int64 { return s.taken() + incoming - w.mark(easedMark) }
	overCopy := func(s *space) int64 { return s.taken() + s.pages - w.mark(copyMark) }
	excess := func(s *space) int64 { return min(overEased(s), overCopy(s)) }
	switch {
	case s.pages+s.free >= w.mark(fullMark): // no eviction makes room beside a file that is too large by itself
		excess = func(*space) int64 { return 0 }
	case !mayCopy:
		excess = overEased
	case s.free > w.mark(wasteMark):
		excess = overCopy
	}
	if err := w.evict(ctx, excess); err != nil || !mayCopy {
		return err
	}
	s = w.space.Load()
	if overCopy(s) > 0 && overEased(s) <= 0 {
		return nil
	}
	w.committing.Lock()
	defer w.committing.Unlock()
	if err := w.compact(ctx); err != nil && ctx.Err() == nil {
		w.compactAfter = time.Now().Add(compactRetry)
		w.logError("cannot compact the disk tier's index, so the directory may be over its size", err)
	}
	return nil
}

// evict goes on while there is an excess. It measures after each commit, as only bbolt knows when a page comes free.
func (w *writer) evict(ctx context.Context, excess func(*space) int64) (err error) {
	for s := w.space.Load(); err == nil && ctx.Err() == nil && excess(s) > 0; s = w.space.Load() {
		switch {
		case s.retired:
			err = w.clearRetired()
		case s.empty:
			return nil
		default:
			err = w.evictBatch(excess(s))
		}
	}
	return err
}

func (w *writer) evictBatch(excess int64) error {
	w.awaitReaders()
	w.committing.Lock()
	defer w.committing.Unlock()
	var released []string
	var fetchedAt []time.Time // of the responses
	budget := w.budget()
	err := w.update(func(x *index) error {
		if !x.headsKnown { // the excess was a guess, and this commit measures it
			return nil
		}
		for target := max(x.bytes-excess, 0); x.bytes > target && x.within(budget); {
			if r := x.evictOldest(); r != nil && r.Status != 0 {
				fetchedAt = append(fetchedAt, r.Asked)
			}
		}
		released = x.released
		return nil
	})
	if err == nil {
		for _, at := range fetchedAt {
			w.evictions.Add(at)
		}
		w.removeUnused(released)
	}
	return err
}

func (w *writer) clearRetired() error {
	w.awaitReaders()
	w.committing.Lock()
	defer w.committing.Unlock()
	budget := w.budget()
	return w.update(func(x *index) error {
		x.clearRetired(budget)
		return nil
	})
}
