package cache

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"regexp"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"

	"github.com/corral/corral/channel"
	"github.com/corral/corral/collapse"
	"github.com/corral/corral/internal/queue"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/status"
	"github.com/corral/corral/internal/store/disk"
)

var (
	channelSeeds     = flag.Int("channel.seeds", 60, "how many seeds the model of cache channels runs")
	firstChannelSeed = flag.Int("channel.seed", 0, "the first of them")
)

var modelPages = []string{"/a", "/b", "/c"}

// lossyPlaces is a disk that can lose the latest places, as a crash does, or every one, as a node that is new has none.
type lossyPlaces struct {
	*disk.Store
	model *channelModel
}

var storedGap = regexp.MustCompile(`"gap":"[^"]*",`)

func (p lossyPlaces) SetPlace(name string, record []byte) {
	p.model.mu.Lock()
	defer p.model.mu.Unlock()
	if p.model.forgetsGaps {
		record = storedGap.ReplaceAll(record, nil)
	}
	if !p.model.crashing {
		p.Store.SetPlace(name, record)
	}
}

// channelModel is a site whose pages change, and a node that follows its feed through all kinds of trouble.
type channelModel struct {
	t           *testing.T
	random      *rand.Rand
	dir         string
	feed        *fakeFeed
	maxAge      time.Duration
	limited     bool
	forgetsGaps bool

	// The node. Only the story's own goroutine changes these, while no client runs.
	cache      *Cache
	tier       *disk.Store
	subscriber *subscriber
	clients    sync.WaitGroup

	mu        sync.Mutex // guards all below
	crashing  bool
	changes   map[string][]time.Time // version n of a page ended at its change n
	fetched   map[string]modelFetch  // the last whole fetch of a page
	faulty    bool                   // the feed is
	disturbed time.Time              // the last trouble that may cost a revalidation
	misdated  bool                   // the feed's history cannot be trusted
	excused   time.Time              // what was fetched before a new node met such a history
	newNodeAt time.Time
	faults    []string
	extended  int
}

// modelFetch is when a fetch was asked for, and up to when the node then knew the feed.
type modelFetch struct{ asked, known time.Time }

// follows reports whether the event for a change came before the fetch. Lost polls can delay one beyond the precision.
func (f modelFetch) follows(change time.Time, precision time.Duration) bool {
	return f.asked.After(change.Add(precision)) && f.known.After(change)
}

func choose[T any](m *channelModel, values ...T) T { return values[m.random.IntN(len(values))] }

func (m *channelModel) start() {
	var err error
	if m.cache, err = New(Limits{MaxMemory: 1 << 20, MaxObjectSize: 1 << 10}, zap.NewNop()); err != nil {
		m.t.Fatal(err)
	}
	if m.tier, err = disk.Open(m.dir, 16<<20, zap.NewNop()); err != nil {
		m.t.Fatal(err)
	}
	m.cache.SetDisk(m.tier)
	if m.limited {
		m.cache.LimitOrigins(map[string]queue.Limits{"site": {Places: 1, Length: 100, Wait: time.Hour}})
	}
	m.subscriber = newSubscriber(m.cache, m.feed, func(c *channel.Config) {
		c.Pinned, c.Places = []channel.Source{{URL: changesURL}}, lossyPlaces{m.tier, m}
	})
}

func (m *channelModel) stop(keepsPlace bool) {
	m.clients.Wait()
	for len(m.cache.fetches.all()) > 0 {
		time.Sleep(time.Second)
	}
	m.subscriber.Close()
	if !keepsPlace {
		m.tier.EachPlace(func(name string, _ []byte) { m.tier.SetPlace(name, nil) })
	}
	m.cache.Close()
	if err := m.tier.Close(); err != nil {
		m.t.Fatal(err)
	}
}

func (m *channelModel) locked(change func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	change()
}

func (m *channelModel) disturb() { m.locked(func() { m.disturbed = time.Now() }) }

