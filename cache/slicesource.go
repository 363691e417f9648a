package cache

import (
	"errors"
	"io"
	"net/http"

	"github.com/corral/corral/internal/fleet"
	"github.com/corral/corral/internal/rules"
)

// sliceSource feeds the fetch of a gap with its first slice from another node, and otherwise from the origin.
type sliceSource struct{ ranged *rangedFetch }

func (s sliceSource) feed(to sink) (code int, err error) {
	f, g, keeper := s.ranged.fetch, s.ranged.gap, &s.ranged.keeper
	part := g.object.At(g.span.Start)
	var stream *fleet.Stream
	for range maxJoins {
		stream = keeper.join(fleetKeyOf(f.route, &g.object, part.Start), stream)
		if stream == nil {
			break
		}
		record, err := stream.Head(s.ranged.ctx, f.route.Patience.Timeout)
		if err == nil && record.Size == part.End-part.Start && !record.Terms.ForGuests() {
			return http.StatusBadGateway, s.read(stream, part, to)
		}
		stream.Close()
		if !errors.Is(err, fleet.ErrLost) {
			break
		}
	}
	return f.origin.feed(to)
}

// read gives the slice as a run of its own, under the head that the gap was found in.
func (s sliceSource) read(stream *fleet.Stream, part rules.Part, to sink) error {
	defer stream.Close()
	stream.Use()
	f, g := s.ranged.fetch, s.ranged.gap
	head := g.head
	got := &fetched{
		Verdict: rules.Verdict{Audience: rules.Matching, Store: true, Terms: head.Terms, Vary: head.Vary, Groups: head.Groups},
		fill:    &f.fill, object: head, variant: f.ticket.Variant(head), hasLifetime: true, from: fromPeer,
		part: part, slices: g.object, knownHead: true,
	}
	if !to.begin(got) {
		return errLostRace
	}
	for {
		chunk, err := stream.Next(s.ranged.ctx)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil {
			err = to.write(chunk)
		}
		if err != nil {
			return err
		}
	}
}
