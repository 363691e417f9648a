// Package outage tells when a whole origin is failing, and paces the probes that find out when it is back.
// It knows nothing of HTTP.
//
//   - Only requests sent since an origin's last good answer count. It is failing once those of ten keys have failed or
//     been silent, and a sixth of the timeout has passed since the tenth was sent.
//   - A failure counts for the timeout. The outage ends with a good answer, or after that long without a failure.
//   - A failing origin gets one probe in each delay. Nine stay, of all ages.
//   - A section whose answer has ended an outage is no part of the next one, until it fails itself.
//   - Only an origin with a request under way or a recent failure has a state, and their number is bounded.
//
// The table's lock is a leaf: it calls nothing while it holds that.
package outage

import (
	"cmp"
	"hash/maphash"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// failedKeys is how many different keys make an outage. Fewer may be a few broken pages.
	failedKeys = 10
	// silenceShare is the part of the timeout, as its divisor, after which a request counts as silent.
	silenceShare = 6

	maxSound      = 8
	maxOrigins    = 4096
	maxHostLength = 255
	stateBytes    = 1 << 10
)

// Origin is a route and a host.
type Origin struct{ Route, Host string }

var originSeed = maphash.MakeSeed()

func (o Origin) hash() uint64 { return maphash.Comparable(originSeed, o) }

// Key names a page, and the section of its site. One section may be broken while others work.
type Key struct{ Page, Section uint64 }

// Outage is an origin that is failing.
type Outage struct {
	Origin
	Since  time.Time
	Probes int // under way
}

// Trouble is how an origin fails, by its latest failure. The worse comes later.
type Trouble int

// The kinds of trouble.
const (
	None    Trouble = iota
	Silence         // it may only be slow
	Errors
)

// Change is a step in the course of an outage.
type Change int

// The changes.
const (
	Began     Change = iota
	Recovered        // by a good answer
	Lapsed           // nothing has failed for the timeout
)

// Table holds the state of the origins that are in doubt. The zero value is ready for use.
type Table struct {
	// OnChange, if set before the first use, is told when an outage begins and ends.
	OnChange func(Outage, Change)

	size, failing atomic.Int64 // let healthy traffic pass without the lock

	mu      sync.Mutex // guards all below, and every state and request
	origins map[uint64]*state
	spared  int      // probes and witnesses under way
	due     []func() // to call once the lock is released
}

type state struct {
	Outage   // Since is zero unless it is failing
	hash     uint64
	requests int
	waiters  map[*func()]Trouble // the least that wakes each

	trouble    Trouble // None unless it is failing
	answeredAt time.Time
	tenthAt    time.Time // when the request that completed the failures was sent
	failures   []failure // of different keys, oldest first
	lapsesAt   time.Time
	lapse      *time.Timer

	witnesses int
	probes    []*Request // oldest first
	probedAt  time.Time
	turns     []Turn   // the latest, oldest first
	sound     []uint64 // sections
}

type failure struct {
	page uint64
	at   time.Time
}

func (s *state) isFailing() bool { return !s.Since.IsZero() }

func (s *state) isIdle() bool { return s.requests == 0 && len(s.waiters) == 0 }

func (t *Table) unlock() {
	due := t.due
	t.due = nil
	t.mu.Unlock()
	for _, call := range due {
		call()
	}
}

// stateOf returns nil if the origin has no state, and the table has no room for one.
func (t *Table) stateOf(origin Origin) *state {
	hash := origin.hash()
	if s := t.origins[hash]; s != nil {
		return s
	}
	if len(t.origins) >= maxOrigins && !t.evict() {
		return nil
	}
	if t.origins == nil {
		t.origins = map[uint64]*state{}
	}
	origin.Host = strings.Clone(origin.Host[:min(len(origin.Host), maxHostLength)])
	s := &state{Outage: Outage{Origin: origin}, hash: hash}
	t.origins[hash] = s
	t.size.Add(1)
	return s
}

// evict forgets the origin with the fewest failures among a few, so that stray hosts do not displace a real outage.
func (t *Table) evict() bool {
	const sample = 16
	var least *state
	looked := 0
	for _, s := range t.origins {
		if s.isIdle() && !s.isFailing() && (least == nil || len(s.failures) < len(least.failures)) {
			least = s
		}
		looked++
		if looked == sample {
			break
		}
	}
	if least != nil {
		t.forgetFailures(least, Lapsed)
	}
	return least != nil
}

func (t *Table) dropIfUnused(s *state) {
	if s.isIdle() && len(s.failures)+len(s.sound) == 0 && t.origins[s.hash] == s {
		delete(t.origins, s.hash)
		t.size.Add(-1)
	}
}

