// Package traffic tells which hosts and URLs the load comes from, in bounded memory.
//
//   - A URL here is a host and a path. No query value and no header value is kept.
//   - Counting a request takes no lock, unless its host is new, or has no place and needs the origin.
//   - A URL's figures start when a sketch takes it in, so they may be too low but never too high.
//   - The sketches cover two periods: the one that runs, and the one before it.
package traffic

import (
	"hash/maphash"
	"strings"
	"sync/atomic"
	"time"

	"github.com/corral/corral/internal/status"
)

const periodLength = 5 * time.Minute

// Meter counts the traffic of one cache.
type Meter struct {
	started time.Time
	seed    maphash.Seed
	hosts   hostTable
	periods atomic.Pointer[periods]

	originTime atomic.Int64 // of all hosts
}

type periods struct {
	number        int64 // of the current one, from the start
	current, last *period
}

// period has a sketch for each order that URLs can be asked for in.
type period [orders]sketch

// New returns a meter that starts now.
func New() *Meter {
	m := &Meter{started: time.Now(), seed: maphash.MakeSeed()}
	m.periods.Store(&periods{current: new(period), last: new(period)})
	return m
}

// Started returns when counting began.
func (m *Meter) Started() time.Time { return m.started }

// OriginTime returns how long all requests to the origin have waited for their response headers.
func (m *Meter) OriginTime() time.Duration { return time.Duration(m.originTime.Load()) }

// now returns the periods, and begins a new one if that is due.
func (m *Meter) now() *periods {
	for {
		p, number := m.periods.Load(), int64(time.Since(m.started)/periodLength)
		if number <= p.number {
			return p
		}
		next := &periods{number: number, current: new(period), last: p.current}
		if number > p.number+1 {
			next.last = new(period)
		}
		if m.periods.CompareAndSwap(p, next) {
			m.hosts.dropIdle(number)
		}
	}
}

// Bytes returns the memory that the sketches hold.
func (m *Meter) Bytes() (bytes int64) {
	p := m.periods.Load()
	for by := range orders {
		bytes += p.current[by].bytes.Load() + p.last[by].bytes.Load()
	}
	return bytes
}

// URL is what one request, and each fetch that it starts, is counted under.
type URL struct {
	meter      *Meter
	figures    *hostFigures
	host, path string
	hash       uint64
}

// URL takes a request's host and its target, whose query it leaves out.
func (m *Meter) URL(host, target string) URL {
	path, _, _ := strings.Cut(target, "?")
	return URL{meter: m, figures: m.hosts.find(host), host: host, path: path, hash: maphash.String(m.seed, host)*31 + maphash.String(m.seed, path)}
}

// rows yields the URL's row in each sketch that has one, after adding a weight in one of them.
func (u *URL) rows(by Order, weight int64) (rows [orders]*row) {
	p := u.meter.now().current
	for order := range orders {
		if order == by {
			rows[order] = p[order].add(u, weight)
		} else {
			rows[order] = p[order].add(u, 0)
		}
	}
	return rows
}

// AddWaiting changes the count of the host's requests that have no outcome yet.
func (u *URL) AddWaiting(n int64) { u.figures.waiting.Add(n) }

func (u *URL) amongOthers() bool { return u.figures == &u.meter.hosts.others }

// Placed returns the URL under its host's own figures, if the host has gained a place since the request came.
func (u *URL) Placed() *URL {
	if !u.amongOthers() {
		return u
	}
	placed := *u
	placed.figures = u.meter.hosts.find(u.host)
	return &placed
}

// Got counts a request by what its client got.
func (u *URL) Got(result Result) { u.figures.clients[result].Add(1) }

// Answered counts a request by its outcome.
func (u *URL) Answered(report *status.Report) {
	u.figures.outcomes[report.Outcome].Add(1)
	cause := causeOf(report)
	for _, r := range u.rows(ByRequests, 1) {
		if r != nil {
			if r.counts[firstOutcome+counter(report.Outcome)].Add(1); cause != noCause {
				r.counts[cause].Add(1)
			}
		}
	}
}

// Sent counts body bytes that went to a client.
func (u *URL) Sent(bytes int64) {
	u.figures.sentBytes.Add(bytes)
	for _, r := range u.rows(ByBytes, bytes) {
		if r != nil {
			r.counts[sentBytes].Add(bytes)
		}
	}
}

// Stopwatch times one request to the origin. The zero value is stopped.
type Stopwatch struct {
	url     URL
	began   time.Time
	refresh bool
	running atomic.Bool
}

// Start is for when the request leaves. A refresh is one that no client waits for.
func (s *Stopwatch) Start(u *URL, refresh bool) {
	if !u.amongOthers() { // or else Stop decides whose it is
		u.figures.originRequests.Add(1)
	}
	s.url, s.began, s.refresh = *u, time.Now(), refresh
	s.running.Store(true)
}

// Stop is for when the response's header has come, or none will. Only its first call counts.
func (s *Stopwatch) Stop() {
	if !s.running.Swap(false) {
		return
	}
	took := max(int64(time.Since(s.began)), 1)
	figures := s.url.figures
	if s.url.amongOthers() {
		figures = s.url.meter.hosts.contend(s.url.host, took)
		figures.originRequests.Add(1)
	}
	figures.originTime.Add(took)
	figures.originTimed.Add(1)
	s.url.meter.originTime.Add(took)
	for _, r := range s.url.rows(ByOrigin, took) {
		if r != nil {
			r.counts[originRequests].Add(1)
			if r.counts[originTime].Add(took); s.refresh {
				r.counts[expired].Add(1)
			}
		}
	}
}
