package rig

import (
	"encoding/json"
	"fmt"
	"html"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/corral/corral/internal/report"
)

// FeedPrecision is the precision of every [Feed].
const FeedPrecision = 3 * time.Second

// Atom returns a channel's document around the given elements.
func Atom(elements string) Reply {
	return Reply{Header: Lines{"Content-Type: application/atom+xml"}, Body: fmt.Sprintf(
		`<feed xmlns="http://www.w3.org/2005/Atom" xmlns:cc="http://purl.org/syndication/cache-channel">`+
			`<cc:precision>%v</cc:precision>%s</feed>`, FeedPrecision.Seconds(), elements)}
}

// Feed is somebody else's publisher: it has archives, and neither validators nor held polls.
type Feed struct {
	Route *Route
	URL   string

	mu       sync.Mutex // guards all below
	skew     time.Duration
	events   int
	current  string
	archives []string
	fault    *Reply
}

// Feed serves an empty channel at path.
func (o *Origin) Feed(path string) *Feed {
	f := &Feed{URL: "http://" + o.addr + path}
	f.Route = o.Script(path, f.answer)
	return f
}

func (f *Feed) answer(r *http.Request, _ int) Reply {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.fault != nil {
		return *f.fault
	}
	elements, number := f.current, len(f.archives)
	if asked, err := strconv.Atoi(r.URL.Query().Get("page")); err == nil {
		elements, number = f.archives[asked], asked
	}
	if number > 0 {
		elements += fmt.Sprintf(`<link rel="prev-archive" href="?page=%d"/>`, number-1)
	}
	reply := Atom(elements)
	reply.Header = append(reply.Header, "Date: "+time.Now().Add(f.skew).UTC().Format(http.TimeFormat))
	return reply
}

func (f *Feed) locked(change func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	change()
}

// Skew sets the publisher's clock ahead of ours.
func (f *Feed) Skew(by time.Duration) { f.locked(func() { f.skew = by }) }

// Stale publishes an event.
func (f *Feed) Stale(uri string) { f.StaleSince(0, uri) }

// StaleSince adds an event that happened some time ago.
func (f *Feed) StaleSince(ago time.Duration, uri string) {
	f.locked(func() {
		f.events++
		f.current = fmt.Sprintf(`<entry><id>urn:event:%d</id><updated>%s</updated><link href="%s"/><cc:stale/></entry>%s`,
			f.events, time.Now().Add(f.skew-ago).Format(time.RFC3339), html.EscapeString(uri), f.current)
	})
}

// Archive moves every current event to a new archive.
func (f *Feed) Archive() {
	f.locked(func() { f.archives, f.current = append(f.archives, f.current), "" })
}

// Fail answers every poll with reply until Mend.
func (f *Feed) Fail(reply Reply) { f.locked(func() { f.fault = &reply }) }

// Mend ends Fail.
func (f *Feed) Mend() { f.locked(func() { f.fault = nil }) }

func admin[T any](s *Site, method, path, body string) (result T) {
	s.t.Helper()
	status, reply := s.Admin(method, path, body)
	if status != http.StatusOK {
		s.t.Fatalf("%s %s: %d %s", method, path, status, reply)
	}
	must(s.t, json.Unmarshal([]byte(reply), &result))
	return result
}

// Channels returns the channels being followed.
func (s *Site) Channels() []report.Channel {
	s.t.Helper()
	return admin[[]report.Channel](s, http.MethodGet, "/corral/channels", "")
}

// AwaitChannel returns the channel whose URL ends in feed, once reached is true of it.
func (s *Site) AwaitChannel(feed string, reached func(report.Channel) bool) (found report.Channel) {
	s.t.Helper()
	if !eventually(func() bool {
		return slices.ContainsFunc(s.Channels(), func(c report.Channel) bool {
			found = c
			return strings.HasSuffix(c.URL, feed) && reached(c)
		})
	}) {
		s.t.Fatalf("gave up waiting for the channel %s; the channels are %+v", feed, s.Channels())
	}
	return found
}

// AwaitPoll waits for a good poll that began after the given time. It has every event published by then.
func (s *Site) AwaitPoll(feed string, after time.Time) {
	s.t.Helper()
	s.AwaitChannel(feed, func(c report.Channel) bool { return c.State == report.ChannelConnected && c.LastGoodPoll.After(after) })
}

// AwaitEvents waits until a channel is connected and has applied n events.
func (s *Site) AwaitEvents(feed string, n int64) {
	s.t.Helper()
	s.AwaitChannel(feed, func(c report.Channel) bool { return c.State == report.ChannelConnected && c.Events >= n })
}

// AwaitConnected waits until a channel is connected.
func (s *Site) AwaitConnected(feed string) {
	s.t.Helper()
	s.AwaitEvents(feed, 0)
}

// AwaitDropped waits until a channel is disconnected, with cause in its last error.
func (s *Site) AwaitDropped(feed, cause string) {
	s.t.Helper()
	s.AwaitChannel(feed, func(c report.Channel) bool {
		return c.State == report.ChannelDisconnected && strings.Contains(c.LastError, cause)
	})
}

// WantPurged purges, and asserts the count in the reply. The body may use the variables of [Config].
func (s *Site) WantPurged(n int, body string) {
	s.t.Helper()
	if got := admin[report.Purged](s, http.MethodPost, "/corral/purge", s.variables.Replace(body)).Purged; got != n {
		s.t.Errorf("the purge %s reached %d replies, want %d", body, got, n)
	}
}

// IndexedGroups returns the size of the group index.
func (s *Site) IndexedGroups() int {
	s.t.Helper()
	return admin[report.Stats](s, http.MethodGet, "/corral/stats", "").Groups
}

// Publish sends events to one of the site's own feeds through the admin API.
func (s *Site) Publish(name string, uris ...string) {
	s.t.Helper()
	body, err := json.Marshal(report.Events{URIs: uris})
	must(s.t, err)
	if got := admin[report.Published](s, http.MethodPost, "/corral/feeds/"+name+"/events", string(body)).Published; got != len(uris) {
		s.t.Errorf("%d events were published, want %d", got, len(uris))
	}
}

// Post sends a body to the site.
func (s *Site) Post(target, body string, header ...string) *Call {
	s.t.Helper()
	call := &Call{t: s.t, name: "POST " + target, cancel: func() {}, done: make(chan struct{})}
	request, err := s.build(s.calls, Ask(call.name, header...))
	must(s.t, err)
	request.Body, request.ContentLength = io.NopCloser(strings.NewReader(body)), int64(len(body))
	go call.run(s.client, request)
	return call
}
