package rig

import (
	"encoding/json"
	"fmt"
	"html"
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

	mu                                 sync.Mutex // guards all below
	skew                               time.Duration
	events                             int
	current                            string
	archives                           []string
	fault                              *Reply
	keeps, failsEvery, archiveRequests int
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
		f.archiveRequests++
		if f.failsEvery > 0 && f.archiveRequests%f.failsEvery == 0 {
			return Reply{Status: http.StatusServiceUnavailable}
		}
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
		if entries := strings.SplitAfter(f.current, "</entry>"); f.keeps > 0 && len(entries) > f.keeps {
			f.current = strings.Join(entries[:f.keeps], "")
		}
	})
}

// KeepLast makes it a feed of its last n events.
func (f *Feed) KeepLast(n int) { f.locked(func() { f.keeps = n }) }

// FailEvery answers every nth request for an archive with a 503.
func (f *Feed) FailEvery(n int) { f.locked(func() { f.failsEvery = n }) }

// Archive moves every current event to a new archive.
func (f *Feed) Archive() {
	f.locked(func() { f.archives, f.current = append(f.archives, f.current), "" })
}

// Fail answers every poll with reply until Mend.
func (f *Feed) Fail(reply Reply) { f.locked(func() { f.fault = &reply }) }

// Mend ends Fail.
func (f *Feed) Mend() { f.locked(func() { f.fault = nil }) }

// Channels returns the channels being followed.
func (a *adminAPI) Channels() []report.Channel {
	a.t.Helper()
	return admin[[]report.Channel](a, http.MethodGet, "/corral/channels", "")
}

// AwaitChannel returns the channel whose URL ends in feed, once reached is true of it.
func (a *adminAPI) AwaitChannel(feed string, reached func(report.Channel) bool) (found report.Channel) {
	a.t.Helper()
	if !eventually(func() bool {
		return slices.ContainsFunc(a.Channels(), func(c report.Channel) bool {
			found = c
			return strings.HasSuffix(c.URL, feed) && reached(c)
		})
	}) {
		a.t.Fatalf("gave up waiting for the channel %s; the channels are %+v", feed, a.Channels())
	}
	return found
}

// AwaitPoll waits for a good poll that began after the given time. It has every event published by then.
func (a *adminAPI) AwaitPoll(feed string, after time.Time) {
	a.t.Helper()
	a.AwaitChannel(feed, func(c report.Channel) bool { return c.State == report.ChannelConnected && c.LastGoodPoll.After(after) })
}

// AwaitEvents waits until a channel is connected and has applied n events.
func (a *adminAPI) AwaitEvents(feed string, n int64) {
	a.t.Helper()
	a.AwaitChannel(feed, func(c report.Channel) bool { return c.State == report.ChannelConnected && c.Events >= n })
}

// AwaitConnected waits until a channel is connected.
func (a *adminAPI) AwaitConnected(feed string) {
	a.t.Helper()
	a.AwaitEvents(feed, 0)
}

// AwaitDropped waits until a channel is disconnected, with cause in its last error.
func (a *adminAPI) AwaitDropped(feed, cause string) {
	a.t.Helper()
	a.AwaitChannel(feed, func(c report.Channel) bool {
		return c.State == report.ChannelDisconnected && strings.Contains(c.LastError, cause)
	})
}

// Publish sends events to one of the site's own feeds through the admin API.
func (a *adminAPI) Publish(name string, uris ...string) {
	a.t.Helper()
	body, err := json.Marshal(report.Events{URIs: uris})
	Must(a.t, err)
	if got := admin[report.Published](a, http.MethodPost, "/corral/feeds/"+name+"/events", string(body)).Published; got != len(uris) {
		a.t.Errorf("%d events were published, want %d", got, len(uris))
	}
}
