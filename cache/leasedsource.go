package cache

import (
	"errors"
	"net/http"
	"time"

	"github.com/corral/corral/internal/fleet"
	"github.com/corral/corral/internal/rules"
)

// leasedSource is the origin, as a node of a fleet asks it. While it holds a lease, it copies the response to Redis,
// where the other nodes read it as it arrives.
type leasedSource struct {
	fetch     *fetch
	fleet     *fleet.Fleet
	lease     *fleet.Lease // nil unless this node fetches for all
	headLease *fleet.Lease // the same for the head of an object in slices, should the origin send those

	to        sink
	shareable bool // every follower may have it; its size is checked apart
	refused   bool // the sink has refused a write of the origin's
}

func (s *leasedSource) feed(to sink) (code int, err error) {
	f := s.fetch
	s.to = to
	code, err = f.origin.feed(s)
	switch {
	case f.published != nil:
		s.recordSize(err)
		s.endLease(err)
	case f.state() == outrun:
		s.endLease(errLostRace)
	case f.isAnswer(code, err):
		s.endLease(nil)
	default:
		s.endLease(err)
	}
	return code, err
}

func (s *leasedSource) begin(got *fetched) bool {
	wanted := s.to.begin(got)
	if s.fetch.published != nil {
		s.offer(got)
	}
	return wanted
}

func (s *leasedSource) write(p []byte) error {
	if s.lease != nil {
		s.lease.Write(p)
	}
	// A body that this node's own clients have lost still goes to the other nodes.
	err := s.to.write(p)
	if err == nil || s.lease != nil && errors.Is(err, errDiverged) {
		return nil
	}
	s.refused = true
	return err
}

// offer passes the origin's response to the other nodes, if every follower may have it.
func (s *leasedSource) offer(got *fetched) {
	f, o, now := s.fetch, got.object, time.Now()
	s.shareable = got.Audience == rules.Matching && got.hasLifetime && o.Header.Get("Trailer") == "" && len(o.Trailer) == 0 && o.HeadFits()
	typical := !got.failed && !got.unconfirmed && !got.narrowed && o.Status < http.StatusInternalServerError
	if !s.shareable && typical && f.ticket.Valid() && f.attempt.Context().Err() == nil {
		f.cache.predictor.set(f.sender.noFleet(), prediction{}, now)
	}
	s.chooseLease(o.IsPart())
	if s.lease == nil {
		return
	}
	var body []byte
	if got.revalidated && s.shareable && o.Size <= s.fleet.MaxObjectSize() {
		body, _ = o.ReadAll() // the length shows a failure
	}
	switch {
	case !f.ticket.Valid():
		s.lease.Fail()
	case got.Audience == rules.LeaderOnly && !got.narrowed && got.concerns == f.sender.kind && got.Status < http.StatusMultipleChoices:
		s.lease.ReleaseWith(f.sender.kind.topic.leaderOnly())
	case !s.shareable, got.revalidated && int64(len(body)) != o.Size:
		s.lease.Release()
	default:
		head := o.Record()
		head.Key, head.Size = got.variant, got.length
		keep := o.TTL(o.Terms.Lifetime, now)
		if o.Feed != "" {
			_, _, maxAge := f.channels.Follow(&o.Terms.Channel)
			keep = max(keep, maxAge)
		}
		s.lease.Offer(head, now.Add(min(keep, fleet.MaxKeep)))
		if got.revalidated || got.length == 0 {
			s.lease.Write(body)
			s.lease.Finish()
		}
	}
}

// chooseLease keeps the lease that suits the response, and sends those who wait on the other their own way.
func (s *leasedSource) chooseLease(forHead bool) {
	if forHead {
		s.lease, s.headLease = s.headLease, s.lease
	}
	if s.headLease != nil {
		s.headLease.Release()
		s.headLease = nil
	}
}

// recordSize keeps the fleet out of a key whose body is too large for it. Without a Content-Length, the other
// nodes would each time have to carry on from the origin in mid-body.
func (s *leasedSource) recordSize(err error) {
	switch f := s.fetch; {
	case !s.shareable, f.published.run != nil:
	case max(f.origin.announced, f.origin.written) > s.fleet.MaxObjectSize():
		f.cache.predictor.set(f.sender.noFleet(), prediction{}, time.Now())
	case err == nil:
		f.cache.predictor.clear(f.sender.noFleet())
	}
}

// endLease tells the other nodes how the fetch ended, unless they have already been told.
func (s *leasedSource) endLease(err error) {
	s.chooseLease(false)
	switch f := s.fetch; {
	case s.lease == nil:
	// A handler that was stopped in mid-body may still return no error.
	case err != nil, s.refused, f.attempt.Context().Err() != nil:
		s.lease.Fail()
	case !f.origin.hasStatus, len(rules.Trailers(f.origin.header)) > 0:
		s.lease.Release()
	default:
		s.lease.Finish()
	}
	s.lease = nil
}
