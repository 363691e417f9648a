package store

import (
	"errors"
	"io"
	"os"
	"slices"
	"sync"

	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/store/disk"
)

const (
	// maxPromoted is the largest body that moves up to memory. Past it, sending the file is as fast.
	// It is also the largest that a compressed copy stands for.
	maxPromoted = 1 << 20
	// promotedAfter is the number of reads that bring a plain body into memory, and keep it there.
	promotedAfter = 2
)

// ErrLost reports a body that is gone, or whose file has failed. A new lookup will not find it again.
var ErrLost = disk.ErrDamaged

// Coded is a stored body in another coding.
type Coded struct {
	Coding rules.Codings
	ETag   string
	// Decode gives the plain body back. With it, the coded body can stand for that.
	Decode  func(coded []byte, size int64) ([]byte, error)
	content content
}

// Size is 0 if the body came out no smaller.
func (c *Coded) Size() int64 { return int64(c.content.size()) }

// SmallBody returns the body, in a coding or with nil as it is, if that needs no Reader. Nobody may change it.
func (o *Object) SmallBody(coded *Coded) []byte { return o.contentIn(coded).small }

func (o *Object) contentIn(coded *Coded) content {
	if coded != nil {
		return coded.content
	}
	return o.content
}

// packed returns the compressed copy that stands for the body, if the body is not in memory as it is.
func (o *Object) packed() *Coded {
	if o.content.size() == 0 {
		for _, coded := range o.coded {
			if coded.Decode != nil && coded.Size() > 0 && o.Size < maxPromoted {
				return coded
			}
		}
	}
	return nil
}

// heldContent returns what memory has of the body, or else what stands for it.
func (o *Object) heldContent() content { return o.contentIn(o.packed()) }

// OnlyOnDisk reports whether the body is in its file alone.
func (o *Object) OnlyOnDisk() bool { return o.heldContent().size() == 0 && o.Size > 0 }

// Hold keeps the body readable until Release, even if the object is evicted. It fails if the body is gone.
func (o *Object) Hold() bool { return o.heldContent().hold() }

// HoldCurrent is Hold for the object, or else for what it has been amended to. It returns the one held, or nil.
func (s *Store) HoldCurrent(o *Object) *Object {
	for o != nil && !o.Hold() {
		current := s.Current(o)
		if current == o {
			return nil
		}
		o = current
	}
	return o
}

// Release ends a successful Hold.
func (o *Object) Release() { o.heldContent().release() }

// ReadAll returns the whole body from wherever it is, for brief use.
func (o *Object) ReadAll() ([]byte, error) {
	if packed := o.packed(); packed != nil {
		return packed.unpack(o.Size)
	}
	if o.OnlyOnDisk() {
		return o.file.Bytes()
	}
	if bytes := o.content.bytes(); bytes != nil || o.Size == 0 {
		return bytes, nil
	}
	return nil, ErrLost
}

func (c *Coded) unpack(size int64) ([]byte, error) {
	coded := c.content.bytes()
	if coded == nil {
		// It has been evicted, and may be in a spool file for those who hold it.
		coded = make([]byte, c.Size())
		if _, err := c.content.large.ReadAt(coded, 0); err != nil {
			return nil, ErrLost
		}
	}
	plain, err := c.Decode(coded, size)
	if err != nil || int64(len(plain)) != size {
		return nil, ErrLost
	}
	return plain, nil
}

// SetFile gives an object a body that was written to a draft. It must then be committed.
func (o *Object) SetFile(draft *disk.Draft, size int64) { o.file, o.Size = draft.Keep(), size }

