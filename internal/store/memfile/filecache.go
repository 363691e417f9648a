// Package memfile copies the bodies that are sent most often into files that live in memory. The kernel sends
// such a file without copying it again, as it cannot send Go's own memory.
//
//   - A body is known by where it lies, so it must never change. The file cache does not keep it alive.
//   - A file is written once. Its pages stay whole in a socket's queue, even after it is closed.
//   - Bodies that share a slot vote against each other, so only one that is sent most of the time gets a copy.
//   - A copy counts against the budget until its last handle is back.
package memfile

import (
	"hash/maphash"
	"io"
	"os"
	"sync"
	"sync/atomic"
	"weak"
)

const (
	slots = 64
	// votesToCopy is well above the few sends that a copy costs.
	votesToCopy = 32
	maxVotes    = 2 * votesToCopy
	// maxBody bounds how long the making of a copy holds up its slot.
	maxBody = 16 << 20
	// maxFiles bounds the open descriptors, and maxIdle those that one copy keeps between handles.
	maxFiles = 256
	maxIdle  = 4
)

var seed = maphash.MakeSeed()

// FileCache holds the copies. The zero value has no room.
type FileCache struct {
	budget atomic.Int64
	bytes  atomic.Int64
	files  atomic.Int64
	hand   atomic.Uint64 // the slot that was aged last
	slots  [slots]slot
}

type identity struct {
	start weak.Pointer[byte]
	size  int64
}

type slot struct {
	mu    sync.Mutex // guards all below, and the copies made here
	body  identity
	votes int
	copy  *bodyCopy
}

type bodyCopy struct {
	slot     *slot
	size     int64
	original *os.File // never lent: sendfile moves a descriptor's offset, so each handle has its own
	idle     []*os.File
	handles  int
}

// Handle is a copy in one sender's hands.
type Handle struct {
	File *os.File // at its start
	copy *bodyCopy
}

// Resize sets the bytes that the copies may hold together. A smaller budget clears the file cache.
func (s *FileCache) Resize(budget int64) {
	if s.budget.Swap(budget) <= budget {
		return
	}
	for i := range s.slots {
		slot := &s.slots[i]
		slot.mu.Lock()
		s.vacate(slot)
		slot.mu.Unlock()
	}
}

// Bytes returns what the copies hold together.
func (s *FileCache) Bytes() int64 { return s.bytes.Load() }

// Borrow counts a send of the body, and lends its copy if it has one. The caller must Return it.
func (s *FileCache) Borrow(body []byte) (handle Handle, lent bool) {
	size := int64(len(body))
	if size == 0 || size > min(maxBody, s.budget.Load()) {
		return Handle{}, false
	}
	handle, crowded := s.lend(identity{weak.Make(&body[0]), size}, body)
	if crowded {
		s.ageNext()
	}
	if handle.File == nil {
		return Handle{}, false
	}
	if _, err := handle.File.Seek(0, io.SeekStart); err != nil {
		s.Return(handle)
		return Handle{}, false
	}
	return handle, true
}

// lend reports as crowded a body that has earned a copy for which there is no room, or no descriptor.
func (s *FileCache) lend(id identity, body []byte) (handle Handle, crowded bool) {
	slot := &s.slots[maphash.Comparable(seed, id)%slots]
	slot.mu.Lock()
	defer slot.mu.Unlock()
	if slot.body != id {
		s.age(slot)
		if slot.votes > 0 {
			return Handle{}, false
		}
		slot.body = id
	}
	slot.votes = min(slot.votes+1, maxVotes)
	if slot.copy == nil && slot.votes >= votesToCopy {
		if !s.reserve(id.size) {
			return Handle{}, true
		}
		original, err := create(body)
		if err != nil {
			s.release(id.size)
			s.vacate(slot)
			return Handle{}, false
		}
		slot.copy = &bodyCopy{slot: slot, size: id.size, original: original}
	}
	if slot.copy == nil {
		return Handle{}, false
	}
	file := s.open(slot.copy)
	return Handle{file, slot.copy}, file == nil
}

// open returns nil when there is no descriptor to spare.
func (s *FileCache) open(c *bodyCopy) (file *os.File) {
	if last := len(c.idle) - 1; last >= 0 {
		file, c.idle = c.idle[last], c.idle[:last]
	} else if s.reserve(0) {
		var err error
		if file, err = reopen(c.original); err != nil {
			s.release(0)
		}
	}
	if file != nil {
		c.handles++
	}
	return file
}

// Return ends a handle.
func (s *FileCache) Return(handle Handle) {
	c := handle.copy
	c.slot.mu.Lock()
	defer c.slot.mu.Unlock()
	c.handles--
	if len(c.idle) < maxIdle {
		c.idle = append(c.idle, handle.File)
	} else {
		s.close(handle.File, 0)
	}
	s.closeIfUnused(c)
}

// ageNext takes a vote from each slot in turn, so that a copy nobody sends gives way.
func (s *FileCache) ageNext() {
	slot := &s.slots[s.hand.Add(1)%slots]
	slot.mu.Lock()
	defer slot.mu.Unlock()
	s.age(slot)
}

func (s *FileCache) age(slot *slot) {
	slot.votes--
	if slot.votes <= 0 {
		s.vacate(slot)
	}
}

func (s *FileCache) vacate(slot *slot) {
	c := slot.copy
	slot.body, slot.votes, slot.copy = identity{}, 0, nil
	if c != nil {
		s.closeIfUnused(c)
	}
}

func (s *FileCache) closeIfUnused(c *bodyCopy) {
	if c.slot.copy == c || c.handles > 0 {
		return
	}
	for _, file := range c.idle {
		s.close(file, 0)
	}
	s.close(c.original, c.size)
}

// reserve counts one descriptor and the bytes behind it, if both fit.
func (s *FileCache) reserve(size int64) bool {
	files, bytes := s.files.Add(1), s.bytes.Add(size)
	if files > maxFiles || size > 0 && bytes > s.budget.Load() {
		s.release(size)
		return false
	}
	return true
}

func (s *FileCache) release(size int64) {
	s.files.Add(-1)
	s.bytes.Add(-size)
}

func (s *FileCache) close(file *os.File, size int64) {
	_ = file.Close() // nothing in it is needed
	s.release(size)
}
