package channel

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"time"

	"go.uber.org/zap"

	"github.com/corral/corral/internal/rules"
)

// The limits of one walk through a feed's archives.
const (
	maxArchives     = 1000
	maxEvents       = 200_000
	maxHistoryBytes = 128 << 20
	// nearArchives is how many are read for the response that began a subscription. Fetching that again is cheaper
	// than a walk through a week of empty pages.
	nearArchives = 2
)

// errTrailEnds reports that the older archives will never be read.
var errTrailEnds = errors.New("the feed's history cannot be read")

// trail is a walk back through a feed's archives. After a failure it goes on where it was.
type trail struct {
	next          string // empty at the end
	visited       map[uint64]bool
	events, bytes int
}

func (t *trail) archives() int { return len(t.visited) }

// check returns why the next archive cannot be read.
func (t *trail) check() error {
	if t.archives() >= maxArchives || t.events > maxEvents || t.bytes > maxHistoryBytes {
		return fmt.Errorf("%w: it is over the limit of 1,000 archives, 200,000 events or 128 MiB", errTrailEnds)
	}
	return t.loop()
}

func (t *trail) loop() error {
	if t.visited[maphash.String(seed, t.next)] {
		return fmt.Errorf("the feed's archives run in a loop, at %.200q", t.next)
	}
	return nil
}

// step gives the events of the next archive to use.
func (t *trail) step(ctx context.Context, fetcher fetcher, use func([]event)) error {
	if err := t.check(); err != nil {
		return err
	}
	archive, err := fetcher.archive(ctx, t.next)
	if errors.Is(err, errGone) {
		return fmt.Errorf("%w: the archive %.200q is gone", errTrailEnds, t.next)
	}
	if err != nil {
		return fmt.Errorf("reading the archive %.200q: %w", t.next, err)
	}
	defer archive.release()
	use(archive.events)
	if t.visited == nil {
		t.visited = map[uint64]bool{}
	}
	t.visited[maphash.String(seed, t.next)] = true
	t.next = archive.archive
	t.events += len(archive.events)
	t.bytes += archive.size + archive.linkBytes()
	return nil
}

func (d *document) linkBytes() (size int) {
	for _, e := range d.events {
		for _, uri := range e.uris {
			size += len(uri)
		}
	}
	return size
}

// history is the part of a feed from before the subscription. It is read only as far back as a stored copy needs.
type history struct {
	*Channel
	trail
	clock    clock
	ends     time.Time // all its events are earlier
	from     time.Time // every event since is marked
	earliest time.Time // what the feed still had at the subscription
	partial  bool      // the end of its archives is not its beginning
}

// add marks a page's events by their dates.
func (h *history) add(events []event) {
	shapes := h.hub.config.Load().Shapes
	for _, e := range events {
		at := h.clock.localTime(e, h.ends)
		if at.Before(h.from) {
			h.from = at
		}
		locators, groups := e.names(shapes)
		h.mark(locators, groups, at)
	}
	h.countEvents(len(events))
}

// reach returns the time since which every event is marked.
func (h *history) reach() time.Time {
	if h.next == "" && !h.partial || h.from.Before(h.earliest) {
		return h.earliest
	}
	return h.from
}

func (h *history) isOver() bool { return h.next == "" || !h.from.After(h.earliest) }

// isNeeded reports whether a copy needs the next archive, given how many may be read for any.
func (h *history) isNeeded(most int) bool {
	own, stored := h.neededByOwn.time(), h.neededByStored.time()
	if h.isOver() || h.archives() >= most {
		return false
	}
	justBefore := h.ends.Sub(own) < h.Coverage().Precision
	return stored.Before(h.from) || own.Before(h.from) && (!justBefore || h.archives() < nearArchives)
}

// read reads what is needed, up to the given number of archives in all.
func (h *history) read(ctx context.Context, fetcher fetcher, most int, progress func()) error {
	for h.isNeeded(most) {
		err := h.step(ctx, fetcher, h.add)
		if errors.Is(err, errTrailEnds) {
			h.giveUp(err)
		} else if err != nil {
			return err
		}
		progress()
	}
	return nil
}

func (h *history) giveUp(cause error) {
	h.next, h.partial = "", true
	h.hub.config.Load().Log.Warn("a channel's history cannot be read, so older copies are revalidated", zap.String("feed", h.source.URL), zap.Error(cause))
}

// follow reads on whenever an older copy is met, beside the polls.
func (h *history) follow(ctx context.Context) {
	for pause := firstRetry; !h.isOver(); {
		var retry <-chan time.Time
		needed, before := h.needed, h.archives()
		era := h.hub.config.Load()
		err := h.readWith(ctx, era)
		if err != nil && ctx.Err() == nil && era.ctx.Err() != nil {
			continue
		}
		if err != nil && ctx.Err() == nil {
			if h.archives() > before {
				pause = firstRetry
			}
			if pause == firstRetry {
				era.Log.Warn("a channel's archive cannot be read just now", zap.String("feed", h.source.URL), zap.Error(err))
			}
			retry, needed = time.After(pause), nil
			pause = min(2*pause, maxInterval)
		}
		select {
		case <-retry:
		case <-needed:
		case <-ctx.Done():
			return
		}
	}
}

func (h *history) readWith(ctx context.Context, era *era) error {
	ctx, fetcher, done, err := h.newFetcher(ctx, era)
	if err != nil {
		return err
	}
	defer done()
	return h.read(ctx, fetcher, maxArchives+1, func() {
		h.updateCoverage(func(c *rules.Coverage) { c.From = h.reach() })
	})
}
