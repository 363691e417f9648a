package traffic

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/corral/corral/internal/report"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/status"
)

const (
	// maxHosts bounds the hosts with figures of their own. A site without a host name takes any from its clients.
	maxHosts    = 100
	maxHostName = 255
	// idlePeriods is how long a host must have had no request to lose its place in a full table.
	idlePeriods = int64(time.Hour / periodLength)

	otherHosts = "(other)"
	noHost     = "(none)"
)

type hostFigures struct {
	outcomes                                       [status.Outcomes]atomic.Int64
	originRequests, originTime, sentBytes, waiting atomic.Int64

	// Guarded by the table.
	requestsSeen int64
	seenIn       int64 // the period by which they had come
}

func (f *hostFigures) report(name string) report.Host {
	h := report.Host{
		Host: name, Outcomes: map[string]int64{}, OriginRequests: f.originRequests.Load(), Waiting: f.waiting.Load(),
		OriginSeconds: time.Duration(f.originTime.Load()).Seconds(), SentBytes: f.sentBytes.Load(),
	}
	for outcome := range status.Outcomes {
		h.Outcomes[outcome.String()] = f.outcomes[outcome].Load()
		h.Requests += h.Outcomes[outcome.String()]
	}
	return h
}

type hostTable struct {
	mu     sync.Mutex                              // held to replace byName
	byName atomic.Pointer[map[string]*hostFigures] // replaced, never changed
	others hostFigures
}

// hostName is fit for a metric's label.
func hostName(host string) string {
	return cmp.Or(strings.ToValidUTF8(rules.NormalHost(host[:min(len(host), maxHostName)]), "?"), noHost)
}

func (t *hostTable) all() map[string]*hostFigures {
	if byName := t.byName.Load(); byName != nil {
		return *byName
	}
	return nil
}

func (t *hostTable) find(host string) *hostFigures {
	if f := t.all()[host]; f != nil {
		return f
	}
	return t.add(hostName(host))
}

func (t *hostTable) add(name string) *hostFigures {
	if known := t.all(); known[name] != nil || len(known) == maxHosts || name == otherHosts {
		return cmp.Or(known[name], &t.others)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	next := map[string]*hostFigures{}
	if maps.Copy(next, t.all()); next[name] == nil && len(next) < maxHosts {
		next[strings.Clone(name)] = new(hostFigures)
		t.byName.Store(&next)
	}
	return cmp.Or(next[name], &t.others)
}

// dropIdle keeps a scanner's made-up hosts from holding the places for good.
func (t *hostTable) dropIdle(period int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	known, next := t.all(), map[string]*hostFigures{}
	for name, f := range known {
		if requests := f.report(name).Requests; requests != f.requestsSeen || f.seenIn == 0 {
			f.requestsSeen, f.seenIn = requests, period
		}
		if len(known) < maxHosts || f.waiting.Load() > 0 || period-f.seenIn < idlePeriods {
			next[name] = f
		}
	}
	t.byName.Store(&next)
}

// Hosts returns the figures of each host, the busiest first.
func (m *Meter) Hosts() []report.Host {
	hosts := []report.Host{}
	for name, f := range m.hosts.all() {
		hosts = append(hosts, f.report(name))
	}
	if others := m.hosts.others.report(otherHosts); others.Requests+others.Waiting > 0 {
		hosts = append(hosts, others)
	}
	slices.SortFunc(hosts, func(a, b report.Host) int {
		return cmp.Or(cmp.Compare(b.Requests, a.Requests), cmp.Compare(a.Host, b.Host))
	})
	return hosts
}
