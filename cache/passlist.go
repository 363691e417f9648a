package cache

import (
	"cmp"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/corral/corral/internal/report"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/status"
)

// How much of a client's text the list of passes shows.
const (
	maxListedMethod = 32
	maxListedURL    = 512
)

// passList holds the passed requests whose response has not begun.
type passList struct {
	mu     sync.Mutex // guards passes
	passes map[*place]listedPass
}

// listedPass is a copy, since the handlers after the cache may change the request.
type listedPass struct {
	method, host, uri string
	reason            status.Reason
	asked             time.Time
	queued            bool
}

func (l *passList) add(p *place, pass listedPass) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.passes == nil {
		l.passes = map[*place]listedPass{}
	}
	l.passes[p] = pass
}

func (l *passList) remove(p *place) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.passes, p)
}

func (l *passList) all() (atOrigin, queued []listedPass) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for p, pass := range l.passes {
		pass.queued = p.queued.Load()
		if pass.queued {
			queued = append(queued, pass)
		} else {
			atOrigin = append(atOrigin, pass)
		}
	}
	return atOrigin, queued
}

// report lists the oldest of those at the origin, and then of those queued.
func (l *passList) report() (listed []report.Pass, inProgress, inQueue int) {
	atOrigin, queued := l.all()
	byAge := func(a, b listedPass) int { return cmp.Or(a.asked.Compare(b.asked), cmp.Compare(a.uri, b.uri)) }
	slices.SortFunc(atOrigin, byAge)
	slices.SortFunc(queued, byAge)
	all := slices.Concat(atOrigin, queued)
	listed = []report.Pass{}
	for _, p := range all[:min(len(all), maxListed)] {
		path, _, _ := strings.Cut(p.uri, "?")
		url := rules.Locator(p.host, path)
		listed = append(listed, report.Pass{
			Method: p.method[:min(len(p.method), maxListedMethod)], URL: url[:min(len(url), maxListedURL)],
			Reason: p.reason.String(), Seconds: time.Since(p.asked).Seconds(), Queued: p.queued,
		})
	}
	return listed, len(all), len(queued)
}
