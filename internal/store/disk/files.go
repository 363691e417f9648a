package disk

import (
	"context"
	"encoding/binary"
	"hash/crc32"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/corral/corral/internal/store/record"
)

const (
	bodiesFolder = "corral-bodies"
	// blockSize is how much of a body one checksum covers.
	blockSize = 1 << 20
)

var ourName = regexp.MustCompile(`^[0-9a-f]{32}\.body$`)

func (s *Store) newName() string { return randomHex(8) + *s.run.Load() + ".body" }

// path gives a name that is not ours, from a forged index, a place where no file is.
func (s *Store) path(name string) string {
	if !ourName.MatchString(name) {
		return ""
	}
	return filepath.Join(s.dir, bodiesFolder, name[:2], name)
}

func (s *Store) create(name string) (*os.File, error) {
	const flags = os.O_RDWR | os.O_CREATE | os.O_EXCL
	file, err := os.OpenFile(s.path(name), flags, 0o600)
	if os.IsNotExist(err) && os.MkdirAll(filepath.Dir(s.path(name)), 0o700) == nil {
		return os.OpenFile(s.path(name), flags, 0o600)
	}
	return file, err
}

// ensureFile writes a body's file unless it exists, as it does after a revalidation.
func (s *Store) ensureFile(name string, bytes []byte) error {
	if bytes == nil {
		_, err := os.Stat(s.path(name))
		return err
	}
	file, err := s.create(name)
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
		_ = os.Remove(file.Name()) // or the next try would take it for whole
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

// NewBody names a file for a body in memory. Put then writes it.
func (s *Store) NewBody(bytes []byte) *Body {
	var summed sums
	summed.add(bytes)
	return s.body(s.newName(), summed.size, string(summed.encoded))
}

// Draft is a body's file while it is written. It already has its final name, so keeping it costs no copy.
type Draft struct {
	store *Store
	file  *os.File
	name  string
	sums  sums
	kept  bool
}

// NewDraft creates an empty file.
func (s *Store) NewDraft() (*Draft, error) {
	name := s.newName()
	file, err := s.create(name)
	if err != nil {
		s.complain("cannot write a body to the disk tier; memory carries on serving", err)
		return nil, err
	}
	return &Draft{store: s, file: file, name: name}, nil
}

func (d *Draft) Write(p []byte) (int, error) {
	n, err := d.file.Write(p)
	d.sums.add(p[:n])
	return n, err
}

// ReadAt may be called beside Write.
func (d *Draft) ReadAt(p []byte, offset int64) (int, error) { return d.file.ReadAt(p, offset) }

// Keep makes the finished file a body, which must then be given to Put.
func (d *Draft) Keep() *Body {
	d.kept = true
	return d.store.body(d.name, d.sums.size, string(d.sums.encoded))
}

// Close removes the file, unless it was kept.
func (d *Draft) Close() error {
	err := d.file.Close()
	if !d.kept {
		_ = os.Remove(d.file.Name()) // one that stays is swept at the next start
	}
	return err
}

// sweep removes the files that an earlier run left without a record.
func (s *Store) sweep(ctx context.Context) {
	root := filepath.Join(s.dir, bodiesFolder)
	folders, _ := os.ReadDir(root)
	for _, folder := range folders {
		if ctx.Err() != nil {
			return
		}
		files, _ := os.ReadDir(filepath.Join(root, folder.Name()))
		current := *s.run.Load() + ".body"
		var names []string
		for _, file := range files {
			if name := file.Name(); file.Type().IsRegular() && ourName.MatchString(name) && !strings.HasSuffix(name, current) {
				names = append(names, name)
			}
		}
		for batch := range slices.Chunk(names, batchSize) {
			s.removeUnused(batch)
		}
	}
}
