package disk

import (
	"maps"
	"slices"
	"time"

	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/store/record"
)

// maxExamined bounds how long a purge whose filter passes few records holds off commits.
const maxExamined = 4096

func matches(selector *purge.Selector, r *record.Record) bool {
	return r != nil && selector.CoversFeed(r.Feed) && selector.Matches(r.Locators, r.Groups) &&
		selector.Filter.PassesType(func(yield func(name, value string) bool) {
			for field := range slices.Chunk(r.Fields, 2) {
				if !yield(field[0], field[1]) {
					return
				}
			}
		})
}

// Each visits the records that a selector matches, staged or written. It holds no lock meanwhile.
func (s *Store) Each(selector *purge.Selector, visit func(*record.Record)) {
	selector = selector.Sorted()
	for _, id := range s.candidates(selector) {
		if r, _ := s.find(id); matches(selector, r) {
			visit(r)
		}
	}
}

// candidates looks at what is staged first, since a change only ever moves from there to the index.
func (s *Store) candidates(selector *purge.Selector) (ids []ID) {
	s.mu.Lock()
	changes := slices.AppendSeq(slices.Clone(s.writing), maps.Values(s.staged))
	s.mu.Unlock()
	for _, c := range changes {
		if matches(selector, c.record) {
			ids = append(ids, c.id)
		}
	}
	_ = s.view(func(x *index) error { // without its index the tier holds nothing
		ids = x.appendCandidates(ids, selector)
		return nil
	})
	slices.SortFunc(ids, func(a, b ID) int { return slices.Compare(a[:], b[:]) })
	return slices.Compact(ids)
}

func (x *index) appendCandidates(ids []ID, selector *purge.Selector) []ID {
	add := func(id ID) { ids = append(ids, id) }
	if selector.All && selector.Filter != nil {
		// The keys rule out most records without reading them. A key that was cut short rules out nothing.
		cursor := x.tx.Bucket(urlsBucket).Cursor()
		for key, _ := cursor.First(); key != nil; key, _ = cursor.Next() {
			end := len(key) - len(ID{})
			if locator := key[:end-1]; len(locator) == maxIndexedURL || selector.Filter.MayPassURL(string(locator)) {
				add(ID(key[end:]))
			}
		}
		return ids
	}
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
	selector = selector.Sorted()
	for ids := s.candidates(selector); len(ids) > 0; {
		ids = s.invalidateBatch(ids, selector, now, reached)
	}
}

// purgedRecord is a record whose written copy must go, even if a later change replaces the purge's own.
type purgedRecord struct {
	id      ID
	written *change // goes into the index with the purge; nil if the staged change waits its turn
}

func (p purgedRecord) successor() *record.Record {
	if p.written == nil {
		return nil
	}
	return p.written.record
}

// invalidateBatch returns the ids that it has left. It holds off commits, so that it can read the index without mu.
func (s *Store) invalidateBatch(ids []ID, selector *purge.Selector, now time.Time, reached func(ID)) []ID {
	s.committing.Lock()
	defer s.committing.Unlock()
	var purged []purgedRecord
	var files []string
	rest := max(len(ids)-maxExamined, 0)
	for memory := int64(0); len(ids) > rest && len(purged) < batchSize && memory < maxCommit; ids = ids[1:] {
		r, p := s.invalidate(ids[0], selector, now)
		if p != nil {
			purged = append(purged, *p)
			if p.written != nil {
				memory += p.written.memory
			}
		}
		if r != nil && r.Status != 0 {
			files = append(files, r.File)
			reached(ids[0])
		}
	}
	if err := s.commitPurge(purged); err != nil {
		s.logError("cannot write a purge to the disk tier's index", err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, name := range files {
		delete(s.condemned, name)
	}
	return ids
}

// invalidate stages the change to one record. It returns the record if the selector matches it, and what to commit.
func (s *Store) invalidate(id ID, selector *purge.Selector, now time.Time) (*record.Record, *purgedRecord) {
	r := s.indexed(id)
	indexedMatches := matches(selector, r)
	s.mu.Lock()
	defer s.mu.Unlock()
	matched, staged := indexedMatches, s.staged[id]
	if staged != nil {
		r, matched = staged.record, matches(selector, staged.record)
	}
	if !matched {
		r = nil
	}
	var next *change
	switch {
	case matched && !selector.Soft:
		next = removal(id)
		// A request that read the record just now may get a 304, and offer the same file again.
		if r.File != "" {
			s.condemned[r.File] = true
		}
	case matched && r.Status != 0 && r.ExpiredAt.IsZero():
		expired := *r
		expired.ExpiredAt = now
		next = newChange(id, &expired, nil)
		if staged != nil {
			next = newChange(id, &expired, staged.bytes)
			next.ready = staged.ready
		}
	case staged != nil && indexedMatches:
		return r, &purgedRecord{id: id}
	default:
		return r, nil
	}
	s.stage(next)
	if next.ready {
		return r, &purgedRecord{id, next}
	}
	return r, &purgedRecord{id: id}
}
