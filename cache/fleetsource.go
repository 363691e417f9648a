package cache

import (
	"errors"
	"net/http"
	"time"

	"github.com/corral/corral/internal/fleet"
	"github.com/corral/corral/internal/rules"
)

// maxJoins is how many streams a fetch tries before it asks the origin alone.
const maxJoins = 5

// fleetSource feeds a fetch from another node if it can, and otherwise from the origin. Joining a key in Redis gives
// it either another node's stream to read, or the lease: the duty to ask the origin for all nodes.
type fleetSource struct {
	fetch     *fetch
	fleet     *fleet.Fleet
	key       string        // empty if the other nodes are unlikely to have or to want the response
	window    time.Duration // the route's refresh window
	guarded   bool
	mayChange bool

	leased   leasedSource
	received received
}

// sourceInFleet returns the source of a fetch on a node of a fleet.
func sourceInFleet(q *request, f *fetch, nodes *fleet.Fleet, plan *fetchPlan) source {
	shares := plan.usesFleet && !nodes.MayBeOutdated(f.locators)
	if f.ranged && shares {
		f.slices.keeper.fleet = nodes
	}
	if g := plan.gap; g != nil && f.ranged {
		if shares && g.takesOneSlice() && !g.object.ForGuests && g.object.Unit <= nodes.MaxObjectSize() {
			return sliceSource{f.slices}
		}
		return &f.origin
	}
	s := &fleetSource{fetch: f, fleet: nodes, window: q.RefreshWindow, guarded: plan.guarded, mayChange: plan.mayChange}
	s.leased = leasedSource{fetch: f, fleet: nodes}
	_, staysLocal := q.cache.predictor.get(plan.sender.noFleet(), q.now)
	// The copy in Redis is no newer than the one that the client has turned down.
	clientDecides := q.Route.HonorClient && q.hasCacheControl() || q.found.freshness == tooShort
	if shares && !staysLocal && !clientDecides {
		// The route's identity in the fleet takes the place of its own.
		s.key = q.Route.FleetID + "\x00" + string(q.key.Rest())
	}
	return s
}

func (s *fleetSource) feed(to sink) (code int, err error) {
	f, leased := s.fetch, &s.leased
	defer leased.endLease(errPanic)
	s.received = received{sink: to, fetch: f}
	if settled, err := s.askFleet(); settled {
		return http.StatusBadGateway, err
	}
	f.heldLeases.Store(&[2]*fleet.Lease{leased.lease, leased.headLease})
	if f.published == nil {
		return leased.feed(to)
	}
	// A 304 could not continue the body that another node began.
	rules.DropConditions(f.origin.asking)
	return s.continueWith(leased)
}

// continueWith feeds the fetch from a source, which resumes the body if an earlier one has begun it.
func (s *fleetSource) continueWith(next source) (code int, err error) {
	if s.fetch.published != nil {
		next = &resumedSource{source: next, received: &s.received}
	}
	return next.feed(&s.received)
}

// askFleet is settled if another node has given the response, or has failed for good. If not, this node may now hold the lease.
func (s *fleetSource) askFleet() (settled bool, err error) {
	if s.key == "" {
		return false, nil
	}
	if s.fetch.ranged {
		// The heads of objects in slices have keys of their own, as nodes of earlier releases would take one for an object.
		settled, err = s.askAt("\x01" + s.key)
		if settled {
			return true, err
		}
		s.leased.headLease, s.leased.lease = s.leased.lease, nil
	}
	return s.askAt(s.key)
}

// askAt starts at the key without a variant, as every node does, so that all agree on where each variant is.
func (s *fleetSource) askAt(key string) (settled bool, err error) {
	variant := ""
	var rejected *fleet.Stream
	for range maxJoins {
		lease, stream, err := s.fleet.Join(key+variant, rejected)
		s.leased.lease = lease
		if stream == nil || err != nil {
			return false, nil
		}
		from := &streamSource{fleetSource: s, stream: stream, variant: variant}
		_, err = s.continueWith(from)
		switch {
		case errors.Is(err, errOtherVariant):
			variant, rejected = from.variant, nil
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
