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

// resumption lets a second source take over a body that a lost one began. Its bytes are held back until they
// have repeated exactly what the clients already have, so each client ends with one source's body, whole.
type resumption struct {
	delivered, repeated maphash.Hash
	size, toRepeat      int64
	sourceLost          bool // and no other has begun
	diverged            error
}

// publishOrResume publishes a response to the flight, or has it continue the one published. It reports whether
// its body is wanted.
func (r *resumption) publishOrResume(f *fetch, got *fetched) bool {
	first := f.published
	if first == nil {
		return f.publish(got)
	}
	if f.body == nil {
		return true
	}
	same := got.Audience == rules.Matching && !got.revalidated && got.object.Status == first.object.Status &&
		got.variant == first.variant && (first.length < 0 || got.length < 0 || first.length == got.length) &&
		slices.Equal(got.Groups, first.Groups)
	for _, name := range boundToBody {
		same = same && got.object.Header.Get(name) == first.object.Header.Get(name)
	}
	r.repeated.SetSeed(r.delivered.Seed())
	if r.toRepeat, r.sourceLost = r.size, false; !same {
		r.diverge(f)
	}
	return r.diverged == nil
}

// relay passes the bytes of the current source to the flight.
func (r *resumption) relay(f *fetch, p []byte) error {
	if r.toRepeat > 0 && r.diverged == nil {
		n := min(int64(len(p)), r.toRepeat)
		_, _ = r.repeated.Write(p[:n]) // never fails
		if p, r.toRepeat = p[n:], r.toRepeat-n; r.toRepeat == 0 && r.repeated.Sum64() != r.delivered.Sum64() {
			r.diverge(f)
		}
	}
	if first := f.published; first.source != fromOrigin && r.diverged == nil {
		_, _ = r.delivered.Write(p) // never fails
		if r.size += int64(len(p)); f.body != nil && first.length >= 0 && r.size > first.length {
			r.diverge(f)
		}
	}
	if r.diverged != nil {
		return r.diverged
	}
	return f.appendBody(p)
}

// diverge cuts off the flight's clients. The fetch itself may go on, for the other nodes.
func (r *resumption) diverge(f *fetch) {
	r.diverged = errDiverged
	f.attempt.Close()
	f.body.Break(errDiverged)
}

// unfinished returns a source's own error, or one if a second source wrote nothing, or less than the first.
func (r *resumption) unfinished(err error) error {
	if err == nil && (r.toRepeat > 0 || r.sourceLost) {
		return errDiverged
	}
	return err
}
