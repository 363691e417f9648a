package cache

import (
	"errors"
	"hash/maphash"
	"slices"

	"github.com/corral/corral/internal/rules"
)

var errDiverged = errors.New("the node that was fetching the reply was lost, and the reply has changed since")

// boundToBody are the fields that could be wrong for any body but their own. The clients already have the first reply's.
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

// resume reports whether a second reply can continue the first.
func (f *fetch) resume(second *reply) bool {
	first := f.reply
	same := second.Audience == rules.Matching && !second.revalidated && second.entry.status == first.entry.status &&
		second.variant == first.variant && (first.length < 0 || second.length < 0 || first.length == second.length) &&
		slices.Equal(second.Groups, first.Groups)
	for _, name := range boundToBody {
		same = same && second.entry.value(name) == first.entry.value(name)
	}
	f.repeated.SetSeed(f.delivered.Seed())
	if f.toRepeat, f.sourceLost = f.size, false; !same {
		f.diverge()
	}
	return f.diverged == nil
}

// deliver passes the bytes of the current source to the flight.
func (f *fetch) deliver(p []byte) error {
	if f.toRepeat > 0 && f.diverged == nil {
		n := min(int64(len(p)), f.toRepeat)
		_, _ = f.repeated.Write(p[:n]) // never fails
		if p, f.toRepeat = p[n:], f.toRepeat-n; f.toRepeat == 0 && f.repeated.Sum64() != f.delivered.Sum64() {
			f.diverge()
		}
	}
	if f.reply.source != fromOrigin && f.diverged == nil {
		_, _ = f.delivered.Write(p) // never fails
		if f.size += int64(len(p)); f.body != nil && f.reply.length >= 0 && f.size > f.reply.length {
			f.diverge()
		}
	}
	if f.diverged != nil {
		return f.diverged
	}
	return f.feed(p)
}

// diverge cuts off the flight's clients. The fetch itself may go on, for the other nodes.
func (f *fetch) diverge() {
	f.diverged = errDiverged
	f.attempt.Close()
	f.body.Break(errDiverged)
}
