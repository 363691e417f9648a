package disk

import (
	"container/list"
	"sync"

	"github.com/corral/corral/internal/store/record"
)

const (
	// Responses that come faster than the disk takes them are kept in memory only.
	maxStaged           = 16 << 10
	defaultStagingLimit = 64 << 20
	// maxStagedNames bounds the time that the backlog takes to write, as each URL and group costs a page.
	maxStagedNames = 128 << 10

	// The memory of a staged record beyond its texts, and of each text in a list beyond its bytes.
	changeOverhead, textOverhead = 640, 24
	// nameWeight is a generous guess at the disk that a URL or a group takes in the index.
	nameWeight = 256
)

// change is a staged write. Without a record it is a removal.
type change struct {
	id     ID
	record *record.Record
	bytes  []byte // the body, if its file may not exist yet
	memory int64
	names  int

	// Guarded by mu.
	ready bool // its file is written
	place *list.Element
}

func newChange(id ID, r *record.Record, bytes []byte) *change {
	c := &change{id: id, record: r, bytes: bytes, ready: len(bytes) == 0 || r.File == "", names: len(r.Locators) + len(r.Groups)}
	memory := changeOverhead + len(bytes) + len(r.Key) + len(r.Feed) + len(r.Terms.Channel.Feed) + len(r.File) + len(r.Sums)
	for _, texts := range [][]string{r.Fields, r.Trailer, r.Vary, r.Locators, r.Groups} {
		for _, text := range texts {
			memory += textOverhead + len(text)
		}
	}
	c.memory = int64(memory)
	return c
}

func removal(id ID) *change { return &change{id: id, ready: true} }

// weight estimates the disk that the change is about to take.
func (c *change) weight() int64 { return blocks(int64(len(c.bytes))) + int64(c.names)*nameWeight }

// staging holds the changes that are not yet in the index, where reads already see them.
type staging struct {
	*indexDB

	mu               sync.Mutex // guards all in this group
	staged           map[ID]*change
	unwritten, ready list.List // the staged changes, oldest first
	stagedBytes      int64
	stagingLimit     int64
	stagedNames      int
	readyWeight      int64
	pinned           map[string]int    // files that must stay, as a change has them or is about to
	writing          []*change         // of the commit in progress; a later change may have replaced them in staged
	condemned        map[string]bool   // the files of purges in progress
	orphans          []string          // files that may belong to no record
	note             *string           // to be written
	places           map[string][]byte // to be written
	closed           bool
}

func (s *staging) find(id ID) (*record.Record, []byte) {
	s.mu.Lock()
	c := s.staged[id]
	s.mu.Unlock()
	if c != nil {
		return c.record, c.bytes
	}
	return s.indexed(id), nil
}

// hasRoom and all that follow need mu.
func (s *staging) hasRoom(c *change) bool {
	bytes, names, count := s.stagedBytes, s.stagedNames, len(s.staged)
	if replaced := s.staged[c.id]; replaced != nil {
		bytes, names, count = bytes-replaced.memory, names-replaced.names, count-1
	}
	limit, maxNames := s.stagingLimit, maxStagedNames
	// The last of the room is for heads alone. Memory has no copy of a body that is only in its file.
	if len(c.bytes) > 0 {
		limit, maxNames = limit-limit/16, maxNames-maxNames/16
	}
	return count < maxStaged && (bytes == 0 || bytes+c.memory <= limit && names+c.names <= maxNames)
}

func (s *staging) stage(c *change) {
	if replaced := s.staged[c.id]; replaced != nil {
		s.unstage(replaced)
		s.orphan(replaced.record)
	}
	s.add(c)
	s.wakeWriter()
}

func (s *staging) add(c *change) {
	s.staged[c.id], c.place = c, s.queue(c).PushBack(c)
	s.count(c, 1)
}

func (s *staging) unstage(c *change) {
	delete(s.staged, c.id)
	s.queue(c).Remove(c.place)
	s.count(c, -1)
}

func (s *staging) queue(c *change) *list.List {
	if c.ready {
		return &s.ready
	}
	return &s.unwritten
}

func (s *staging) count(c *change, sign int) {
	s.stagedBytes += int64(sign) * c.memory
	s.stagedNames += sign * c.names
	if c.ready {
		s.readyWeight += int64(sign) * c.weight()
	}
	if c.record != nil {
		s.pin(c.record.File, sign)
	}
}

func (s *staging) pin(file string, by int) {
	s.pinned[file] += by
	if s.pinned[file] == 0 {
		delete(s.pinned, file)
	}
}

func (s *staging) stageRemoval(id ID) {
	if s.staged[id] != nil || s.indexed(id) != nil {
		s.stage(removal(id))
	}
}

func (s *staging) orphan(r *record.Record) {
	if r != nil && r.File != "" {
		s.orphans = append(s.orphans, r.File)
		s.wakeWriter()
	}
}

// oldest returns a batch from the front of a queue. Only its last change takes it past the weight.
func oldest(queue *list.List, weight int64) (batch []*change) {
	for e := queue.Front(); e != nil && weight > 0 && len(batch) < batchSize; e = e.Next() {
		c, _ := e.Value.(*change)
		batch, weight = append(batch, c), weight-c.weight()
	}
	return batch
}
