package disk

import (
	"encoding/binary"
	"hash/crc32"
	"os"
	"path/filepath"
	"regexp"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/corral/corral/internal/boltfile"
	"github.com/corral/corral/internal/store/record"
)

const (
	bodiesFolder = "corral-bodies"
	// blockSize is how much of a body one checksum covers.
	blockSize = 1 << 20
)

var (
	ourName   = regexp.MustCompile(`^[0-9a-f]{32}\.body$`)
	ourFolder = regexp.MustCompile(`^[0-9a-f]{2}$`)
)

// bodyFiles names and writes the files that hold bodies.
type bodyFiles struct {
	root string
	run  atomic.Pointer[string] // ends the names of the files made since the index was opened

	folders sync.Mutex // keeps a new folder until its first file is in it
}

// newRun leaves the files made so far to the next sweep.
func (b *bodyFiles) newRun() { b.run.Store(new(randomHex(8))) }

func (b *bodyFiles) newName() string { return randomHex(8) + *b.run.Load() + ".body" }

// path gives a name that is not ours, from a forged index, a place where no file is.
func (b *bodyFiles) path(name string) string {
	if !ourName.MatchString(name) {
		return ""
	}
	return filepath.Join(b.root, name[:2], name)
}

func (b *bodyFiles) create(name string) (*os.File, error) {
	const flags = os.O_RDWR | os.O_CREATE | os.O_EXCL
	file, err := boltfile.OpenMovable(b.path(name), flags, 0o600)
	if !os.IsNotExist(err) {
		return file, err
	}
	b.folders.Lock()
	defer b.folders.Unlock()
	if os.MkdirAll(filepath.Dir(b.path(name)), 0o700) != nil {
		return nil, err
	}
	return boltfile.OpenMovable(b.path(name), flags, 0o600)
}

// removeIfEmpty frees a folder's blocks, which in a small tier are much of the size.
func (b *bodyFiles) removeIfEmpty(folder string) {
	if ourFolder.MatchString(folder) {
		b.folders.Lock()
		defer b.folders.Unlock()
		_ = syscall.Rmdir(filepath.Join(b.root, folder))
	}
}

// remove reports no failure, as a file that stays is swept at the next start.
func (b *bodyFiles) remove(name string) {
	if os.Remove(b.path(name)) == nil {
		b.removeIfEmpty(name[:2])
	}
}

// ensureFile writes a body's file unless it exists, as it does after a revalidation.
func (b *bodyFiles) ensureFile(name string, bytes []byte) error {
	file, err := b.create(name)
	if os.IsExist(err) {
		return nil
	}
	if err != nil {
		return err
	}
	_, err = file.Write(bytes)
	if closeErr := file.Close(); err == nil {
		err = closeErr
	}
	if err != nil {
		b.remove(name) // or the next try would take it for whole
	}
	return err
}

// sums checksums a body by blocks, as it is written.
type sums struct {
	encoded []byte
	size    int64
}

func (s *sums) add(p []byte) {
	for len(p) > 0 {
		if s.size%blockSize == 0 {
			s.encoded = append(s.encoded, 0, 0, 0, 0)
		}
		n, last := min(len(p), int(blockSize-s.size%blockSize)), s.encoded[len(s.encoded)-crc32.Size:]
		binary.BigEndian.PutUint32(last, crc32.Update(binary.BigEndian.Uint32(last), record.Castagnoli, p[:n]))
		s.size, p = s.size+int64(n), p[n:]
	}
}
