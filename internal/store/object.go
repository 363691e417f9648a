package store

import (
	"fmt"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/store/disk"
)

// What an object costs beyond its texts: its struct, and its slots in ristretto and the index.
const (
	objectOverhead = 768
	fieldOverhead  = 32
	linkOverhead   = 128
)

// An object with a larger header or more groups is not stored. A Magento category has a group for each product.
// A node of any release that reads a copy from Redis checks all its groups there in one call, within the timeout.
const (
	maxHeaderSize = 128 << 10
	maxGroups     = 4096
)

// Object is a response. Its exported fields are set before it is committed, and only read from then on.
type Object struct {
	Status   int // 0 for a marker
	Header   Header
	Trailer  http.Header
	Size     int64 // of the body
	Terms    rules.Terms
	Vary     []string
	Locators []string // the names of its URL, first as keyed
	Groups   []string
	Feed     string        // of the channel that it was stored under
	Asked    time.Time     // when its fetch began
	Quiet    time.Duration // from then, in which it is not refreshed in the background

	NoSniff      bool // the origin asked for no Content-Type at all
	Proxied      bool // it replaces this server's own Server field
	Compressible bool
	Reloaded     bool       // a client's reload fetched it
	ForHead      bool       // it answered a HEAD, has its Content-Length among its fields, and is kept in memory only
	Tier         rules.Tier // where this process got it
	TookSeconds  uint16     // from Asked until its header came, and a second or two; 0 if it is from another tier

	key     string
	content content // empty if the body is, or is only on disk
	file    *disk.Body
	coded   []*Coded

	*state
}

// state is what happens to a response while it is stored. An amended object shares it with the one that it replaces.
type state struct {
	slot       atomic.Uint32 // its place in memory's policy and index, once it has had one
	purged     atomic.Bool
	refreshing atomic.Bool
	coldReads  atomic.Int32              // of a body that is not in memory as it is
	touchedAt  atomic.Int64              // when the disk tier last heard of a use
	expiredAt  atomic.Pointer[time.Time] // set by a soft purge
	backoff    atomic.Pointer[Backoff]

	softPurge *purge.Selector // the last to reach it, which counts it once; guarded by the index
	variants  *[]uint64       // of a marker, oldest first; guarded by the index
}

// Backoff is the origin's record of failing to renew an object.
type Backoff struct {
	Failures   int
	Last       time.Time
	RetryAfter time.Duration // as the origin asked
	Silent     bool          // the last failure was a whole timeout without an answer
}

// Names are what an object is found and told apart by.
type Names struct {
	Locators []string
	Groups   []string // sorted
	Vary     []string
}

// newObject returns an object with the given fields, as names and values in turn. What a full store costs the
// garbage collector goes by its number of allocations, so an object is two beside its body: itself and its text.
// The collector scans allocations of up to 512 bytes in batches, which this one just fits.
func newObject(key string, names Names, pairs []string) *Object {
	block := new(struct {
		Object
		state state
		names [5]string
	})
	o := &block.Object
	o.state = &block.state
	all := block.names[:0]
	if count := len(names.Locators) + len(names.Groups) + len(names.Vary); count > cap(all) {
		all = make([]string, 0, count)
	}
	all = append(append(append(all, names.Locators...), names.Groups...), names.Vary...)

	scratch := append(make([]byte, 0, 1<<10), key...)
	for _, name := range all {
		scratch = append(scratch, name...)
	}
	for i := 0; i < len(pairs); i += 2 {
		scratch = appendField(scratch, pairs[i], pairs[i+1])
	}
	text := string(scratch)
	o.key, text = text[:len(key)], text[len(key):]
	for i, name := range all {
		all[i], text = text[:len(name)], text[len(name):]
	}
	take := func(like []string) (taken []string) {
		if len(like) > 0 {
			taken, all = all[:len(like):len(like)], all[len(like):]
		}
		return taken
	}
	o.Locators = take(names.Locators)
	o.Groups = take(names.Groups)
	o.Vary = take(names.Vary)
	o.Header = Header{text, len(pairs) / 2}
	return o
}

