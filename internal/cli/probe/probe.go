// Package probe finds out from outside what the cache does with a URL.
package probe

import (
	"context"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/dustin/go-humanize"
	"golang.org/x/sync/errgroup"

	"github.com/corral/corral/internal/rules"
)

const (
	// maxRead and maxReadTime bound the reading of bodies: the first in all, and the second for each.
	maxRead     = 64 << 20
	maxReadTime = 10 * time.Second
	// visitorField makes requests differ as those of different visitors do. Made-up cookie values would not be
	// valid, and a further cookie could make a guest's request personal.
	visitorField = "Corral-Probe"
)

// Probe is one run: a herd of requests, then one more.
type Probe struct {
	Transport http.RoundTripper
	Request   *http.Request
	Herd      int

	answered, read atomic.Int64
	cutShort       atomic.Bool // a body was left unread
}

// Progress may be called while Run runs.
func (p *Probe) Progress() string {
	return fmt.Sprintf("%d of %d requests answered, %s read", p.answered.Load(), p.Herd+1, humanize.IBytes(uint64(p.read.Load())))
}

// Run may be called once.
func (p *Probe) Run(ctx context.Context) (Result, error) {
	observations := make([]Observation, p.Herd+1)
	var clients errgroup.Group
	for i := range p.Herd {
		clients.Go(func() (err error) {
			observations[i], err = p.send(ctx, i)
			return err
		})
	}
	err := clients.Wait()
	if err == nil {
		observations[p.Herd], err = p.send(ctx, p.Herd)
	}
	if err != nil {
		return Result{}, fmt.Errorf("no answer from %s: %w", p.Request.URL.Redacted(), err)
	}
	return summarize(p.Request, observations, p.cutShort.Load()), nil
}

// Identifies reports whether a field's value is one that each visitor has for their own.
func Identifies(field string) bool { return field == "Cookie" || rules.IsCredential(field) }

func (p *Probe) send(ctx context.Context, visitor int) (Observation, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	request := p.Request.Clone(ctx)
	if slices.ContainsFunc(slices.Collect(maps.Keys(request.Header)), Identifies) {
		request.Header.Set(visitorField, strconv.Itoa(visitor))
	}
	response, err := p.Transport.RoundTrip(request)
	if err != nil {
		return Observation{}, err
	}
	defer func() { _ = response.Body.Close() }()
	p.answered.Add(1)
	o := Observe(response)
	// Only a body that is being fetched for this request matters: the next request looks for it in the store.
	if o.Hit || o.Collapsed || !o.Seen || visitor == p.Herd || strings.HasPrefix(response.Header.Get("Content-Type"), "text/event-stream") {
		return o, nil
	}
	limit := time.AfterFunc(maxReadTime, cancel)
	for err == nil && p.read.Load() < maxRead {
		var n int64
		n, err = io.CopyN(io.Discard, response.Body, 64<<10)
		p.read.Add(n)
	}
	if timedOut := !limit.Stop(); err == io.EOF { //nolint:errorlint // a wrapped EOF is a broken body
		return o, nil
	} else if err == nil || timedOut {
		p.cutShort.Store(true)
		return o, nil
	}
	return o, err
}
