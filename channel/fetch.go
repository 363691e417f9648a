package channel

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/corral/corral/internal/rules"
)

// clockAllowance is added to the time of an event from the history, after correcting by the feed's Date.
const clockAllowance = 5 * time.Second

// smallDocument is the size up to which any number of documents are read at once.
const smallDocument = 256 << 10

var (
	errGone     = errors.New("the feed answered 404 or 410")
	errNoAnswer = errors.New("the feed did not answer in time")
)

// page is the response to one request for a feed.
type page struct {
	*document // nil if it has not changed

	url                *url.URL // after redirects
	etag, lastModified string
	digest             [sha256.Size]byte
	size               int
	age                time.Duration
	answeredAt         time.Time
	clock              clock
	holds              bool   // the publisher holds a poll until there is an event
	release            func() // must be called once the document's events are used
}

// clock is the publisher's, as a page's Date shows it.
type clock struct {
	behind time.Duration
	known  bool
}

// localTime returns the latest that an event can have happened by our clock, given a time by which it had.
func (c clock) localTime(e event, by time.Time) time.Time {
	if at := e.updated.Add(c.behind + clockAllowance); c.known && !e.updated.IsZero() && at.Before(by) {
		return at
	}
	return by
}

// isOwn leaves out the host, as a publisher behind a proxy may know itself by another.
func (p *page) isOwn(feed string) bool {
	target := func(address string) string {
		locator, _ := rules.ParseLocator(address)
		return locator[len(rules.HostOf(locator)):]
	}
	return p.self == "" || target(p.self) == target(feed) || target(p.self) == target(p.url.String())
}

type fetcher struct {
	client        *http.Client
	timeout       time.Duration // for one document, beyond any hold
	largeDocument *largeDocument
}

// newFetcher returns a fetcher, with a context that also ends with the config.
func (c *Channel) newFetcher(parent context.Context, era *era) (ctx context.Context, f fetcher, done func(), err error) {
	transport := era.Transport(c.source)
	if transport == nil {
		return nil, f, nil, errors.New("the config no longer allows this feed")
	}
	ctx, cancel := context.WithCancel(parent)
	stop := context.AfterFunc(era.ctx, cancel)
	f = fetcher{&http.Client{Transport: transport}, min(max(c.Coverage().Precision, 2*time.Second), 15*time.Second), &c.hub.largeDocument}
	return ctx, f, func() {
		stop()
		cancel()
	}, nil
}

// poll is how the feed's own document is asked for.
type poll struct {
	known    *page // makes the request conditional, so that it may be held
	hold     time.Duration
	maxAge   time.Duration // of an answer from a cache on the way
	patience time.Duration // for the header, if that is less than the fetcher's
}

func (f fetcher) current(ctx context.Context, feed string, ask poll) (*page, error) {
	hold := max(ask.hold.Truncate(time.Second), time.Second)
	header := http.Header{
		"Prefer":        {fmt.Sprintf("wait=%d", hold/time.Second)},
		"Cache-Control": {fmt.Sprintf("max-age=%d", ask.maxAge/time.Second)},
	}
	wait := f.timeout
	switch known := ask.known; {
	case known == nil:
	case known.etag != "":
		header.Set("If-None-Match", known.etag)
		wait += hold
	case known.lastModified != "":
		header.Set("If-Modified-Since", known.lastModified)
	}
	return f.get(ctx, feed, header, ask.known, min(wait, cmp.Or(ask.patience, wait)))
}

func (f fetcher) archive(ctx context.Context, address string) (*page, error) {
	return f.get(ctx, address, http.Header{}, nil, f.timeout)
}

// get waits so long for the header, and then for the fetcher's timeout for the body.
func (f fetcher) get(ctx context.Context, address string, header http.Header, known *page, wait time.Duration) (*page, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	overdue := time.AfterFunc(wait, func() { cancel(errNoAnswer) })
	defer overdue.Stop()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return nil, err
	}
	request.Header = header
	header.Set("Accept", "application/atom+xml, application/xml;q=0.9, */*;q=0.1")
	header.Set("User-Agent", "corral")
	response, err := f.client.Do(request)
	if err != nil {
		return nil, err
	}
	defer func() { _ = response.Body.Close() }()

	p := newPage(response)
	switch code := response.StatusCode; {
	case code == http.StatusNotModified && known != nil:
		return p, nil
	case code == http.StatusNotFound, code == http.StatusGone:
		return nil, errGone
	case code != http.StatusOK:
		return nil, fmt.Errorf("the feed answered %d", code)
	case response.ContentLength > maxFeedSize:
		return nil, errTooLarge
	}
	data, err := f.readBody(ctx, p, response, overdue)
	if err == nil {
		err = p.parse(data, response.Header.Get("Content-Type"), known)
	}
	if p.document == nil {
		p.release()
	}
	if err != nil {
		return nil, err
	}
	return p, nil
}

// readBody takes large documents one at a time, as each costs several times its size until it is applied.
func (f fetcher) readBody(ctx context.Context, p *page, response *http.Response, overdue *time.Timer) ([]byte, error) {
	var data bytes.Buffer
	overdue.Reset(f.timeout)
	_, err := data.ReadFrom(io.LimitReader(response.Body, smallDocument))
	if err == nil && data.Len() == smallDocument {
		overdue.Stop()
		select {
		case f.largeDocument.token <- struct{}{}:
			p.release = sync.OnceFunc(f.largeDocument.release)
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
		overdue.Reset(f.timeout)
		data.Grow(max(int(response.ContentLength)-smallDocument, 0) + bytes.MinRead)
		_, err = data.ReadFrom(io.LimitReader(response.Body, maxFeedSize+1-smallDocument))
		f.largeDocument.bytes.Store(parsedFactor * int64(data.Len()))
	}
	if err != nil {
		return nil, fmt.Errorf("the feed broke off: %w", err)
	}
	if data.Len() > maxFeedSize {
		return nil, errTooLarge
	}
	return data.Bytes(), nil
}

// parse leaves the page without a document if that is the known one again.
func (p *page) parse(data []byte, contentType string, known *page) (err error) {
	p.size, p.digest = len(data), sha256.Sum256(data)
	if known != nil && p.digest == known.digest {
		known.etag, known.lastModified = p.etag, p.lastModified
		return nil
	}
	p.document, err = parseFeed(data, contentType, p.url)
	return err
}

func newPage(response *http.Response) *page {
	header, now := response.Header, time.Now()
	p := &page{url: response.Request.URL, etag: header.Get("Etag"), age: rules.StatedAge(header), answeredAt: now, release: func() {}}
	p.holds = p.etag != "" && strings.Contains(header.Get("Preference-Applied"), "wait")
	date, dated := rules.DateField(header, "Date", now)
	if dated {
		// Age is left in: some caches send it beside a Date of their own, and too late is the safe side.
		p.clock = clock{now.Sub(date), true}
	}
	// A feed can change again within the second that Last-Modified names. A file's ETag is made from that and its size.
	modified, known := rules.DateField(header, "Last-Modified", now)
	if known && dated && date.Sub(modified) > time.Second {
		p.lastModified = header.Get("Last-Modified")
	} else if known && !p.holds {
		p.etag = ""
	}
	return p
}
