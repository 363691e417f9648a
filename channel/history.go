package channel

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"
)

// A poll that would pass one of these leaves a gap.
const (
	maxArchives     = 1000
	maxEvents       = 200_000
	maxHistoryBytes = 128 << 20
)

// history is the events of one poll, with the cause if some may be missing.
type history struct {
	events []event
	gap    string
	from   time.Time // if set, nothing is known before it, even if the feed's lifetime grows
}

// readHistory follows the feed's archives back to what is already known, or past the lifetime.
func (p *poller) readHistory(ctx context.Context, fetcher fetcher, current *page) (history, error) {
	h := history{events: current.events}
	now := time.Now()
	kept := min(current.lifetime, cmp.Or(p.last, current).lifetime)
	afresh := p.last == nil || now.Sub(p.Coverage().AsOf) > kept
	if afresh {
		h.from = now.Add(-kept)
	}
	expired := func(e event) bool { return afresh && now.Sub(current.localTime(e, now)) > current.lifetime }
	overlaps := slices.ContainsFunc(current.events, p.seen.has)
	done := overlaps && !p.failing && current.archive == p.last.archive || slices.ContainsFunc(current.events, expired)

	visited, size := map[string]bool{p.source.URL: true}, current.size
	for next := current.archive; next != "" && !done; {
		if visited[next] {
			return h, fmt.Errorf("the feed's archives run in a loop, at %.200q", next)
		}
		if visited[next] = true; len(visited) > maxArchives+1 || len(h.events) > maxEvents || size > maxHistoryBytes {
			h.gap = "the feed's history is over the limit of 1,000 archives, 200,000 events or 128 MiB"
			return h, nil
		}
		archive, err := fetcher.archive(ctx, next)
		if errors.Is(err, errGone) {
			if !overlaps {
				h.gap = fmt.Sprintf("the archive %.200q is gone", next)
			}
			return h, nil
		}
		if err != nil {
			return h, fmt.Errorf("reading the archive %.200q: %w", next, err)
		}
		h.events, size = append(h.events, archive.events...), size+archive.linkBytes()+archive.size
		known := slices.ContainsFunc(archive.events, p.seen.has)
		overlaps = overlaps || known
		done = known || p.last != nil && next == p.last.archive || slices.ContainsFunc(archive.events, expired)
		next = archive.archive
	}
	// A feed keeps each event for its lifetime. One that has lost the last we saw may have lost later ones too.
	// Our time for an event can be late by the allowance, the rounding of Date and the feed's Age.
	if !overlaps && !afresh && now.Sub(p.newest) < kept-2*clockAllowance-current.precision {
		h.gap = "events that were in the feed have left it before their lifetime"
		p.newest = time.Time{}
	}
	return h, nil
}

func (d *document) linkBytes() (size int) {
	for _, e := range d.events {
		for _, uri := range e.uris {
			size += len(uri)
		}
	}
	return size
}
