package cache

import (
	"bytes"
	"cmp"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strconv"
	"sync"
	"testing"
	"time"

	"go.uber.org/zap"
	"pgregory.net/rapid"

	"github.com/corral/corral/channel"
	"github.com/corral/corral/collapse"
	"github.com/corral/corral/internal/purge"
	"github.com/corral/corral/internal/report"
	"github.com/corral/corral/internal/rules"
	"github.com/corral/corral/internal/status"
)

const changesURL = "http://example.com/changes"

// subscriber is a real hub in front of a cache, wired as the server does it.
type subscriber struct{ channel.Hub }

func newSubscriber(c *Cache, feed http.RoundTripper, change func(*channel.Config)) *subscriber {
	config := channel.Config{
		MaxChannels: 1, InUse: c.UsesFeed, Log: zap.NewNop(), OnState: func(report.Channel) {},
		Transport: func(channel.Source) http.RoundTripper { return feed },
		OnEvents: func(feed string, locators, groups []string) {
			c.Invalidate(&purge.Selector{URLs: locators, Groups: groups, Feed: feed, Soft: true})
		},
	}
	change(&config)
	s := new(subscriber)
	s.Configure(config)
	return s
}

func (s *subscriber) Follow(terms *rules.ChannelTerms) (Channel, string, time.Duration) {
	source := channel.Source{URL: terms.Feed}
	followed := s.Following(source)
	if followed == nil {
		followed = s.Hub.Follow(source)
	}
	return followed, terms.Feed, terms.MaxAge
}

// knownUntil returns the time before which the subscriber claims to know every event.
func (s *subscriber) knownUntil() time.Time {
	for _, c := range s.Report() {
		return c.LastGoodPoll
	}
	return time.Time{}
}

// fakeFeed is a publisher with archives, faults and a clock of its own.
type fakeFeed struct {
	precision, latency time.Duration
	window             int // if set, it has only so many entries, and no archives

	mu        sync.Mutex // guards all below
	skew      time.Duration
	losesPoll bool
	events    int
	current   [][]byte
	archives  [][]byte
	fault     string
}

func (f *fakeFeed) publish(uri string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.events++
	f.current = append(f.current, fmt.Appendf(nil, `<entry><id>%d</id><updated>%s</updated><link href="%s"/><cc:stale/></entry>`,
		f.events, time.Now().Add(f.skew).Format(time.RFC3339), uri))
	if f.window > 0 && len(f.current) > f.window {
		f.current = f.current[1:]
	}
}

func (f *fakeFeed) stepClock(by time.Duration) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.skew += by
}

func (f *fakeFeed) loseOnePoll() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.losesPoll = true
}

func (f *fakeFeed) archive() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.window == 0 {
		f.archives, f.current = append(f.archives, bytes.Join(f.current, nil)), nil
	}
}

func (f *fakeFeed) setFault(fault string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.fault = fault
}

func (f *fakeFeed) write(w http.ResponseWriter, query string) (hangs bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	w.Header().Set("Date", time.Now().Add(f.skew).UTC().Format(http.TimeFormat))
	entries, number := bytes.Join(f.current, nil), len(f.archives)
	if asked, err := strconv.Atoi(query); err == nil {
		entries, number = f.archives[asked], asked
	}
	switch {
	case f.fault == "503", f.fault == "archives fail" && query != "":
		w.WriteHeader(http.StatusServiceUnavailable)
	case f.fault == "archives gone" && query != "":
		w.WriteHeader(http.StatusNotFound)
	case f.fault == "html":
		_, _ = fmt.Fprint(w, "<html></html>")
	default:
		link := ""
		if number > 0 {
			link = fmt.Sprintf(`<link rel="prev-archive" href="?%d"/>`, number-1)
		}
		_, _ = fmt.Fprintf(w, `<feed xmlns="http://www.w3.org/2005/Atom" xmlns:cc="http://purl.org/syndication/cache-channel">`+
			`<cc:precision>%v</cc:precision>%s%s</feed>`, f.precision.Seconds(), link, entries)
	}
	hangs = f.fault == "hang" || f.losesPoll
	f.losesPoll = false
	return hangs
}

// RoundTrip reads the feed at once and delivers it late, so that a poll misses what happens during it.
func (f *fakeFeed) RoundTrip(r *http.Request) (*http.Response, error) {
	w, delay := httptest.NewRecorder(), f.latency
	if f.write(w, r.URL.RawQuery) {
		delay = time.Hour
	}
	select {
	case <-time.After(delay):
	case <-r.Context().Done():
		return nil, r.Context().Err()
	}
	response := w.Result()
	response.Request = r
	return response, nil
}

// happening is one step of a channel's story.
type happening struct {
	After, FetchTime  time.Duration
	Kind, Path, Fault string
}

func drawHappening(t *rapid.T) happening {
	const ms = time.Millisecond
	return happening{
		After:     oneOf(t, "after", 700*ms, 0, 100*ms, 1500*ms, 3100*ms, 8000*ms),
		FetchTime: oneOf(t, "fetch time", 0, 50*ms, 900*ms, 7000*ms),
		Kind:      oneOf(t, "kind", "get", "get", "get", "get", "get", "url", "group", "archive", "fault", "mend"),
		Path:      oneOf(t, "path", "/a", "/a", "/b"),
		Fault:     oneOf(t, "fault", "503", "hang", "html", "archives fail", "archives gone"),
	}
}

