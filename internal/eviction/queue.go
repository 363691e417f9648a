package eviction

import "sync/atomic"

const chunkSize = 512

// slab holds the entries in chunks that never move, so that Hit can reach one while the slab grows.
type slab struct {
	chunks atomic.Pointer[[]*[chunkSize]entry] // only ever appended to
	used   Slot
	free   Slot // the first of a list through newer
}

func (s *slab) at(slot Slot) *entry { return &(*s.chunks.Load())[slot/chunkSize][slot%chunkSize] }

func (s *slab) take() Slot {
	if slot := s.free; slot != 0 {
		s.free = s.at(slot).newer
		return slot
	}
	s.used++
	var chunks []*[chunkSize]entry
	if held := s.chunks.Load(); held != nil {
		chunks = *held
	}
	if int(s.used/chunkSize) == len(chunks) {
		s.chunks.Store(new(append(chunks, new([chunkSize]entry))))
	}
	return s.used
}

func (s *slab) giveBack(slot Slot) {
	s.at(slot).newer = s.free
	s.free = slot
}

// queue is a doubly linked list of entries.
type queue struct {
	oldest, newest Slot
	length         int
	cost           int64
}

func (q *queue) push(entries *slab, slot Slot) {
	e := entries.at(slot)
	e.older, e.newer = q.newest, 0
	if q.newest != 0 {
		entries.at(q.newest).newer = slot
	} else {
		q.oldest = slot
	}
	q.newest = slot
	q.length++
	q.cost += e.cost
}

func (q *queue) remove(entries *slab, slot Slot) {
	e := entries.at(slot)
	if e.older != 0 {
		entries.at(e.older).newer = e.newer
	} else {
		q.oldest = e.newer
	}
	if e.newer != 0 {
		entries.at(e.newer).older = e.older
	} else {
		q.newest = e.older
	}
	q.length--
	q.cost -= e.cost
}