func (m *channelModel) origin(path string, takes time.Duration) func(http.ResponseWriter, *http.Request, bool) error {
	return func(w http.ResponseWriter, _ *http.Request, _ bool) error {
		var version int
		began := time.Now()
		m.locked(func() { version = len(m.changes[path]) })
		time.Sleep(takes)
		w.Header().Set("Cache-Control", fmt.Sprintf(`max-age=%v, channel="/changes", channel-maxage, group="urn:all"`, m.maxAge.Seconds()))
		_, err := fmt.Fprint(w, version, began.UnixNano(), time.Now().UnixNano())
		return err
	}
}

func (m *channelModel) visit(path string, takes time.Duration) {
	asked, known := time.Now(), m.subscriber.knownUntil()
	var lastFetch modelFetch
	m.locked(func() { lastFetch = m.fetched[path] })
	w, outcome := get(m.cache, Request{
		Route:       &Route{ID: "site", Collapse: true, Log: zap.NewNop(), Patience: collapse.Patience{Timeout: time.Minute}},
		OriginalURI: path, Leniency: rules.Leniency{MaxStale: rules.Unset}, Channels: m.subscriber,
	}, m.origin(path, takes))

	m.mu.Lock()
	defer m.mu.Unlock()
	fault := func(problem string) {
		m.faults = append(m.faults, fmt.Sprintf("%s at %v %s, as %q", path, asked, problem, &outcome))
	}
	var version int
	var beganAt, endedAt int64
	if _, err := fmt.Sscan(w.Body.String(), &version, &beganAt, &endedAt); err != nil {
		fault(fmt.Sprint("gave ", w.Code))
		return
	}
	began, precision, changes := time.Unix(0, beganAt), m.feed.precision, m.changes[path]
	if outcome.Reason == status.Channel {
		m.extended++
	}
	if outcome.Outcome == status.Miss {
		m.fetched[path] = modelFetch{asked, known} // it may have waited in the queue, where events reach it too
		settled := m.disturbed.Add(2 * precision)
		quiet := !m.faulty && lastFetch.asked.After(settled) && (len(changes) == 0 || lastFetch.follows(changes[len(changes)-1], precision))
		if quiet && asked.Sub(known) <= precision {
			fault("was fetched again without an event")
		}
	}
	if version == len(changes) || began.Before(m.excused) {
		return
	}
	// While the channel is down the manual allows a copy within its max-age, or one that spares a busy origin. It allows
	// a fetch that is in progress at a gap.
	changed := changes[version]
	plain := outcome.Reason == status.None && asked.Sub(time.Unix(0, endedAt)) <= m.maxAge || outcome.Reason == status.OriginBusy
	inProgress := outcome.Outcome != status.Hit && outcome.Outcome != status.Stale && began.Before(m.disturbed.Add(2*precision))
	if !inProgress && (known.After(changed) || asked.Sub(changed) > precision && !plain) {
		fault(fmt.Sprint("was served ", asked.Sub(changed), " after it changed"))
	}
}

func (m *channelModel) edit(uri string, paths ...string) {
	m.locked(func() {
		for _, path := range paths {
			m.changes[path] = append(m.changes[path], time.Now())
		}
	})
	m.feed.publish(uri)
	if m.feed.window > 0 {
		m.disturb() // it may be one too many for the feed
	}
}

func (m *channelModel) setFault(fault string) {
	m.feed.setFault(fault)
	m.locked(func() {
		if m.faulty || fault != "" {
			m.disturbed = time.Now()
		}
		m.faulty = fault != ""
	})
}

func (m *channelModel) restart(keepsPlace bool) {
	if !keepsPlace {
		time.Sleep(3 * time.Second) // until the place is written, so that it can be removed
		m.locked(func() { m.crashing = true })
		time.Sleep(3 * time.Second)
	}
	m.stop(keepsPlace)
	missed := choose(m, 0, 0, 1, 5)
	for range missed {
		time.Sleep(choose(m, 0, time.Second, time.Minute))
		path := choose(m, modelPages...)
		m.edit(path, path)
	}
	m.locked(func() {
		// An event counts from when it is seen.
		if m.crashing || m.faulty || missed > 0 {
			m.disturbed = time.Now()
		}
		if !keepsPlace {
			m.newNodeAt = time.Now()
		}
		if m.misdated || m.feed.window > 0 {
			m.excused = m.newNodeAt
		}
		m.crashing = false
	})
	m.start()
	if !keepsPlace {
		m.setFault("")
		m.awaitSubscription()
	}
}

