package cache

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/corral/corral/internal/fleet"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/store/record"
)

// maxJoins is how many streams a fetch tries before it asks the origin alone.
const maxJoins = 5

var errOtherVariant = errors.New("the shared reply is for another variant")

// source is where a reply came from.
type source int

const (
	fromOrigin source = iota
	fromSibling
	fromSharedCopy
)

// SetFleet makes the cache one of a fleet, or with nil ends that.
func (c *Cache) SetFleet(f *fleet.Fleet) { c.fleet.Store(f) }

// sibling is a fetch's part in the fleet.
type sibling struct {
	fleet  *fleet.Fleet
	key    string
	window time.Duration // the route's refresh window
	lease  *fleet.Lease  // while this node fetches for all
}

// newSibling returns nil for a fetch whose reply the other nodes are unlikely to have or to want.
func (v *visit) newSibling(f *fill) *sibling {
	shared := v.cache.fleet.Load()
	if shared == nil || v.Route.HonorClient && len(v.r.Header["Cache-Control"])+len(v.r.Header["Pragma"]) > 0 {
		return nil
	}
	if _, unshared := v.cache.hints.get(f.unsharedHint(), v.now); unshared {
		return nil
	}
	// The key, with the route's identity in the fleet in place of its own.
	idLength, prefixLength := binary.Uvarint(v.key)
	return &sibling{fleet: shared, key: v.Route.FleetID + "\x00" + f.key[prefixLength+int(idLength):], window: v.RefreshWindow}
}

func (f *fill) unsharedHint() hintKey {
	if f.request.Personal {
		return hintKey{f.cache.store.hash(f.key), personalUnshared}
	}
	return hintKey{f.cache.store.hash(f.key), anonymousUnshared}
}

// askFleet reports whether another node supplied the whole reply. If not, the fetch may now hold the lease.
// Every node starts at the key without a variant, so that all agree on where each variant is.
func (f *fetch) askFleet() (supplied bool, err error) {
	s, variant := f.sibling, ""
	var rejected *fleet.Stream
	for range maxJoins {
		lease, stream, err := s.fleet.Join(s.key+variant, rejected)
		if s.lease = lease; stream == nil || err != nil {
			return false, nil
		}
		own, err := f.follow(stream, variant)
		switch {
		case errors.Is(err, errOtherVariant):
			variant, rejected = own, nil
		case errors.Is(err, fleet.ErrLost):
			rejected = stream
		case errors.Is(err, fleet.ErrAlone):
			return false, nil
		default:
			return true, err
		}
	}
	return false, nil
}

// follow feeds the flight from a stream. With errOtherVariant it returns the request's own variant.
func (f *fetch) follow(stream *fleet.Stream, joined string) (variant string, err error) {
	defer stream.Close()
	ctx := f.attempt.Context()
	head, err := f.awaitHead(stream)
	if err != nil {
		return "", err
	}
	variant = string(rules.AppendVariant(nil, head.Vary, &f.request))
	r := f.sharedReply(head, stream)
	switch {
	case head.Key != variant && variant != joined:
		return variant, errOtherVariant
	case head.Key != variant, stream.Late && !f.stillFresh(r.entry):
		return "", fleet.ErrLost
	}
	stream.Use()
	if !f.begin(r) {
		return "", errDiverged
	}
	for {
		chunk, err := stream.Next(ctx)
		if errors.Is(err, io.EOF) || f.body == nil {
			return "", nil
		}
		if err == nil {
			err = f.deliver(chunk)
		}
		if f.sourceLost = err != nil; f.sourceLost {
			return "", cmp.Or(f.diverged, err)
		}
	}
}

// awaitHead gives up early for a request with a credential, since the other node's leader may have another.
func (f *fetch) awaitHead(stream *fleet.Stream) (*record.Record, error) {
	if !f.guarded {
		return stream.Head(f.attempt.Context(), f.route.Patience.Timeout)
	}
	ctx, cancel := context.WithTimeout(f.attempt.Context(), maxWaitOnStranger)
	defer cancel()
	head, err := stream.Head(ctx, f.route.Patience.Timeout)
	if err != nil && ctx.Err() != nil && f.attempt.Context().Err() == nil {
		err = fleet.ErrAlone
	}
	return head, err
}

