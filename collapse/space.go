package collapse

import (
	"errors"
	"io"
	"os"
	"sync"
	"sync/atomic"
	"time"
)

// maxSpoolWait is how long a body waits for the room of one that has given way.
const maxSpoolWait = time.Second

var errSpoolFull = errors.New("spool files have reached max_spool")

// Space is the memory and file room that bodies in progress share. Call SetLimits before use.
type Space struct {
	limits atomic.Pointer[Limits]
	memory atomic.Int64
	spool  atomic.Int64

	mu       sync.Mutex // guards both below
	yielding int        // files that were refused more room, and so are about to go
	freed    signal
}

// Limits bound a Space.
type Limits struct {
	BodyMemory int64       // one body in memory
	Memory     int64       // all bodies in memory
	Spool      int64       // all bodies in files
	OnError    func(error) // told why a body could not be spooled
}

// SetLimits applies to all growth from now on.
func (s *Space) SetLimits(limits Limits) { s.limits.Store(&limits) }

// Used returns the bytes held in memory and in files.
func (s *Space) Used() (memory, spool int64) { return s.memory.Load(), s.spool.Load() }

// Reserve takes memory for bytes that are in no Body, if the limit allows. Count gives it back.
func (s *Space) Reserve(n int64) bool { return reserve(&s.memory, n, s.limits.Load().Memory) }

// Count adds to the memory in use whatever the limit, or with a negative number gives some back.
func (s *Space) Count(n int64) { s.memory.Add(n) }

// NewFile returns a temporary file for up to length bytes, which count against the space until it is closed.
func (s *Space) NewFile(length int64) (File, error) {
	if length > s.limits.Load().Spool {
		return nil, errSpoolFull
	}
	f, err := s.newSpoolFile(nil, length)
	if err != nil {
		return nil, err
	}
	return f, nil
}

func reserve(used *atomic.Int64, n, limit int64) bool {
	if used.Add(n) > limit {
		used.Add(-n)
		return false
	}
	return true
}

// File takes a body that has outgrown memory. One goroutine appends to it while others read.
type File interface {
	io.WriteCloser
	io.ReaderAt
}

// temporaryFile is the File of a body that has no other.
type temporaryFile struct {
	*os.File
	unlinked bool
}

func newTemporaryFile() (File, error) {
	file, err := os.CreateTemp("", "corral-spool-")
	if err != nil {
		return nil, err
	}
	// Unlinked at once, the file cannot outlive a crash. Windows refuses; Close tries again.
	return temporaryFile{file, os.Remove(file.Name()) == nil}, nil
}

func (f temporaryFile) Close() error {
	err := f.File.Close()
	if !f.unlinked {
		_ = os.Remove(f.Name())
	}
	return err
}

// spoolFile is a File that counts against its Space.
type spoolFile struct {
	space          *Space
	file           File
	size, reserved int64
	yields         bool
}

// newSpoolFile takes the room for an announced length at once, so that bodies which cannot all fit do not all fail.
func (s *Space) newSpoolFile(preferred func() (File, error), length int64) (f *spoolFile, err error) {
	f = &spoolFile{space: s}
	if limit := s.limits.Load().Spool; length > 0 && length <= limit {
		if !reserve(&s.spool, length, limit) {
			return nil, errSpoolFull
		}
		f.reserved = length
	}
	if preferred != nil {
		if f.file, err = preferred(); err == nil {
			return f, nil
		}
	}
	if f.file, err = newTemporaryFile(); err != nil {
		s.spool.Add(-f.reserved)
		return nil, err
	}
	return f, nil
}

// Spool writes a whole body to a temporary file, which counts against the space until it is closed.
func (s *Space) Spool(body []byte) (interface {
	io.ReaderAt
	io.Closer
}, error) {
	f, err := s.newSpoolFile(nil, int64(len(body)))
	if err != nil {
		return nil, err
	}
	if err := f.append(body); err != nil {
		f.close()
		return nil, err
	}
	return f, nil
}

func (f *spoolFile) append(p []byte) error {
	if more := f.size + int64(len(p)) - f.reserved; more > 0 && !f.grow(more) {
		return errSpoolFull
	}
	if _, err := f.file.Write(p); err != nil {
		return err
	}
	f.size += int64(len(p))
	return nil
}

// grow takes more room. When there is none, one body gives way, and the others wait for what it frees.
func (f *spoolFile) grow(n int64) bool {
	s := f.space
	var deadline <-chan time.Time
	for patient := true; ; {
		s.mu.Lock()
		if reserve(&s.spool, n, s.limits.Load().Spool) {
			s.mu.Unlock()
			f.reserved += n
			return true
		}
		if s.yielding == 0 || !patient {
			f.yields = f.reserved > 0
			if f.yields {
				s.yielding++
			}
			s.mu.Unlock()
			return false
		}
		freed := s.freed.next()
		s.mu.Unlock()
		if deadline == nil {
			deadline = time.After(maxSpoolWait)
		}
		select {
		case <-freed:
		case <-deadline:
			patient = false
		}
	}
}

func (f *spoolFile) Write(p []byte) (int, error) {
	if err := f.append(p); err != nil {
		return 0, err
	}
	return len(p), nil
}

func (f *spoolFile) ReadAt(p []byte, offset int64) (int, error) { return f.file.ReadAt(p, offset) }

func (f *spoolFile) Close() error {
	f.close()
	return nil
}

func (f *spoolFile) close() {
	_ = f.file.Close()
	s := f.space
	s.mu.Lock()
	defer s.mu.Unlock()
	s.spool.Add(-f.reserved)
	if f.yields {
		s.yielding--
	}
	s.freed.fire()
}