// story is an origin whose pages change, and a cache that follows its channel.
type story struct {
	cache      *Cache
	request    Request
	subscriber *subscriber
	feed       *fakeFeed
	maxAge     time.Duration

	mu        sync.Mutex             // guards all below
	changes   map[string][]time.Time // version n of a page ended at its change n
	connected time.Time              // when the channel was first seen connected
	troubled  bool                   // the feed has had a fault
	lossy     bool                   // events may have gone with an archive
	faults    []string
	extended  int // hits
	renewed   int // copies that an event ended
}

func (s *story) origin(h happening) func(http.ResponseWriter, *http.Request, bool) error {
	return func(w http.ResponseWriter, _ *http.Request, _ bool) error {
		s.mu.Lock()
		version, began := len(s.changes[h.Path]), time.Now()
		s.mu.Unlock()
		time.Sleep(h.FetchTime)
		w.Header().Set("Cache-Control", fmt.Sprintf(`max-age=%v, channel="/changes", channel-maxage, group="urn:all"`, s.maxAge.Seconds()))
		_, err := fmt.Fprint(w, version, began.UnixNano(), time.Now().UnixNano())
		return err
	}
}

func (s *story) visit(h happening) {
	asked, known, request := time.Now(), s.subscriber.knownUntil(), s.request
	request.OriginalURI = h.Path
	w, outcome := get(s.cache, request, s.origin(h))

	s.mu.Lock()
	defer s.mu.Unlock()
	var version int
	var began, ended int64
	if _, err := fmt.Sscan(w.Body.String(), &version, &began, &ended); err != nil {
		s.faults = append(s.faults, fmt.Sprintf("%s gave %d %q, %q", h.Path, w.Code, w.Body, &outcome))
		return
	}
	extended := outcome.Reason == status.Channel
	if extended {
		s.extended++
	} else if outcome.Forward == status.ForwardStale && version > 0 && s.maxAge > time.Minute {
		s.renewed++
	}
	if version == len(s.changes[h.Path]) {
		return
	}
	changed := s.changes[h.Path][version]
	// Plain HTTP allows a copy within its max-age, and a fetch in progress, unless the channel was there to say otherwise.
	plain := !extended && (asked.Sub(time.Unix(0, ended)) <= s.maxAge)
	watched := !s.connected.IsZero() && (outcome.Outcome == status.Hit || !time.Unix(0, began).Before(s.connected))
	late := asked.Sub(changed) > s.feed.precision
	told := watched && !s.lossy && known.After(changed)
	sound := watched && !s.troubled && !changed.Before(s.connected)
	if told || late && (!plain || sound) {
		s.faults = append(s.faults, fmt.Sprintf("%s was served %v after it changed, as %q", h.Path, asked.Sub(changed), &outcome))
	}
}

func (s *story) play(h happening, clients *sync.WaitGroup) {
	time.Sleep(h.After)
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.subscriber.knownUntil().IsZero() {
		s.connected = cmp.Or(s.connected, time.Now())
	}
	switch h.Kind {
	case "get":
		clients.Go(func() { s.visit(h) })
	case "url":
		s.changes[h.Path] = append(s.changes[h.Path], time.Now())
		s.feed.publish(h.Path)
	case "group":
		for _, path := range []string{"/a", "/b"} {
			s.changes[path] = append(s.changes[path], time.Now())
		}
		s.feed.publish("urn:all")
	case "archive":
		s.feed.archive()
	case "fault":
		s.troubled, s.lossy = true, s.lossy || h.Fault == "archives gone"
		s.feed.setFault(h.Fault)
	case "mend":
		s.feed.setFault("")
	}
}

func TestNoInvalidatedReplyOutlastsThePrecision(t *testing.T) {
	var stories, extended, renewed int
	rapid.Check(t, func(t *rapid.T) {
		s := &story{changes: map[string][]time.Time{}, maxAge: oneOf(t, "max-age", time.Second, time.Second, time.Hour), feed: &fakeFeed{
			precision: oneOf(t, "precision", 3*time.Second, 6*time.Second),
			skew:      oneOf(t, "skew", 0, -10*time.Minute, 10*time.Minute),
			latency:   oneOf(t, "latency", 0, 200*time.Millisecond),
		}}
		happenings := rapid.SliceOfN(rapid.Custom(drawHappening), 25, 50).Draw(t, "happenings")

		rapid.SyncTest(t, func(t *rapid.T) {
			var err error
			if s.cache, err = New(Limits{MaxMemory: 1 << 20, MaxObjectSize: 1 << 10}, zap.NewNop()); err != nil {
				t.Fatal(err)
			}
			defer s.cache.Close()
			s.subscriber = newSubscriber(s.cache, s.feed, func(*channel.Config) {})
			defer s.subscriber.Close()
			s.request = Request{
				Route:    &Route{Collapse: true, Log: zap.NewNop(), Patience: collapse.Patience{Timeout: time.Minute}},
				Leniency: rules.Leniency{MaxStale: rules.Unset}, Channels: s.subscriber,
			}
			var clients sync.WaitGroup
			for _, h := range happenings {
				s.play(h, &clients)
			}
			clients.Wait()
		})
		if len(s.faults) > 0 {
			t.Fatal(s.faults)
		}
		stories, extended, renewed = stories+1, extended+s.extended, renewed+s.renewed
	})
	t.Logf("%d stories had %d extended hits, and %d fresh copies ended by an event", stories, extended, renewed)
	if !t.Failed() && (extended < stories || renewed < stories/10) {
		t.Error("too little happened for the property to mean anything")
	}
}