// newMarker returns the marker for the key of a variant.
func newMarker(key string, variant *Object) *Object {
	return newObject(key, Names{Locators: variant.Locators, Vary: variant.Vary}, nil)
}

func (o *Object) isMarker() bool { return o.Status == 0 }

// IsPart reports whether the object is a slice, or the head of an object in slices. Its Content-Range says which.
func (o *Object) IsPart() bool { return o.Status == http.StatusPartialContent }

// WholeStatus is the status of the whole object.
func (o *Object) WholeStatus() int {
	if o.IsPart() {
		return http.StatusOK
	}
	return o.Status
}

// Key returns the object's key, with its variant.
func (o *Object) Key() string { return o.key }

// Identity tells a response from any other under its key, and is the same for its amended copies.
func (o *Object) Identity() string { return fmt.Sprintf("%p", o.state) }

// CloneHeader returns the header as a map of its own.
func (o *Object) CloneHeader() http.Header {
	header := make(http.Header, o.Header.count)
	for name, value := range o.Header.All {
		header[name] = append(header[name], value)
	}
	if o.NoSniff {
		header["Content-Type"] = nil
	}
	return header
}

// HeadFits reports whether an object's header and groups are within their limits.
func (o *Object) HeadFits() bool {
	return o.Header.Size() <= maxHeaderSize && len(o.Groups) <= maxGroups
}

// cost estimates the memory that the object holds.
func (o *Object) cost() int64 {
	cost := objectOverhead + len(o.key) + len(o.Terms.Channel.Feed) + o.Header.Size() + o.content.size() + min(o.content.size()/8, 8<<10)
	if o.file != nil {
		cost += o.file.Footprint()
	}
	for _, coded := range o.coded {
		cost += linkOverhead + coded.content.size() + min(coded.content.size()/8, 8<<10)
	}
	for _, names := range [][]string{o.Locators, o.Groups, o.Vary} {
		for _, name := range names {
			cost += linkOverhead + len(name)
		}
	}
	for name, lines := range o.Trailer {
		for _, line := range lines {
			cost += linkOverhead + len(name) + len(line)
		}
	}
	return int64(cost)
}

// TTL is negative once a copy with the given lifetime is stale.
func (o *Object) TTL(lifetime time.Duration, now time.Time) time.Duration {
	ttl := lifetime - now.Sub(o.Terms.Born)
	if expiredAt := o.expiredAt.Load(); expiredAt != nil {
		ttl = min(ttl, expiredAt.Sub(now), 0)
	}
	return ttl
}

// Purged reports whether the object must not be served any more.
func (s *state) Purged() bool { return s.purged.Load() }

// SoftPurgedAt returns when a soft purge first reached the object, or nil.
func (s *state) SoftPurgedAt() *time.Time { return s.expiredAt.Load() }

// Refreshing reports whether someone is between BeginRefresh and EndRefresh.
func (s *state) Refreshing() bool { return s.refreshing.Load() }

// BeginRefresh reports whether the caller is the only one to refresh the object.
func (s *state) BeginRefresh() bool { return s.refreshing.CompareAndSwap(false, true) }

// EndRefresh ends a successful BeginRefresh.
func (s *state) EndRefresh() { s.refreshing.Store(false) }

// Backoff returns nil unless the last try to renew the object failed.
func (s *state) Backoff() *Backoff { return s.backoff.Load() }

// RecordFailure notes that the origin failed to renew the object.
func (s *state) RecordFailure(now time.Time, retryAfter time.Duration) {
	s.record(&Backoff{Failures: 1, Last: now, RetryAfter: retryAfter})
}

// RecordSilence notes that the origin has left a request to renew the object unanswered.
func (s *state) RecordSilence(now time.Time) {
	s.record(&Backoff{Failures: 1, Last: now, Silent: true})
}

func (s *state) record(next *Backoff) {
	if previous := s.backoff.Load(); previous != nil {
		next.Failures += previous.Failures
	}
	s.backoff.Store(next)
}

// ClearFailures ends the backoff.
func (s *state) ClearFailures() { s.backoff.Store(nil) }
