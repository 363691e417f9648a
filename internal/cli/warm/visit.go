package warm

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/corral/corral/internal/cli/probe"
	"github.com/corral/corral/internal/status"
)

const (
	maxRedirects = 5
	maxVisitTime = 5 * time.Minute
	// maxBody is the largest body that a cache with the default max_spool can store.
	maxBody = 4 << 30
	// maxDrained is how much of a body that is of no use is read, to keep its connection.
	maxDrained = 256 << 10
)

var (
	documentURL = regexp.MustCompile(`(?i)^\w+://[^?]*/(robots\.txt|[^/?]*(sitemap[^/?]*\.(xml|txt)|(feed|rss|atom)\.xml|\.rss|\.atom)(\.gz)?)(\?|$)`)
	feedType    = regexp.MustCompile(`(?i)^application/(rss\+xml|atom\+xml|feed\+json)`)
)

// visit is the work on one URL.
type visit struct {
	*Warmer
	task
	at *url.URL // where the redirects have led
}

func (v *visit) run(runCtx context.Context) {
	ctx, cancel := context.WithTimeoutCause(runCtx, maxVisitTime, errors.New("it took over five minutes"))
	defer cancel()
	first, err := url.Parse(v.url)
	if v.at = first; err == nil {
		err = v.fetch(ctx)
	}
	if err != nil && runCtx.Err() == nil {
		v.tally.fail(first.Redacted(), err)
	}
}

func (v *visit) fetch(ctx context.Context) error {
	var further http.Header
	for redirects := 0; ; {
		if v.kind == listed {
			further = http.Header{"Accept-Encoding": {"gzip"}}
		}
		response, err := v.browser.send(ctx, http.MethodGet, v.at, further)
		if err != nil {
			return err
		}
		location := response.Header.Get("Location")
		if response.StatusCode/100 != 3 || location == "" {
			return v.receive(ctx, response)
		}
		_ = finish(response) // what matters is where it leads
		next, err := parseURL(v.at, location)
		if redirects++; err != nil {
			return fmt.Errorf("its redirect has a %w", err)
		} else if redirects > maxRedirects {
			return fmt.Errorf("it redirects more than %d times", maxRedirects)
		}
		if !v.scope.admit(next, v.at) {
			v.tally.skip(v.at.Redacted(), "it redirects to a host that was not given, "+next.Host)
			return nil
		}
		v.at = next
	}
}

// finish closes a response, after reading the whole of a body that the cache is storing.
func finish(response *http.Response) error {
	defer func() { _ = response.Body.Close() }()
	o := probe.Observe(response)
	switch {
	case !o.Hit && o.Reason == status.None && o.Seen:
		_, err := io.Copy(io.Discard, io.LimitReader(response.Body, maxBody))
		return err
	case response.ContentLength >= 0 && response.ContentLength <= maxDrained:
		_, err := io.Copy(io.Discard, response.Body)
		return err
	}
	return nil
}

func (v *visit) receive(ctx context.Context, response *http.Response) error {
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode >= http.StatusBadRequest {
		return fmt.Errorf("it answered %d", response.StatusCode)
	}
	if v.kind != page {
		if isList, err := v.expand(ctx, response); isList || err != nil {
			return err
		}
	}
	if err := finish(response); err != nil {
		return fmt.Errorf("its body broke off: %w", err)
	}
	return v.confirm(ctx, response)
}

// expand queues the entries of a response that is a document.
func (v *visit) expand(ctx context.Context, response *http.Response) (isList bool, err error) {
	contentType := response.Header.Get("Content-Type")
	if strings.HasPrefix(contentType, "text/event-stream") {
		return false, nil
	}
	body, err := decoded(response, response.Body)
	if err == nil && body == nil && !strings.Contains(contentType, "html") {
		var again *http.Response
		if again, err = v.browser.send(ctx, http.MethodGet, v.at, http.Header{"Accept-Encoding": {"gzip"}}); err != nil {
			return false, err
		}
		defer func() { _ = again.Body.Close() }()
		body, err = decoded(again, again.Body)
	}
	var d *document
	if err == nil && body != nil {
		defer func() { _ = body.Close() }()
		d, err = openDocument(v.at.Path, body)
	}
	switch {
	case d != nil && d.format != otherFormat && (d.markup || v.kind == listed || v.promisesDocument(contentType) || !strings.Contains(contentType, "html")):
		v.addEntries(v.at.Redacted(), d, v.at, v.task)
		return true, nil
	case v.kind == listed:
		return false, errors.Join(errors.New("it is not a sitemap"), err)
	case v.promisesDocument(contentType):
		return false, errors.Join(fmt.Errorf("it answered with nothing to follow, of type %.64q; %s", contentType, accepted), err)
	}
	return false, nil // a page that cannot be unpacked is still a page
}

// promisesDocument reports whether an argument must not pass for a page. Many sites answer any path with their home page.
func (v *visit) promisesDocument(contentType string) bool {
	return v.kind == argument && (documentURL.MatchString(v.url) || feedType.MatchString(contentType))
}

// confirm counts a page. "stored" is sent before the body, and a full store takes a very large one only at its second request.
func (v *visit) confirm(ctx context.Context, response *http.Response) error {
	o := probe.Observe(response)
	if !o.Hit && (!o.Seen || o.Reason != status.None) {
		v.tally.notStored(v.at.Redacted(), o.Explain())
		return nil
	}
	if !o.Hit {
		kept, err := v.isStored(ctx)
		if err == nil && !kept {
			if err = v.fetchAgain(ctx, nil); err == nil {
				kept, err = v.isStored(ctx)
			}
		}
		if err != nil {
			return err
		}
		if !kept {
			v.tally.notStored(v.at.Redacted(), o.Explain())
			return nil
		}
	}
	if slices.Contains(o.Vary, "Accept-Encoding") {
		for _, codings := range v.browser.otherCodings(v.at, response.Header.Get("Content-Encoding")) {
			if err := v.fetchAgain(ctx, http.Header{"Accept-Encoding": {codings}}); err != nil {
				return err
			}
		}
	}
	v.tally.stored(o.Hit, slices.DeleteFunc(o.Vary, func(field string) bool {
		return field == "Accept-Encoding" || len(v.browser.header[field]) > 0 || len(navigation[field]) == 0 && field != "Cookie"
	}))
	return nil
}

// isStored costs the origin nothing.
func (v *visit) isStored(ctx context.Context) (bool, error) {
	response, err := v.browser.send(ctx, http.MethodHead, v.at, http.Header{"Cache-Control": {"only-if-cached"}})
	if err != nil {
		return false, err
	}
	return probe.Observe(response).Hit, response.Body.Close()
}

func (v *visit) fetchAgain(ctx context.Context, further http.Header) error {
	response, err := v.browser.send(ctx, http.MethodGet, v.at, further)
	if err != nil {
		return err
	}
	return finish(response)
}