func (t *Table) fail(r *Request, trouble Trouble) {
	s, timeout, now := r.state, r.timeout, time.Now()
	if r.sentAt.IsZero() || r.sentAt.Before(s.answeredAt) {
		return
	}
	s.sound = slices.DeleteFunc(s.sound, func(section uint64) bool { return section == r.key.Section })
	s.failures = slices.DeleteFunc(s.failures, func(f failure) bool { return now.Sub(f.at) >= timeout })
	if len(s.failures) < failedKeys {
		s.tenthAt = r.sentAt
	}
	s.failures = slices.DeleteFunc(s.failures, func(f failure) bool { return f.page == r.key.Page })
	if len(s.failures) == failedKeys {
		s.failures = slices.Delete(s.failures, 0, 1)
	}
	s.failures = append(s.failures, failure{r.key.Page, now})

	s.lapsesAt = now.Add(timeout)
	if s.lapse == nil {
		s.lapse = time.AfterFunc(timeout, func() { t.lapseIfDue(s) })
	} else {
		s.lapse.Reset(timeout)
	}
	// An overloaded origin refuses at once and answers slowly, so ten failures in a row alone prove little.
	if !s.isFailing() && len(s.failures) == failedKeys && now.Sub(s.tenthAt) >= timeout/silenceShare {
		s.Since = now
		t.failing.Add(1)
		t.announce(s, Began)
	}
	if s.isFailing() {
		t.setTrouble(s, trouble)
	}
}

func (t *Table) setTrouble(s *state, trouble Trouble) {
	if trouble > s.trouble {
		for wake, least := range s.waiters {
			if least <= trouble {
				t.due = append(t.due, *wake)
			}
		}
	}
	s.trouble = trouble
}

func (t *Table) announce(s *state, change Change) {
	if outage := s.Outage; t.OnChange != nil {
		t.due = append(t.due, func() { t.OnChange(outage, change) })
	}
}

func (t *Table) lapseIfDue(s *state) {
	t.mu.Lock()
	defer t.unlock()
	if !time.Now().Before(s.lapsesAt) {
		t.forgetFailures(s, Lapsed)
	}
}

func (t *Table) forgetFailures(s *state, change Change) {
	if s.isFailing() {
		t.announce(s, change)
		t.failing.Add(-1)
	}
	if change == Lapsed {
		s.sound = nil
	}
	if s.lapse != nil && len(s.sound) == 0 {
		s.lapse.Stop()
	}
	s.Since, s.probedAt = time.Time{}, time.Time{}
	s.failures, s.turns, s.trouble = nil, nil, None
	t.dropIfUnused(s)
}

// Answered notes a good answer, and reports whether that has ended an outage.
func (t *Table) Answered(origin Origin, section uint64) (recovered bool) {
	hash := origin.hash()
	t.mu.Lock()
	defer t.unlock()
	s := t.origins[hash]
	if s == nil {
		return false
	}
	s.answeredAt = time.Now()
	recovered = s.isFailing()
	if recovered && !slices.Contains(s.sound, section) {
		s.sound = append(s.sound[max(len(s.sound)+1-maxSound, 0):], section)
	}
	t.forgetFailures(s, Recovered)
	return recovered
}

// AnyInDoubt takes no lock. Without it, Answered has nothing to do.
func (t *Table) AnyInDoubt() bool { return t.size.Load() > 0 }

// AnyFailing takes no lock.
func (t *Table) AnyFailing() bool { return t.failing.Load() > 0 }

// Failing returns None unless the origin is, and the section may be.
func (t *Table) Failing(origin Origin, section uint64) Trouble {
	hash := origin.hash()
	t.mu.Lock()
	defer t.unlock()
	if s := t.origins[hash]; s != nil && !slices.Contains(s.sound, section) {
		return s.trouble
	}
	return None
}

// Notify calls wake once the origin is in at least that trouble. A call may still come just after stop.
func (t *Table) Notify(origin Origin, section uint64, least Trouble, wake func()) (stop func()) {
	t.mu.Lock()
	defer t.unlock()
	s := t.stateOf(origin)
	if s == nil {
		return func() {}
	}
	if slices.Contains(s.sound, section) {
		return func() {}
	}
	if s.trouble >= least {
		t.due = append(t.due, wake)
	}
	if s.waiters == nil {
		s.waiters = map[*func()]Trouble{}
	}
	s.waiters[&wake] = least
	return func() {
		t.mu.Lock()
		defer t.unlock()
		delete(s.waiters, &wake)
		t.dropIfUnused(s)
	}
}

// Outages lists the origins that are failing, the longest first.
func (t *Table) Outages() (outages []Outage) {
	t.mu.Lock()
	for _, s := range t.origins {
		if outage := s.Outage; s.isFailing() {
			outage.Probes = len(s.probes)
			outages = append(outages, outage)
		}
	}
	t.unlock()
	slices.SortFunc(outages, func(a, b Outage) int { return cmp.Or(a.Since.Compare(b.Since), cmp.Compare(a.Host, b.Host)) })
	return outages
}

// Bytes estimates the table's memory.
func (t *Table) Bytes() int64 { return t.size.Load() * stateBytes }
