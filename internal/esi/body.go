package esi

import (
	"io"

	"github.com/corral/corral/internal/spool"
)

// Stored is a body that a cache holds, open for reading. Its bytes never change.
type Stored interface {
	// Send writes the part from start to end. It may be called again.
	Send(w io.Writer, start, end int64) error
	// Cost returns the memory that it keeps alive and that nobody else counts, and whether it has a file open.
	Cost() (memory int64, file bool)
	Close()
}

// storedBody closes a Stored once no part refers to it. It goes from a fragment to the document round it, and so is
// used by one goroutine at a time.
type storedBody struct {
	Stored
	users int
}

func (s *storedBody) release() {
	s.users--
	if s.users == 0 {
		s.Close()
	}
}

// part is a span of a stored body, or with nil of the fragment's own buffer.
type part struct {
	stored     *storedBody
	start, end int64
}

// body is a fragment, from its first byte until it is sent.
type body struct {
	page    *page
	parts   []part
	copied  spool.Buffer
	waiting int64 // of the copied bytes, those that count against maxBuffered
	counted int64 // for the stored bodies
	costly  bool  // one of those has a file open, or was counted past the limit

	// offered is what a stored body is writing towards this one, and offer is where in it those bytes lie.
	offered []byte
	offer   part

	firstPart [1]part
}

// SendStored writes a stored body of that size to w, which is the response to the request for this fragment, and
// closes it. Handlers between w and the page may change the bytes. Those that arrive untouched are not copied, but are
// read from the store again when their turn comes.
func (d *Document) SendStored(w io.Writer, stored Stored, size int64) error {
	shared := &storedBody{Stored: stored, users: 1}
	defer shared.release()
	return d.sendStored(w, part{shared, 0, size})
}

func (d *Document) sendStored(w io.Writer, p part) error {
	if d.body == nil {
		return p.stored.Send(w, p.start, p.end)
	}
	return p.stored.Send(&offeringWriter{to: w, body: d.body, next: p}, p.start, p.end)
}

// offeringWriter tells a body where each write comes from.
type offeringWriter struct {
	to   io.Writer
	body *body
	next part
}

func (w *offeringWriter) Write(p []byte) (int, error) {
	w.body.offered, w.body.offer = p, w.next
	n, err := w.to.Write(p)
	w.body.offered = nil
	w.next.start += int64(n)
	return n, err
}

// Write takes the fragment's next bytes. It knows those of a stored body by their address.
func (b *body) Write(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	size := int64(len(p))
	if len(p) <= len(b.offered) && &p[0] == &b.offered[0] && b.refer(b.offer.stored, b.offer.start, size) {
		b.offered = b.offered[len(p):]
		b.offer.start += size
		return len(p), nil
	}
	if b.page.buffered.Add(size) > maxBuffered {
		b.page.buffered.Add(-size)
		return 0, errBuffered
	}
	b.waiting += size
	if start := b.copied.Size(); !b.extend(nil, start, size) {
		b.parts = append(b.parts, part{nil, start, start + size})
	}
	return b.copied.Write(p)
}

// extend adds a span to the last part, if it follows on.
func (b *body) extend(stored *storedBody, start, size int64) bool {
	if len(b.parts) == 0 {
		return false
	}
	last := &b.parts[len(b.parts)-1]
	if last.stored != stored || last.end != start {
		return false
	}
	last.end += size
	return true
}

// refer adds a span of a stored body. It takes only one that is costly, however many a nested template has.
func (b *body) refer(stored *storedBody, start, size int64) bool {
	if b.extend(stored, start, size) {
		return true
	}
	memory, file := stored.Cost()
	if file || memory > 0 && !b.page.account.Reserve(memory) {
		if b.costly {
			return false
		}
		b.costly = true
		b.page.account.Count(memory)
	}
	b.counted += memory
	stored.users++
	b.parts = append(b.parts, part{stored, start, start + size})
	return true
}

// fits reports whether the body has no file open, and found room for all that it holds.
func (b *body) fits() bool { return !b.costly && !b.copied.Overflowed() }

// send writes the body as a part of a document.
func (b *body) send(w io.Writer, in *Document) (err error) {
	b.stopWaiting() // an outer fragment counts the bytes anew
	for _, p := range b.parts {
		if p.stored == nil {
			err = b.copied.Send(w, p.start, p.end)
		} else {
			err = in.sendStored(w, p)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (b *body) stopWaiting() {
	b.page.buffered.Add(-b.waiting)
	b.waiting = 0
}

func (b *body) release() {
	b.stopWaiting()
	b.copied.Close()
	b.page.account.Count(-b.counted)
	for _, p := range b.parts {
		if p.stored != nil {
			p.stored.release()
		}
	}
	// The fragment's Document may outlive this, in the context of a fetch.
	b.parts, b.copied = nil, spool.Buffer{Account: b.page.account}
	b.firstPart, b.offer = [1]part{}, part{}
}

// Close is for a decoder, and leaves the body as it is.
func (*body) Close() error { return nil }
