package disk

import (
	"sync"

	"github.com/corral/corral/internal/store/record"
)

// change is a staged write. Without a record it is a removal.
type change struct {
	record *record.Record
	bytes  []byte // the body, if its file may not exist yet
	ready  bool   // its file is written; guarded by mu
}

// staging holds the changes that are not yet in the index, where reads already see them.
type staging struct {
	*indexDB

	mu          sync.Mutex // guards all in this group
	staged      map[ID]*change
	stagedBytes int
	writing     map[ID]*change  // of the commit in progress; a later change may have replaced them in staged
	hidden      []ID            // purged records, to remove ahead of the changes that replace them
	condemned   map[string]bool // the files of purges in progress
	orphans     []string        // files that may belong to no record
	note        *string         // to be written
	closed      bool
}

func (s *staging) find(id ID) change {
	s.mu.Lock()
	if c := s.staged[id]; c != nil {
		defer s.mu.Unlock()
		return *c
	}
	s.mu.Unlock()
	return change{record: s.indexed(id)}
}

// stage and the two that follow need mu.
func (s *staging) stage(id ID, c *change) {
	if replaced := s.staged[id]; replaced != nil {
		s.stagedBytes -= len(replaced.bytes)
		s.orphan(replaced.record)
	}
	s.staged[id] = c
	s.stagedBytes += len(c.bytes)
	s.wakeWriter()
}

func (s *staging) stageRemoval(id ID) {
	if s.staged[id] != nil || s.indexed(id) != nil {
		s.stage(id, &change{ready: true})
	}
}

func (s *staging) orphan(r *record.Record) {
	if r != nil && r.File != "" {
		s.orphans = append(s.orphans, r.File)
		s.wakeWriter()
	}
}

// batch returns the staged changes that are, or are not, ready for the index. It needs mu.
func (s *staging) batch(ready bool) map[ID]*change {
	batch := map[ID]*change{}
	for id, c := range s.staged {
		if c.ready == ready {
			batch[id] = c
		}
	}
	return batch
}
