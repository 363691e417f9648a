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

	// maxContenders bounds the hosts without a place whose time at the origin is followed.
	maxContenders = 512
	// minLead is how much time at the origin a host needs, beyond twice that of the lightest, to take its place.
	// So places change hands ever more seldom, and a scanner makes few metric series.
	minLead = int64(100 * time.Millisecond)

	otherHosts = "(other)"
	noHost     = "(none)"
)

type hostFigures struct {
	outcomes                                       [status.Outcomes]atomic.Int64
	originRequests, originTime, sentBytes, waiting atomic.Int64
	originTimed                                    atomic.Int64
	clients                                        Clients

	// Guarded by the table.
	requestsSeen int64
	seenIn       int64 // the period by which they had come
	earlierTime  int64 // at the origin, before it had a place
}

func (f *hostFigures) weight() int64 { return f.earlierTime + f.originTime.Load() }

func (f *hostFigures) report(name string) report.Host {
	h := report.Host{
		Host: name, Outcomes: map[string]int64{}, OriginRequests: f.originRequests.Load(), Waiting: f.waiting.Load(),
		OriginSeconds: time.Duration(f.originTime.Load()).Seconds(), SentBytes: f.sentBytes.Load(), OriginTimed: f.originTimed.Load(),
	}
	f.clients.AddTo(&h.Clients)
	for outcome := range status.Outcomes {
		h.Outcomes[outcome.String()] = f.outcomes[outcome].Load()
		h.Requests += h.Outcomes[outcome.String()]
	}
	return h
}

type hostTable struct {
	mu     sync.Mutex                              // guards contenders, and is held to replace byName
	byName atomic.Pointer[map[string]*hostFigures] // replaced, never changed
	others hostFigures

	contenders map[string]int64 // the time at the origin of hosts that are counted among the others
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

// contend notes the time at the origin of a host that had no place, and returns the figures to count it under.
func (t *hostTable) contend(host string, took int64) *hostFigures {
	name := hostName(host)
	t.mu.Lock()
	defer t.mu.Unlock()
	known := t.all()
	if known[name] != nil || name == otherHosts {
		return cmp.Or(known[name], &t.others)
	}
	earlier := t.contenders[name]
	if earlier+took >= minLead {
		if lightest, weight := lightestOf(known); lightest != "" && earlier+took >= 2*weight+minLead {
			f, next := &hostFigures{earlierTime: earlier}, maps.Clone(known)
			delete(next, lightest)
			delete(t.contenders, name)
			next[strings.Clone(name)] = f
			t.byName.Store(&next)
			return f
		}
	}
	t.noteContender(name, earlier+took)
	return &t.others
}

// lightestOf leaves out the hosts that clients wait for. It returns "" if that is all of them.
func lightestOf(hosts map[string]*hostFigures) (lightest string, weight int64) {
	for name, f := range hosts {
		if own := f.weight(); f.waiting.Load() == 0 && (lightest == "" || own < weight) {
			lightest, weight = name, own
		}
	}
	return lightest, weight
}

// noteContender makes room by forgetting the lighter half.
func (t *hostTable) noteContender(name string, weight int64) {
	if t.contenders == nil {
		t.contenders = map[string]int64{}
	}
	t.contenders[strings.Clone(name)] = weight
	if len(t.contenders) > maxContenders {
		median := slices.Sorted(maps.Values(t.contenders))[maxContenders/2]
		maps.DeleteFunc(t.contenders, func(_ string, own int64) bool { return own <= median })
	}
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

// Hosts returns the figures of each host, by their time at the origin.
func (m *Meter) Hosts() []report.Host {
	hosts := []report.Host{}
	for name, f := range m.hosts.all() {
		hosts = append(hosts, f.report(name))
	}
	if others := m.hosts.others.report(otherHosts); others.Requests+others.Waiting+others.OriginRequests > 0 {
		hosts = append(hosts, others)
	}
	slices.SortFunc(hosts, func(a, b report.Host) int {
		return cmp.Or(cmp.Compare(b.OriginSeconds, a.OriginSeconds), cmp.Compare(b.Requests, a.Requests), cmp.Compare(a.Host, b.Host))
	})
	return hosts
}
