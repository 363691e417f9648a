package cache

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/corral/corral/internal/fleet"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/store"
	"github.com/corral/corral/internal/store/record"
)

// maxJoins is how many streams a fetch tries before it asks the origin alone.
const maxJoins = 5

var (
	errOtherVariant = errors.New("the shared response is for another variant")
	errEachAlone    = errors.New("another node has found that each client needs its own response")
)

// peer is the fleet, as a source wrapped round the origin. It feeds a fetch from another node if it can.
// Otherwise it runs the origin, as whose writer it also copies the response to the other nodes.
type peer struct {
	fetch *fetch
	fleet *fleet.Fleet
	resumption

	key       string        // empty if the other nodes are unlikely to have or to want the response
	window    time.Duration // the route's refresh window
	guarded   bool
	mayChange bool
	lease     *fleet.Lease // while this node fetches for all
	headLease *fleet.Lease // the same for a head, should the origin send slices
	shareable bool         // but for its size
	refused   bool         // a write of the origin's has failed
}

// newPeer returns nil without a fleet.
func newPeer(q *request, f *fetch, plan *fetchPlan) *peer {
	nodes := q.cache.fleet.Load()
	if nodes == nil {
		return nil
	}
	p := &peer{fetch: f, fleet: nodes, window: q.RefreshWindow, guarded: plan.guarded, mayChange: plan.mayChange}
	if _, local := q.cache.predictor.get(plan.sender.noFleet(), q.now); plan.usesFleet && !local && !nodes.Owes(f.locators) && (!q.Route.HonorClient || !q.hasCacheControl()) {
		// The route's identity in the fleet takes the place of its own.
		p.key = q.Route.FleetID + "\x00" + string(q.key.Rest())
	}
	return p
}

// run takes the place of the fetch's runOrigin.
func (p *peer) run() (code int, err error) {
	f, ending := p.fetch, errPanic
	defer func() { p.endLease(ending) }()
	if supplied, err := p.askFleet(); supplied {
		ending = err
		return http.StatusBadGateway, p.unfinished(err)
	}
	f.heldLease.Store(cmp.Or(p.headLease, p.lease))
	if f.published != nil {
		// A 304 could not continue the body that another node began.
		rules.DropConditions(f.asking)
	}
	switch code, err = f.runOrigin(); {
	case f.published != nil:
		p.recordSize(err)
		ending = err
	case f.headed:
		ending = errLostRace
	case f.definite(code, err):
		ending = nil
	default:
		ending = err
	}
	return code, p.unfinished(err)
}

// askFleet reports whether another node supplied the whole response. If not, this one may now hold the lease.
// Every node starts at the key without a variant, so that all agree on where each variant is.
func (p *peer) askFleet() (supplied bool, err error) {
	if p.key == "" {
		return false, nil
	}
	if p.fetch.ranged {
		// Heads have keys of their own, as nodes of earlier releases would take one for an object.
		if supplied, err = p.askAt("\x01" + p.key); supplied {
			return true, err
		}
		p.headLease, p.lease = p.lease, nil
	}
	return p.askAt(p.key)
}

