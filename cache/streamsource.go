package cache

import (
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

var (
	errOtherVariant = errors.New("the shared response is for another variant")
	errEachAlone    = errors.New("another node has found that each client needs its own response")
)

// streamSource reads a response that another node is fetching, or has left in Redis. It fails with fleet.ErrLost if
// another stream may do, and with fleet.ErrAlone if this node is to ask the origin.
type streamSource struct {
	*fleetSource
	stream  *fleet.Stream
	variant string // that was joined; after errOtherVariant, the request's own
}

func (s *streamSource) feed(to sink) (code int, err error) {
	defer s.stream.Close()
	got, err := s.readHeader()
	if err != nil {
		return http.StatusBadGateway, err
	}
	s.leased.chooseLease(false)
	s.stream.Use()
	if !to.begin(got) {
		return http.StatusBadGateway, errDiverged
	}
	for f := s.fetch; err == nil; {
		var chunk []byte
		chunk, err = s.stream.Next(f.attempt.Context())
		if errors.Is(err, io.EOF) || f.body == nil {
			return http.StatusOK, nil
		}
		if err == nil {
			err = to.write(chunk)
		}
	}
	return http.StatusBadGateway, err
}

// readHeader returns the stream's response, if it suits the fetch.
func (s *streamSource) readHeader() (*fetched, error) {
	f, stream := s.fetch, s.stream
	if s.mayChange && !stream.Late {
		return nil, fleet.ErrAlone
	}
	head, err := s.awaitRecord()
	if errors.Is(err, fleet.ErrAlone) && stream.Why == f.sender.kind.topic.leaderOnly() && f.published == nil && !f.background {
		return nil, errEachAlone
	}
	if err != nil {
		return nil, err
	}
	own := string(rules.AppendVariant(nil, head.Vary, &f.request))
	o := f.ticket.Import(*head)
	switch {
	case head.Key != own && own != s.variant:
		s.variant = own
		return nil, errOtherVariant
	case head.Key != own, stream.Late && !s.stillFresh(o):
		return nil, fleet.ErrLost
	case s.isEnded(o):
		return nil, fleet.ErrAlone // the node that fetches it has yet to hear of an event
	case o.IsPart() && f.published != nil:
		return nil, fleet.ErrAlone
	case o.Terms.ForGuests():
		return nil, fleet.ErrAlone // a node of an earlier release may offer what is not for everyone
	}
	got := &fetched{
		Verdict: rules.Verdict{Audience: rules.Matching, Store: true, Terms: o.Terms, Vary: o.Vary, Groups: o.Groups},
		fill:    &f.fill, object: o, length: head.Size, variant: head.Key, hasLifetime: true, from: fromPeer,
	}
	if stream.Whole {
		got.from = fromSharedCopy
	}
	return got, nil
}

// awaitRecord gives up early for a request with a credential, since the other node's leader may have another.
func (s *streamSource) awaitRecord() (*record.Record, error) {
	own, timeout := s.fetch.attempt.Context(), s.fetch.route.Patience.Timeout
	if !s.guarded {
		return s.stream.Head(own, timeout)
	}
	ctx, cancel := context.WithTimeout(own, maxWaitOnStranger)
	defer cancel()
	head, err := s.stream.Head(ctx, timeout)
	if err != nil && ctx.Err() != nil && own.Err() == nil {
		err = fleet.ErrAlone
	}
	return head, err
}

// stillFresh reports whether a response from before this fetch began makes the fetch needless.
func (s *streamSource) stillFresh(o *store.Object) bool {
	f := s.fetch
	now, lifetime, window := time.Now(), o.Terms.Lifetime, time.Duration(0)
	if f.request.Personal {
		lifetime = o.Terms.Stated
	}
	if f.background {
		window = s.window
	}
	word := consult(f.channels, &f.route.Policy, o, now)
	left, margin := word.left(o, lifetime, o.TTL(lifetime, now), window, now)
	return !word.needsOrigin() && left > margin
}

func (s *streamSource) isEnded(o *store.Object) bool {
	word := consult(s.fetch.channels, &s.fetch.route.Policy, o, time.Now())
	return word.Marked() && !o.Terms.Channel.Relayed
}
