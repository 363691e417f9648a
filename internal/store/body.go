package store

import (
	"errors"
	"io"
	"os"
	"slices"

	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/store/disk"
)

// maxPromoted is the largest body that moves up to memory. Past it, sending the file is as fast.
const maxPromoted = 1 << 20

// ErrLost reports a body whose file has failed. Its object has been dropped.
var ErrLost = disk.ErrDamaged

// Coded is a stored body in another coding.
type Coded struct {
	Coding rules.Codings
	Body   []byte // nil if it came out no smaller
	ETag   string
}

// Body returns nil if the body is empty, or only on disk. Nobody may change it.
func (o *Object) Body() []byte { return o.body }

// OnlyOnDisk reports whether the body is in its file alone.
func (o *Object) OnlyOnDisk() bool { return o.body == nil && o.Size > 0 }

// ReadAll returns the whole body from whichever tier has it.
func (o *Object) ReadAll() ([]byte, error) {
	if o.OnlyOnDisk() {
		return o.file.Bytes()
	}
	return o.body, nil
}

// SetBody gives an object that is not yet committed its body.
func (o *Object) SetBody(body []byte) { o.body, o.Size = body, int64(len(body)) }

// SetFile is SetBody for a body that was written to a draft, which must then be committed.
func (o *Object) SetFile(draft *disk.Draft, size int64) { o.file, o.Size = draft.Keep(), size }

// ShareBody is SetBody for an object that renews another.
func (o *Object) ShareBody(old *Object) {
	o.body, o.file, o.Size, o.Trailer, o.coded = old.body, old.file, old.Size, old.Trailer, old.coded
}

// Coded returns the body in a coding, or nil if that has not been added.
func (o *Object) Coded(coding rules.Codings) *Coded {
	for _, coded := range o.coded {
		if coded.Coding == coding {
			return coded
		}
	}
	return nil
}

// AddCoded keeps a coded body with an object, if that is still in memory.
func (s *Store) AddCoded(o *Object, coded *Coded) {
	s.memory.amend(o, func(next *Object) { next.coded = append(slices.Clip(next.coded), coded) })
}

// NewDraft returns a file in which a large body can stay once it is written. It fails without a disk tier.
func (s *Store) NewDraft() (*disk.Draft, error) {
	tier := s.disk.Load()
	if tier == nil {
		return nil, errors.ErrUnsupported
	}
	return tier.NewDraft()
}

// File is an open body that is only on disk.
type File struct {
	store  *Store
	object *Object
	file   *disk.File
}

// Open readies the part from start to end of a body that is only on disk. It returns a small body whole,
// and a large one as a file, which the caller must close.
func (s *Store) Open(o *Object, start, end int64) (body []byte, file *File, err error) {
	if o.Size > min(maxPromoted, s.limits.Load().ObjectSize) {
		var opened *disk.File
		if opened, err = o.file.Open(start, min(end, o.Size)); err == nil {
			file = &File{s, o, opened}
		}
	} else if body, err = o.file.Bytes(); err == nil && o.readFromDisk.Swap(true) {
		s.memory.amend(o, func(next *Object) { next.body = body })
	}
	return body, file, s.dropIfLost(o, err)
}

func (s *Store) dropIfLost(o *Object, err error) error {
	if errors.Is(err, ErrLost) {
		if tier := s.disk.Load(); tier != nil {
			tier.DropDamaged(o.key, o.Asked, o.Locators[0], err)
		}
		s.Drop(o)
	}
	return err
}

// Send writes the part from start to end. It passes the bulk to copyFile, which takes n bytes from the file's offset.
func (f *File) Send(w io.Writer, start, end int64, copyFile func(file *os.File, n int64) (int64, error)) (int64, error) {
	sent, err := f.file.Send(w, start, min(end, f.object.Size), copyFile)
	return sent, f.store.dropIfLost(f.object, err)
}

// Close closes the file.
func (f *File) Close() { f.file.Close() }