// ShareBody gives an object that is not yet committed the body of one that it renews.
func (o *Object) ShareBody(old *Object) {
	o.content, o.file, o.Size, o.Trailer = old.content, old.file, old.Size, old.Trailer
	o.coded = slices.DeleteFunc(slices.Clone(old.coded), func(coded *Coded) bool {
		return coded.Size() > 0 && coded.content.bytes() == nil && coded != old.packed()
	})
	o.coldReads.Store(old.coldReads.Load())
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

// AddCoded gives a coded copy its body, and keeps it with an object that is still in memory. An empty body says that
// coding gains nothing. The plain body goes if the copy can stand for it, unless clients keep asking for that.
func (s *Store) AddCoded(o *Object, coded *Coded, body []byte) {
	coded.content = s.large.content(body, true)
	s.memory.amend(o, func(next *Object) {
		next.coded = append(slices.Clip(next.coded), coded)
		if coded.Decode != nil && len(body) > 0 && next.Size < maxPromoted && next.coldReads.Load() < promotedAfter {
			next.content = content{}
		}
	})
	coded.content.endDraft()
	s.large.spool()
}

// NewDraft returns a file in which a large body can stay once it is written. It fails without a disk tier.
func (s *Store) NewDraft() (*disk.Draft, error) {
	tier := s.disk.Load()
	if tier == nil {
		return nil, errors.ErrUnsupported
	}
	return tier.NewDraft()
}

// Reader is an open body. It stays whole when its object is evicted or purged.
type Reader struct {
	// Bytes is the whole body, if that may be written from directly. Otherwise Send must be used.
	Bytes []byte

	store   *Store
	object  *Object
	content content
	file    *disk.File
}

// Open readies the part from start to end of a body, in a coding or with nil as it is. The caller must close it.
func (s *Store) Open(o *Object, coded *Coded, start, end int64) (r Reader, err error) {
	r = Reader{store: s, object: o}
	if c := o.contentIn(coded); c.size() > 0 {
		if !c.hold() {
			// A compressed copy may just have taken the plain body's place.
			if current := s.Current(o); current != nil && current != o {
				return s.Open(current, coded, start, end)
			}
			s.memory.remove(o)
			return Reader{}, ErrLost
		}
		r.content, r.Bytes = c, c.small
		if c.large != nil {
			r.Bytes = c.pin()
		}
		return r, nil
	}
	if o.packed() != nil {
		return s.openPacked(o)
	}
	if o.Size <= maxSmallBody {
		r.Bytes, err = o.file.Bytes()
	} else {
		r.file, err = o.file.Open(start, min(end, o.Size))
	}
	if err == nil && o.Size <= min(maxPromoted, s.limits.Load().ObjectSize) && o.coldReads.Add(1) == promotedAfter {
		s.promote(o, r.Bytes)
	}
	return r, s.dropIfLost(o, err)
}

// openPacked decodes the body. A large one always returns to memory, so that its readers share it.
func (s *Store) openPacked(o *Object) (r Reader, err error) {
	s.Move(o.Size, func() {
		if current := s.Current(o); current != nil && current.content.size() > 0 && current.content.hold() {
			r.content = current.content
			return
		}
		var body []byte
		if body, err = o.ReadAll(); err != nil {
			return
		}
		r.content = s.large.content(body, true)
		r.content.hold()
		if r.content.large != nil {
			o.coldReads.Store(promotedAfter)
		}
		if o.coldReads.Add(1) >= promotedAfter {
			s.memory.amend(o, func(next *Object) {
				if next.content.size() == 0 {
					next.content = r.content
				}
			})
		}
		r.content.endDraft()
		s.large.spool()
	})
	if err != nil {
		s.memory.remove(o)
		return Reader{}, err
	}
	r.store, r.object, r.Bytes = s, o, r.content.small
	if r.content.large != nil {
		r.Bytes = r.content.pin()
	}
	return r, nil
}

// promote moves a body up to memory. It reads it unless the caller has.
func (s *Store) promote(o *Object, body []byte) {
	s.Move(o.Size, func() {
		if body == nil {
			body, _ = o.file.Bytes() // the reader meets any damage too
		}
		c := s.large.content(body, true)
		s.memory.amend(o, func(next *Object) { next.content = c })
		c.endDraft()
		s.large.spool()
	})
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

var pieces = sync.Pool{New: func() any { return new([maxSmallBody]byte) }}

// Send writes the part from start to end. It passes the bulk of a file to copyFile, which takes n bytes from
// the file's offset.
func (r *Reader) Send(w io.Writer, start, end int64, copyFile func(file *os.File, n int64) (int64, error)) (sent int64, err error) {
	if r.file != nil {
		sent, err = r.file.Send(w, start, min(end, r.object.Size), copyFile)
		return sent, r.store.dropIfLost(r.object, err)
	}
	// A client that stalls keeps only this piece alive.
	piece, _ := pieces.Get().(*[maxSmallBody]byte)
	for left := min(end, r.content.large.size) - start; sent < left && err == nil; {
		part := piece[:min(left-sent, maxSmallBody)]
		if _, err = r.content.large.ReadAt(part, start+sent); err == nil {
			var n int
			n, err = w.Write(part)
			sent += int64(n)
		}
	}
	// After a failed write, HTTP/2 may still be reading the piece.
	if err == nil {
		pieces.Put(piece)
	}
	return sent, err
}

// Close ends the reading. It does nothing for the zero Reader.
func (r *Reader) Close() {
	if r.file != nil {
		r.file.Close()
	}
	if r.content.large != nil {
		if r.Bytes != nil {
			r.content.unpin()
		}
		r.content.release()
	}
	*r = Reader{}
}
