package channel

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"
	"unicode"

	"github.com/corral/corral/internal/feedlog"
	"github.com/corral/corral/internal/rules"
)

const (
	pageSize     = 200 // events
	maxURIs      = 10_000
	maxURISize   = 8 << 10
	maxHeldPolls = 10_000
	archiveParam = "archive"
)

// ErrBadEvent reports a publication that was refused as a whole because of what it holds.
var ErrBadEvent = errors.New("bad event")

// Publisher serves a log of events as an archived Atom feed (RFC 5005).
type Publisher struct {
	Name                string
	Log                 feedlog.Log
	Precision, Lifetime time.Duration
	Stopping            <-chan struct{} // releases the polls being held
	Subscribers         *Hub            // of this process; may be nil

	held atomic.Int64

	rendering   sync.Mutex // guards the two below
	current     atomFeed   // as last rendered
	currentETag string
}

// Publish marks the URIs stale. It returns once that is durable, and once the connected Subscribers have applied
// it or the precision has passed.
func (p *Publisher) Publish(ctx context.Context, uris []string) error {
	if len(uris) == 0 || len(uris) > maxURIs {
		return fmt.Errorf("%w: it has %d uris; accepted: 1 to %d", ErrBadEvent, len(uris), maxURIs)
	}
	for _, uri := range uris {
		unfit := func(r rune) bool { return unicode.IsControl(r) || r >= unicode.ReplacementChar && r <= 0xFFFF }
		_, err := url.Parse(uri)
		if err != nil || uri == "" || uri != strings.TrimSpace(uri) || len(uri) > maxURISize || strings.ContainsFunc(uri, unfit) {
			return fmt.Errorf("%w: %.200q is not a URI; accepted: a URL, a path or a group, of at most 8 KiB", ErrBadEvent, uri)
		}
	}
	if _, err := p.extent(ctx); err != nil {
		return err
	}
	if err := p.Log.Append(ctx, uris, time.Now()); err != nil || p.Subscribers == nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, p.Precision)
	defer cancel()
	// The events are stored, so nothing that goes wrong from here is an error.
	if extent, err := p.Log.Extent(ctx); err == nil {
		p.Subscribers.awaitEvent(ctx, extent.ID, extent.Last)
	}
	return nil
}

// extent first drops the events that have outlived the lifetime.
func (p *Publisher) extent(ctx context.Context) (feedlog.Extent, error) {
	extent, err := p.Log.Extent(ctx)
	cutoff := time.Now().Add(-p.Lifetime)
	// A log that cannot be trimmed, on a full disk, can still be served.
	if err != nil || extent.First > extent.Last || !extent.Oldest.Before(cutoff) || p.Log.Trim(ctx, cutoff) != nil {
		return extent, err
	}
	return p.Log.Extent(ctx)
}

// ServeFeed answers a GET or HEAD for the feed or an archive. The address is the one that the client asked for.
func (p *Publisher) ServeFeed(w http.ResponseWriter, r *http.Request, address url.URL) error {
	grown := p.Log.Grown()
	extent, err := p.extent(r.Context())
	if err != nil {
		return err
	}
	if query := address.Query(); query.Has(archiveParam) {
		return p.serveArchive(w, r, address, extent, query.Get(archiveParam))
	}
	unchanged := func() bool { return rules.NotModified(r.Header, rules.Validators{ETag: p.etag(extent)}, time.Now()) }
	// Two held polls must fit within the precision, as a subscriber counts from a poll's start.
	if wait := preferredWait(r.Header); wait > 0 {
		w.Header().Set("Preference-Applied", fmt.Sprintf("wait=%d", wait/time.Second))
		if unchanged() && p.hold(r.Context(), grown, min(wait, p.Precision/3)) {
			if extent, err = p.extent(r.Context()); err != nil {
				return err
			}
		}
	}
	if unchanged() {
		p.describeCurrent(w.Header(), extent)
		w.WriteHeader(http.StatusNotModified)
		return nil
	}
	feed, err := p.page(r.Context(), address, extent, currentPage(extent))
	if err != nil {
		return err
	}
	p.describeCurrent(w.Header(), extent)
	feed.link("self", address.String())
	return feed.send(w)
}

