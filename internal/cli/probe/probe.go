// Package probe finds out from outside what the cache does with a URL.
package probe

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/dunglas/httpsfv"
	"golang.org/x/sync/errgroup"

	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/status"
)

// Result is the outcome of a probe. Its field names are part of the public interface.
type Result struct {
	URL             string `json:"url"`
	Status          int    `json:"status"`
	Requests        int    `json:"requests"`
	ReachedOrigin   int    `json:"reached_origin"`
	Collapsed       int    `json:"collapsed"`
	Hits            int    `json:"hits"`
	Stored          bool   `json:"stored"`
	LifetimeSeconds int64  `json:"lifetime_seconds,omitempty"`
	TTLSeconds      int64  `json:"ttl_seconds,omitempty"`
	Reason          string `json:"reason,omitempty"`
	Meaning         string `json:"meaning,omitempty"`
	Cure            string `json:"cure,omitempty"`
	Advice          string `json:"advice,omitempty"`
}

// observation is what one response shows.
type observation struct {
	seen, hit, collapsed, stored bool
	code                         int
	ttl, age                     int64
	reason                       status.Reason
	recompressed                 bool
}

// Run sends a herd of the given size, then one more request.
func Run(ctx context.Context, transport http.RoundTripper, request *http.Request, herd int) (Result, error) {
	observations := make([]observation, herd+1)
	var clients errgroup.Group
	for i := range herd {
		clients.Go(func() (err error) {
			observations[i], err = send(ctx, transport, request)
			return err
		})
	}
	err := clients.Wait()
	if err == nil {
		observations[herd], err = send(ctx, transport, request)
	}
	if err != nil {
		return Result{}, fmt.Errorf("no answer from %s: %w", request.URL.Redacted(), err)
	}
	return summarize(request.URL.Redacted(), observations), nil
}

func send(ctx context.Context, transport http.RoundTripper, request *http.Request) (observation, error) {
	response, err := transport.RoundTrip(request.Clone(ctx))
	if err != nil {
		return observation{}, err
	}
	defer func() { _ = response.Body.Close() }()
	o := read(response)
	if !strings.HasPrefix(response.Header.Get("Content-Type"), "text/event-stream") {
		_, err = io.Copy(io.Discard, response.Body)
	}
	return o, err
}

// read takes the last Corral in Cache-Status, which is the nearest.
func read(response *http.Response) observation {
	o := observation{code: response.StatusCode, age: int64(rules.StatedAge(response.Header) / time.Second)}
	for _, member := range slices.Backward(slices.Collect(rules.Members(response.Header["Cache-Status"]))) {
		item, err := httpsfv.UnmarshalItem([]string{member})
		if err != nil || item.Value != httpsfv.Token("corral") {
			continue
		}
		o.seen = true
		_, o.hit = item.Params.Get("hit")
		_, o.collapsed = item.Params.Get("collapsed")
		_, o.stored = item.Params.Get("stored")
		ttl, _ := item.Params.Get("ttl")
		o.ttl, _ = ttl.(int64)
		detail, _ := item.Params.Get("detail")
		word, _ := detail.(httpsfv.Token)
		o.reason = status.ParseReason(string(word))
		break
	}
	// A hit knows its length, unless something outside the cache codes it on the way.
	o.recompressed = o.hit && response.Header.Get("Content-Encoding") != "" && response.ContentLength < 0
	return o
}

func summarize(url string, observations []observation) Result {
	last := observations[len(observations)-1]
	r := Result{URL: url, Status: last.code, Requests: len(observations), Stored: last.hit}
	for _, o := range observations {
		switch {
		case o.hit:
			r.Hits++
		case o.collapsed:
			r.Collapsed++
		default:
			r.ReachedOrigin++
		}
	}
	if last.hit {
		r.TTLSeconds, r.LifetimeSeconds = last.ttl, last.ttl+last.age
	}
	if last.recompressed {
		r.Advice = "encode compresses this response again for every hit; add compress to collapsed_forwarding to do it once"
	}
	switch {
	case !last.seen:
		r.Reason, r.Meaning = "not-seen", "the cache never sees this URL: the response has no Cache-Status from Corral"
		r.Cure = "put collapsed_forwarding in the block that serves this URL, and check its matcher and what answers before it, such as basic_auth, redir or respond"
	case last.reason != status.None:
		r.Reason, r.Meaning, r.Cure = last.reason.String(), last.reason.Meaning(), last.reason.Cure()
	case !last.hit:
		r.Reason, r.Meaning = "not-kept", "the response may be stored, but the next request did not find it fresh"
		r.Cure = "send a max-age above the response's Age, or raise max_memory and max_object_size"
	}
	return r
}

// String gives the result in plain words.
func (r Result) String() string {
	var text strings.Builder
	fmt.Fprintf(&text, "%s answered %d.\n", r.URL, r.Status)
	if r.Reason != "not-seen" {
		fmt.Fprintf(&text, "%d of %d requests reached the origin; %d shared a fetch, and %d came from the store.\n",
			r.ReachedOrigin, r.Requests, r.Collapsed, r.Hits)
	}
	switch {
	case !r.Stored:
		fmt.Fprintf(&text, "Not stored (%s): %s.\nTo change that: %s.\n", r.Reason, r.Meaning, r.Cure)
	case r.Reason != "":
		fmt.Fprintf(&text, "Stored, and past its lifetime (%s): %s.\nTo change that: %s.\n", r.Reason, r.Meaning, r.Cure)
	default:
		fmt.Fprintf(&text, "Stored for %s, with %s left.\n", span(r.LifetimeSeconds), span(r.TTLSeconds))
	}
	if r.Advice != "" {
		fmt.Fprintf(&text, "Note: %s.\n", r.Advice)
	}
	return text.String()
}

func span(seconds int64) string {
	if seconds < 120 {
		return strconv.FormatInt(seconds, 10) + "s"
	}
	return (time.Duration(seconds) * time.Second).String()
}

// NewRequest returns the GET that a probe sends, with header lines such as "Cookie: a=b".
func NewRequest(url string, lines []string) (*http.Request, error) {
	request, err := http.NewRequest(http.MethodGet, url, nil)
	if err != nil || request.URL.Host == "" || request.URL.Scheme != "http" && request.URL.Scheme != "https" {
		return nil, fmt.Errorf("bad URL %q; accepted: an http or https URL, such as https://example.com/page", url)
	}
	for _, line := range lines {
		name, value, found := strings.Cut(line, ":")
		if !found {
			return nil, fmt.Errorf("bad header %q; accepted: Name: value", line)
		}
		request.Header.Add(name, strings.TrimSpace(value))
	}
	if user := request.URL.User; user != nil {
		password, _ := user.Password()
		request.SetBasicAuth(user.Username(), password)
	}
	request.Host = cmp.Or(request.Header.Get("Host"), request.Host)
	request.Header.Set("Accept-Encoding", cmp.Or(request.Header.Get("Accept-Encoding"), "gzip, zstd"))
	return request, nil
}
