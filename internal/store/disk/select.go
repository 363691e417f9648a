package disk

import (
	"slices"
	"time"

	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/store/record"
)

func matches(selector *purge.Selector, r *record.Record) bool {
	return r != nil && selector.CoversFeed(r.Feed) && selector.Matches(r.Locators, r.Groups)
}

// Each visits the records that a selector matches, staged or written. It holds no lock meanwhile.
func (s *Store) Each(selector *purge.Selector, visit func(*record.Record)) {
	for _, id := range s.candidates(selector) {
		if r := s.find(id).record; matches(selector, r) {
			visit(r)
		}
	}
}

// candidates looks at what is staged first, since a change only ever moves from there to the index.
func (s *Store) candidates(selector *purge.Selector) (ids []ID) {
	s.mu.Lock()
	for _, changes := range []map[ID]*change{s.staged, s.writing} {
		for id, c := range changes {
			if matches(selector, c.record) {
				ids = append(ids, id)
			}
		}
	}
	s.mu.Unlock()
	_ = s.view(func(x *index) error { // without its index the tier holds nothing
		ids = x.appendCandidates(ids, selector)
		return nil
	})
	slices.SortFunc(ids, func(a, b ID) int { return slices.Compare(a[:], b[:]) })
	return slices.Compact(ids)
}

func (x *index) appendCandidates(ids []ID, selector *purge.Selector) []ID {
	add := func(id ID) { ids = append(ids, id) }
	if selector.All {
		x.eachID(recordsBucket, nil, add)
		return ids
	}
	for _, locator := range selector.URLs {
		x.eachID(urlsBucket, append(urlPrefix(locator), 0), add)
	}
	for _, prefix := range selector.Prefixes {
		x.eachID(urlsBucket, urlPrefix(prefix), add)
	}
	for _, group := range selector.Groups {
		x.eachID(groupsBucket, groupPrefix(group), add)
	}
	return ids
}

// Invalidate removes what a selector matches, or marks it stale, and tells reached of each response.
// If the index cannot be written, the files go at once, which is as final.
func (s *Store) Invalidate(selector *purge.Selector, now time.Time, reached func(ID)) {
	for batch := range slices.Chunk(s.candidates(selector), batchSize) {
		var files []string
		for _, id := range batch {
			if r := s.invalidate(id, selector, now); r != nil && r.Status != 0 {
				files = append(files, r.File)
				reached(id)
			}
		}
		if err := s.commit(); err != nil {
			s.logError("cannot write a purge to the disk tier's index", err)
		}
		s.mu.Lock()
		for _, name := range files {
			delete(s.condemned, name)
		}
		s.mu.Unlock()
	}
}

// invalidate stages the change to one record, and returns the record if the selector matches it.
func (s *Store) invalidate(id ID, selector *purge.Selector, now time.Time) *record.Record {
	s.mu.Lock()
	defer s.mu.Unlock()
	next, staged := change{ready: true}, s.staged[id]
	if staged != nil {
		next = *staged
	} else {
		next.record = s.indexed(id)
	}
	r := next.record
	if !matches(selector, r) {
		r = nil
	}
	switch {
	case r != nil && !selector.Soft:
		next = change{ready: true}
		// A request that read the record just now may get a 304, and offer the same file again.
		if r.File != "" {
			s.condemned[r.File] = true
		}
	case r != nil && r.Status != 0 && r.ExpiredAt.IsZero():
		next.record = new(*r)
		next.record.ExpiredAt = now
	case staged == nil:
		return r
	}
	// The written copy goes with the next commit, even if by then the staged change is one that waits for its file.
	s.hidden = append(s.hidden, id)
	s.stage(id, &next)
	return r
}
