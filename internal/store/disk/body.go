package disk

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"sync"
	"syscall"

	"github.com/corral/corral/internal/boltfile"
	"github.com/corral/corral/internal/store/record"
)

const (
	// checkedAhead is how much of a file is checked before any of it is sent. Damage there is a miss;
	// further on it breaks one response off.
	checkedAhead = 64 << 20
	// sendStep is how much is checked, then sent, at a time.
	sendStep = 16 << 20
	// tailSize is held back until the file is known not to have changed while it was sent.
	tailSize = 1 << 10
)

// ErrDamaged reports a file that does not hold its body.
var ErrDamaged = errors.New("the file does not hold what was stored")

// Body is a stored file. It remembers which blocks it has checked, for as long as the file is unchanged.
type Body struct {
	store      *Store
	name, sums string
	size       int64

	mu      sync.Mutex // guards both below, and is held during a check so that a herd makes one
	stamp   os.FileInfo
	checked []bool
}

func (s *Store) body(name string, size int64, sums string) *Body {
	return &Body{store: s, name: name, size: size, sums: sums}
}

// BodyOf returns a record's body, or nil if it has no file.
func (s *Store) BodyOf(r *record.Record) *Body {
	if r.File == "" {
		return nil
	}
	return s.body(r.File, r.Size, r.Sums)
}

// Describe puts the file into a record for the store, and reports whether it belongs to that store.
func (b *Body) Describe(s *Store, r *record.Record) bool {
	r.File, r.Sums = b.name, b.sums
	return b.store == s
}

// Footprint estimates the memory that the body holds.
func (b *Body) Footprint() int { return 384 + len(b.sums)*5/4 }

// fileError is an ErrDamaged that names its file.
type fileError struct {
	error
	name string
}

func (e *fileError) Unwrap() error { return e.error }

func (b *Body) damage(err error) error {
	return &fileError{fmt.Errorf("%w: %w", ErrDamaged, err), b.name}
}

// Bytes reads and checks the whole body.
func (b *Body) Bytes() ([]byte, error) {
	f, err := b.open()
	if err != nil {
		return nil, err
	}
	defer f.Close()
	bytes := make([]byte, b.size)
	for start := int64(0); start < b.size; start += blockSize {
		if err := f.readBlock(start/blockSize, bytes[start:]); err != nil {
			return nil, err
		}
	}
	return bytes, nil
}

// File is an open body. It stays readable when it is evicted.
type File struct {
	body  *Body
	file  *os.File
	stamp os.FileInfo
}

func (b *Body) open() (*File, error) {
	file, err := boltfile.OpenMovable(b.store.path(b.name), os.O_RDONLY, 0)
	if errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) {
		return nil, err // says nothing about the file
	}
	if err != nil {
		return nil, b.damage(err)
	}
	f := &File{body: b, file: file}
	f.stamp, err = file.Stat()
	if err == nil && (f.stamp.Size() != b.size || int64(len(b.sums)) != (b.size+blockSize-1)/blockSize*crc32.Size) {
		err = fmt.Errorf("it has %d bytes, not %d", f.stamp.Size(), b.size)
	}
	if err != nil {
		f.Close()
		return nil, b.damage(err)
	}
	return f, nil
}

// Open checks the beginning of the part from start to end.
func (b *Body) Open(start, end int64) (*File, error) {
	f, err := b.open()
	if err != nil {
		return nil, err
	}
	if err := f.check(start, min(end, start+checkedAhead)); err != nil {
		f.Close()
		return nil, err
	}
	return f, nil
}

// Close closes the file.
func (f *File) Close() { _ = f.file.Close() }

var blockBuffers = sync.Pool{New: func() any { return new([blockSize]byte) }}

func (f *File) check(start, end int64) error {
	b := f.body
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.stamp == nil || !os.SameFile(b.stamp, f.stamp) || changeTime(b.stamp) != changeTime(f.stamp) {
		b.stamp, b.checked = f.stamp, make([]bool, len(b.sums)/crc32.Size)
	}
	for block := start / blockSize; block*blockSize < end; block++ {
		if b.checked[block] {
			continue
		}
		buffer, _ := blockBuffers.Get().(*[blockSize]byte)
		err := f.readBlock(block, buffer[:])
		if blockBuffers.Put(buffer); err != nil {
			return err
		}
		b.checked[block] = true
	}
	return nil
}

func (f *File) readBlock(block int64, into []byte) error {
	into = into[:min(blockSize, f.body.size-block*blockSize)]
	if _, err := f.file.ReadAt(into, block*blockSize); err != nil {
		return f.body.damage(err)
	}
	if crc32.Checksum(into, record.Castagnoli) != binary.BigEndian.Uint32([]byte(f.body.sums[block*crc32.Size:][:crc32.Size])) {
		return f.body.damage(fmt.Errorf("block %d does not match its checksum", block))
	}
	return nil
}

// Send writes the part from start to end. It passes the bulk to copyFile, which takes n bytes from the file's offset.
func (f *File) Send(w io.Writer, start, end int64, copyFile func(file *os.File, n int64) (int64, error)) (sent int64, err error) {
	tail := make([]byte, min(end-start, tailSize))
	bulkEnd := end - int64(len(tail))
	if _, err := f.file.Seek(start, io.SeekStart); err != nil {
		return 0, f.body.damage(err)
	}
	for start+sent < bulkEnd {
		step := min(bulkEnd-start-sent, sendStep)
		if err := f.check(start+sent, start+sent+step); err != nil {
			return sent, err
		}
		n, err := copyFile(f.file, step)
		if sent += n; err != nil {
			return sent, errors.Join(err, f.unchanged())
		}
	}
	if err := f.check(bulkEnd, end); err != nil {
		return sent, err
	}
	if _, err := f.file.ReadAt(tail, bulkEnd); err != nil {
		return sent, f.body.damage(err)
	}
	if err := f.unchanged(); err != nil {
		return sent, err
	}
	n, err := w.Write(tail)
	return sent + int64(n), err
}

// unchanged goes by the time of the last write, as an eviction moves the time of the last change.
func (f *File) unchanged() error {
	if now, err := f.file.Stat(); err != nil || now.Size() != f.stamp.Size() || !now.ModTime().Equal(f.stamp.ModTime()) {
		return f.body.damage(errors.New("it changed while it was sent"))
	}
	return nil
}

// NewBody names a file for a body in memory. Put then writes it.
func (s *Store) NewBody(bytes []byte) *Body {
	var summed sums
	summed.add(bytes)
	return s.body(s.newName(), summed.size, string(summed.encoded))
}