func (p *Publisher) describeCurrent(header http.Header, extent feedlog.Extent) {
	header.Set("Etag", p.etag(extent))
	header.Set("Cache-Control", fmt.Sprintf("max-age=%d", p.Precision/3/time.Second))
}

// etag ignores the trimming of archives, or no poll would be held while old events expire.
func (p *Publisher) etag(extent feedlog.Extent) string {
	first := max(extent.First, currentPage(extent)*pageSize)
	return fmt.Sprintf(`"%s-%d-%d-%d-%d"`, extent.ID, first, extent.Last, p.Precision/time.Second, p.Lifetime/time.Second)
}

func preferredWait(header http.Header) time.Duration {
	for preference := range rules.Members(header["Prefer"]) {
		if value, found := strings.CutPrefix(strings.ToLower(preference), "wait="); found {
			seconds, _ := strconv.ParseUint(strings.Trim(value, `"`), 10, 16)
			return time.Duration(seconds) * time.Second
		}
	}
	return 0
}

// hold reports whether it waited.
func (p *Publisher) hold(ctx context.Context, grown <-chan struct{}, wait time.Duration) bool {
	defer p.held.Add(-1)
	if p.held.Add(1) > maxHeldPolls {
		return false
	}
	timer := time.NewTimer(wait)
	defer timer.Stop()
	select {
	case <-grown:
	case <-timer.C:
	case <-p.Stopping:
	case <-ctx.Done():
		return false
	}
	return true
}

// currentPage is the page of the last event. Those before it never gain an event again.
func currentPage(extent feedlog.Extent) uint64 { return (max(extent.Last, 1) - 1) / pageSize }

func (p *Publisher) serveArchive(w http.ResponseWriter, r *http.Request, address url.URL, extent feedlog.Extent, name string) error {
	digits, ours := strings.CutPrefix(name, extent.ID+"-")
	number, err := strconv.ParseUint(digits, 10, 64)
	if !ours || err != nil || number >= currentPage(extent) || (number+1)*pageSize < extent.First {
		w.Header().Set("Cache-Control", "no-store")
		http.Error(w, "the feed has no such archive", http.StatusNotFound)
		return nil
	}
	feed, err := p.page(r.Context(), address, extent, number)
	if err != nil {
		return err
	}
	feed.Archive = &struct{}{}
	feed.link("self", address.String())
	feed.link("current", withArchive(address, ""))
	w.Header().Set("Cache-Control", fmt.Sprintf("max-age=%d", min(p.Lifetime, 24*time.Hour)/time.Second))
	return feed.send(w)
}

func withArchive(address url.URL, name string) string {
	query := address.Query()
	query.Del(archiveParam)
	if name != "" {
		query.Set(archiveParam, name)
	}
	address.RawQuery = query.Encode()
	return address.String()
}

// render returns a page without its links. The current one is rendered once for all the polls that an event wakes.
func (p *Publisher) render(ctx context.Context, extent feedlog.Extent, number uint64) (feed atomFeed, err error) {
	if number == currentPage(extent) {
		etag := p.etag(extent)
		p.rendering.Lock()
		defer p.rendering.Unlock()
		if p.currentETag == etag {
			return p.current, nil
		}
		defer func() {
			if err == nil {
				p.current, p.currentETag = feed, etag
			}
		}()
	}
	events, err := p.Log.Read(ctx, extent, number*pageSize+1, min((number+1)*pageSize, extent.Last))
	if err != nil {
		return feed, err
	}
	return p.newAtomFeed(extent.ID, events)
}

func (p *Publisher) page(ctx context.Context, address url.URL, extent feedlog.Extent, number uint64) (*atomFeed, error) {
	feed, err := p.render(ctx, extent, number)
	if err != nil {
		return nil, err
	}
	if extent.First <= number*pageSize {
		feed.link("prev-archive", withArchive(address, fmt.Sprintf("%s-%d", extent.ID, number-1)))
	}
	return &feed, nil
}
