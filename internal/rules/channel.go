package rules

import (
	"net/http"
	"slices"
	"strings"
	"time"
)

// maxChannelURL bounds the feed URL that a reply may name.
const maxChannelURL = 2 << 10

// ChannelTerms is what a reply says about a cache channel.
type ChannelTerms struct {
	Named   bool          // it has a channel directive, usable or not
	Feed    string        // absolute; empty unless it names exactly one
	OnSite  bool          // the feed has the request's own host
	MaxAge  time.Duration // from channel-maxage, or Unset
	Relayed bool          // it came through another cache
}

func channelTerms(x *Exchange, d *Directives) ChannelTerms {
	t := ChannelTerms{
		Named: len(d.Channels) > 0, MaxAge: d.ChannelMaxAge,
		Relayed: len(x.Header["Age"])+len(x.Header["Cache-Status"]) > 0,
	}
	if feeds := slices.Compact(slices.Clone(d.Channels)); len(feeds) == 1 && feeds[0] != "" {
		feed, _ := Resolve(x.Request.URL, feeds[0])
		feed, _, _ = strings.Cut(feed, "#")
		locator, err := ParseLocator(feed)
		if own, _ := ParseLocator(x.Request.URL); err == nil && len(feed) <= maxChannelURL && strings.Contains(feed, "://") {
			t.Feed, t.OnSite = strings.Clone(feed), HostOf(locator) == HostOf(own)
		}
	}
	return t
}

// StatedAge returns a reply's Age, or 0.
func StatedAge(header http.Header) time.Duration {
	for member := range Members(header["Age"]) {
		age, _ := deltaSeconds(member)
		return age
	}
	return 0
}

// Coverage is the time for which every event of a channel is known.
type Coverage struct {
	From                time.Time // the end of the last gap, if any
	AsOf                time.Time // the start of the last good poll, less the feed's Age
	Precision, Lifetime time.Duration
}

// Connected reports whether the channel may extend anything now.
func (c Coverage) Connected(now time.Time) bool { return now.Sub(c.AsOf) <= c.Precision }

// ChannelWord is what a channel says of one stored reply.
type ChannelWord struct {
	Marked bool      // an event has ended its freshness
	Until  time.Time // when its extension ends or ended; zero if it has none
	AsOf   time.Time // when it was last known to be unchanged
}

// Consult applies a channel to a reply whose fetch began at asked. The event is the latest on its URL or groups.
func (t *Terms) Consult(c Coverage, asked, event, now time.Time, maxAge time.Duration) ChannelWord {
	current := asked
	if t.Channel.Relayed && t.Born.Before(asked) {
		current = t.Born
	}
	word := ChannelWord{Marked: !event.IsZero() && !event.Before(current), AsOf: c.AsOf}
	// The cache in between may itself not have heard of the event until its precision had passed.
	if heard := event.Add(c.Precision); t.Channel.Relayed && !word.Marked && asked.Before(heard) && !now.Before(heard) {
		word.Marked = true
	}
	if maxAge == Unset || c.AsOf.IsZero() || current.Before(c.From) {
		return word
	}
	word.Until = earlier(c.AsOf.Add(c.Precision), earlier(t.Born, asked).Add(min(maxAge, c.Lifetime)))
	if word.Marked {
		word.Until = earlier(word.Until, event)
	}
	return word
}

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}