func (f *fetch) sharedReply(head *record.Record, stream *fleet.Stream) *reply {
	local := *head
	local.Key, local.Locators, local.Feed = f.key+head.Key, f.locators, ""
	e := entryOf(&local)
	r := &reply{
		Verdict: rules.Verdict{Audience: rules.Matching, Store: true, Terms: e.terms, Vary: e.vary, Groups: e.groups},
		fill:    f.fill, entry: e, length: head.Size, variant: head.Key, hasLifetime: true, source: fromSibling,
	}
	if stream.Whole {
		r.source = fromSharedCopy
	}
	return r
}

// stillFresh reports whether a reply from before this fetch began makes the fetch needless.
func (f *fetch) stillFresh(e *entry) bool {
	now, lifetime, margin := time.Now(), e.terms.Lifetime, time.Duration(0)
	if f.request.Personal {
		lifetime = e.terms.Stated
	}
	if f.purpose == inBackground {
		margin = min(f.sibling.window, lifetime/2)
	}
	word := consult(f.channels, &f.route.Policy, e, now)
	return !word.Marked && (e.timeToLive(lifetime, now) > margin || extends(word, now))
}

// offer passes the origin's reply to the other nodes, if every follower may have it.
func (f *fetch) offer(r *reply) {
	e, now := r.entry, time.Now()
	f.shareable = r.Audience == rules.Matching && r.hasLifetime && e.value("Trailer") == "" && len(e.trailer) == 0 &&
		e.headerSize() <= maxHeaderSize && len(e.groups) <= maxGroups
	shared := f.cache.fleet.Load()
	if shared != nil && !f.shareable && !r.failed && !r.unusable && e.status < http.StatusInternalServerError && f.valid() && f.attempt.Context().Err() == nil {
		f.cache.hints.set(f.unsharedHint(), hint{}, now)
	}
	lease := f.lease()
	if lease == nil {
		return
	}
	body := e.body
	if r.revalidated && e.onlyOnDisk() && f.shareable && e.size <= f.sibling.fleet.MaxObjectSize() {
		body, _ = e.file.Bytes() // the length shows a failure
	}
	switch {
	case !f.valid():
		lease.Fail()
	case !f.shareable, r.revalidated && int64(len(body)) != e.size:
		lease.Release()
	default:
		head := e.record()
		head.Key, head.Size = r.variant, r.length
		keep := e.timeToLive(e.terms.Lifetime, now)
		if e.feed != "" {
			_, _, maxAge := f.channels.Follow(&e.terms.Channel)
			keep = max(keep, maxAge)
		}
		lease.Offer(head, now.Add(min(keep, fleet.MaxKeep)))
		if r.revalidated || r.length == 0 {
			lease.Write(body)
			lease.Finish()
		}
	}
}

// learnSize keeps the fleet out of a key whose body is too large for it. Without a Content-Length, the other
// nodes would each time have to carry on from the origin in mid-body.
func (f *fetch) learnSize(err error) {
	switch shared := f.cache.fleet.Load(); {
	case shared == nil, !f.shareable:
	case max(f.announced, f.written) > shared.MaxObjectSize():
		f.cache.hints.set(f.unsharedHint(), hint{}, time.Now())
	case err == nil:
		f.cache.hints.clear(f.unsharedHint())
	}
}

func (f *fetch) lease() *fleet.Lease {
	if f.sibling == nil {
		return nil
	}
	return f.sibling.lease
}

// endLease tells the other nodes how the fetch ended, unless they have already been told.
func (f *fetch) endLease(err error) {
	switch lease := f.lease(); {
	case lease == nil:
	// A handler that was stopped in mid-body may still return no error.
	case err != nil, f.refused, f.attempt.Context().Err() != nil:
		lease.Fail()
	case !f.headed, len(rules.Trailers(f.header)) > 0:
		lease.Release()
	default:
		lease.Finish()
	}
}
