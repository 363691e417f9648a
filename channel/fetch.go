package channel

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/corral/corral/internal/rules"
)

// clockAllowance is added to the time of an event from the history, after correcting by the feed's Date.
const clockAllowance = 5 * time.Second

var errGone = errors.New("the feed answered 404 or 410")

// page is the reply to one request for a feed.
type page struct {
	*document // nil if it has not changed

	url                *url.URL // after redirects
	etag, lastModified string
	digest             [sha256.Size]byte
	size               int
	age                time.Duration
	behind             time.Duration // the publisher's clock, if dated
	dated              bool
	holds              bool // the publisher holds a poll until there is an event
}

// localTime returns the latest that an event can have happened, by our clock.
func (p *page) localTime(e event, now time.Time) time.Time {
	if at := e.updated.Add(p.behind + clockAllowance); p.dated && !e.updated.IsZero() && at.Before(now) {
		return at
	}
	return now
}

func (p *page) isOwn(feed string) bool {
	self, _ := rules.ParseLocator(p.self)
	asked, _ := rules.ParseLocator(feed)
	reached, _ := rules.ParseLocator(p.url.String())
	return p.self == "" || self == asked || self == reached
}

type fetcher struct {
	client  *http.Client
	timeout time.Duration // for one document, beyond any hold
}

// current gets the feed's own document. With what is known of it, the request is conditional and may be held.
func (f fetcher) current(ctx context.Context, feed string, known *page, hold time.Duration) (*page, error) {
	hold = max(hold.Truncate(time.Second), time.Second)
	header := http.Header{"Prefer": {fmt.Sprintf("wait=%d", hold/time.Second)}}
	switch {
	case known == nil:
	case known.etag != "":
		header.Set("If-None-Match", known.etag)
		f.timeout += hold
	case known.lastModified != "":
		header.Set("If-Modified-Since", known.lastModified)
	}
	return f.get(ctx, feed, header, known)
}

func (f fetcher) archive(ctx context.Context, address string) (*page, error) {
	return f.get(ctx, address, http.Header{}, nil)
}

func (f fetcher) get(ctx context.Context, address string, header http.Header, known *page) (*page, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, f.timeout, fmt.Errorf("the feed did not answer within %v", f.timeout))
	defer cancel()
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
	data, err := io.ReadAll(io.LimitReader(response.Body, maxFeedSize+1))
	if err != nil {
		return nil, fmt.Errorf("the feed broke off: %w", err)
	}
	if len(data) > maxFeedSize {
		return nil, errTooLarge
	}
	if p.size, p.digest = len(data), sha256.Sum256(data); known != nil && p.digest == known.digest {
		known.etag, known.lastModified = p.etag, p.lastModified
		return p, nil
	}
	p.document, err = parseFeed(data, response.Header.Get("Content-Type"), p.url)
	return p, err
}

func newPage(response *http.Response) *page {
	header, now := response.Header, time.Now()
	p := &page{url: response.Request.URL, etag: header.Get("Etag"), age: rules.StatedAge(header)}
	p.holds = p.etag != "" && strings.Contains(header.Get("Preference-Applied"), "wait")
	date, dated := rules.DateField(header, "Date", now)
	if p.dated = dated; dated {
		// Age is left in: some caches send it beside a Date of their own, and too late is the safe side.
		p.behind = now.Sub(date)
	}
	// A feed can change again within the second that Last-Modified names.
	if modified, known := rules.DateField(header, "Last-Modified", now); known && dated && date.Sub(modified) > time.Second {
		p.lastModified = header.Get("Last-Modified")
	}
	return p
}