// awaitSubscription lets the feed's history be read while its clock stands as it is.
func (m *channelModel) awaitSubscription() { time.Sleep(5 * m.feed.precision) }

func (m *channelModel) play() {
	const ms = time.Millisecond
	time.Sleep(choose(m, 700*ms, 0, 100*ms, 1500*ms, 3100*ms, 8000*ms))
	path := choose(m, modelPages...)
	switch choose(m, "get", "get", "get", "get", "get", "get", "get", "get", "edit", "edit", "other", "other") {
	case "get":
		takes := choose(m, 0, 50*ms, 900*ms, 7000*ms)
		m.clients.Go(func() { m.visit(path, takes) })
	case "edit":
		m.edit(path, path)
	default:
		m.playRare(path)
	}
}

func (m *channelModel) playRare(path string) {
	switch choose(m, "group", "burst", "archive", "archive", "fault", "mend", "mend", "lost poll", "restart", "restart", "crash", "new node", "clock") {
	case "group":
		m.edit("urn:all", modelPages...)
	case "burst":
		m.edit(path, path)
		for range 5 {
			m.edit("/elsewhere")
		}
	case "archive":
		m.feed.archive()
	case "fault":
		m.setFault(choose(m, "503", "hang", "html", "archives fail", "archives gone"))
	case "mend":
		m.setFault("")
	case "lost poll":
		m.feed.loseOnePoll()
	case "restart":
		m.restart(true)
	case "crash":
		m.locked(func() { m.crashing = true })
		time.Sleep(2 * time.Second)
		m.restart(true)
	case "new node":
		m.restart(false)
	case "clock":
		m.feed.stepClock(choose(m, -time.Hour, time.Hour))
		m.locked(func() {
			// After a restart the copies that a new node met need the history again.
			m.misdated, m.excused = true, m.newNodeAt
		})
	}
}

// runChannelModel returns what went wrong, and how many hits the channel extended.
func runChannelModel(t *testing.T, seed int, forgetsGaps bool) (faults []string, extended int) {
	synctest.Test(t, func(t *testing.T) {
		m := &channelModel{
			t: t, random: rand.New(rand.NewPCG(uint64(seed), 0)), dir: t.TempDir(), forgetsGaps: forgetsGaps,
			changes: map[string][]time.Time{}, fetched: map[string]modelFetch{},
		}
		m.maxAge, m.limited = choose(m, time.Second, time.Second, time.Hour), choose(m, false, true)
		m.feed = &fakeFeed{
			precision: choose(m, 3*time.Second, 6*time.Second), skew: choose(m, 0, -10*time.Minute, 10*time.Minute),
			latency: choose(m, 0, 200*time.Millisecond), window: choose(m, 0, 0, 3),
		}
		m.feed.publish("/elsewhere")
		m.start()
		m.awaitSubscription()
		for range 80 {
			m.play()
		}
		m.stop(true)
		faults, extended = m.faults, m.extended
	})
	return faults, extended
}

func TestChannelKeepsItsPromiseThroughTrouble(t *testing.T) {
	seeds, extended := *channelSeeds, 0
	if testing.Short() {
		seeds /= 6
	}
	for seed := *firstChannelSeed; seed < *firstChannelSeed+seeds; seed++ {
		faults, hits := runChannelModel(t, seed, false)
		extended += hits
		if len(faults) > 0 {
			t.Errorf("seed %d: %s", seed, faults[0])
		}
	}
	if extended < seeds {
		t.Errorf("only %d hits were extended", extended)
	}
}

func TestChannelModelNoticesAForgottenGap(t *testing.T) {
	for seed := range 300 {
		if faults, _ := runChannelModel(t, seed, true); len(faults) > 0 {
			t.Logf("seed %d: %s", seed, faults[0])
			return
		}
	}
	t.Error("the model passes without the stored gap")
}
