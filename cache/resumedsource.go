package cache

import (
	"errors"
	"hash/maphash"
	"slices"

	"github.com/corral/corral/internal/rules"
)

var errDiverged = errors.New("the node that was fetching the response was lost, and the response has changed since")

// boundToBody are the fields that could be wrong for any body but their own. The clients already have the first response's.
var boundToBody = []string{
	"Etag", "Last-Modified", "Content-Encoding", "Content-Type", "Content-Language", "Content-Disposition",
	"Content-Digest", "Repr-Digest", "Content-Security-Policy", "Location",
}

// received is a sink that remembers what another node has given the fetch, in case that node is lost.
type received struct {
	sink
	fetch *fetch
	sum   maphash.Hash
	size  int64
}

func (d *received) write(p []byte) error {
	_, _ = d.sum.Write(p) // never fails
	d.size += int64(len(p))
	if f := d.fetch; f.body != nil && f.published.length >= 0 && d.size > f.published.length {
		return d.diverge()
	}
	return d.sink.write(p)
}

// diverge cuts off the flight's clients. The fetch itself may go on, for the other nodes.
func (d *received) diverge() error {
	d.fetch.attempt.Close()
	d.fetch.body.Break(errDiverged)
	return errDiverged
}

// resumedSource takes over a body that a lost source began. Its bytes are held back until they have repeated exactly
// what the clients already have, so each client ends with one source's body, whole.
type resumedSource struct {
	source
	received *received

	to       sink
	began    bool
	repeated maphash.Hash
	toRepeat int64
	diverged error
}

func (r *resumedSource) feed(to sink) (code int, err error) {
	r.to = to
	code, err = r.source.feed(r)
	if err == nil && (!r.began || r.toRepeat > 0) {
		err = errDiverged
	}
	return code, err
}

// begin compares the header with the one that is published.
func (r *resumedSource) begin(got *fetched) bool {
	first := r.received.fetch.published
	same := got.Audience == rules.Matching && !got.revalidated && got.object.Status == first.object.Status &&
		got.variant == first.variant && (first.length < 0 || got.length < 0 || first.length == got.length) &&
		slices.Equal(got.Groups, first.Groups)
	for _, name := range boundToBody {
		same = same && got.object.Header.Get(name) == first.object.Header.Get(name)
	}
	r.began = true
	r.repeated.SetSeed(r.received.sum.Seed())
	r.toRepeat = r.received.size
	if !same {
		r.diverged = r.received.diverge()
	}
	return same
}

func (r *resumedSource) write(p []byte) error {
	if r.toRepeat > 0 && r.diverged == nil {
		n := min(int64(len(p)), r.toRepeat)
		_, _ = r.repeated.Write(p[:n]) // never fails
		p = p[n:]
		r.toRepeat -= n
		if r.toRepeat == 0 && r.repeated.Sum64() != r.received.sum.Sum64() {
			r.diverged = r.received.diverge()
		}
	}
	if r.diverged != nil {
		return r.diverged
	}
	return r.to.write(p)
}