func (p *peer) askAt(key string) (supplied bool, err error) {
	variant := ""
	var rejected *fleet.Stream
	for range maxJoins {
		lease, stream, err := p.fleet.Join(key+variant, rejected)
		if p.lease = lease; stream == nil || err != nil {
			return false, nil
		}
		own, err := p.follow(stream, variant)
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
func (p *peer) follow(stream *fleet.Stream, joined string) (variant string, err error) {
	defer stream.Close()
	f := p.fetch
	if p.mayChange && !stream.Late {
		return "", fleet.ErrAlone
	}
	head, err := p.awaitHead(stream)
	if errors.Is(err, fleet.ErrAlone) && stream.Why == f.sender.kind.topic.leaderOnly() && f.published == nil && !f.background {
		return "", errEachAlone
	}
	if err != nil {
		return "", err
	}
	variant = string(rules.AppendVariant(nil, head.Vary, &f.request))
	o := f.ticket.Import(*head)
	got := &fetched{
		Verdict: rules.Verdict{Audience: rules.Matching, Store: true, Terms: o.Terms, Vary: o.Vary, Groups: o.Groups},
		fill:    &f.fill, object: o, length: head.Size, variant: head.Key, hasLifetime: true, source: fromPeer,
	}
	if stream.Whole {
		got.source = fromSharedCopy
	}
	switch {
	case head.Key != variant && variant != joined:
		return variant, errOtherVariant
	case head.Key != variant, stream.Late && !p.stillFresh(o):
		return "", fleet.ErrLost
	case p.isEnded(o):
		return "", fleet.ErrAlone // the node that fetches it has yet to hear of an event
	}
	// A node of an earlier release may offer what is not for everyone.
	if o.IsPart() && f.published != nil || o.Terms.ForGuests() {
		return "", fleet.ErrAlone
	}
	p.chooseLease(false)
	if stream.Use(); !p.publishOrResume(f, got) {
		return "", errDiverged
	}
	for {
		chunk, err := stream.Next(f.attempt.Context())
		if errors.Is(err, io.EOF) || f.body == nil {
			return "", nil
		}
		if err == nil {
			err = p.relay(f, chunk)
		}
		if p.sourceLost = err != nil; p.sourceLost {
			return "", cmp.Or(p.diverged, err)
		}
	}
}

// awaitHead gives up early for a request with a credential, since the other node's leader may have another.
func (p *peer) awaitHead(stream *fleet.Stream) (*record.Record, error) {
	own, timeout := p.fetch.attempt.Context(), p.fetch.route.Patience.Timeout
	if !p.guarded {
		return stream.Head(own, timeout)
	}
	ctx, cancel := context.WithTimeout(own, maxWaitOnStranger)
	defer cancel()
	head, err := stream.Head(ctx, timeout)
	if err != nil && ctx.Err() != nil && own.Err() == nil {
		err = fleet.ErrAlone
	}
	return head, err
}

// stillFresh reports whether a response from before this fetch began makes the fetch needless.
func (p *peer) stillFresh(o *store.Object) bool {
	f := p.fetch
	now, lifetime, window := time.Now(), o.Terms.Lifetime, time.Duration(0)
	if f.request.Personal {
		lifetime = o.Terms.Stated
	}
	if f.background {
		window = p.window
	}
	word := consult(f.channels, &f.route.Policy, o, now)
	left, margin := word.left(o, lifetime, o.TTL(lifetime, now), window, now)
	return !word.needsOrigin() && left > margin
}

func (p *peer) isEnded(o *store.Object) bool {
	word := consult(p.fetch.channels, &p.fetch.route.Policy, o, time.Now())
	return word.Marked() && !o.Terms.Channel.Relayed
}

// Header implements http.ResponseWriter.
func (p *peer) Header() http.Header { return p.fetch.header }

// WriteHeader implements http.ResponseWriter.
func (p *peer) WriteHeader(code int) {
	if got := p.fetch.receive(code); got != nil {
		if p.publishOrResume(p.fetch, got); p.fetch.published != nil {
			p.offer(got)
		}
	}
}

// Write implements http.ResponseWriter.
func (p *peer) Write(chunk []byte) (int, error) {
	p.WriteHeader(http.StatusOK)
	return p.fetch.writeThrough(chunk, func(chunk []byte) error {
		if p.lease != nil {
			p.lease.Write(chunk)
		}
		// A body that this node's own clients have lost still goes to the other nodes.
		err := p.relay(p.fetch, chunk)
		if err == nil || p.lease != nil && p.diverged != nil {
			return nil
		}
		p.refused = true
		return err
	})
}

// Flush implements http.Flusher.
func (p *peer) Flush() { p.WriteHeader(http.StatusOK) }

// offer passes the origin's response to the other nodes, if every follower may have it.
func (p *peer) offer(got *fetched) {
	f, o, now := p.fetch, got.object, time.Now()
	p.shareable = got.Audience == rules.Matching && got.hasLifetime && o.Header.Get("Trailer") == "" && len(o.Trailer) == 0 && o.HeadFits()
	if !p.shareable && !got.failed && !got.unconfirmed && !got.narrowed && o.Status < http.StatusInternalServerError && f.ticket.Valid() && f.attempt.Context().Err() == nil {
		f.cache.predictor.set(f.sender.noFleet(), prediction{}, now)
	}
	if p.chooseLease(o.IsPart()); p.lease == nil {
		return
	}
	var body []byte
	if got.revalidated && p.shareable && o.Size <= p.fleet.MaxObjectSize() {
		body, _ = o.ReadAll() // the length shows a failure
	}
	switch {
	case !f.ticket.Valid():
		p.lease.Fail()
	case got.Audience == rules.LeaderOnly && !got.narrowed && got.concerns == f.sender.kind && got.Status < http.StatusMultipleChoices:
		p.lease.ReleaseWith(f.sender.kind.topic.leaderOnly())
	case !p.shareable, got.revalidated && int64(len(body)) != o.Size:
		p.lease.Release()
	default:
		head := o.Record()
		head.Key, head.Size = got.variant, got.length
		keep := o.TTL(o.Terms.Lifetime, now)
		if o.Feed != "" {
			_, _, maxAge := f.channels.Follow(&o.Terms.Channel)
			keep = max(keep, maxAge)
		}
		p.lease.Offer(head, now.Add(min(keep, fleet.MaxKeep)))
		if got.revalidated || got.length == 0 {
			p.lease.Write(body)
			p.lease.Finish()
		}
	}
}

// chooseLease keeps the lease that suits the response, and sends those who wait on the other their own way.
func (p *peer) chooseLease(forHead bool) {
	if forHead {
		p.lease, p.headLease = p.headLease, p.lease
	}
	if p.headLease != nil {
		p.headLease.Release()
		p.headLease = nil
	}
}

// recordSize keeps the fleet out of a key whose body is too large for it. Without a Content-Length, the other
// nodes would each time have to carry on from the origin in mid-body.
func (p *peer) recordSize(err error) {
	switch f := p.fetch; {
	case !p.shareable:
	case max(f.announced, f.written) > p.fleet.MaxObjectSize():
		f.cache.predictor.set(f.sender.noFleet(), prediction{}, time.Now())
	case err == nil:
		f.cache.predictor.clear(f.sender.noFleet())
	}
}

// endLease tells the other nodes how the fetch ended, unless they have already been told.
func (p *peer) endLease(err error) {
	p.chooseLease(false)
	switch f := p.fetch; {
	case p.lease == nil:
	// A handler that was stopped in mid-body may still return no error.
	case err != nil, p.refused, f.attempt.Context().Err() != nil:
		p.lease.Fail()
	case !f.headed, len(rules.Trailers(f.header)) > 0:
		p.lease.Release()
	default:
		p.lease.Finish()
	}
}
