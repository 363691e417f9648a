package collapse

import (
	"errors"
	"io"
	"os"
	"sync/atomic"
)

var errSpoolFull = errors.New("spool files have reached max_spool")

// Space is the memory and file room that bodies in progress share. Call SetLimits before use.
type Space struct {
	limits atomic.Pointer[Limits]
	memory atomic.Int64
	spool  atomic.Int64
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
	space *Space
	file  File
	size  int64
}

func (s *Space) newSpoolFile(preferred func() (File, error)) (*spoolFile, error) {
	if preferred != nil {
		if file, err := preferred(); err == nil {
			return &spoolFile{space: s, file: file}, nil
		}
	}
	file, err := newTemporaryFile()
	if err != nil {
		return nil, err
	}
	return &spoolFile{space: s, file: file}, nil
}

func (f *spoolFile) append(p []byte) error {
	n := int64(len(p))
	if !reserve(&f.space.spool, n, f.space.limits.Load().Spool) {
		return errSpoolFull
	}
	if _, err := f.file.Write(p); err != nil {
		f.space.spool.Add(-n)
		return err
	}
	f.size += n
	return nil
}

func (f *spoolFile) close() {
	_ = f.file.Close()
	f.space.spool.Add(-f.size)
}
